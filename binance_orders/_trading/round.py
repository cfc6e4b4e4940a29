"""One ladder's way into the book, level by level. It is driven by news, and never awaits."""

from __future__ import annotations

import asyncio
import math
from decimal import Decimal
from typing import Protocol

import msgspec

from binance_orders._model.order import Order
from binance_orders._model.plain import Plain
from binance_orders._model.replies import OrderInfo
from binance_orders._orders.record import ZERO, Result, Write
from binance_orders._trading import ladder
from binance_orders._trading.ladder import Quote
from binance_orders._transport.request import DEADLINE_GRACE
from binance_orders.errors import (
    ClientClosed,
    OrderError,
    OrderNotFound,
    Rejected,
    Withdrawn,
)

OVERDUE = 1.0  # a quote with a write unanswered for this long is cancelled and replaced
_UNCHANGED = (-5027, -4197)
# The quote that has been wrong for longest goes first. These are head starts, in seconds, so none waits for ever.
_MISSING, _AT_RISK, _FAR = 1.0, 0.1, 0.1
_FAR_AWAY = 0.001  # of the price


class Requote(Plain, msgspec.Struct):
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
    writes: list[Write] = []
    placed: Quote | None = None  # the quote that its placement makes
    pull: asyncio.Task[Result] | None = None
    done: bool = False
    due: bool = False  # it lacks only budget
    tolerance: Decimal = ZERO
    since: float = 0.0  # when the level was first wrong, which may be before this ladder
    deadline: float = 0.0
    rank: float = 0.0

    def batches_with(self, other: Step) -> bool:
        """Whether their writes can share a request."""
        return (self.quote is None) == (other.quote is None)

    def head_start(self) -> float:
        """A quote that the market has moved towards is at risk, and one far from its price is more wrong."""
        if self.quote is None or self.order is None:
            return _MISSING
        price = self.quote.expected()[0]
        at_risk = price != self.order.price and (price > (self.order.price or ZERO)) == (
            self.order.side == "BUY"
        )
        far = float(ladder.distance(price, self.order)) / float(price or 1) / _FAR_AWAY
        start = _AT_RISK * at_risk + _FAR * min(far, 1.0)
        return min(start, (self.deadline - self.since) / 4)  # or the others would run out of time


class Actions(Protocol):
    """What a round asks of the client."""

    def refusal(self, step: Step, now: float) -> OrderError | None:
        """Why a step that is due will not have its turn by its deadline, if that is known."""

    def lateness(self, quote: Quote | None) -> OrderError:
        """The error for a level that ran out of time while it waited on a quote."""

    def pull(self, steps: list[Step]) -> None:
        """Give each step a `pull` that cancels its quote."""


