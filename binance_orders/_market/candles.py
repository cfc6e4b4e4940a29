"""Closed candles, in order and with no gap. Those that the stream does not bring are read."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from typing import Self

import msgspec
from msgspec.structs import replace

from binance_orders._governor.lanes import READ, UPKEEP
from binance_orders._market.subscription import Market, Subscription
from binance_orders._model.hooks import fire, log
from binance_orders._model.market import INTERVAL_MS, Candle
from binance_orders._session import retry
from binance_orders._session.tasks import Kept, stop
from binance_orders._wire import market as frames
from binance_orders._wire.encode import Params
from binance_orders.errors import OrderError

_LONGEST_SPAN_MS = 200 * 86_400_000  # of one read, on COIN-M
_OVERDUE_MS = 2_000  # after its end, by when the stream should have closed a candle
_FINAL_MS = 5_000  # after its end, from when a read is taken to show all of a candle's trades
_KEPT_UNREAD = 10_000


class Candles(Subscription):
    """One symbol's closed candles, oldest first and with no gap. Get them from `Client.candles`.

    Those of the history come first. A slow reader loses none.
    """

    _ROUTE = "market"

    def __init__(
        self,
        market: Market,
        symbol: str,
        interval: str,
        history: int,
        on_update: Callable[[Candle], object] | None,
        on_status: Callable[[str | None], object] | None,
    ) -> None:
        self._SUFFIX = f"kline_{interval}"
        super().__init__(market, [symbol], on_status)
        self._symbol, self._interval, self._length_ms = symbol, interval, INTERVAL_MS[interval]
        self._history = history
        self._on_update = on_update
        # With a callback, nobody may ever read them.
        self._unread: deque[Candle] = deque(maxlen=history + _KEPT_UNREAD if on_update else None)
        self._latest: Candle | None = None
        self._due_ms: int | None = None  # a moment in the next candle, once the history is in
        self._early: dict[int, Candle] = {}  # by their open times: those that wait for an earlier one
        self._began_ms = 0
        self._shown_ms = 0  # the latest open time that the stream has shown
        self._mending: Kept | None = None

    @property
    def latest(self) -> Candle | None:
        """The newest that has been handed over or can be, with its age now."""
        return self._latest and self._aged(self._latest)

    @property
    def problem(self) -> str | None:
        """Why the feed cannot be relied on, or `None` if it can."""
        return super().problem or (
            "a closed candle is missing, and is being read" if self._lacks_one() else None
        )

    @property
    def live(self) -> bool:
        """False while its stream is cut off or late, or a candle that has closed is yet to come."""
        return self.problem is None

    def __aiter__(self) -> Self:
        if self._unread.maxlen is not None:
            self._unread = deque(self._unread)
        return self

    async def __anext__(self) -> Candle:
        while not self._unread:
            await self._wait_for_news()
        return self._aged(self._unread.popleft())

    async def __aexit__(self, *_: object) -> None:
        await super().__aexit__()
        await stop(self._mending)

    def _aged(self, candle: Candle) -> Candle:
        return replace(candle, age=self._age_now(candle.close_time))

    # The stream

    def _on_event(self, symbol: str, data: msgspec.Raw) -> None:
        candle, is_closed, sent_ms = frames.candle(data, symbol, self._interval)
        self._shown_ms = max(self._shown_ms, candle.open_time)
        if is_closed:
            self._early[candle.open_time] = candle
            self._catch_up()
        self._age(symbol, sent_ms)
        self._mend_if_due()

    async def _are_behind(self, symbols: list[str]) -> dict[str, bool | None]:
        """Only a missed close shows it, as no other event is due in a quiet market."""
        latest = self._latest
        was_read = (
            latest is not None and latest.close_time > self._began_ms and latest.open_time > self._shown_ms
        )
        return dict.fromkeys(symbols, was_read or (latest is not None and self._lacks_one()))

    async def _fill_in(self) -> None:
        self._mend_if_due()

    def _lacks_one(self) -> bool:
        """Whether the stream has gone on to a later one, or the next is overdue."""
        if self._due_ms is None:
            return False
        is_overdue = self._latest is not None and self._clock.ms() > self._ends_ms(self._due_ms) + _OVERDUE_MS
        return is_overdue or self._shown_ms > self._due_ms

    def _ends_ms(self, open_time: int) -> int:
        return frames.next_open(self._interval, open_time)

    def _catch_up(self) -> None:
        for open_time in sorted(self._early) if self._due_ms is not None else ():
            if self._due_ms is None or open_time > self._due_ms:
                break
            self._deliver(self._early.pop(open_time))

    def _deliver(self, candle: Candle) -> None:
        if self._open and (self._due_ms is None or candle.close_time >= self._due_ms):
            self._latest, self._due_ms = candle, candle.close_time + 1
            self._unread.append(candle)
            if self._on_update is not None:
                fire(self._on_update, self._aged(candle))
            self._news.set()

    def _deliver_after_flat_ones(self, candle: Candle) -> None:
        """Binance has no rows for a time when it was down. They are filled in as it does for one with no trades."""
        while self._open and (last := self._latest) is not None and last.close_time + 1 < candle.open_time:
            opens, flat = last.close_time + 1, last.close
            closes = min(self._ends_ms(opens), candle.open_time) - 1
            self._deliver(Candle(self._symbol, self._interval, opens, closes, flat, flat, flat, flat))
        self._deliver(candle)

    # Reads

    async def _start(self) -> None:
        self._began_ms = until_ms = self._clock.ms()
        rows: list[Candle] = []
        while len(rows) < self._history + 2:  # the last may be open, and the one before it not yet final
            count = self._page(self._history + 2 - len(rows))
            since_ms = max(1, until_ms - count * self._length_ms + 1)
            older = await self._read(since_ms, until_ms, count, READ)
            rows, until_ms = older + rows, since_ms - 1
            if not older or not until_ms:
                break
        closed = _closed(rows, self._began_ms)
        for candle in closed[max(0, len(closed) - self._history) :]:
            self._deliver_after_flat_ones(candle)
        self._latest = closed[-1] if closed else None
        self._due_ms = closed[-1].close_time + 1 if closed else rows[0].open_time if rows else self._began_ms
        self._catch_up()
        self._mend_if_due()

    def _mend_if_due(self) -> None:
        if self._open and self._lacks_one() and (self._mending is None or self._mending.done()):
            self._mending = self._market.session.tasks.keep(self._mend)
            self._tell()

    async def _mend(self) -> None:
        pacer = retry.Pacer()
        while self._open and self._lacks_one():
            before = self._due_ms
            try:
                await self._read_missing()
            except OrderError as error:
                log.warning("the candles of %s could not be read, and will be again: %s", self._symbol, error)
            self._tell()
            if self._due_ms == before:
                await pacer.wait()

    async def _read_missing(self) -> None:
        """From the one that is due, as far as the first page that has any."""
        assert self._due_ms is not None
        asked_ms, rows = self._clock.ms(), list[Candle]()
        since_ms = self._due_ms if self._latest else self._due_ms - self._length_ms + 1
        while not rows and since_ms <= asked_ms:
            count = self._page((asked_ms - since_ms) // self._length_ms + 2)
            until_ms = since_ms + count * self._length_ms - 1
            rows, since_ms = await self._read(since_ms, until_ms, count, UPKEEP), until_ms + 1
        for candle in _closed(rows, asked_ms):
            self._deliver_after_flat_ones(candle)
        if rows and self._latest is None:  # there are none before it
            self._due_ms = max(self._due_ms, rows[0].open_time)
        self._catch_up()

    def _page(self, wanted: int) -> int:
        return min(wanted, max(self._market.session.api.candles), _LONGEST_SPAN_MS // self._length_ms)

    async def _read(self, since_ms: int, until_ms: int, count: int, lane: int) -> list[Candle]:
        """The span must hold no more than `count`, as of a longer one the two markets give different ends."""
        session = self._market.session
        limit = min(it for it in session.api.candles if it >= count)
        params: Params = {"symbol": self._symbol, "interval": self._interval, "limit": limit}
        params |= {"startTime": since_ms, "endTime": until_ms}
        decoder = frames.candles(self._symbol, self._interval)
        return await session.call(session.api.candles[limit], params, decoder, lane=lane)


def _closed(rows: list[Candle], asked_ms: int) -> list[Candle]:
    """A read does not say which have closed. One has if another follows it, or its end is well past."""
    return rows if rows and rows[-1].close_time < asked_ms - _FINAL_MS else rows[:-1]
