"""Gives a new sandbox the user, the folder and the command that its image names."""

from pydantic import TypeAdapter, ValidationError

from traforetto.common.api.errors import ApiError, invalid_request
from traforetto.common.api.fields import UserName
from traforetto.common.api.models import CreateRequest
from traforetto.worker.exec import scripts
from traforetto.worker.sandboxes.sandbox import Sandbox

_USER = TypeAdapter(UserName)


async def follow_image(sandbox: Sandbox, request: CreateRequest) -> None:
    record, guest, config = sandbox.record, sandbox.guest, sandbox.guest.image_config()
    if not guest.driver.capabilities.builtin_server:
        record.default_workdir = config.workdir
    if request.image_user and config.user:
        try:
            record.user = _USER.validate_python(config.user)
        except ValidationError:
            raise ApiError(
                "invalid_user", f"image_user: {config.user[:100]!r} is not an account's name"
            ) from None
        record.default_workdir = config.workdir or "/"  # the usual account's home may be closed to it
        await scripts.run_script(guest.ssh, "", scripts.START_SECONDS, record.user)
    if request.image_command:
        given = ["/bin/sh", "-c", request.command] if isinstance(request.command, str) else request.command
        record.command = [*config.entrypoint, *(given or config.cmd)]
        record.workdir = record.workdir or config.workdir or "/"
        if not record.command or "\0" in "".join(record.command):
            raise invalid_request(
                "image_command: the image has no ENTRYPOINT or CMD that can be run; give a command"
            )
