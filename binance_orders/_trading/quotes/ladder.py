"""One symbol's quotes on their way to the latest ladder. It is driven by news, and never awaits."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Callable, Iterable
from functools import partial

from binance_orders._model.replies import OrderInfo
from binance_orders._orders.record import OrderRecord, Write
from binance_orders._trading.quotes import plan
from binance_orders._trading.quotes.call import Call, Wanted, is_out_of_date, result_of, took_effect
from binance_orders._trading.quotes.quote import Quote, State
from binance_orders._trading.quotes.sending import Sending
from binance_orders._transport.request import DEADLINE_GRACE
from binance_orders.errors import BudgetTimeout, NotOpen, NotSent, OrderError, Withdrawn

OVERDUE = 1.0  # a quote with a write unanswered for this long is cancelled and replaced
_LATE = "not sent within max_wait: the quote that it was to follow had not moved"


class Ladder:
    """Only the latest call has open quotes. Earlier ones stay until they have their results; then `on_over` is told."""

    def __init__(self, quotes: list[Quote], sending: Sending, on_over: Callable[[Call], None]) -> None:
        self.quotes = quotes
        self.calls: list[Call] = []
        self.current: Wanted | None = None  # the latest ladder, while every level rests or is on its way
        self.busy = 0  # so a hook may be running, whose ladder must wait until this step is over
        self._sending = sending
        self._now, self._loop = sending.session.now, sending.session.loop
        self._on_over = on_over
        self._open: dict[Quote, None] = {}
        self._by_record: dict[OrderRecord, Quote] = {}
        self._changed: dict[Quote, None] = {}
        self._soon: asyncio.Handle | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = math.inf

    @property
    def has_news(self) -> bool:
        """Whether quotes have changed that it has yet to look at."""
        return bool(self._changed)

    def begin(self, call: Call) -> None:
        """Work towards a new ladder. A level keeps its turn, and its time, from when it first went wrong."""
        moved = None if self.calls else self._move_most_urgent(call.wanted)
        pursued = set(self._open)
        self.stop("a newer ladder replaced it", superseded=True, keep_turns=True)
        for quote in self.quotes:
            if quote.gone:
                self._vacate(quote)
        plan.assign(self.quotes, call.wanted.levels, call.wanted.tolerance)
        for quote in self.quotes:
            terms, level, quote.attempts = quote.usable(), quote.level, 0
            if level is None or plan.is_good(terms, level, quote.tolerance):
                quote.wrong_since = None
            elif quote.wrong_since is None or quote not in pursued:
                quote.wrong_since = call.began
            quote.deadline = ((terms and quote.wrong_since) or call.began) + call.wanted.max_wait
        self._by_record = {it.record: it for it in self.quotes if it.record}
        self._open = call.open = dict.fromkeys(self.quotes)
        self.current = call.wanted
        self.calls.append(call)
        if moved is not None:
            moved[0].enter(State.QUEUED)
            self.on_write(*moved)
        self._advance(self.quotes)
        self.quotes[:] = [it for it in self.quotes if it.level or it.record]

    def _move_most_urgent(self, wanted: Wanted) -> tuple[Quote, Write] | None:
        """Planning takes longer than writing, so the quote that the market is about to hit moves first."""
        if self._sending.session.socket is None:
            return None
        if (urgent := plan.most_urgent(self.quotes, wanted.levels, wanted.tolerance)) is None:
            return None
        write = self._sending.move_at_once(*urgent, wanted.max_wait)
        return None if write is None else (urgent[0], write)

    def repeat(self) -> None:
        """The current ladder is asked for again, which gives its empty levels more time."""
        for quote in self._open:
            if quote.record is None and self.current is not None:
                quote.deadline = self._now() + self.current.max_wait

    def stop(self, cause: str, *, superseded: bool = False, keep_turns: bool = False) -> None:
        """Send nothing more for the latest call. It only collects what has left."""
        quotes, self.current = list(self._open), None
        self._open.clear()
        for quote in quotes:
            if quote.state is State.SENT and quote.write is not None:
                quote.wrong_since = None if quote.write.left else quote.wrong_since
                if (
                    quote.write.unsent and not quote.write.departure.serial
                ):  # never tried, so it has not failed
                    quote.write = None
                quote.enter(State.IDLE)
            elif quote.state is State.QUEUED and not keep_turns:
                self._enter(quote, State.IDLE)
        if quotes:
            self.calls[-1].report.superseded = superseded
            self.busy += 1
            for write in self.calls[-1].unanswered:
                self._sending.sender.withdraw(write, Withdrawn(f"not sent: {cause}"))
            self.busy -= 1
        if self.calls and not keep_turns:
            self._touch(None)

    def condemn(self) -> None:
        """None of the quotes is to be kept."""
        for quote in self.quotes:
            if quote.record is not None and quote.state is not State.PULLING:
                self._enter(quote, State.UNWANTED)

    def on_change(self, record: OrderRecord) -> None:
        """An order, or a write to it, has changed."""
        self._touch(self._by_record.get(record))

    def on_write(self, quote: Quote, write: Write) -> None:
        """A quote's turn has come, and this write is about to leave."""
        quote.enter(State.SENT)
        quote.write, quote.attempts = write, quote.attempts + 1
        if quote.record is None and quote.level is not None:
            quote.record, quote.placed_as, write.record.quoted = write.record, quote.level, True
            self._by_record[write.record] = quote
        self.calls[-1].writes.append(write)
        self.calls[-1].unanswered.append(write)
        self._wake_at(write.asked_at + OVERDUE)

    def on_refusal(self, quote: Quote, error: NotSent) -> None:
        """The governor will not give a quote its turn in time."""
        turn, quote.turn = quote.turn, None
        if not (isinstance(error, BudgetTimeout) and turn and turn.deadline < quote.deadline):
            self._give_up(quote, error)
        self._touch(quote)

    # Each quote's next step

    def _advance(self, quotes: Iterable[Quote]) -> None:
        now, due, unwanted = self._now(), [], []
        for quote in sorted(quotes, key=lambda it: bool(it.in_its_way)):
            if quote in self._open:
                self._step(quote, now)
                if quote.state is State.QUEUED:
                    due.append(quote)
                elif quote.state is State.UNWANTED and quote in self._open:
                    unwanted.append(quote)
            elif quote.gone or quote.pending(now) or not self._is_good(quote):
                self.current = None
        self.busy += 1
        try:
            if unwanted:
                self._pull(unwanted, now)
            if due:
                self._sending.ask(self, due)
        finally:
            self.busy -= 1
        for call in () if self._changed else list(self.calls):  # a quote sees its result before its call does
            if call.collect() and call in self.calls:
                self.calls.remove(call)
                self._on_over(call)

    def _step(self, quote: Quote, now: float) -> None:
        if quote.state is State.SENT:
            self._after_write(quote, now)
        elif quote.state is State.PULLING:
            self._after_pull(quote, now)
        if quote not in self._open or quote.state is State.SENT or quote.state is State.PULLING:
            return
        if quote.gone:
            self._vacate(quote)
        level, pending = quote.level, quote.pending(now)
        if quote.record is not None and (
            level is None
            or quote.state is State.UNWANTED
            or (quote.write_failed and not self._is_good(quote))
            or any(it.lost or it.action == "cancel" or self._is_overdue(it, now) for it in pending)
        ):
            self._enter(quote, State.UNWANTED)
        elif level is None or (not pending and self._is_good(quote)):
            self.calls[-1].report.kept += filter(None, [quote.view()])
            self._finish(quote)
        elif any(map(self._is_stuck, quote.in_its_way)):
            self._give_up(quote, Withdrawn("not sent: it would meet a quote that could not be cancelled"))
            self._step(quote, now)
        elif not (pending or any(it.record and it in self._open for it in quote.in_its_way)):
            quote.wrong_since = quote.wrong_since or now
            quote.enter(State.QUEUED)
        elif self._is_due(self._last_moment(quote), now):
            self._give_up(quote, BudgetTimeout(_LATE, retry_after=0.0))
            self._step(quote, now)
        else:
            self._enter(quote, State.BLOCKED)

    def _after_write(self, quote: Quote, now: float) -> None:
        write = quote.write
        assert write is not None
        result, placing = write.result, write.action == "place"
        if result is None:
            if not (placing and (write.record.info or quote.attempts > 1)) and self._is_overdue(write, now):
                self.calls[-1].unanswered.remove(write)
                quote.enter(State.UNWANTED)
        elif isinstance(result, OrderInfo) and not took_effect(write, result):
            quote.enter(State.IDLE)  # it ended first, and is placed anew
        elif isinstance(result, OrderInfo | Withdrawn) or placing:
            self._finish(quote)
            if quote.gone or not self._is_good(quote):
                self.current = None
        else:  # it may rest at a stale price
            if not is_out_of_date(result):
                quote.level = self.current = None
            quote.enter(State.UNWANTED)

    def _after_pull(self, quote: Quote, now: float) -> None:
        call, pull, record = self.calls[-1], quote.pull, quote.record
        assert pull is not None and record is not None
        result, ours = result_of(pull), pull in call.pulls
        queued = any(it.action == "cancel" and it.unsent for it in record.writes)
        if isinstance(result, OrderInfo | NotOpen) or (quote.gone and (result or not ours)):
            self._vacate(quote)
        elif result is not None:
            quote.enter(State.UNWANTED)
            if ours:  # the next ladder tries again
                self._open.pop(quote)
                self.current = None
        elif not (ours or queued) and self._is_due(quote.pulled_at + OVERDUE, now):
            quote.enter(State.UNWANTED)
        if (
            quote.state is State.PULLING
            and quote.level is not None
            and self._is_due(self._last_moment(quote), now)
        ):
            error: OrderError = BudgetTimeout(_LATE, retry_after=0.0)
            for write in record.writes[:1] if record.info is None else ():
                error = self._sending.sender.unknown(write, "it has had no reply, and is being cancelled")
            self._give_up(quote, error)
            if ours:  # the cancel carries on by itself
                call.pulls.remove(pull)
                self._open.pop(quote)

    def _pull(self, quotes: list[Quote], now: float) -> None:
        call = self.calls[-1]
        for quote, pull in zip(
            quotes, self._sending.pull([it.record for it in quotes if it.record]), strict=True
        ):
            quote.enter(State.PULLING)
            quote.pull, quote.pulled_at = pull, now
            call.pulls.append(pull)
            pull.add_done_callback(partial(self._on_pulled, quote))
            if quote.level is not None:
                self._wake_at(self._last_moment(quote))

    def _on_pulled(self, quote: Quote, _: object) -> None:
        self._touch(quote)

    def _is_good(self, quote: Quote) -> bool:
        return quote.level is not None and plan.is_good(quote.confirmed(), quote.level, quote.tolerance)

    def _is_stuck(self, quote: Quote) -> bool:
        """Whether its order must go, and this ladder has stopped waiting for that."""
        return quote not in self._open and quote.state is not State.IDLE and not quote.gone

    def _enter(self, quote: Quote, state: State) -> None:
        self._sending.withdraw(quote)
        quote.enter(state)

    def _finish(self, quote: Quote) -> None:
        self._enter(quote, State.IDLE)
        quote.wrong_since = quote.write = None
        del self._open[quote]

    def _give_up(self, quote: Quote, error: OrderError) -> None:
        """Leave a quote's level empty until the next ladder. An order that rests at a stale price is pulled."""
        self.calls[-1].report.errors.append(error)
        quote.level = self.current = None

    def _vacate(self, quote: Quote) -> None:
        if quote.record is not None:
            self._by_record.pop(quote.record, None)
            self._enter(quote, State.IDLE)
            quote.vacate()

    # Waking

    def _is_overdue(self, write: Write, now: float) -> bool:
        return self._is_due(((write.request and write.request.sent_at) or now) + OVERDUE, now)

    def _last_moment(self, quote: Quote) -> float:
        """Until when a level waits for another write."""
        return max(quote.deadline, self.calls[-1].began) + 0.8 * DEADLINE_GRACE

    def _is_due(self, when: float, now: float) -> bool:
        """Whether a time has come. If not, the open quotes are looked at again then."""
        if now < when:
            self._wake_at(when)
        return now >= when

    def _wake_at(self, when: float) -> None:
        if when < self._timer_at:
            if self._timer is not None:
                self._timer.cancel()
            self._timer, self._timer_at = self._loop.call_at(when, self._ring), when

    def _ring(self) -> None:
        self._timer, self._timer_at = None, math.inf
        self._advance([it for it in self._open if it.state is not State.QUEUED])

    def _touch(self, quote: Quote | None) -> None:
        """Advance a quote, and collect results, once the present change is complete."""
        if quote is not None:
            self._changed[quote] = None
        self._soon = self._soon or self._loop.call_soon(self._catch_up)

    def _catch_up(self) -> None:
        changed, self._changed, self._soon = self._changed, {}, None
        self._advance(changed | {it: None for it in self._open if it.in_its_way})
