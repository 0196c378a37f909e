"""Signals a command and all that it started. OpenSSH ignores signal requests for root, so a script does it."""

from traforetto.worker.agent.signal_tree import signal_script
from traforetto.worker.exec.scripts import MOST_PRIVILEGED, run_script
from traforetto.worker.ssh.pool import SshPool

SIGNAL_SECONDS = 10


async def signal_tree(ssh: SshPool, leader: int | None, name: str, mark: int | None = None) -> None:
    await run_script(ssh, signal_script(leader, name, mark), SIGNAL_SECONDS, MOST_PRIVILEGED)
