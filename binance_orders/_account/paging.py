"""Fetching every row of a span of time from an endpoint that gives only a page of them."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass
from typing import Generic, TypeVar

from binance_orders._model.account import Income
from binance_orders._model.replies import OrderInfo, Trade
from binance_orders._wire.encode import Params
from binance_orders.errors import NoReply

Row = TypeVar("Row", OrderInfo, Trade, Income)


@dataclass
class Pager(Generic[Row]):
    """`read` makes one request. Rows are dated to the `tick`, and one request may cover `longest`, both in ms.

    `crowded` gets a tick that fills a page, and the rows found so far; it returns all of that tick's.
    """

    read: Callable[[Params], Awaitable[list[Row]]]
    size: int
    longest: int
    tick: int
    crowded: Callable[[int, list[Row]], Awaitable[Iterable[Row]]]

    async def fetch(self, first: int, last: int) -> list[Row]:
        """The rows that are dated in a span, oldest first."""
        found: dict[object, Row] = {}
        crowded: set[int] = set()
        rest = self.tick - 1  # of a tick, after its first millisecond
        begin, finish = first - first % self.tick, last - last % self.tick + rest
        spans = [(it, min(it + self.longest - 1, finish)) for it in range(begin, finish + 1, self.longest)]
        while spans:
            start, end = spans.pop()
            until = max(end, start + 1)  # whether Binance takes a span of no length is unknown
            page = await self.read({"startTime": start, "endTime": until})
            found.update((_key(row), row) for row in page if until == end or _time(row) == start)
            if len(page) < self.size:
                continue
            oldest, newest = (it - it % self.tick for it in (min(map(_time, page)), max(map(_time, page))))
            if not start <= oldest <= newest <= until:
                raise NoReply("the exchange returned history from outside the span that was asked for")
            # A full page holds the oldest trades but the newest orders, so look on both sides of it.
            if start == end:
                crowded.add(start)
            elif oldest < newest:
                spans += [(start, oldest + rest), (newest, end)]
            else:
                crowded.add(oldest)
                spans += [it for it in ((start, oldest - 1), (newest + self.tick, end)) if it[0] <= it[1]]
        for time in sorted(crowded):
            found.update((_key(row), row) for row in await self.crowded(time, list(found.values())))
        rows = (it for it in found.values() if not rest or first <= _time(it) <= last)
        return sorted(rows, key=lambda row: (_time(row), _id(row)))


async def by_id(
    read: Callable[[Params], Awaitable[list[Row]]], size: int, cursor_name: str, time: int, found: list[Row]
) -> list[Row]:
    """The rows of one millisecond, from an endpoint that also pages by id."""
    rows: list[Row] = []
    cursor = max((_id(row) for row in found if _time(row) < time), default=0)
    while page := await read({cursor_name: cursor + 1}):
        rows += (row for row in page if _time(row) == time)
        if len(page) < size or max(map(_time, page)) > time or max(map(_id, page)) <= cursor:
            break
        cursor = max(map(_id, page))
    return rows


def _key(row: OrderInfo | Trade | Income) -> object:
    return row if isinstance(row, Income) else (row.symbol, _id(row))


def _id(row: OrderInfo | Trade | Income) -> int:
    if isinstance(row, Income):
        return row.tran_id
    return row.id if isinstance(row, Trade) else row.order_id or 0


def _time(row: OrderInfo | Trade | Income) -> int:
    return row.time or 0
