"""A command on one SSH channel, which ends the worker's hold on it unless the guest's server keeps it."""

from traforetto.common.api.frames import Stream
from traforetto.worker.exec.commands.input_journal import InputJournal
from traforetto.worker.ssh.channel import Channel, ExitStatus


class DirectAttachment:
    def __init__(self, channel: Channel, input_taken: int = 0) -> None:
        self.channel = channel
        self._input_taken = input_taken

    @property
    def outcome(self) -> ExitStatus | None:
        return self.channel.outcome

    async def read(self) -> tuple[Stream, bytes] | None:
        return await self.channel.read()

    def unread(self, chunks: list[tuple[Stream, bytes]]) -> None:
        self.channel.unread(chunks)

    def stored(self, stdout: int, stderr: int) -> None:
        """Nothing is held for it."""

    async def feed(self, journal: InputJournal) -> None:
        if await journal.send(self.channel, self._input_taken):
            self.channel.end_input()

    def go_without_input(self) -> None:
        self.channel.end_input()

    async def resize(self, rows: int, cols: int) -> None:
        self.channel.resize(rows, cols)

    def request_kill(self) -> None:
        self.channel.send_signal("KILL")

    def close(self) -> None:
        self.channel.close()
