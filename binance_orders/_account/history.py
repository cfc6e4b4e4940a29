"""Order, trade and income history, fetched page by page."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Collection
from datetime import UTC, datetime
from functools import partial

from binance_orders._account.paging import Pager, Row, by_id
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

_DAY_MS, _YEAR_10000_MS = 86_400_000, 253_402_387_200_000
_REACH_DAYS, _WEEK_MS = 90, 7 * _DAY_MS  # of orders and fills: how far back they go, and one request's span
_MARGIN_MS = 600_000  # beyond its reach a request draws -4166, and it may wait for its turn
_FIRST_FUTURES_MS = 1_546_300_800_000  # Binance had none before 2019
_FEW_SYMBOLS = 60  # in a listing, each of which can be asked for its income
_CLOCK_LAG_MS = 60_000  # any further behind, and our timestamps would be refused


class History:
    """Each call returns every row in a span of time, oldest first. Its requests go in `lane`."""

    def __init__(self, session: Session, lane: int = READ) -> None:
        self._session = session
        self._lane = lane

    async def orders(
        self, symbol: str | None, start: object, end: object, algo: bool, max_wait: float
    ) -> list[OrderInfo]:
        """The orders of one book that were created in the span. USD-M's ordinary book needs no symbol."""
        api = self._session.api
        endpoint, cursor = (api.algo_history, "algoId") if algo else (api.history, "orderId")
        read = self._reader(endpoint, decode.orders, api.history_page, max_wait, symbol=symbol)
        pager = Pager(read, api.history_page, _WEEK_MS, 1, partial(by_id, read, api.history_page, cursor))
        return await self._fetch(pager, start, end, _REACH_DAYS)

    async def trades(self, symbol: str, start: object, end: object, max_wait: float) -> list[Trade]:
        """The fills in the span."""
        api = self._session.api
        read = self._reader(api.trades, decode.trades, api.trades_page, max_wait, symbol=symbol)
        pager = Pager(read, api.trades_page, _WEEK_MS, 1, partial(by_id, read, api.trades_page, "fromId"))
        return await self._fetch(pager, start, end, _REACH_DAYS)

    async def income(
        self,
        symbol: str | None,
        kind: str | None,
        start: object,
        end: object,
        max_wait: float,
        listed: Collection[str],
    ) -> list[Income]:
        """The changes to the wallets in the span. `listed` are the market's symbols."""
        api, size = self._session.api, self._session.api.trades_page
        read = self._reader(api.income, decode.income, size, max_wait, symbol=symbol, incomeType=kind)

        async def all_of_a_second(time: int, found: list[Income]) -> list[Income]:
            """Income has no cursor, so it is asked for by type, and if that is still too much, by symbol."""
            if symbol and kind:
                raise _too_crowded(time, size, symbol)
            rows: list[Income] = []
            for each in [kind] if kind else sorted({*api.income_types, *(it.income_type for it in found)}):
                second: Params = {"startTime": time, "endTime": time + 999, "incomeType": each}
                if len(page := await read(second)) < size:
                    rows += page
                    continue
                if symbol or len(listed) > _FEW_SYMBOLS:
                    raise _too_crowded(time, size, symbol)
                for name in sorted({*listed, *(it.symbol for it in found + page if it.symbol)}):
                    rows += (own := await read(second | {"symbol": name}))
                    if len(own) >= size:
                        raise _too_crowded(time, size, name)
            return rows

        pager = Pager(read, size, api.income_span * _DAY_MS, 1000, all_of_a_second)
        return await self._fetch(pager, start, end, api.income_reach)

    async def readable_income(self, since_ms: int, max_wait: float) -> tuple[list[Income], list[int]]:
        """The income since then as far as pages give it, and the seconds that have more than a page."""
        api, crowded = self._session.api, list[int]()

        async def note(time: int, _: list[Income]) -> list[Income]:
            crowded.append(time)
            return []

        read = self._reader(api.income, decode.income, api.trades_page, max_wait)
        pager = Pager(read, api.trades_page, api.income_span * _DAY_MS, 1000, note)
        return await self._fetch(pager, since_ms - since_ms % 1000, None, api.income_reach), crowded

    async def traded(self, since_ms: int, max_wait: float, among: Collection[str]) -> set[str]:
        """The symbols that may have paid a fee or made a profit since then; all those `among`, if too much has."""
        rows, crowded = await self.readable_income(since_ms, max_wait)
        return (
            set(among)
            if crowded
            else {it.symbol for it in rows if it.symbol and it.income_type != "FUNDING_FEE"}
        )

    def oldest_ms(self) -> int:
        """The earliest time that is worth asking for."""
        return self._session.clock.ms() - 89 * _DAY_MS

    def span(
        self, start: object, end: object, field: str = "start_time", reach: int | None = _REACH_DAYS
    ) -> tuple[int, int]:
        """A span's first and last millisecond, within the `reach` in days that Binance keeps; or `InvalidOrder`."""
        present = self._session.clock.ms() + _CLOCK_LAG_MS
        oldest = _FIRST_FUTURES_MS if reach is None else present - reach * _DAY_MS + _MARGIN_MS
        last = present if end is None else times.epoch_ms("end_time", end)
        first = min(last, present) - _WEEK_MS + 1 if start is None else times.epoch_ms(field, start)
        if last >= _YEAR_10000_MS:
            raise InvalidOrder("end_time", "is thousands of years away; it counts milliseconds")
        if last < oldest:
            when = "before 2019" if reach is None else f"over {reach} days ago"
            raise InvalidOrder("end_time", f"is {when}, beyond Binance's history; it counts milliseconds")
        if first > last:
            raise InvalidOrder(field, "is after end_time, or in the future; it counts milliseconds")
        if first < min(oldest, present - 54 * _WEEK_MS):
            raise InvalidOrder(
                field, "is over a year ago, far beyond Binance's history; it counts milliseconds"
            )
        if start is not None and first < oldest - _DAY_MS:
            log.warning("%s is over %s days ago, and Binance's history begins there", field, reach)
        return max(first, oldest), min(last, present)

    def _reader(
        self,
        endpoint: Endpoint,
        decoder: decode.Decoder[list[Row]],
        size: int,
        max_wait: float,
        **which: str | None,
    ) -> Callable[[Params], Awaitable[list[Row]]]:
        base: Params = {**{name: it for name, it in which.items() if it}, "limit": size}
        return lambda more: self._session.call(
            endpoint, base | more, decoder, max_wait=max_wait, lane=self._lane
        )

    async def _fetch(self, pager: Pager[Row], start: object, end: object, reach: int | None) -> list[Row]:
        clock, offset = self._session.clock, self._session.clock.offset
        rows = await pager.fetch(*self.span(start, end, reach=reach))
        if clock.offset - offset > _CLOCK_LAG_MS / 1000:  # the machine had slept, so the span ended too early
            return await pager.fetch(*self.span(start, end, reach=reach))
        return rows


def _too_crowded(time: int, size: int, symbol: str | None) -> NoReply:
    when = datetime.fromtimestamp(time / 1000, UTC).strftime("%Y-%m-%d %H:%M:%S UTC")
    way = (
        f"read around it, and get {symbol}'s fills from trade_history"
        if symbol
        else "ask for one symbol at a time"
    )
    return NoReply(
        f"{size} rows of income or more are dated {when}, which is all that Binance will give; {way}"
    )
