"""The entry point. A command's module is imported only when it runs, so each starts quickly."""

import atexit
import gc
import sys
from importlib import import_module
from typing import NoReturn

import click

from traforetto import __version__
from traforetto.cli.commands import SUMMARIES, module_of
from traforetto.cli.printing import print_error
from traforetto.common.api.errors import StartupError
from traforetto.errors import ConfigurationError, TraforettoError


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(SUMMARIES)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(SUMMARIES.items()))

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        command: click.Command = getattr(import_module(module_of(cmd_name)), cmd_name)
        return command


@click.group(
    cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110}
)
@click.version_option(__version__)
def traforetto() -> None:
    """Self-hosted sandboxes for agents, evaluations and CI."""


def main() -> None:
    # A short command is mostly imports, which make no garbage. A service sets a threshold of its own.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    try:
        sys.exit(traforetto(prog_name="traforetto", standalone_mode=False))
    except click.UsageError as error:
        if type(error).__name__ == "NoArgsIsHelpError":  # click 8.1 has no such class
            error.show()
            sys.exit(2)
        hint = f" See `{error.ctx.command_path} --help`." if error.ctx else ""
        _fail(error.format_message().rstrip(".") + "." * (error.format_message()[-1:] != "?") + hint, 2)
    except click.ClickException as error:
        _fail(error.format_message(), error.exit_code)
    except click.Abort:
        sys.exit(130)
    except (StartupError, ConfigurationError) as error:
        _fail(str(error), 2)
    except TraforettoError as error:
        _fail(str(error), 1)
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error), 1)


def _fail(message: str, code: int) -> NoReturn:
    print_error(message)
    sys.exit(code)
