"""A virtio-vsock device, which QEMU attaches by vhost-user, with Cloud Hypervisor's Unix socket as its host side."""

import asyncio
import itertools
import mmap
import os
import re
import socket
import struct
from collections import deque
from contextlib import suppress

# From QEMU's docs/interop/vhost-user.rst.
GET_FEATURES, SET_MEM_TABLE, SET_VRING_NUM, SET_VRING_ADDR, SET_VRING_BASE = 1, 5, 8, 9, 10
GET_VRING_BASE, SET_VRING_KICK, SET_VRING_CALL, GET_PROTOCOL_FEATURES, GET_CONFIG = 11, 12, 13, 15, 24
VERSION_1, PROTOCOL_FEATURES, HAS_CONFIG, REPLY = 1 << 32, 1 << 30, 1 << 9, 5
# From the virtio specification.
HEADER = struct.Struct("<QQIIIHHIII")
REQUEST, RESPONSE, RESET, SHUTDOWN, DATA, CREDIT_UPDATE, CREDIT_REQUEST = range(1, 8)
HOST_CID, STREAM, BOTH_WAYS = 2, 1, 3
BUFFER_BYTES = 65536


class Memory:
    def __init__(self, table, files):
        self.regions = []
        for number, file in enumerate(files):
            in_guest, size, in_qemu, offset = struct.unpack_from("4Q", table, 8 + 32 * number)
            view = memoryview(mmap.mmap(file, offset + size))[offset:]
            self.regions.append(({"guest": in_guest, "qemu": in_qemu}, view))

    def at(self, space, address, size):
        for starts, view in self.regions:
            if 0 <= (offset := address - starts[space]) < len(view):
                return view[offset : offset + size]
        raise IndexError(address)


class Ring:
    kick = call = None
    size = position = 0

    def place(self, memory, table, used, available):
        self.memory, self.table = memory, memory.at("qemu", table, 16 * self.size)
        self.used = memory.at("qemu", used, 4 + 8 * self.size)
        self.available = memory.at("qemu", available, 4 + 2 * self.size).cast("H")

    def take(self):
        """The next chain's number and buffers."""
        if self.kick is None or self.available[1] == self.position:
            return None
        head = following = self.available[2 + self.position % self.size]
        buffers, flags = [], 1
        while flags & 1:
            address, size, flags, following = struct.unpack_from("<QIHH", self.table, 16 * following)
            buffers.append(self.memory.at("guest", address, size))
        return head, buffers

    def give_back(self, head, written):
        struct.pack_into("<II", self.used, 4 + 8 * (self.position % self.size), head, written)
        self.position = (self.position + 1) & 0xFFFF
        self.used[:4].cast("H")[1] = self.position  # one store; `struct` would zero it first

    def interrupt(self):
        if self.call is not None:
            os.eventfd_write(self.call, 1)


class Connection:
    def __init__(self, host_port, guest_port):
        self.ports = (host_port, guest_port)
        self.from_guest, self.changed = asyncio.Queue(), asyncio.Event()
        self.sent = self.passed_on = self.told = self.guest_room = self.guest_read = 0

    @property
    def credit(self):
        return self.guest_room - ((self.sent - self.guest_read) & 0xFFFFFFFF)


