"""A connection within one event loop. It has no port, and its bytes arrive in the same order on every run."""

from __future__ import annotations

import asyncio
import socket
from collections import deque
from typing import Any

_ADDRESS = ("127.0.0.1", 0)


class _NoSocket:
    """A stand-in for a pipe's socket, on which libraries set options. Its descriptor cannot be written to."""

    family = socket.AF_UNSPEC

    def __bool__(self) -> bool:
        return False

    def fileno(self) -> int:
        return -1

    def getsockopt(self, *_: object) -> int:
        return 0

    def setsockopt(self, *_: object) -> None:
        pass


class End(asyncio.Transport):
    """One end. What the other writes is handed to its protocol in the loop's next turn."""

    other: End

    def __init__(self, protocol: asyncio.BaseProtocol) -> None:
        super().__init__({"socket": _NoSocket(), "peername": _ADDRESS, "sockname": _ADDRESS})
        self._loop = asyncio.get_running_loop()
        self._protocol: Any = protocol
        self._unread: deque[bytes] = deque()
        self._closing = self._paused = self._due = False

    def write(self, data: bytes | bytearray | memoryview) -> None:
        if data and not (self._closing or self.other._closing):
            self.other._unread.append(bytes(data))
            self.other._read_soon()

    def close(self) -> None:
        if not self._closing:
            self._closing = True
            self._loop.call_soon(lambda: self._protocol.connection_lost(None))
            self.other._read_soon()

    def abort(self) -> None:
        self.close()

    def is_closing(self) -> bool:
        return self._closing

    def pause_reading(self) -> None:
        self._paused = True

    def resume_reading(self) -> None:
        self._paused = False
        self._read_soon()

    def is_reading(self) -> bool:
        return not (self._paused or self._closing)

    def get_protocol(self) -> asyncio.BaseProtocol:
        protocol: asyncio.BaseProtocol = self._protocol
        return protocol

    def set_protocol(self, protocol: asyncio.BaseProtocol) -> None:
        self._protocol = protocol

    def get_write_buffer_size(self) -> int:
        return 0

    def set_write_buffer_limits(self, high: int | None = None, low: int | None = None) -> None:
        """A write never waits."""

    def _read_soon(self) -> None:
        if not self._due:
            self._due = True
            self._loop.call_soon(self._read)

    def _read(self) -> None:
        self._due = False
        while self._unread and self.is_reading():
            data, protocol = self._unread.popleft(), self._protocol
            if not hasattr(protocol, "get_buffer"):
                protocol.data_received(data)
                continue
            size = min(len(buffer := protocol.get_buffer(len(data))), len(data))
            buffer[:size] = data[:size]
            if size < len(data):
                self._unread.appendleft(data[size:])
            protocol.buffer_updated(size)
        if self.other._closing and not self._unread:
            self.close()


def connect(client: asyncio.BaseProtocol, server: asyncio.BaseProtocol) -> End:
    """Join two protocols. Returns the client's transport."""
    near, far = End(client), End(server)
    near.other, far.other = far, near
    server.connection_made(far)
    client.connection_made(near)
    return near
