"""`traforetto deploy`."""

import os
import re
from pathlib import Path
from typing import Any
from urllib.parse import quote

import click

import traforetto
from traforetto import errors
from traforetto.cli.options import Duration, network_policy
from traforetto.cli.remote import at_hub
from traforetto.common.text import read_text_file

_DEV_HUB = "http://127.0.0.1:8082"
_RUNTIMES = {".py": "python", ".js": "node", ".mjs": "node", ".cjs": "node"}


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--app", metavar="SLUG", help="Default: the file's name.")
@click.option("--name", metavar="NAME", help="The function's. Default: the file's name.")
@click.option(
    "--path", metavar="PATH", help="A route, such as /hello/:name. Default: /*, or /NAME/* beside others."
)
@click.option("--method", default="ANY", show_default=True, metavar="METHOD", help="Of that route.")
@click.option("--runtime", type=click.Choice(["python", "node"]), help="Default: by the file's ending.")
@click.option("--description", metavar="TEXT")
@click.option("--image", metavar="IMAGE", help="Such as saved:NAME, which brings libraries.")
@click.option("--timeout", "timeout_seconds", type=Duration(), help="[default: 30s]")
@click.option("--memory-mib", type=int, metavar="MIB", help="[default: 256]")
@click.option("--network", callback=network_policy, metavar="POLICY", help="none, public, or HOST,HOST,...")
def deploy(
    file: Path, app: str | None, name: str | None, path: str | None, method: str, **given: Any
) -> None:
    """Turn a script into an HTTP endpoint, and print its address. Settings that are left out stay as they were.

    It uses the hub at TRAFORETTO_HUB_URL, or that of `traforetto dev`.
    """
    if not (runtime := given["runtime"] or _RUNTIMES.get(file.suffix.lower())):
        raise click.UsageError(f"cannot tell the runtime of {file.name}; give --runtime")
    stem = re.sub("[^a-z0-9]+", "-", file.stem.lower())[:63].strip("-") or "function"
    app, name, hub = app or stem, name or stem, _Hub()
    if isinstance(given["network"], list):
        given["network"] = {"allow": given["network"]}
    given = {key: value for key, value in given.items() if value is not None}
    given |= {"runtime": runtime, "source": read_text_file(file, "the script")}

    at_app = f"/api/apps/{quote(app, safe='')}"
    url = (hub.find(at_app) or hub.send("POST", "/api/apps", {"slug": app}))["url"]
    at_function = f"{at_app}/functions/{quote(name, safe='')}"
    before = hub.find(at_function) or {}
    kept = {
        key: before.get(key) for key in ("description", "image", "timeout_seconds", "memory_mib", "network")
    }
    try:
        saved = hub.send("PUT", at_function, kept | given)
    except errors.InvalidRequestError as error:
        raise click.ClickException(str(error).replace("source: ", f"{file}: ", 1)) from None

    routes = hub.send("GET", f"{at_app}/routes")["routes"]
    own = [route for route in routes if route["function"] == name]
    if path is not None:
        own = [
            one
            for one in own
            if (one["method"], one["path"].rstrip("/")) == (method.upper(), path.rstrip("/"))
        ]
    if not own:
        wanted = {"method": method, "path": path or (f"/{name}/*" if routes else "/*"), "function": name}
        own = [hub.send("POST", f"{at_app}/routes", wanted)]
    click.echo(f"Saved version {saved['version']} of {name} in the app {app}.", err=True)
    click.echo(url + own[0]["path"].removesuffix("*"))


class _Hub:
    def __init__(self) -> None:
        client = traforetto.Client(hub_url=os.environ.get("TRAFORETTO_HUB_URL", "").strip() or _DEV_HUB)
        self._client = client._at_hub(client._api_key)

    def send(self, method: str, path: str, body: dict[str, Any] | None = None) -> Any:
        from dataclasses import replace

        from pydantic import RootModel

        from traforetto.client.transport.transport import SLOW_SECONDS, ApiCall

        call = ApiCall(method, path) if body is None else ApiCall.post(path, body, repeatable=False)
        call = replace(call, method=method, silence_seconds=SLOW_SECONDS)
        try:
            return at_hub(
                lambda transport: transport.model(RootModel[dict[str, Any]], call), self._client
            ).root
        except errors.AuthenticationError as error:
            advice = "set TRAFORETTO_API_KEY to an account's key, which the hub's pages make"
            raise errors.ConfigurationError(
                f"{error}; {advice}" if error.code != "missing_token" else advice
            ) from None
        except errors.UnavailableError as error:
            if error.code is None and self._client.url == _DEV_HUB:
                raise click.ClickException(
                    f"{error}; start `traforetto dev`, or set TRAFORETTO_HUB_URL"
                ) from None
            raise

    def find(self, path: str) -> Any:
        try:
            return self.send("GET", path)
        except errors.NotFoundError as error:
            if error.code == "route_not_found":
                raise errors.ConfigurationError(
                    f"{self._client.url} hosts no apps; check TRAFORETTO_HUB_URL"
                ) from None
            return None
