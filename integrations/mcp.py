"""An MCP server whose tools reach only the sandboxes that it made."""

import asyncio
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from typing import Annotated

from pydantic import BaseModel, Field
from typing_extensions import Unpack

from traforetto import __version__, errors
from traforetto.client.code import CodeResult
from traforetto.client.sandbox import AsyncSandbox, CreateOptions
from traforetto.common.api.models import Refusal
from traforetto.integrations._extras import from_extra

with from_extra("mcp"):
    import anyio
    from mcp.server.mcpserver import MCPServer
    from mcp.server.mcpserver.exceptions import ToolError
    from mcp.types import ImageContent, TextContent, ToolAnnotations

# What a tool returns goes into a model's context.
_OUTPUT_BYTES = 50_000
_FILE_BYTES = 250_000
_PICTURE_BYTES = 2_000_000
_MAX_PICTURES = 8
_MAX_ENTRIES = 1000
_MAX_REFUSALS = 20

SandboxId = Annotated[str, Field(description="From create_sandbox.")]
GuestPath = Annotated[str, Field(description="A relative path starts at the home folder.")]


class Created(BaseModel):
    sandbox_id: str
    image: str
    network: str


class Ran(BaseModel):
    exit_code: int
    stdout: str
    stderr: str
    timed_out: bool
    truncated: bool = Field(description="Only the end of the output is shown.")


