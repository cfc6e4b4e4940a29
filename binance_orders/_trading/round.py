"""One ladder's way into the book, level by level. It is driven by news, and never awaits."""

from __future__ import annotations

import asyncio
import math
from typing import Protocol

import msgspec

from binance_orders._model.order import Order
from binance_orders._model.replies import OrderInfo
from binance_orders._orders.record import Result, Write
from binance_orders._trading import ladder
from binance_orders._trading.ladder import Quote
from binance_orders._transport.request import DEADLINE_GRACE
from binance_orders.errors import (
    BudgetTimeout,
    ClientClosed,
    OrderError,
    OrderNotFound,
    Rejected,
    Withdrawn,
)

_OVERDUE = 1.0  # a quote with a write unanswered for this long is cancelled and replaced
_UNCHANGED = (-5027, -4197)


class Requote(msgspec.Struct):
    """What one `Client.requote` did. If `superseded`, a newer ladder took over before it was finished."""

    kept: list[OrderInfo] = []
    modified: list[OrderInfo] = []
    placed: list[OrderInfo] = []
    cancelled: list[OrderInfo] = []
    errors: list[OrderError] = []
    superseded: bool = False


class Step(msgspec.Struct, eq=False):
    """One level of the ladder, the quote that is to become it, or both."""

    quote: Quote | None
    order: Order | None
    after: list[Step] = []  # those whose quotes it would meet
    write: Write | None = None
    pull: asyncio.Task[Result] | None = None
    done: bool = False


class Actions(Protocol):
    """What a round asks of the client."""

    def move(self, round: Round, step: Step) -> None:
        """Give the step a `write` that places its level, or modifies its quote into it."""

    def pull(self, steps: list[Step]) -> None:
        """Give each step a `pull` that cancels its quote."""


class Round:
    """`advance` does whatever can be done now. Once `stopped`, it only collects what it had under way."""

    def __init__(self, symbol: str, quotes: list[Quote], orders: list[Order], deadline: float) -> None:
        self.symbol = symbol
        self.deadline = deadline
        self.report = Requote()
        self.stopped = False
        self.finished: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self.steps = [Step(quote, order) for quote, order in ladder.plan(quotes, orders)]
        self.writes: list[Write] = []
        self._wake_at = math.inf
        for step in self.steps:
            if step.order is not None:
                step.after = [it for it in self.steps if it.quote and ladder.crosses(step.order, it.quote)]
        for step in self.steps:  # two that are in each other's way: the ladder itself is crossed
            step.after = [it for it in step.after if not it.after]

    def advance(self, actions: Actions, now: float) -> float:
        """Returns when to advance again, if no news comes first."""
        self._wake_at, pulls = math.inf, []
        for step in sorted(self.steps, key=lambda it: bool(it.after)):
            if not step.done and self._collect(step, now):
                if self.stopped:
                    step.done = True
                elif self._act(step, actions, now):
                    pulls.append(step)
        if pulls:
            actions.pull(pulls)
        if all(step.done for step in self.steps) and not self.finished.done():
            self.finished.set_result(None)
        return self._wake_at

    def _collect(self, step: Step, now: float) -> bool:
        """Report what the step had under way. Returns whether there is now more for it to do."""
        write, quote = step.write, step.quote
        if step.pull is not None and quote is not None:
            if not step.pull.done():
                return False
            result = ClientClosed("the client was closed") if step.pull.cancelled() else step.pull.result()
            step.pull = None
            if isinstance(result, OrderInfo):
                if result.order_id is not None:
                    self.report.cancelled.append(result)
            elif not quote.gone:
                self.report.errors.append(result)
                step.done = True
        elif write is not None and write.result is not None:
            step.write = None
            self._take(step, write, write.result)
        elif write is not None:
            if write.action == "place" or self.stopped or quote is None or not self._is_overdue(write, now):
                return False
            step.write, quote.unwanted = None, True
        return not step.done

    def _take(self, step: Step, write: Write, result: Result) -> None:
        if isinstance(result, OrderInfo):
            if write.action == "place":
                self.report.placed.append(result)
                step.done = True
            elif write.terms and (result.price, result.orig_qty) == (write.terms.price, write.terms.quantity):
                self.report.modified.append(result)
                step.done = True
            return  # otherwise it ended first, and is placed anew
        stale = isinstance(result, OrderNotFound) or (
            isinstance(result, Rejected) and result.code in _UNCHANGED
        )
        if not (stale or isinstance(result, Withdrawn)):
            self.report.errors.append(result)
            step.order = None  # if it rests, it does so at a stale price: pull it, and leave the level empty
        if write.action == "place" or isinstance(result, Withdrawn):
            step.done = True
        elif step.quote is not None and not self.stopped:
            step.quote.unwanted = True

    def _act(self, step: Step, actions: Actions, now: float) -> bool:
        """Keep, move or wait. Returns whether the quote is to be pulled."""
        quote = step.quote = None if step.quote is None or step.quote.gone else step.quote
        order, waiting = step.order, any(not it.done and it.quote for it in step.after)
        if quote is not None:
            pending = quote.pending(now)
            quote.unwanted |= order is None or any(
                it.lost or it.action == "cancel" or self._is_overdue(it, now) for it in pending
            )
            if quote.unwanted:
                if self._needs_pulling(quote, pending, now):
                    return True
            elif not pending and order is not None and quote.confirmed() == (order.price, order.quantity):
                self.report.kept += filter(None, [quote.record.view()])
                step.done = True
                return False
            waiting = waiting or quote.unwanted or bool(pending)
        if order is None:
            step.done = quote is None
        elif now >= (last_moment := self.deadline + 0.8 * DEADLINE_GRACE):
            text = "not sent within max_wait: the quote that it was to follow had not moved"
            self.report.errors.append(BudgetTimeout(text, retry_after=0.0))
            step.order = None
            return self._act(step, actions, now)
        elif waiting:
            self._wake_at = min(self._wake_at, last_moment)
        else:
            actions.move(self, step)
            if quote is not None:
                self._wake_at = min(self._wake_at, now + _OVERDUE)
        return False

    def _needs_pulling(self, quote: Quote, pending: list[Write], now: float) -> bool:
        """An earlier round's cancel is given a moment, unless it has failed."""
        if quote.pull is None or quote.pull.done():
            return True
        if now >= quote.pulled_at + _OVERDUE:
            return not any(it.action == "cancel" and it.unsent for it in pending)
        self._wake_at = min(self._wake_at, quote.pulled_at + _OVERDUE)
        return False

    def _is_overdue(self, write: Write, now: float) -> bool:
        due = (write.request.sent_at if write.request is not None else 0.0) or now
        if now < due + _OVERDUE:
            self._wake_at = min(self._wake_at, due + _OVERDUE)
        return now >= due + _OVERDUE
