"""A command that runs through many kills. It numbers its output as its input asks, beside a steady ticker."""

from tests.harness.api import stream_of

SCRIPT = """
(n=0; until [ -e stop.$$ ]; do n=$((n + 1)); echo $n >&2; sleep 0.2; done; echo "$n in all" >&2) &
while read -r first last; do [ "$first" = exit ] && code=$last || seq "$first" "$last"; done
touch stop.$$; wait; exit "$code"
"""


class LongCommand:
    def __init__(self, client, path):
        self.client, self.asked, self.cursor, self.frames = client, 0, 0, []
        options = {"json": {"command": SCRIPT, "interactive": True}, "headers": self.key()}
        self.path = (
            f"{path}/exec/{client.insist('POST', f'{path}/exec', (202,), **options).json()['exec_id']}"
        )

    def key(self):
        return {"Idempotency-Key": self.client.unique()}

    def write(self, line, eof=False):
        self.client.insist(
            "POST", f"{self.path}/stdin?eof={int(eof)}", (204,), content=line, headers=self.key()
        )

    def read_page(self, wait):
        page = self.client.insist("GET", f"{self.path}/frames?cursor={self.cursor}&wait={wait}").json()
        self.frames += page["frames"]
        self.cursor = page["next_cursor"]
        return page["done"]

    def ask(self, count):
        self.write(f"{self.asked + 1} {self.asked + count}\n")
        self.asked += count
        assert not self.read_page(0), self.frames[-1]

    def end(self, code):
        """Checks each byte, and gives how many there were."""
        self.write(f"exit {code}\n", eof=True)
        while not self.read_page(30):
            pass
        assert self.frames[-1] == {"type": "exit", "exit": {"code": code}, "watermark": len(self.frames)}
        stdout, stderr = (stream_of(self.frames, name).decode() for name in ("stdout", "stderr"))
        assert stdout == "".join(f"{number}\n" for number in range(1, self.asked + 1))
        ticks = stderr.count("\n") - 1
        assert stderr == "".join(f"{number}\n" for number in range(1, ticks + 1)) + f"{ticks} in all\n"
        return len(stdout) + len(stderr)
