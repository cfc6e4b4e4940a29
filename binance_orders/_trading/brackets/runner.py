"""Runs one bracket's plan on any news, and carries out its steps. It has no task that a signal handler could kill."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Callable
from decimal import Decimal
from functools import partial

from msgspec.structs import replace

from binance_orders._model.hooks import log
from binance_orders._model.order import Order
from binance_orders._model.values import EXACT, exact
from binance_orders._orders.ids import CLOSE, ENTRY, STOP, TARGET
from binance_orders._orders.record import ZERO, Role
from binance_orders._session.settings import DEFAULT_MAX_WAIT
from binance_orders._trading import closing
from binance_orders._trading.brackets import errands, plan
from binance_orders._trading.brackets.attempts import Attempts
from binance_orders._trading.brackets.legs import EXITS, Leg, Legs, Status, Trigger
from binance_orders._trading.brackets.plan import TRANSITIONS, Outcome, Situation, State, Wishes
from binance_orders._trading.brackets.selling import Selling
from binance_orders._trading.brackets.shares import Share, Shares
from binance_orders._trading.deadman.countdown import Countdown
from binance_orders._trading.open_client import Desk
from binance_orders._wire.rejections import is_bad_symbol
from binance_orders.errors import (
    AuthenticationFailed,
    InvalidOrder,
    NoReply,
    OrderError,
    OutcomeUnknown,
    Overloaded,
    RateLimited,
    ReduceOnlyRejected,
    Rejected,
    WouldTrigger,
)

_TICK = 0.1  # between runs while something is due
_BARE_FOR, _DRAGGING_AFTER = 1.0, 2.0
_PASSING = (AuthenticationFailed, Overloaded, RateLimited, ReduceOnlyRejected)


class Change:
    """A caller's move of an exit. It is undone if its new order fails."""

    def __init__(self, former: Trigger | None, deadline: float) -> None:
        self.former = former
        self.deadline = deadline
        self.error: OrderError | None = None