def build_server(default_image: str | None = None, **options: Unpack[CreateOptions]) -> MCPServer[None]:
    """Build the server. `options` apply to every sandbox, so a model cannot widen its own network or isolation."""
    sandboxes: dict[str, AsyncSandbox] = {}
    options["auto_renew"] = True

    @asynccontextmanager
    async def lifespan(server: MCPServer[None]) -> AsyncIterator[None]:
        try:
            yield
        finally:
            with anyio.CancelScope(shield=True):
                await asyncio.gather(*(box.delete() for box in sandboxes.values()), return_exceptions=True)

    @contextmanager
    def using(sandbox_id: str) -> Iterator[AsyncSandbox]:
        if sandbox_id not in sandboxes:
            raise ToolError(f"no such sandbox; call create_sandbox, or use one of {list(sandboxes)}")
        with _as_tool_error():
            yield sandboxes[sandbox_id]

    server = MCPServer("traforetto", version=__version__, lifespan=lifespan, log_level="WARNING")

    @server.tool(annotations=ToolAnnotations(destructive_hint=False))
    async def create_sandbox(
        image: Annotated[str | None, Field(description="Leave out for the default.")] = None,
    ) -> Created:
        """Create an isolated machine. Its files and processes last until it is deleted or this session ends."""
        with _as_tool_error():
            box = await AsyncSandbox.create(image or default_image, **options)
        sandboxes[box.id], network = box, box.info.network
        reach = network if isinstance(network, str) else f"only {', '.join(network.allow)}"
        return Created(sandbox_id=box.id, image=box.info.image, network=reach)

    @server.tool()
    async def run_command(
        sandbox_id: SandboxId,
        command: Annotated[str, Field(description="A line or a script for POSIX `sh -c`.")],
        workdir: GuestPath | None = None,
        timeout_seconds: float = 120,
        user: Annotated[str | None, Field(description="Such as root. Leave out for the usual one.")] = None,
        shell_id: Annotated[
            str | None, Field(description="From open_shell. Then give no workdir or user.")
        ] = None,
    ) -> Ran:
        """Run a command and wait for its end. Without shell_id each gets a new shell. What `&` starts lives on."""
        with using(sandbox_id) as box:
            result = await box.run(
                command,
                workdir=workdir,
                user=user,
                shell_id=shell_id,
                timeout_seconds=timeout_seconds,
                max_output_bytes=_OUTPUT_BYTES,
            )
        return Ran.model_validate(result, from_attributes=True)

    @server.tool(annotations=ToolAnnotations(destructive_hint=False), structured_output=False)
    async def open_shell(sandbox_id: SandboxId, user: str | None = None) -> str:
        """Get a shell_id. Commands that name it keep their folder, variables and functions for the next."""
        with using(sandbox_id) as box:
            return await box.open_shell(user=user)

    @server.tool(structured_output=False)
    async def run_code(
        sandbox_id: SandboxId, code: str, timeout_seconds: float = 120
    ) -> list[TextContent | ImageContent]:
        """Run Python as a notebook's cell. Names last between calls. Gives output, the last value, and charts."""
        with using(sandbox_id) as box:
            return _content_of(await box.run_code(code, timeout_seconds=timeout_seconds))

    @server.tool(annotations=ToolAnnotations(read_only_hint=True), structured_output=False)
    async def list_files(sandbox_id: SandboxId, path: GuestPath = ".", depth: int = 1) -> str:
        """List a folder, with each entry's type and size in bytes."""
        with using(sandbox_id) as box:
            entries = await box.files.list(path, depth=depth)
        lines = [f"{entry.type} {entry.size} {entry.name}" for entry in entries[:_MAX_ENTRIES]]
        left_out = len(entries) - len(lines)
        return "\n".join([*lines, *[f"and {left_out:,} more"] * bool(left_out)]) or "it is empty"

    @server.tool(annotations=ToolAnnotations(read_only_hint=True), structured_output=False)
    async def read_file(sandbox_id: SandboxId, path: GuestPath) -> str:
        """Read a UTF-8 text file."""
        with using(sandbox_id) as box:
            try:
                return await box.files.read(path, max_bytes=_FILE_BYTES)
            except UnicodeDecodeError:
                raise ToolError(f"{path!r} is not UTF-8 text; look at it with run_command") from None
            except errors.LimitError as error:
                if error.code != "file_too_large":
                    raise
                raise ToolError(
                    f"{path!r} is over {_FILE_BYTES:,} bytes; read a part with run_command"
                ) from None

    @server.tool(annotations=ToolAnnotations(idempotent_hint=True), structured_output=False)
    async def write_file(sandbox_id: SandboxId, path: GuestPath, content: str) -> str:
        """Create or replace a text file, making its folders."""
        with using(sandbox_id) as box:
            written = await box.files.write(path, content)
        return f"wrote {written.size} bytes to {written.path}"

    @server.tool(
        annotations=ToolAnnotations(destructive_hint=False, open_world_hint=True), structured_output=False
    )
    async def preview_port(sandbox_id: SandboxId, port: int) -> str:
        """Get an address at which the user's browser opens the web app on a port. Whoever has it can use that app."""
        with using(sandbox_id) as box:
            known = [preview for preview in await box.previews() if preview.port == port]
            return (known[0] if known else await box.preview(port)).url

    @server.tool(annotations=ToolAnnotations(read_only_hint=True))
    async def network_refusals(sandbox_id: SandboxId) -> list[Refusal]:
        """See which hosts the sandbox was lately not allowed to reach, when a download or a connection fails."""
        with using(sandbox_id) as box:
            return (await box.network()).refusals[:_MAX_REFUSALS]

    @server.tool(structured_output=False)
    async def delete_sandbox(sandbox_id: SandboxId) -> str:
        """Delete a sandbox with all its files and processes."""
        with using(sandbox_id) as box:
            await box.delete()
        sandboxes.pop(sandbox_id, None)
        return "deleted"

    return server


def _content_of(result: CodeResult) -> list[TextContent | ImageContent]:
    pictures = [str(shown["image/png"]) for shown in result.results if "image/png" in shown]
    shown = [f"{each.get('text/plain', '')}\n" for each in result.results]
    failure = result.error and (result.error.traceback or f"{result.error.name}: {result.error.value}")
    text = "".join([result.stdout, result.stderr, *shown, failure or ""])[-_OUTPUT_BYTES:]
    if failure:
        raise ToolError(text)
    small = [picture for picture in pictures if len(picture) <= _PICTURE_BYTES][-_MAX_PICTURES:]
    images = [ImageContent(type="image", data=picture, mime_type="image/png") for picture in small]
    return [TextContent(type="text", text=text), *images]


@contextmanager
def _as_tool_error() -> Iterator[None]:
    try:
        yield
    except errors.TraforettoError as error:
        raise ToolError(str(error)) from None
