"""A new bracket: checked whole, and then placed stop first and entry last."""

from __future__ import annotations

import asyncio
import contextlib
import copy
from decimal import Decimal

from binance_orders._governor.lanes import EXIT
from binance_orders._model.order import Order
from binance_orders._orders.ids import ENTRY, STOP, TARGET
from binance_orders._orders.record import ZERO, can_rest
from binance_orders._session.settings import DEFAULT_MAX_WAIT
from binance_orders._trading.brackets.legs import EXITS, Leg, Legs, Status, Trigger
from binance_orders._trading.brackets.plan import State
from binance_orders._trading.brackets.runner import Runner
from binance_orders._trading.closing import NEEDS_A_POSITION, split
from binance_orders._trading.open_client import Desk
from binance_orders.errors import (
    InvalidOrder,
    NoReply,
    NotSent,
    OrderError,
    OutcomeUnknown,
    Rejected,
    Withdrawn,
    WouldTrigger,
)

_LONGEST_LOAD = 2.0
_EXIT_ENDED = "not sent: an exit ended before the entry could leave"
_FIELDS, _WORDS = {STOP: "stop_loss", TARGET: "take_profit"}, {STOP: "stop", TARGET: "target"}


def check_terms(entry: Order, stop_loss: Decimal, take_profit: Decimal | None) -> None:
    """Raise `InvalidOrder` for a bracket that makes no sense."""
    if entry.is_conditional:
        raise InvalidOrder(
            "entry", "must be a limit or market order: a stop could fire before a conditional entry"
        )
    if entry.is_exit:
        raise InvalidOrder("entry", "only reduces a position, so there is nothing to protect")
    if entry.client_order_id is not None:
        raise InvalidOrder("client_order_id", "a bracket names its own orders, so that it can be recovered")
    buying = entry.side == "BUY"
    for field, price, than, other in (
        ("stop_loss", stop_loss, entry.price, "the entry's price"),
        ("take_profit", entry.price, take_profit, "the entry's price"),
        ("stop_loss", stop_loss, take_profit, "take_profit"),
    ):
        if price is not None and than is not None and not (price < than if buying else price > than):
            where = "below" if buying == (field == "stop_loss") else "above"
            raise InvalidOrder(field, f"must be {where} {other} for a {entry.side}")


async def check_exit(
    desk: Desk, legs: Legs, role: str, trigger: Trigger, field: str, max_wait: float
) -> None:
    """Refuse a trigger that the listing forbids, under the name of the caller's argument."""
    try:
        least = desk.rulebook.rules(legs.symbol).min_qty or Decimal(1)
        await desk.placing.check_twice([legs.exit_order(role, trigger, least)], max_wait)
    except InvalidOrder as error:
        raise InvalidOrder(field, str(error).partition(": ")[2]) from None


async def open_bracket(desk: Desk, runner: Runner, entry: Order, max_wait: float) -> None:
    """Return once the entry is accepted. If it is not, what was placed is cancelled."""
    deadline = desk.session.now() + max_wait
    try:
        await desk.placing.check_twice([entry], max_wait)
        for role, trigger in runner.wishes.triggers.items():
            await check_exit(desk, runner.legs, role, trigger, _FIELDS[role], max_wait)
        if desk.sender.gate is not None:  # so that no exit is placed for an entry that cannot follow
            await desk.sender.gate.vet(entry, len(runner.wishes.triggers), deadline)
        with contextlib.suppress(OrderError, TimeoutError):  # the exits protect it meanwhile
            async with asyncio.timeout(_LONGEST_LOAD):
                await desk.reconciler.load([entry.symbol], EXIT)
        for role in list(runner.wishes.triggers):
            await _place_exit(desk, runner, role, entry, deadline)
        _require_going(runner)
        leg = runner.send(desk, ENTRY, entry, deadline - desk.session.now())
        runner.enter(State.OPEN)
        await _accepted([leg])
    except OrderError as error:
        if isinstance(error, OutcomeUnknown) and runner.legs.entry.handle is not None:
            raise  # the entry may exist, so the bracket goes on
        raise await _tidy_up(runner, error) from None
    finally:
        call_off(desk, runner, "the calling task was cancelled")
    if not can_rest(entry.type, entry.time_in_force):
        await runner.until(lambda: _has_its_exits(runner), DEFAULT_MAX_WAIT)