class Runner:
    """`desk` is `None` while its client is closed."""

    _attempts: Attempts
    _selling: Selling

    def __init__(self, legs: Legs, wishes: Wishes, shares: Shares, state: State) -> None:
        self.legs = legs
        self.wishes = wishes
        self.state = state
        self.outcome: Outcome | None = None
        self.desk: Desk | None = None
        self.changes: dict[str, Change] = {}  # by role
        self.sized: dict[str, Decimal] = {}
        self.crowded = False
        self.sweeps = 0  # under way; until they end, it is unknown what they will leave
        self.at_rest = False
        self.trouble: OrderError | None = None
        self.on_unprotected: Callable[[], None] = lambda: None
        self.on_end: Callable[[], None] = lambda: None
        self._shares = shares
        self._last_share: Share | None = None
        self._countdown: Countdown | None = None
        self._unanswered: list[Leg] = []
        self._entered_at = -math.inf
        self._bare_since: float | None = None  # infinite once it has been reported
        self._next: asyncio.Handle | None = None
        self._waiters: list[asyncio.Future[None]] = []

    def __repr__(self) -> str:
        return f"<Bracket {self.legs.symbol} {self.legs.entry.name} {self.outcome or 'open'}>"

    @property
    def share(self) -> Share:
        """The bracket's share by the fills that are known; once it has ended, as it was then."""
        return self._last_share or self._shares.of(self.legs.key)

    @property
    def is_sure(self) -> bool:
        """Whether there is evidence for `share`."""
        return self.desk is not None and self.desk.reconciler.auditor.is_sure(self._shares.holding)

    @property
    def uncovered(self) -> Decimal:
        """How much of its share has no stop."""
        return max(ZERO, EXACT.subtract(self.share.size, self.legs.cover()))

    @exact
    def sold_unsettled(self) -> Decimal:
        """What its closing orders have sold that `wishes.to_sell` still includes."""
        return sum((it.filled for it in self._unanswered if it.role == CLOSE), ZERO)

    # News

    def attach(self, desk: Desk | None) -> None:
        """Take the client that has opened, or `None` when it closes."""
        self.desk = desk
        if desk is not None:
            self._attempts = Attempts(desk.session, self._note_trouble, self.poke)
            self._selling = Selling(desk, self.legs, self._shares.holding)
            self._countdown = Countdown.of(desk.session, self.legs.symbol)
            for record in filter(None, (it.record for it in (self.legs.entry, *self.legs.others))):
                desk.reconciler.review(record)  # the client may have closed before its last update came
        self.poke()
        self._wake()

    def poke(self) -> None:
        """Run the plan once the present change is complete."""
        self.at_rest = False
        if isinstance(self._next, asyncio.TimerHandle) or (self._next and self.desk is None):
            self._next.cancel()
            self._next = None
        if self._next is None and self.desk is not None and self.state is not State.ENDED:
            self._next = self.desk.session.loop.call_soon(self._run)

    def enter(self, state: State) -> None:
        """Change state, by the table."""
        assert state in TRANSITIONS[self.state], f"a bracket cannot go from {self.state.name} to {state.name}"
        if self.state is State.OPENING and self.desk is not None:
            self._take_results(self.desk)  # which its caller has dealt with
        self.state, self._entered_at = state, self.desk.session.now() if self.desk else -math.inf
        self.poke()

    async def until(self, condition: Callable[[], object], seconds: float) -> bool:
        """Wait until something holds, which is then returned; or the bracket ends, its client closes, or time is up."""
        loop = asyncio.get_running_loop()
        deadline = loop.time() + min(seconds, 1e9)
        while (
            not condition()
            and self.desk is not None
            and self.state is not State.ENDED
            and loop.time() < deadline
        ):
            self._waiters = [*(it for it in self._waiters if not it.done()), news := loop.create_future()]
            try:
                await asyncio.wait([news], timeout=deadline - loop.time())
            finally:
                news.cancel()
        return bool(condition())

    def _wake(self) -> None:
        waiters, self._waiters = self._waiters, []
        for future in waiters:
            if not future.done():
                future.set_result(None)

    # One run

    def situation(self, desk: Desk) -> Situation:
        """What the plan goes by."""
        legs, now, share = self.legs, desk.session.now(), self.share
        if not self.crowded and (self.state is State.OPENING or legs.entry.left):
            self.crowded = errands.is_crowded(desk, legs, self._shares.holding, share.size)
        return Situation(
            self.state,
            legs,
            self.wishes,
            share,
            sure=self.is_sure,
            looked=self._selling.has_looked,
            crowded=self.crowded,
            dragging=now > self._entered_at + _DRAGGING_AFTER,
            lot=desk.rulebook.rules(legs.symbol).market_max_qty if desk.rulebook.lists(legs.symbol) else ZERO,
            sized=self.sized,
        )

    def _run(self) -> None:
        self._next, desk = None, self.desk
        if desk is None or desk.sender.closing or self.state is State.ENDED:
            return
        self._take_results(desk)
        now = self.situation(desk)
        if now.sure and now.share.ended:
            self._shares.act_on()
        steps = [] if self.sweeps and self.state is not State.CLOSING else plan.plan(now)
        delisted = self.trouble and (is_bad_symbol(self.trouble) or not desk.rulebook.lists(self.legs.symbol))
        if delisted and self.state is not State.OPENING:
            log.warning("%r has ended, as its symbol no longer trades: %s", self, self.trouble)
            self._end(now)
        elif steps == [plan.Become(State.ENDED)]:
            self._end(now)
        else:
            self.sized = {role: plan.size_of(now, role) for role in EXITS}
            for step in steps:
                self._take(desk, step)
            if self.state is State.OPEN and not self.sweeps:  # a move that needs no new order is made
                self.changes = {role: it for role, it in self.changes.items() if plan.is_placing(now, role)}
            self._watch_cover(desk)
        if self._next is None and self.outcome is None:
            is_idle = self.state is State.OPEN and now.sure and not (steps or self.sweeps)
            self.at_rest = is_idle and self.legs.are_settled()
            self.trouble = None if self.at_rest else self.trouble
            if not self.at_rest or self._bare_since not in (None, math.inf):
                self._next = desk.session.loop.call_later(_TICK, self._run)
        self._wake()

    def _end(self, now: Situation) -> None:
        self.outcome, self._last_share = plan.outcome_of(now), now.share
        self.enter(State.ENDED)
        self.on_end()
        if now.share.size and self._bare_since != math.inf:
            self._report_bare()

    def _watch_cover(self, desk: Desk) -> None:
        """A stop that is on its way, or being replaced by a sale, gets a moment."""
        if not self.uncovered:
            self._bare_since = None
        elif self._bare_since is None:
            self._bare_since = desk.session.now()
        if self._bare_since not in (None, math.inf) and (
            self._attempts.has_failed(STOP) or desk.session.now() >= (self._bare_since or 0) + _BARE_FOR
        ):
            self._report_bare()

    def _report_bare(self) -> None:
        self._bare_since = math.inf
        log.warning("%r holds %s with no stop", self, self.uncovered)
        self.on_unprotected()

    # Steps

    def _take(self, desk: Desk, step: plan.Step) -> None:
        attempts, legs = self._attempts, self.legs
        match step:
            case plan.Become(state):
                self.enter(state)
            case plan.Place(role, quantities) if not attempts.is_paused(role):
                change = self.changes.get(role)
                max_wait = change.deadline - desk.session.now() if change else DEFAULT_MAX_WAIT
                self.place(desk, role, quantities, max_wait)
            case plan.Sell(quantity) if not attempts.is_paused(CLOSE):
                for order in self._selling.orders(quantity):
                    self.send(desk, CLOSE, order, DEFAULT_MAX_WAIT)
            case plan.Cancel(leg):
                leg.dropped = True
                attempts.start(("cancel", leg), partial(errands.cancel, desk, leg))
            case plan.Seek(leg):
                attempts.start(("seek", leg), partial(errands.seek, desk, legs, leg, lambda: self.is_sure))
            case plan.Look(orders) if not attempts.is_paused(CLOSE):
                size = (
                    self.share.size
                    if self.state is State.CLOSING
                    else min(self.share.size, self.wishes.to_sell)
                )
                attempts.start(
                    "look", partial(self._selling.look, size, orders=orders, has_a_stop=not self.uncovered)
                )

    def place(self, desk: Desk, role: str, quantities: tuple[Decimal, ...], max_wait: float) -> list[Leg]:
        """Send the orders of an exit."""
        trigger = now = self.wishes.triggers[role]
        if trigger.price is not None and desk.rulebook.lists(self.legs.symbol):
            # The tick size may have changed since the price was checked.
            now = replace(trigger, price=desk.rulebook.rules(self.legs.symbol).round_price(trigger.price))
        return [
            self.send(desk, role, self.legs.exit_order(role, now, it), max_wait, trigger) for it in quantities
        ]

    def send(
        self, desk: Desk, role: str, order: Order, max_wait: float, trigger: Trigger | None = None
    ) -> Leg:
        """Send one of its orders."""
        write = desk.placing.write(order, client_order_id=(name := self.legs.next_name(role)))
        leg = Leg(role, name, order.quantity or ZERO, trigger, desk.handle_for(write))
        write.reports_to, write.role = (
            "caller",
            Role.GUARDS if role == STOP and self.share.size else Role.ORDINARY,
        )
        if role == ENTRY:
            self.legs.entry = leg
        else:
            self.legs.add(leg)
        self._unanswered.append(leg)
        desk.placing.one(write, max(0.0, max_wait))
        return leg

    def _note_trouble(self, error: OrderError) -> None:
        self.trouble = error
        log.warning("%r could not act, and will try again: %s", self, error)

    # Results

    def _take_results(self, desk: Desk) -> None:
        for leg in [it for it in self._unanswered if it.status is not Status.SENT]:
            error = leg.handle._placement.result if leg.handle and leg.info is None else None
            if isinstance(error, OrderError) and not isinstance(error, OutcomeUnknown):
                leg.absent = leg.dropped = True
            if leg.role != CLOSE or leg.status is Status.OVER:
                self._unanswered.remove(leg)
                if leg.role == CLOSE:
                    self._after_sale(leg, error)
                elif leg.role != ENTRY and self.state is not State.OPENING:
                    self._after_exit(leg, error)
        for leg in self.legs.of(EXITS):
            if not leg.dropped and errands.lapsed_by_accident(desk, leg, self._countdown):
                leg.dropped = True  # so it is placed again
        self.legs.drop_replaced()
        if (time := plan.released_at(self.legs)) is not None:
            self._shares.release(self.legs.key, time)

    def _after_sale(self, leg: Leg, error: object) -> None:
        self.wishes.to_sell = max(ZERO, EXACT.subtract(self.wishes.to_sell, leg.filled))
        self._attempts.note(CLOSE, worked=leg.filled == leg.quantity)
        if leg.filled != leg.quantity:
            self._selling.refused = error.code if isinstance(error, Rejected) else self._selling.refused
            unfilled = NoReply("a closing order found too little to trade with")
            self._note_trouble(error if isinstance(error, OrderError) else unfilled)

    def _after_exit(self, leg: Leg, error: object) -> None:
        role, wishes = leg.role, self.wishes
        resting = [it for it in self.legs.live(role) if it.status is Status.RESTING and not it.dropped]
        if not isinstance(error, OrderError):
            self._attempts.note(role, worked=True)
        elif leg.trigger != wishes.triggers.get(role):
            return
        elif (
            not self.share.size
            and role not in wishes.after_fill
            and _needs_a_fill(role, error, bool(resting) and role in self.changes)
        ):
            wishes.after_fill.add(role)
            self.sized.pop(role, None)
        elif (change := self.changes.pop(role, None)) is not None:
            change.error = error
            wishes.triggers.pop(role)
            wishes.triggers.update({role: change.former} if change.former else {})
        else:
            self._note_trouble(error)
            self._attempts.note(role, worked=False)
            final = isinstance(error, InvalidOrder | Rejected) and not isinstance(error, _PASSING)
            if final and not resting and self.state is State.OPEN and getattr(error, "status", 400) < 500:
                wishes.passed = role == TARGET and isinstance(error, WouldTrigger)
                if role == STOP:
                    self.enter(State.CLOSING)


def _needs_a_fill(role: str, error: OrderError, is_a_move: bool) -> bool:
    """Whether a refusal says only that an exit has come too early."""
    if role == TARGET and isinstance(error, WouldTrigger):
        return True
    return getattr(error, "code", 0) in closing.NEEDS_A_POSITION and not is_a_move