class Round:
    """`advance` does whatever can be done now. Once `stopped`, it only collects what it had under way."""

    def __init__(self, symbol: str, quotes: list[Quote], orders: list[Order], tolerance: Decimal) -> None:
        self.symbol = symbol
        self.report = Requote()
        self.stopped = self.unawaited = False
        self.finished: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self.steps = [Step(quote, order) for quote, order in ladder.plan(quotes, orders, tolerance)]
        self._began, self._wake_at = 0.0, math.inf
        best_quotes, best_levels = ladder.best_quotes(quotes), ladder.best_levels(orders)
        for step in self.steps:
            if step.order is not None:
                if any(ladder.crosses(step.order, it) for it in best_quotes):
                    step.after = [
                        it for it in self.steps if it.quote and ladder.crosses(step.order, it.quote)
                    ]
                if (
                    tolerance
                    and step.quote is not None
                    and ladder.is_good(step.quote.expected(), step.order, tolerance)
                ):
                    step.tolerance = tolerance * (
                        not any(ladder.crosses(it, step.quote) for it in best_levels)
                    )
        for step in self.steps:  # two that are in each other's way: the ladder itself is crossed
            step.after = [it for it in step.after if not it.after]

    @property
    def writes(self) -> list[Write]:
        """Every placement and modification that it has made."""
        return [write for step in self.steps for write in step.writes]

    def schedule(self, now: float, max_wait: float, missing_since: dict[str, float]) -> int:
        """Date each level from when it first went wrong. Returns how many quotes are wanted at a new price.

        So a newer ladder neither sends a level to the back, nor extends the time for which a stale price may rest.
        `missing_since` is, by side, since when a level has been without a quote.
        """
        changed, missing, self._began = 0, {}, now
        for step in self.steps:
            quote, order, step.since, step.deadline = step.quote, step.order, now, now + max_wait
            if order is None:
                continue
            if quote is None or quote.unwanted:
                step.since = missing[order.side] = missing_since.get(order.side, now)
                continue
            if quote.move is not None and quote.move.left:
                quote.wrong_since = None
            if ladder.is_good(quote.expected(), order, step.tolerance):
                quote.wrong_since = None
            else:
                step.since = quote.wrong_since = now if quote.wrong_since is None else quote.wrong_since
                step.deadline = step.since + max_wait
                changed += order.price != quote.wanted
            quote.wanted, quote.move = order.price, None
        missing_since.clear()
        missing_since.update(missing)
        return changed

    def advance(self, actions: Actions, now: float) -> float:
        """Returns when to advance again, if no news comes first."""
        self._wake_at, pulls = math.inf, []
        for step in sorted(self.steps, key=lambda it: bool(it.after)):
            was_due, step.due = step.due, False
            if not step.done and self._collect(step, actions, now):
                if self.stopped:
                    step.done = True
                elif self._act(step, actions, now, was_due):
                    pulls.append(step)
        if pulls:
            actions.pull(pulls)
            self._wake_at = now
        if all(step.done for step in self.steps) and not self.finished.done():
            self.finished.set_result(None)
        return self._wake_at

    def _collect(self, step: Step, actions: Actions, now: float) -> bool:
        """Report what the step had under way. Returns whether there is now more for it to do."""
        write, quote = step.write, step.quote
        if step.pull is not None and quote is not None:
            if not step.pull.done():
                if step.order is not None and not self.stopped and self._is_too_late(step, now):
                    self.report.errors.append(actions.lateness(quote))  # the cancel carries on by itself
                    step.done = True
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
            quote = quote or step.placed
            again = write.action == "place" and (write.record.info is not None or len(step.writes) > 1)
            if again or self.stopped or quote is None or not self._is_overdue(write, now):
                return False
            step.write, step.quote, quote.unwanted = None, quote, True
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

    def _act(self, step: Step, actions: Actions, now: float, was_due: bool) -> bool:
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
            elif (
                not pending and order is not None and ladder.is_good(quote.confirmed(), order, step.tolerance)
            ):
                self.report.kept += filter(None, [quote.record.view()])
                step.done = True
                return False
            waiting = waiting or quote.unwanted or bool(pending)
        if order is None:
            step.done = quote is None
            return False
        error: OrderError | None = None
        if waiting:
            error = actions.lateness(None) if self._is_too_late(step, now) else None
        elif was_due:  # the pacer has had a look at it
            error = actions.refusal(step, now)
        if error is not None:
            self.report.errors.append(error)
            step.order = None
            return self._act(step, actions, now, False)
        if not waiting:
            step.due, step.rank = True, step.since - step.head_start()
            self._wake_at = min(self._wake_at, step.deadline if was_due else math.inf)
        return False

    def _is_too_late(self, step: Step, now: float) -> bool:
        last_moment = max(step.deadline, self._began) + 0.8 * DEADLINE_GRACE
        if now < last_moment:
            self._wake_at = min(self._wake_at, last_moment)
        return now >= last_moment

    def _needs_pulling(self, quote: Quote, pending: list[Write], now: float) -> bool:
        """An earlier round's cancel is given a moment, unless it has failed."""
        if quote.pull is None or quote.pull.done():
            return True
        if now >= quote.pulled_at + OVERDUE:
            return not any(it.action == "cancel" and it.unsent for it in pending)
        self._wake_at = min(self._wake_at, quote.pulled_at + OVERDUE)
        return False

    def _is_overdue(self, write: Write, now: float) -> bool:
        due = (write.request.sent_at if write.request is not None else 0.0) or now
        if now < due + OVERDUE:
            self._wake_at = min(self._wake_at, due + OVERDUE)
        return now >= due + OVERDUE
