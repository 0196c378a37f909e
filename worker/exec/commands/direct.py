"""A command that is attached to one SSH session. Unless a supervisor holds it, it is lost with that session."""

from traforetto.common.api.frames import Stream
from traforetto.worker.exec.commands.input_journal import InputJournal
from traforetto.worker.exec.commands.supervisor import Attachment
from traforetto.worker.ssh.channel import Channel


class DirectAttachment(Attachment):
    def __init__(self, channel: Channel, input_taken: int = 0) -> None:
        self.channel = channel
        self._input_taken = input_taken

    async def read(self) -> tuple[Stream, bytes] | None:
        if (chunk := await self.channel.read()) is None:
            self.outcome = self.channel.outcome
        return chunk

    def unread(self, chunks: list[tuple[Stream, bytes]]) -> None:
        self.channel.unread(chunks)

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
