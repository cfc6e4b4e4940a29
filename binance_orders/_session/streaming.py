"""A stream's connection: made again when it is lost, and replaced without a gap before its 24 hours end."""

from __future__ import annotations

import asyncio
import contextlib
from collections import Counter
from collections.abc import Callable
from typing import Protocol

from binance_orders._session import retry
from binance_orders._transport.channel import MAX_AGE, Channel
from binance_orders.errors import OrderError

_OVERLAP, _LONGEST_OVERLAP = 2.0, 10.0
_TRY_AGAIN = 30.0


class Subscriber(Protocol):
    """Whoever the stream is for."""

    channel: Channel | None  # from `on_up` until `on_down`

    async def connect(self, on_frame: Callable[[bytes], None]) -> Channel:
        """A new connection, or an `OrderError`."""

    def on_frame(self, frame: bytes) -> None: ...

    def on_up(self, channel: Channel, *, seamless: bool) -> None:
        """Frames now come from this channel."""

    def on_down(self, reason: str) -> None: ...

    def on_failure(self, error: OrderError) -> None:
        """An attempt to connect has failed. Another follows."""


async def keep_streaming(subscriber: Subscriber) -> None:
    """Run until cancelled."""
    pacer, channel = retry.Pacer(), None
    if subscriber.channel is not None:
        subscriber.on_down("its task was cancelled")
    try:
        while True:
            early: list[bytes] = []
            try:
                channel = await subscriber.connect(early.append)
            except OrderError as error:
                subscriber.on_failure(error)
            else:
                subscriber.on_up(channel, seamless=False)
                channel.on_frame = subscriber.on_frame
                for frame in early:
                    subscriber.on_frame(frame)
                patience = MAX_AGE
                while not (await asyncio.wait([channel.ended], timeout=patience))[0]:
                    fresh = await _hand_over(subscriber, channel)
                    channel, patience = fresh or channel, MAX_AGE if fresh else _TRY_AGAIN
                subscriber.on_down(channel.ended.result())
            await pacer.wait()
    finally:
        if channel is not None:
            channel.end("it is no longer needed")


async def _hand_over(subscriber: Subscriber, old: Channel) -> Channel | None:
    """Move to a new connection. While both carry the same frames, the new one's are held, and passed on if unseen."""
    held: list[bytes] = []
    seen: Counter[bytes] = Counter()
    loop, fresh = asyncio.get_running_loop(), None

    def from_old(frame: bytes) -> None:
        seen[frame] += 1
        subscriber.on_frame(frame)

    def from_new(frame: bytes) -> None:
        if seen.get(frame):
            seen[frame] -= 1
        else:
            subscriber.on_frame(frame)

    old.on_frame = from_old
    try:
        fresh = await _successor(subscriber, old, held.append)
        for _ in range(int(_LONGEST_OVERLAP / _OVERLAP) if fresh else 0):
            await asyncio.wait([old.ended], timeout=_OVERLAP)
            if fresh is None or not fresh.is_open:
                break
            # Once the old one has reached the new one's frames, nothing lies between them.
            if any(frame in seen for frame in held) if held else old.is_open and not seen:
                channel, fresh = fresh, None
                channel.on_frame = from_new
                old.end("it was replaced")
                subscriber.on_up(channel, seamless=True)
                for frame in held:
                    from_new(frame)
                loop.call_later(_LONGEST_OVERLAP, setattr, channel, "on_frame", subscriber.on_frame)
                return channel
        return None
    finally:
        old.on_frame = subscriber.on_frame
        if fresh is not None:
            fresh.end("it was not needed after all")


async def _successor(
    subscriber: Subscriber, old: Channel, on_frame: Callable[[bytes], None]
) -> Channel | None:
    """A second connection, unless that fails, or the first ends meanwhile and must be reported as down."""
    limit = asyncio.timeout(None)

    def give_up(_: object) -> None:
        with contextlib.suppress(RuntimeError):  # the attempt is over
            limit.reschedule(0)

    old.ended.add_done_callback(give_up)
    try:
        async with limit:
            return await subscriber.connect(on_frame)
    except (OrderError, TimeoutError):
        return None
    finally:
        old.ended.remove_done_callback(give_up)
