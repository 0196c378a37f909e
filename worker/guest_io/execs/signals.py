"""Signalling a command with its children. OpenSSH ignores signal requests for root, so a script does it."""

from importlib.resources import files

from traforetto.worker.guest_io.link import Link
from traforetto.worker.guest_io.shell import run_script

SIGNAL_SECONDS = 10
_SCRIPT = files(__package__).joinpath("signal_tree.sh").read_text()


async def signal_tree(link: Link, leader: int, name: str) -> None:
    await run_script(link, f"leader={leader:d} signal={name}\n{_SCRIPT}", SIGNAL_SECONDS)
