"""The script that signals a command with its children. The worker runs it, and so do guests at a timeout."""

from pathlib import Path

_SCRIPT = Path(__file__).with_suffix(".sh").read_text()


def signal_script(leader: int | str, name: str) -> str:
    """`leader` is a session's id, or a shell word that gives one."""
    return f"leader={leader} signal={name}\n{_SCRIPT}"
