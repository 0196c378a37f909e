"""`traforetto deploy`, which saves a script as a function at a hub and gives it a route."""

import os
import re
from pathlib import Path
from typing import Any

import click

from traforetto import errors
from traforetto.cli.options import Duration, network_policy
from traforetto.client.admin import App
from traforetto.common.text import read_text_file

_DEV_HUB = "http://127.0.0.1:8082"
_LASTING_SETTINGS = ("description", "image", "timeout_seconds", "memory_mib", "network")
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
    runtime = given["runtime"] or _RUNTIMES.get(file.suffix.lower())
    if not runtime:
        raise click.UsageError(f"cannot tell the runtime of {file.name}; give --runtime")
    stem = re.sub("[^a-z0-9]+", "-", file.stem.lower())[:63].strip("-") or "function"
    app, name = app or stem, name or stem
    if isinstance(given["network"], list):
        given["network"] = {"allow": given["network"]}
    given = {key: value for key, value in given.items() if value is not None}
    given |= {"runtime": runtime, "source": read_text_file(file, "the script")}

    hub_url = os.environ.get("TRAFORETTO_HUB_URL", "").strip() or _DEV_HUB
    try:
        hosted = App(app, hub_url)
        url = hosted.get_or_create()["url"]
        before = hosted.function(name) or {}
        saved = hosted.save_function(name, {key: before.get(key) for key in _LASTING_SETTINGS} | given)
        route = _route_for(hosted, name, method, path)
    except errors.InvalidRequestError as error:
        raise click.ClickException(str(error).replace("source: ", f"{file}: ", 1)) from None
    except errors.AuthenticationError as error:
        advice = "set TRAFORETTO_API_KEY to an account's key, which the hub's pages make"
        raise errors.ConfigurationError(
            advice if error.code == "missing_token" else f"{error}; {advice}"
        ) from None
    except errors.UnavailableError as error:
        if error.code is None and hub_url == _DEV_HUB:
            raise click.ClickException(
                f"{error}; start `traforetto dev`, or set TRAFORETTO_HUB_URL"
            ) from None
        raise
    click.echo(f"Saved version {saved['version']} of {name} in the app {app}.", err=True)
    click.echo(url + route["path"].removesuffix("*"))


def _route_for(app: App, function: str, method: str, path: str | None) -> dict[str, Any]:
    """Find the function's route, or add it. With no `path`, any of its routes will do."""
    routes = app.routes()
    for route in routes:
        matches = path is None or (route["method"], route["path"].rstrip("/")) == (
            method.upper(),
            path.rstrip("/"),
        )
        if route["function"] == function and matches:
            return route
    return app.add_route(method, path or (f"/{function}/*" if routes else "/*"), function)