def call_off(desk: Desk, runner: Runner, cause: str) -> None:
    """Send no entry, unless it has left."""
    if runner.state is State.OPENING:
        runner.enter(State.CLOSING)
    elif runner.legs.entry.handle is not None:
        desk.sender.withdraw(runner.legs.entry.handle._placement, Withdrawn(f"not sent: {cause}"))


async def _place_exit(desk: Desk, runner: Runner, role: str, entry: Order, deadline: float) -> None:
    wishes = runner.wishes
    _require_going(runner)
    runner.crowded |= role == TARGET and not desk.reconciler.is_loaded  # for all that is known
    now = runner.situation(desk)
    if role == TARGET and (now.crowded or wishes.after_fill):
        wishes.after_fill.add(TARGET)
        await _check_target(desk, runner, entry, deadline)
        return
    try:
        quantities = tuple(split(entry.quantity or ZERO, now.lot))
        await _accepted(runner.place(desk, role, quantities, deadline - desk.session.now()))
    except OrderError as error:
        if isinstance(error, Rejected) and error.code in NEEDS_A_POSITION:
            await desk.feed.ready()  # only the stream will tell of the first fill at once
        elif not (role == TARGET and isinstance(error, WouldTrigger) and entry.price is not None):
            failure = copy.copy(error)
            failure.args = (f"{error}; that was the {_WORDS[role]}, so no entry was sent",)
            raise failure from None
        wishes.after_fill.add(role)


async def _check_target(desk: Desk, runner: Runner, entry: Order, deadline: float) -> None:
    """The exchange will not see this target before the fill, and a market entry has no price to check it against."""
    target = runner.wishes.triggers[TARGET].price
    if entry.price is None and target is not None:
        try:
            best = await desk.account.book_ticker(entry.symbol, max(0.0, deadline - desk.session.now()), EXIT)
        except OrderError:
            return
        if not runner.legs.is_beyond(target, best.bid_price if entry.side == "BUY" else best.ask_price):
            raise desk.queries.absent(-2021, "The market is past the target, so no entry was sent.", None)


def _require_going(runner: Runner) -> None:
    if runner.state is not State.OPENING or runner.desk is None:
        raise Withdrawn("not sent: the bracket was called off")
    if any(it.info is not None and it.status is not Status.RESTING for it in runner.legs.of(EXITS)):
        raise Withdrawn(_EXIT_ENDED)


async def _accepted(legs: list[Leg]) -> None:
    results = [(it, await it.handle._placement.finished()) for it in legs if it.handle is not None]
    for leg, result in results:
        if isinstance(result, OrderError) and leg.info is None:
            raise result


async def _tidy_up(runner: Runner, error: OrderError) -> OrderError:
    """Wait for the exits to be cancelled. The error claims that nothing changed only if they were."""
    if runner.state is State.OPENING:
        runner.enter(State.CLOSING)
    exits = runner.legs.of(EXITS)
    if isinstance(error, Withdrawn) and any(
        it.info and it.status is Status.OVER and not it.dropped for it in exits
    ):
        error = Withdrawn(_EXIT_ENDED, client_order_id=error.client_order_id)
    await runner.until(lambda: runner.trouble, DEFAULT_MAX_WAIT)
    if isinstance(error, NotSent | Rejected) and any(map(_may_be_open, exits)):
        return NoReply(f"{str(error).removeprefix('not sent: ')}; the bracket's exits may still be open")
    return error


def _may_be_open(leg: Leg) -> bool:
    refused = leg.handle is not None and isinstance(leg.handle._placement.result, NotSent | Rejected)
    return leg.status is not Status.OVER and not refused


def _has_its_exits(runner: Runner) -> bool:
    """Whether the exits that waited for the fill are in place, or have met trouble."""
    resting = {it.role for it in runner.legs.live(EXITS) if it.status is Status.RESTING}
    return runner.wishes.after_fill <= resting or runner.trouble is not None or runner.state is not State.OPEN
