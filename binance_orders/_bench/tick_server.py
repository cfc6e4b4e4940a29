"""The process that times tick to trade: a simulator with a clock on its sockets.

Its argument is JSON. For each number on its input it sends that many ticks, each once the last has been answered, and
prints the nanoseconds from writing each to the arrival of the first order. The next line has it cut off whatever
sockets the client has left open, whose ticks would be timed in place of the next client's.
"""

from __future__ import annotations

import asyncio
import contextlib
import gc
import itertools
import json
import socket
import struct
import sys
import time
from typing import Any
from unittest import mock

from aiohttp import web

from binance_orders._bench.harness import TICKING
from binance_orders.sim import SimLimits, Simulator
from binance_orders.sim._api.peer import Peer

_SO_TIMESTAMPNS = 35 if sys.platform == "linux" else None
_LULL, _PATIENCE = 0.002, 0.5
_WARM_UP = 50


class Stopwatch:
    """On Linux the kernel stamps an arrival, so this process's own work does not count against the client."""

    def __init__(self) -> None:
        self.written = self.arrived = self.writes = 0
        self._order_sockets: set[int] = set()

    def install(self) -> None:
        """Into every socket of this process."""
        prepare, send = web.WebSocketResponse.prepare, Peer.send
        symbol = TICKING.encode()

        async def preparing(response: web.WebSocketResponse, request: web.BaseRequest) -> Any:
            if request.path.startswith("/ws-fapi") and (raw := request.get_extra_info("socket")):
                self._order_sockets.add(raw.fileno())
                if _SO_TIMESTAMPNS:
                    raw.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
            return await prepare(response, request)

        def sending(peer: Peer, message: Any) -> None:
            if isinstance(message, bytes) and b"bookTicker" in message and symbol in message:
                self.writes, self.arrived, self.written = self.writes + 1, 0, time.time_ns()
            send(peer, message)

        def close(raw: socket.socket, original: Any = socket.socket.close) -> None:
            self._order_sockets.discard(raw.fileno())
            original(raw)

        def recv(raw: socket.socket, size: int, original: Any = socket.socket.recv) -> Any:
            self._note(raw)
            return original(raw, size)

        def recv_into(raw: socket.socket, buffer: Any, original: Any = socket.socket.recv_into) -> Any:
            self._note(raw)
            return original(raw, buffer)

        mock.patch.object(web.WebSocketResponse, "prepare", preparing).start()
        mock.patch.object(Peer, "send", sending).start()
        mock.patch.multiple(socket.socket, close=close, recv=recv, recv_into=recv_into).start()

    def _note(self, raw: socket.socket) -> None:
        if raw.fileno() in self._order_sockets and not self.arrived:
            arrived = time.time_ns()
            for *_, stamp in raw.recvmsg(1, 64, socket.MSG_PEEK)[1] if _SO_TIMESTAMPNS else ():
                seconds, nanoseconds = struct.unpack("ll", stamp)
                arrived = seconds * 10**9 + nanoseconds
            self.arrived = arrived if arrived > self.written > 0 else 0


async def _ticks(sim: Simulator, watch: Stopwatch, count: int) -> list[int]:
    times, prices = list[int](), itertools.cycle(range(2990, 3010))
    while len(times) < _WARM_UP + count:
        watch.written = watch.arrived = watch.writes = 0
        sim.set_price(TICKING, next(prices), volume=0)
        give_up_at = time.monotonic() + (_PATIENCE if times else _PATIENCE / 10)
        # Waking an idle core costs more than a client does.
        while not watch.arrived and time.monotonic() < give_up_at:
            await asyncio.sleep(0)
        if watch.writes > 1 and len(times) >= _WARM_UP:
            return []
        if watch.arrived or len(times) >= _WARM_UP:
            times.append((watch.arrived or time.time_ns()) - watch.written)
        next_at = time.monotonic() + _LULL
        while time.monotonic() < next_at:
            await asyncio.sleep(0)
    return times[_WARM_UP:]


async def _play(sim: Simulator, recording: str | None) -> None:
    while True:
        await (sim.replay(recording, speed=10) if recording else sim.walk("BTCUSDT", ticks_per_second=2000))


async def _serve(certificate: str | None, public_key: str, recording: str | None) -> None:
    watch = Stopwatch()
    watch.install()
    gc.disable()  # it lives for a few minutes, and its pauses would show as the clients'
    async with Simulator(limits=SimLimits.unlimited(), tls=certificate or False, history=100) as sim:
        sim.add_key("ed25519", public_key=public_key)
        if recording:
            sim.prepare_replay(recording)
        print(sim.url, flush=True)
        while line := await asyncio.to_thread(sys.stdin.readline):
            count, busy = json.loads(line)
            with contextlib.ExitStack() as stack:
                if busy:
                    stack.callback(asyncio.create_task(_play(sim, recording)).cancel)
                print(json.dumps(await _ticks(sim, watch, count)), flush=True)
            await asyncio.to_thread(sys.stdin.readline)
            sim.cut_sockets()
            for order in sim.open_orders():
                sim.expire_order(order.order_id)
            gc.collect()
            print(flush=True)


if __name__ == "__main__":
    asyncio.run(_serve(*json.loads(sys.argv[1])))
