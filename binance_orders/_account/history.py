"""Order, trade and income history, fetched page by page."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any, Generic, TypeVar

from binance_orders._governor.lanes import READ
from binance_orders._model import times
from binance_orders._model.account import Income
from binance_orders._model.hooks import log
from binance_orders._model.replies import OrderInfo, Trade
from binance_orders._session.session import Session
from binance_orders._wire import decode
from binance_orders._wire.encode import Params
from binance_orders._wire.endpoints import Endpoint
from binance_orders.errors import InvalidOrder, NoReply

Row = TypeVar("Row", OrderInfo, Trade, Income)
_DAY_MS, _YEAR_10000_MS = 86_400_000, 253_402_387_200_000
_REACH_MS = 90 * _DAY_MS - 600_000  # beyond 90 days a request draws -4166, and it may wait for its turn
_WEEK_MS = 7 * _DAY_MS - 1  # the longest span that one request may cover
_CLOCK_LAG_MS = 60_000  # any further behind, and our timestamps would be refused


class History:
    """Each call returns every row in a span of time, oldest first. Its requests go in `lane`."""

    def __init__(self, session: Session, lane: int = READ) -> None:
        self._session = session
        self._call = partial(session.call, lane=lane)

    async def orders(
        self, symbol: str | None, start: object, end: object, algo: bool, max_wait: float
    ) -> list[OrderInfo]:
        """The orders of one book that were created in the span. USD-M's ordinary book needs no symbol."""
        api = self._session.api
        endpoint, cursor = (api.algo_history, "algoId") if algo else (api.history, "orderId")
        pager = _Pager(
            self._call, endpoint, decode.orders, {"symbol": symbol}, api.history_page, cursor, max_wait
        )
        return await self._fetch(pager, start, end)

    async def trades(self, symbol: str, start: object, end: object, max_wait: float) -> list[Trade]:
        """The fills in the span."""
        api = self._session.api
        pager = _Pager(
            self._call, api.trades, decode.trades, {"symbol": symbol}, api.trades_page, "fromId", max_wait
        )
        return await self._fetch(pager, start, end)

    async def income(
        self, symbol: str | None, kind: str | None, start: object, end: object, max_wait: float
    ) -> list[Income]:
        """The changes to the wallets in the span."""
        api, which = self._session.api, {"symbol": symbol, "incomeType": kind}
        pager = _Pager(self._call, api.income, decode.income, which, api.trades_page, None, max_wait)
        return await self._fetch(pager, start, end)

    async def traded(self, since_ms: int, max_wait: float) -> set[str]:
        """The symbols on which the account has paid a fee or made a profit since then. Income is dated in seconds."""
        rows = await self.income(None, None, since_ms - 1000, None, max_wait)
        return {it.symbol for it in rows if it.symbol and it.income_type != "FUNDING_FEE"}

    def oldest_ms(self) -> int:
        """The earliest time that is worth asking for."""
        return self._session.clock.ms() - 89 * _DAY_MS

    def span(self, start: object, end: object, field: str = "start_time") -> tuple[int, int]:
        """Its first and last millisecond, within what Binance keeps; or `InvalidOrder`."""
        present = self._session.clock.ms() + _CLOCK_LAG_MS
        last, oldest = present if end is None else times.epoch_ms("end_time", end), present - _REACH_MS
        first = min(last, present) - _WEEK_MS if start is None else times.epoch_ms(field, start)
        if last >= _YEAR_10000_MS:
            raise InvalidOrder("end_time", "is thousands of years away; it counts milliseconds")
        if last < oldest:
            raise InvalidOrder(
                "end_time", "is over 90 days ago, beyond Binance's history; it counts milliseconds"
            )
        if first > last:
            raise InvalidOrder(field, "is after end_time, or in the future; it counts milliseconds")
        if first < present - 54 * _WEEK_MS:
            raise InvalidOrder(
                field, "is over a year ago, far beyond Binance's history; it counts milliseconds"
            )
        if start is not None and first < oldest - _DAY_MS:
            log.warning("%s is over 90 days ago, and Binance's history begins there", field)
        return max(first, oldest), min(last, present)

    async def _fetch(self, pager: _Pager[Row], start: object, end: object) -> list[Row]:
        clock, offset = self._session.clock, self._session.clock.offset
        rows = await pager.fetch(*self.span(start, end))
        if clock.offset - offset > _CLOCK_LAG_MS / 1000:  # the machine had slept, so the span ended too early
            return await pager.fetch(*self.span(start, end))
        return rows


class _Pager(Generic[Row]):
    def __init__(
        self,
        call: Callable[..., Awaitable[Any]],
        endpoint: Endpoint,
        decoder: decode.Decoder[list[Row]],
        which: dict[str, str | None],
        size: int,
        cursor: str | None,
        max_wait: float,
    ) -> None:
        self._call: Callable[..., Awaitable[list[Row]]] = call
        self._endpoint = endpoint
        self._decoder: decode.Decoder[list[Row]] = decoder
        self._base: Params = {**{name: it for name, it in which.items() if it}, "limit": size}
        self._size = size
        self._cursor = cursor
        self._max_wait = max_wait

    async def fetch(self, first: int, last: int) -> list[Row]:
        found: dict[object, Row] = {}
        crowded: set[int] = set()
        spans = [(start, min(start + _WEEK_MS, last)) for start in range(first, last + 1, _WEEK_MS + 1)]
        while spans:
            start, end = spans.pop()
            page = await self._page({"startTime": start, "endTime": end})
            found.update((_key(row), row) for row in page)
            if len(page) < self._size:
                continue
            # A full page holds the oldest trades but the newest orders, so look on both sides of it.
            oldest, newest = min(map(_time, page)), max(map(_time, page))
            if not start <= oldest <= newest <= end:
                raise NoReply("the exchange returned history from outside the span that was asked for")
            if oldest < newest:
                spans += [(start, oldest), (newest, end)]
            else:
                crowded.add(oldest)
                spans += [span for span in ((start, oldest - 1), (newest + 1, end)) if span[0] <= span[1]]
        for time in sorted(crowded):
            await self._page_by_id(time, found)
        return sorted(found.values(), key=lambda row: (_time(row), _id(row)))

    async def _page_by_id(self, time: int, found: dict[object, Row]) -> None:
        """Add the rows of a millisecond that fills a page, which time alone cannot reach."""
        if self._cursor is None:
            raise NoReply(
                f"over {self._size} rows share one millisecond; ask for one symbol or type at a time"
            )
        cursor = max((_id(row) for row in found.values() if _time(row) < time), default=0)
        while page := await self._page({self._cursor: cursor + 1}):
            found.update((_key(row), row) for row in page if _time(row) == time)
            if len(page) < self._size or max(map(_time, page)) > time or max(map(_id, page)) <= cursor:
                return
            cursor = max(map(_id, page))

    async def _page(self, params: Params) -> list[Row]:
        return await self._call(self._endpoint, self._base | params, self._decoder, max_wait=self._max_wait)


def _key(row: OrderInfo | Trade | Income) -> object:
    return row if isinstance(row, Income) else (row.symbol, _id(row))


def _id(row: OrderInfo | Trade | Income) -> int:
    if isinstance(row, Income):
        return row.tran_id
    return row.id if isinstance(row, Trade) else row.order_id or 0


def _time(row: OrderInfo | Trade | Income) -> int:
    return row.time or 0
