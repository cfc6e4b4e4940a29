"""A bracket as its caller sees it."""

from __future__ import annotations

import math
from decimal import Decimal
from typing import Literal, overload

from msgspec.structs import replace

from binance_orders._model import times, values
from binance_orders._model.values import EXACT, Number, plain
from binance_orders._orders.handle import OrderHandle
from binance_orders._orders.ids import CLOSE, STOP, TARGET
from binance_orders._session.settings import DEFAULT_MAX_WAIT
from binance_orders._trading.brackets.legs import Status, Trigger
from binance_orders._trading.brackets.opening import check_exit
from binance_orders._trading.brackets.plan import Outcome, State
from binance_orders._trading.brackets.runner import Change, Runner
from binance_orders._trading.closing import closing_orders
from binance_orders._trading.open_client import Desk
from binance_orders.errors import BudgetTimeout, ClientClosed, InvalidOrder, NoReply, OrderError


class Bracket:
    """One trade. Get it from `Client.bracket`, or after `recover` from `Client.brackets`.

    It runs whenever its client is open, whether or not you keep it. Its orders outlive the client.
    """

    def __init__(self, runner: Runner) -> None:
        self._runner = runner

    def __repr__(self) -> str:
        return repr(self._runner)

    @property
    def symbol(self) -> str:
        """What it trades."""
        return self._runner.legs.symbol

    @property
    def side(self) -> Literal["BUY", "SELL"]:
        """The entry's side: `"BUY"` for a long trade, and `"SELL"` for a short one."""
        return "BUY" if self._runner.legs.exit_side == "SELL" else "SELL"

    @property
    def entry(self) -> OrderHandle | None:
        """The entry, once the exchange has shown it."""
        entry = self._runner.legs.entry
        return entry.handle if entry.info else None

    @property
    def stop_loss(self) -> OrderHandle | None:
        """The stop, once the exchange has taken it. Moving or resizing it makes a new order."""
        return self._runner.legs.shown(STOP)

    @property
    def take_profit(self) -> OrderHandle | None:
        """The target, once the exchange has taken it."""
        return self._runner.legs.shown(TARGET)

    @property
    def held(self) -> Decimal:
        """The bracket's share of the position, by the fills that are known. It is never negative."""
        return self._runner.share.size

    @property
    def outcome(self) -> Outcome | None:
        """How the trade ended, once none of its orders is open."""
        return self._runner.outcome

    async def done(self) -> Outcome:
        """Wait for the `outcome`. Raises `NoReply` if the client is closed first."""
        await self._runner.until(bool, math.inf)
        if self._runner.outcome is None:
            raise NoReply("the client was closed before the bracket ended; its orders may still be open")
        return self._runner.outcome

    @overload
    async def close(
        self, *, quantity: None = None, max_wait: times.Duration = DEFAULT_MAX_WAIT
    ) -> Outcome: ...

    @overload
    async def close(
        self, *, quantity: Number, max_wait: times.Duration = DEFAULT_MAX_WAIT
    ) -> Outcome | None: ...

    async def close(
        self, *, quantity: Number | None = None, max_wait: times.Duration = DEFAULT_MAX_WAIT
    ) -> Outcome | None:
        """End the trade now: cancel the entry, sell its share at the market, and then cancel the exits.

        With `quantity`, it sells only that much and fits the exits to the rest. It then returns `None` if the trade
        goes on. If either takes over `max_wait`, it raises `NoReply` and the bracket keeps trying.
        """
        runner, seconds = self._runner, times.max_wait(max_wait)
        if quantity is not None:
            return await self._close_part(values.positive("quantity", quantity), seconds)
        if runner.desk is not None and runner.outcome is None:
            runner.desk.session.check_loop()
            runner.wishes.close_asked = True
            if runner.state is not State.CLOSING:
                runner.enter(State.CLOSING)
            if not await runner.until(lambda: runner.outcome or runner.desk is None, seconds):
                raise self._still_trying("ended")
        return await self.done()

    async def move_stop(self, price: Number, *, max_wait: times.Duration = DEFAULT_MAX_WAIT) -> None:
        """Replace the stop with one at this trigger price. The new one rests before the old is cancelled.

        If the new one fails, that error is raised and the old one stays.
        """
        await self._move(STOP, Trigger(values.positive("price", price)), "price", times.max_wait(max_wait))

    async def move_target(self, price: Number, *, max_wait: times.Duration = DEFAULT_MAX_WAIT) -> None:
        """Replace the target, or add one, as `move_stop` does."""
        await self._move(TARGET, Trigger(values.positive("price", price)), "price", times.max_wait(max_wait))

    async def trail(self, callback_rate: Number, *, max_wait: times.Duration = DEFAULT_MAX_WAIT) -> None:
        """Replace the stop, as `move_stop` does, with one that fires when the price turns back by this percentage."""
        trigger = Trigger(None, values.positive("callback_rate", callback_rate))
        await self._move(STOP, trigger, "callback_rate", times.max_wait(max_wait))

    async def _move(self, role: str, trigger: Trigger, field: str, max_wait: float) -> None:
        runner, legs, desk = self._runner, self._runner.legs, self._while_open()
        deadline, triggers = desk.session.now() + max_wait, runner.wishes.triggers
        trigger = replace(trigger, working_type=triggers[STOP].working_type)
        await check_exit(desk, legs, role, trigger, field, max_wait)

        def is_due() -> bool:
            """Moves go one at a time, and only once it is known whether the entry has filled."""
            return role not in runner.changes and legs.entry.status in (Status.RESTING, Status.OVER)

        await runner.until(is_due, deadline - desk.session.now())
        self._while_open()
        self._check_side(role, trigger, field)
        if not is_due():
            text = "not sent within max_wait: the bracket still waits to hear of its entry, or of an earlier move"
            raise BudgetTimeout(text, retry_after=0.0)
        stands = legs.live(role) or role in runner.wishes.after_fill or role == STOP
        change = runner.changes[role] = Change(triggers.get(role) if stands else None, deadline)
        triggers[role] = trigger
        runner.wishes.after_fill -= {role} if legs.live(role) else set()
        for leg in legs.of(role):
            leg.dropped |= role == TARGET and leg.status is Status.OVER and not leg.has_fired
        runner.poke()

        def is_over() -> bool:
            fitted = role not in runner.changes and all(it.trigger == trigger for it in legs.live(role))
            return fitted or triggers.get(role) is not trigger or runner.state is not State.OPEN

        # Whatever `max_wait` is, a request that has left gets time for its reply.
        await runner.until(is_over, deadline - desk.session.now() + 2 * desk.session.settings.timeout)
        if change.error is not None:
            raise change.error
        if (
            not any(it.trigger == trigger and it.info for it in legs.of(role))
            and runner.state is not State.OPEN
        ):
            raise NoReply("the bracket began to end before its exit was moved")
        if not is_over():
            raise self._still_trying("moved its exit")

    def _check_side(self, role: str, trigger: Trigger, field: str) -> None:
        """Until the entry has filled, a stop on its near side would fire with nothing to sell."""
        legs = self._runner.legs
        price = legs.entry.info.price if legs.entry.status is Status.RESTING and legs.entry.info else None
        if not price or self.held:
            return
        if trigger.price is None:
            raise InvalidOrder(field, "a stop can trail only once the entry has filled")
        if not (
            legs.is_beyond(price, trigger.price) if role == STOP else legs.is_beyond(trigger.price, price)
        ):
            where = "below" if (role == STOP) == (legs.exit_side == "SELL") else "above"
            raise InvalidOrder(field, f"must be {where} the entry's price until that has filled")

    async def _close_part(self, quantity: Decimal, max_wait: float) -> Outcome | None:
        runner, legs, desk = self._runner, self._runner.legs, self._while_open()
        deadline = desk.session.now() + max_wait
        await runner.until(lambda: legs.entry.status is not Status.BUSY, deadline - desk.session.now())
        self._while_open()
        # What is being sold already may have left the share, so it is not counted twice.
        selling = EXACT.subtract(runner.wishes.to_sell, runner.sold_unsettled())
        if quantity > (free := EXACT.subtract(self.held, selling)):
            raise InvalidOrder(
                "quantity", f"{plain(quantity)} is more than the {plain(free)} that the bracket holds"
            )
        rules = desk.rulebook.rules(legs.symbol)
        desk.placing.check(closing_orders(rules, legs.exit_side, legs.position_side, quantity))
        runner.wishes.to_sell = EXACT.add(runner.wishes.to_sell, quantity)
        runner.poke()
        seconds = max(0.0, deadline - desk.session.now())

        def is_sold() -> bool:
            return not (runner.wishes.to_sell or legs.live(CLOSE))

        def is_fitted() -> bool:
            goes_on = runner.state is State.OPEN and bool(self.held or legs.entry.left)
            return goes_on and is_sold() and not legs.exceed(self.held)

        await runner.until(is_fitted, seconds)
        if runner.outcome is None and (not is_sold() or legs.exceed(self.held)):
            raise self._still_trying("fitted its exits after that sale" if is_sold() else "sold that much")
        return runner.outcome

    def _while_open(self) -> Desk:
        runner = self._runner
        if runner.state is not State.OPEN:
            doing = {State.OPENING: "is being placed", State.ENDED: "has ended"}.get(
                runner.state, "is ending"
            )
            raise InvalidOrder("bracket", f"it {doing}, so nothing was sent")
        if runner.desk is None:
            raise ClientClosed("not sent: the client is closed")
        runner.desk.session.check_loop()
        return runner.desk

    def _still_trying(self, what: str) -> OrderError:
        runner = self._runner
        cause = runner.trouble or ("no reply yet" if runner.is_sure else "its position is not confirmed yet")
        return NoReply(f"the bracket has not {what}, and is still trying: {cause}")
