"""A local order book that notices gaps, and mends itself with a snapshot."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from decimal import Decimal

import msgspec

from binance_orders._governor.lanes import UPKEEP
from binance_orders._market.depth import Depth
from binance_orders._market.subscription import Market, Subscription
from binance_orders._model import values
from binance_orders._model.hooks import fire, log
from binance_orders._model.replies import BookTicker
from binance_orders._session import retry
from binance_orders._session.tasks import Kept, stop
from binance_orders._wire import market as frames
from binance_orders._wire.endpoints import DEPTH_LEVELS
from binance_orders._wire.outcome import UNREADABLE
from binance_orders.errors import ClientClosed, NoReply, OrderError

_BUFFERED = 10_000
_FIRST_ATTEMPTS = 5


class OrderBook(Subscription):
    """One symbol's book, kept current inside `async with`. Get one from `Client.order_book`.

    It is never seen crossed or half updated. While it is not `synced`, it shows no levels.
    """

    _ROUTE, _SUFFIX = "public", "depth@100ms"

    def __init__(
        self,
        market: Market,
        symbol: str,
        on_update: Callable[[OrderBook], object] | None,
        on_status: Callable[[str | None], object] | None,
    ) -> None:
        super().__init__(market, [symbol], on_status)
        self._symbol = symbol
        self._on_update = on_update
        self._on_snapshot: Callable[[frames.Snapshot], None] | None = None
        self._depth: Depth | None = None
        self._why_not = "it has no snapshot yet"
        self._time = 0
        self._buffer: deque[frames.DepthUpdate] | None = deque(maxlen=_BUFFERED)  # while a snapshot is due
        self._pacer = retry.Pacer()
        self._mending: Kept | None = None

    @property
    def symbol(self) -> str:
        """Whose book it is."""
        return self._symbol

    @property
    def problem(self) -> str | None:
        """Why the book cannot be relied on, or `None` if it can."""
        return super().problem or (self._why_not if self._depth is None else None)

    @property
    def synced(self) -> bool:
        """False from a gap until it is mended, and while the feed is not `live`."""
        return self._depth is not None and self.live

    @property
    def last_update_id(self) -> int | None:
        """The exchange's id of the last change in the book, or `None` while a gap is being mended."""
        return None if self._depth is None else self._depth.last_update_id

    @property
    def age(self) -> float | None:
        """The seconds, on the exchange's clock, since the last change; `None` if it is not `synced`."""
        return self._age_now(self._time) if self.synced else None

    def bids(self, n: int = 10) -> list[tuple[Decimal, Decimal]]:
        """The price and quantity of the `n` best bids, from the best."""
        count = n if type(n) is int and n >= 0 else values.whole("n", n, least=0)
        return self._depth.bids.best(count) if self._depth is not None and self.live else []

    def asks(self, n: int = 10) -> list[tuple[Decimal, Decimal]]:
        """The price and quantity of the `n` best asks, from the best."""
        count = n if type(n) is int and n >= 0 else values.whole("n", n, least=0)
        return self._depth.asks.best(count) if self._depth is not None and self.live else []

    async def wait_synced(self) -> None:
        """Wait until `synced` is true."""
        try:
            while not self.synced:
                await self._wait_for_news()
        except StopAsyncIteration:
            raise ClientClosed("the book is closed") from None

    async def __aexit__(self, *_: object) -> None:
        await super().__aexit__()
        await stop(self._mending)

    async def _start(self) -> None:
        for _ in range(_FIRST_ATTEMPTS):
            if await self._take_snapshot():
                return
            await self._pacer.wait()
        raise NoReply(f"no snapshot of {self._symbol} could be joined to its stream")

    def _on_event(self, symbol: str, data: msgspec.Raw) -> None:
        update, depth = frames.depth_update(data), self._depth
        if self._buffer is not None:
            self._buffer.append(update)
        problem = None if depth is None else depth.apply(update)
        if problem is not None:
            self._on_gap(symbol, problem)
            self._buffer = self._buffer or deque([update], _BUFFERED)
        self._time = update.E
        self._age(symbol, update.E)
        if depth is not None and problem is None:
            if self._on_update is not None and depth.joined and self.live:
                fire(self._on_update, self)
            if self._buffer is None and depth.has_drifted():
                self._mend_soon()

    def _on_gap(self, symbol: str, reason: str) -> None:
        self._depth, self._why_not = None, reason
        self._tell()
        self._mend_soon()

    def _mend_soon(self) -> None:
        if self._buffer is None:
            self._buffer = deque(maxlen=_BUFFERED)
            self._mending = self._market.session.tasks.keep(self._mend)

    async def _mend(self) -> None:
        urgent = self._depth is not None  # it is still right, but the price is nearing the snapshot's end
        while self._open:
            if not urgent:
                await self._pacer.wait()
            urgent = False
            # A snapshot is of no use without the updates after it.
            while (self._health.down or self._health.is_silent(self._symbol)) and self._open:
                self._news.clear()
                await self._news.wait()
            try:
                if self._open and await self._take_snapshot():
                    return
            except OrderError as error:
                log.warning(
                    "the book of %s could not be mended, and will be tried again: %s", self._symbol, error
                )

    async def _take_snapshot(self) -> bool:
        """Returns whether it joins up with the updates."""
        session = self._market.session
        snapshot = await session.call(
            session.api.depth, {"symbol": self._symbol, "limit": DEPTH_LEVELS}, frames.snapshot, lane=UPKEEP
        )
        try:
            depth = Depth(snapshot, DEPTH_LEVELS)
            if self._health.down or depth.is_crossed() or any(map(depth.apply, self._buffer or ())):
                return False
        except UNREADABLE:
            self._buffer = deque(maxlen=_BUFFERED)
            return False
        if self._depth is not None and depth.last_update_id < self._depth.last_update_id:
            return False
        self._depth, self._buffer, self._time = depth, None, self._time or self._clock.ms()
        if self._on_snapshot is not None:
            self._on_snapshot(snapshot)
        self._tell()
        if self.live:
            fire(self._on_update, self)
        return True

    async def _are_behind(self, symbols: list[str]) -> dict[str, bool | None]:
        if self._depth is None:
            return {self._symbol: self._health.is_silent(self._symbol) or None}
        return {it.symbol: self._lacks(it) for it in await self._market.watch.best_prices(symbols)}

    def _lacks(self, top: BookTicker) -> bool | None:
        if (depth := self._depth) is None:
            return None
        if top.last_update_id:
            return top.last_update_id > depth.last_update_id
        ours = [side.best(1)[0][0] if side.best(1) else 0 for side in (depth.bids, depth.asks)]
        return ours != [top.bid_price, top.ask_price]
