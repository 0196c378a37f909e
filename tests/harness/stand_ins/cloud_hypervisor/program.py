"""The command line and the REST API. Each call is logged, and fails if `faults.json` says so."""

import asyncio
import json
import os
import re
import socket
import sys
from contextlib import suppress
from pathlib import Path

from .checks import DEFAULTS, Refusal, check_shape, require
from .vm import Vm, listen

METHODS = {
    **dict.fromkeys(("vmm.ping", "vm.info"), "GET"),
    **dict.fromkeys(("vm.create", "vm.boot", "vm.pause", "vm.resume", "vm.power-button"), "PUT"),
    "vmm.shutdown": "PUT",
}


def die(*causes):
    chain = "".join(f"\n  {number}: {cause}" for number, cause in enumerate(causes))
    with suppress(BrokenPipeError):  # the real one panics then, which ends it too
        print(f"Error: Cloud Hypervisor exited with the following chain of errors:{chain}", file=sys.stderr)
    os._exit(1)


class Vmm:
    def __init__(self, home):
        self.home, self.settings = home, json.loads((home / "settings.json").read_text())
        self.config = self.vm = self.console = None
        self.turn = asyncio.Lock()

    def fault(self, step):
        with (self.home / "calls").open("a") as log:
            log.write(f"{os.getpid()} {step}\n")
        return json.loads((self.home / "faults.json").read_text()).get(step)

    async def run(self, fd):
        if self.fault("launch"):
            die("Failed to open hypervisor interface (is hypervisor interface available?)")
        server = await asyncio.start_unix_server(self.serve, sock=socket.socket(fileno=fd))
        await server.serve_forever()

    async def serve(self, reader, writer):
        with suppress(asyncio.IncompleteReadError, OSError):
            while True:
                head = (await reader.readuntil(b"\r\n\r\n")).decode()
                length = re.search(r"(?im)^content-length: *(\d+)", head)
                body = await reader.readexactly(int(length[1]) if length else 0)
                try:
                    async with self.turn:
                        status, answer = await self.answer(head, body)
                except Refusal as refusal:
                    status = refusal.status
                    answer = [*(["Error from API"] if status == 500 else []), *refusal.causes]
                content = b"" if answer is None else json.dumps(answer).encode()
                length = "" if status == 204 else f"Content-Length: {len(content)}\r\n"
                head = f"HTTP/1.1 {status} \r\nServer: Cloud Hypervisor API\r\nConnection: keep-alive\r\n"
                writer.write(f"{head}{length}\r\n".encode() + content)
        writer.close()

    async def answer(self, head, body):
        line = re.match(r"(\w+) /api/v1/(\S+) HTTP/1\.1\r\n", head)
        require(line and line[2] in METHODS, "Not Found", status=404)
        method, name = line.groups()
        plain = "transfer-encoding" not in head.lower() and len(body) <= 51200
        fits = plain and method == METHODS[name] and bool(body) == (name == "vm.create")
        require(fits, "Bad Request", status=400)
        match self.fault(name):
            case "refuse":
                raise Refusal(500, f"{name} was told to fail")
            case "exit":
                die(f"{name} was told to crash")
            case "hang":
                await asyncio.Event().wait()
            case "ignore":
                return 204, None
        if name == "vm.create":
            return 204, self.create(body)
        if name == "vmm.ping":
            return 200, {"version": self.settings["version"], "pid": os.getpid()}
        if name == "vmm.shutdown":
            return 200, await self.shut_down()
        require(self.config, "VM is not created", status=404)
        if name == "vm.info":
            return 200, {"config": self.config, "state": self.vm.state if self.vm else "Created"}
        return 204, await (self.boot() if name == "vm.boot" else self.act(name))

    def create(self, body):
        try:
            config = json.loads(body)
        except ValueError as error:
            raise Refusal(400, "Failed to deserialize JSON", str(error)) from None
        check_shape(config)
        require(self.config is None, "The VM could not be created", "VM is already created")
        self.config = DEFAULTS | config
        if (serial := self.config["serial"])["mode"] == "Socket":
            require("socket" in serial, "Path missing when using socket console mode")
            self.console = listen(serial["socket"], "Error creating console device")

    async def boot(self):
        require(self.vm is None, "The VM could not boot", "VM is already created")
        vm = Vm(self.config, self.console, self.settings["emulation"])
        await vm.boot()
        self.vm, self.watching = vm, asyncio.create_task(self.watch(vm))

    async def watch(self, vm):
        """It exits when the guest powers off, and builds the VM afresh when the guest resets."""
        if not await vm.ended():
            await asyncio.sleep(0.02)  # for an answer that is on its way
            os._exit(0)
        self.vm = None
        try:
            await self.boot()
        except Refusal as refusal:
            await asyncio.sleep(0.02)
            die("Error rebooting VM", *refusal.causes)

    async def act(self, name):
        require(self.vm, "VM is not running")
        if name == "vm.power-button":
            return await self.vm.ask("system_powerdown")
        command, state = ("stop", "Paused") if name == "vm.pause" else ("cont", "Running")
        require(self.vm.state != state, f"invalid VM state transition: {state} to {state}")
        await self.vm.ask(command)
        self.vm.state = state
        return None

    async def shut_down(self):
        if self.vm is None:
            asyncio.get_running_loop().call_later(0.02, os._exit, 0)
        else:
            self.vm.qemu.terminate()


def main(home):
    vmm = Vmm(Path(home))
    match sys.argv[1:]:
        case ["--version"]:
            print(f"cloud-hypervisor v{vmm.settings['version']}")
        case ["--api-socket", value] if re.fullmatch(r"fd=\d+", value):
            os.umask(0o077)
            asyncio.run(vmm.run(int(value[3:])))
        case other:
            print(f"error: unexpected arguments {other}", file=sys.stderr)
            sys.exit(2)
