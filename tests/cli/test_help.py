import pkgutil
import subprocess
import sys
from importlib import import_module

import click
import pytest

from traforetto.cli import commands, server
from traforetto.cli.main import traforetto

pytestmark = pytest.mark.quick


def test_every_command_is_listed_with_its_own_first_sentence():
    names = list(commands.SUMMARIES)
    modules = [
        import_module(module.name)
        for package in (commands, server)
        for module in pkgutil.iter_modules(package.__path__, f"{package.__name__}.")
    ]
    defined = {one for module in modules for one in vars(module).values() if isinstance(one, click.Command)}
    nested = {one for group in defined for one in getattr(group, "commands", {}).values()}
    assert sorted(one.name for one in defined - nested if one.name != "lint-labels") == names
    assert {
        name: traforetto.get_command(None, name).get_short_help_str(200) for name in names
    } == commands.SUMMARIES


def test_the_list_of_commands_loads_none_of_them():
    command = [sys.executable, "-X", "importtime", "-P", "-m", "traforetto.cli", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "Print a JWT." in done.stdout and "click" in done.stderr
    assert not any(name in done.stderr for name in ("pydantic", "httpx", "asyncio"))
