import pkgutil
import subprocess
import sys

from traforetto.cli import commands
from traforetto.cli.main import traforetto


def test_every_command_is_listed_with_its_own_first_sentence():
    names = [module.name for module in pkgutil.iter_modules(commands.__path__)]
    assert names == list(commands.SUMMARIES)
    assert {
        name: traforetto.get_command(None, name).get_short_help_str(200) for name in names
    } == commands.SUMMARIES


def test_the_list_of_commands_loads_none_of_them():
    command = [sys.executable, "-X", "importtime", "-P", "-m", "traforetto.cli", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "Print a JWT." in done.stdout and "click" in done.stderr
    assert not any(name in done.stderr for name in ("pydantic", "httpx", "asyncio"))
