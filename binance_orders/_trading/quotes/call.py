"""One call of `requote` or `submit_quotes`, and its report."""

from __future__ import annotations

import asyncio
from decimal import Decimal

import msgspec

from binance_orders._model.order import Order
from binance_orders._model.plain import Plain
from binance_orders._model.replies import OrderInfo
from binance_orders._orders.record import Result, Write
from binance_orders._trading.quotes.quote import Quote
from binance_orders.errors import ClientClosed, NotOpen, OrderError, OrderNotFound, Rejected, Withdrawn

_UNCHANGED = (-5027, -4197)


class Requote(Plain, msgspec.Struct):
    """What one `Client.requote` did. If `superseded`, a newer ladder took over before it was finished."""

    kept: list[OrderInfo] = []
    modified: list[OrderInfo] = []
    placed: list[OrderInfo] = []
    cancelled: list[OrderInfo] = []
    errors: list[OrderError] = []
    superseded: bool = False


class Wanted(msgspec.Struct, frozen=True):
    """What a call asks for."""

    levels: list[Order]
    tolerance: Decimal
    max_wait: float


class Call:
    """It is over once no quote is `open` for it, and it has the results of what it sent."""

    def __init__(self, wanted: Wanted, began: float, over: asyncio.Future[None] | None) -> None:
        self.wanted = wanted
        self.began = began
        self.over = over  # `None` if nobody waits
        self.report = Requote()
        self.open: dict[Quote, None] = {}
        self.writes: list[Write] = []  # all but those that were given up
        self.unanswered: list[Write] = []
        self.pulls: list[asyncio.Task[Result]] = []

    def collect(self) -> bool:
        """Report the results that have come. Returns whether the call is over."""
        report = self.report
        for write in self.unanswered:
            if isinstance(result := write.result, OrderInfo) and took_effect(write, result):
                (report.placed if write.action == "place" else report.modified).append(result)
            elif isinstance(result, OrderError) and not (
                is_out_of_date(result) or isinstance(result, Withdrawn)
            ):
                report.errors.append(result)
        for pull in self.pulls:
            if isinstance(result := result_of(pull), OrderInfo) and result.order_id is not None:
                report.cancelled.append(result)
            elif isinstance(result, OrderError) and not isinstance(result, NotOpen):
                report.errors.append(result)
        self.unanswered = [it for it in self.unanswered if it.result is None]
        self.pulls = [it for it in self.pulls if not it.done()]
        return not (self.open or self.unanswered or self.pulls)


def took_effect(write: Write, result: OrderInfo) -> bool:
    """False for a move that came after its order had ended."""
    terms = write.terms
    return write.action == "place" or bool(
        terms and (result.price, result.orig_qty) == (terms.price, terms.quantity)
    )


def is_out_of_date(error: OrderError) -> bool:
    """Whether a move was refused because the order is not as it was last heard of."""
    return isinstance(error, OrderNotFound) or (isinstance(error, Rejected) and error.code in _UNCHANGED)


def result_of(pull: asyncio.Task[Result]) -> Result | None:
    """A cancel's result, once it has one."""
    if not pull.done():
        return None
    return ClientClosed("the client was closed") if pull.cancelled() else pull.result()