class Vsock:
    def __init__(self, cid):
        self.cid, self.loop = cid, asyncio.get_running_loop()
        self.rings = self.receiving, self.sending = Ring(), Ring()
        self.connections, self.waiting, self.ports = {}, deque(), itertools.count(1 << 30)
        self.control, self.qemus_end = socket.socketpair()
        self.loop.add_reader(self.control, self.obey_qemu)

    def obey_qemu(self):
        try:
            head, files, _, _ = socket.recv_fds(self.control, 12, 8)
            request, _, size = struct.unpack("III", head)
        except (OSError, struct.error):
            self.loop.remove_reader(self.control)
            return
        body = self.control.recv(size, socket.MSG_WAITALL) if size else b""
        if (answer := self.answer(request, body, files)) is not None:
            self.control.sendall(struct.pack("III", request, REPLY, len(answer)) + answer)

    def answer(self, request, body, files):
        if request in (GET_FEATURES, GET_PROTOCOL_FEATURES):
            return struct.pack("Q", VERSION_1 | PROTOCOL_FEATURES if request == GET_FEATURES else HAS_CONFIG)
        if request == GET_CONFIG:
            return body[:12] + struct.pack("<Q", self.cid)
        if request == SET_MEM_TABLE:
            self.memory = Memory(body, files)
        if SET_VRING_NUM <= request <= SET_VRING_CALL:
            ring, (number,) = self.rings[body[0]], struct.unpack_from("I", body, 4)
        if request == SET_VRING_NUM:
            ring.size = number
        elif request == SET_VRING_BASE:
            ring.position = number
        elif request == SET_VRING_ADDR:
            ring.place(self.memory, *struct.unpack_from("3Q", body, 8))
        elif request == SET_VRING_CALL and files:
            ring.call = files.pop()
            ring.interrupt()  # the last one may have gone to the file that this replaces
        elif request == SET_VRING_KICK:
            ring.kick = files.pop()
            self.loop.add_reader(ring.kick, self.kicked, ring)
            self.kicked(ring)
        elif request == GET_VRING_BASE:
            if ring.kick is not None:
                self.loop.remove_reader(ring.kick)
                os.close(ring.kick)
            ring.kick = None
            return struct.pack("II", body[0], ring.position)
        for file in files:
            os.close(file)
        return None

    def kicked(self, ring):
        with suppress(BlockingIOError):
            os.eventfd_read(ring.kick)
        took = False
        while chain := self.sending.take():
            packet, took = b"".join(chain[1]), True
            self.sending.give_back(chain[0], 0)
            self.hear(packet)
        if took:
            self.sending.interrupt()
        self.deliver()

    def hear(self, packet):
        _, _, guest_port, host_port, size, _, operation, flags, room, read = HEADER.unpack_from(packet)
        if (connection := self.connections.get((host_port, guest_port))) is None:
            # The real one would pass a guest's own request to SOCKET_PORT, where the driver has nothing.
            if operation != RESET:
                self.tell(Connection(host_port, guest_port), RESET)
            return
        connection.guest_room, connection.guest_read = room, read
        connection.changed.set()
        if operation == CREDIT_REQUEST:
            self.tell(connection, CREDIT_UPDATE)
        elif operation == RESPONSE:
            connection.from_guest.put_nowait(b"OK %d\n" % host_port)
        elif operation == DATA and size:
            connection.from_guest.put_nowait(packet[HEADER.size : HEADER.size + size])
        elif operation == RESET or (operation == SHUTDOWN and flags == BOTH_WAYS):
            connection.from_guest.put_nowait(b"")

    def tell(self, connection, operation, flags=0, data=b""):
        self.waiting.append((connection, operation, flags, data))
        self.deliver()

    def deliver(self):
        """Nothing moves before the guest has a driver, or while it is paused."""
        gave = False
        while self.waiting and (chain := self.receiving.take()):
            connection, operation, flags, data = self.waiting.popleft()
            if len(data) > (room := sum(map(len, chain[1])) - HEADER.size):
                self.waiting.appendleft((connection, operation, flags, data[room:]))
            data, connection.told = data[:room], connection.passed_on
            route = (HOST_CID, self.cid, *connection.ports)
            credit = (BUFFER_BYTES, connection.told & 0xFFFFFFFF)
            packet = HEADER.pack(*route, len(data), STREAM, operation, flags, *credit) + data
            for buffer in chain[1]:
                part, packet = packet[: len(buffer)], packet[len(buffer) :]
                buffer[: len(part)] = part
            self.receiving.give_back(chain[0], HEADER.size + len(data))
            gave = True
        if gave:
            self.receiving.interrupt()

    async def serve(self, reader, writer):
        """A bad request and a port that nobody listens on look the same: the socket closes."""
        with suppress(OSError):
            if asked := re.fullmatch(rb"(?i)connect +(\d+)\s*\n", await reader.readline()):
                connection = Connection(next(self.ports), int(asked[1]))
                self.connections[connection.ports] = connection
                self.tell(connection, REQUEST)
                try:
                    await self.carry(connection, reader, writer)
                finally:
                    del self.connections[connection.ports]
                    self.tell(connection, RESET)
                    writer.close()
        writer.close()

    async def carry(self, connection, reader, writer):
        async def inward():
            with suppress(OSError):
                while True:
                    while connection.credit <= 0:
                        connection.changed.clear()
                        await connection.changed.wait()
                    if not (data := await reader.read(min(connection.credit, BUFFER_BYTES))):
                        break
                    connection.sent += len(data)
                    self.tell(connection, DATA, data=data)
            self.tell(connection, SHUTDOWN, BOTH_WAYS)  # it has no half-close

        if not (accepted := await connection.from_guest.get()):
            return
        writer.write(accepted)
        task = asyncio.create_task(inward())
        try:
            while data := await connection.from_guest.get():
                writer.write(data)
                await writer.drain()
                connection.passed_on += len(data)
                if connection.passed_on - connection.told >= BUFFER_BYTES // 2:
                    self.tell(connection, CREDIT_UPDATE)
        finally:
            task.cancel()
