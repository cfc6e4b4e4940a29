"""What a bracket should send now. It is a pure function of its share, its orders and its caller's wishes.

It is run again on any news, so a step that fails needs no code of its own, and recovery is this over what was read.
"""

from __future__ import annotations

import enum
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Literal, NamedTuple, TypeAlias

from binance_orders._model.values import exact
from binance_orders._orders.ids import CLOSE, STOP, TARGET
from binance_orders._orders.record import ZERO
from binance_orders._trading.brackets.legs import EXITS, Leg, Legs, Status, Trigger
from binance_orders._trading.brackets.shares import Share
from binance_orders._trading.closing import split

Outcome = Literal["stop_loss", "take_profit", "closed", "unfilled", "cancelled"]
"""How a bracket has ended."""


class State(enum.Enum):
    """What a bracket is doing."""

    OPENING = enum.auto()  # placing the exits that go before its entry
    OPEN = enum.auto()  # keeping its exits fitted to its share
    CLOSING = enum.auto()  # cancelling its entry, selling any share, and then cancelling its exits
    RELEASING = enum.auto()  # cancelling its orders, and leaving its share as it is
    ENDED = enum.auto()


TRANSITIONS = {
    State.OPENING: {State.OPEN, State.CLOSING},
    State.OPEN: {State.CLOSING, State.RELEASING, State.ENDED},
    State.CLOSING: {State.RELEASING, State.ENDED},
    State.RELEASING: {State.CLOSING, State.ENDED},
    State.ENDED: set(),
}


@dataclass(slots=True)
class Wishes:
    """What its caller has asked for, and what the exchange has shown to be possible."""

    triggers: dict[str, Trigger]  # by role
    after_fill: set[str] = field(default_factory=set)  # the exits that cannot rest before there is a share
    to_sell: Decimal = ZERO  # of a part that is being closed
    passed: bool = False  # the market passed the target before it could be placed
    swept: bool = False  # `cancel_all` has run
    presumed: bool = False  # its entry is older than the history, so it sells nothing unasked
    close_asked: bool = False


@dataclass(slots=True, frozen=True)
class Situation:
    """Everything that the plan goes by."""

    state: State
    legs: Legs
    wishes: Wishes
    share: Share
    sure: bool  # there is evidence for the share
    looked: bool  # the position and the open orders have just been asked for
    crowded: bool  # something else holds, or could come to hold, a position on its side
    dragging: bool  # it has been closing for longer than that should take
    lot: Decimal  # the most that a market order may be for
    sized: dict[str, Decimal]  # what each exit was last to be for


class Become(NamedTuple):
    state: State


class Place(NamedTuple):
    role: str
    quantities: tuple[Decimal, ...]


class Cancel(NamedTuple):
    leg: Leg


class Sell(NamedTuple):
    quantity: Decimal


class Look(NamedTuple):
    """Read the position, and with `orders` the open orders too."""

    orders: bool = False


class Seek(NamedTuple):
    """Find out whether a lost order exists."""

    leg: Leg


Step: TypeAlias = Become | Place | Cancel | Sell | Look | Seek


@exact
def plan(now: Situation) -> list[Step]:
    """The steps that are due. A change of state comes alone."""
    if now.state in (State.OPENING, State.ENDED):
        return []
    steps = {State.OPEN: _open, State.CLOSING: _closing, State.RELEASING: _releasing}[now.state](now)
    lost = [it for it in (now.legs.entry, *now.legs.of(CLOSE)) if it.status is Status.LOST]
    return steps if steps and isinstance(steps[0], Become) else [*steps, *map(Seek, lost)]


def _open(now: Situation) -> list[Step]:
    legs, share = now.legs, now.share
    if _has_fired(legs, EXITS) or now.wishes.passed or (now.sure and share.ended):
        return [Become(State.CLOSING)]
    if legs.entry.status is Status.OVER and (not _has_traded(now) or (now.sure and not share.size)):
        return [Become(State.CLOSING)]
    if (stop := taken_away(legs, STOP)) is not None:
        if not now.looked:  # an earlier process may have placed its successor
            return [Look(orders=True)]
        return [Become(State.CLOSING if stop.info and stop.info.status == "EXPIRED" else State.RELEASING)]
    steps = _fit(now, STOP) + ([] if taken_away(legs, TARGET) else _fit(now, TARGET))
    if now.wishes.to_sell:
        return steps + _sell(now, now.wishes.to_sell)
    wants_to_shrink = legs.exceed(share.size) and not (now.sure or now.looked or steps)
    return [Look()] if wants_to_shrink else steps


def _closing(now: Situation) -> list[Step]:
    """The stop goes last, once the share is shown to be gone."""
    legs, share = now.legs, now.share
    keeps_stop = now.dragging and share.size and not (now.wishes.swept or _has_fired(legs, STOP))
    meanwhile = _fit(now, STOP) if keeps_stop else []
    if legs.entry.status is not Status.OVER:
        return _cancel([legs.entry]) + meanwhile
    if _is_trading(now):
        return meanwhile
    if _has_traded(now) and (share.size or not now.sure):
        if now.sure and now.wishes.presumed and not now.wishes.close_asked:
            return [Become(State.RELEASING)]
        return _sell(now, share.size) + meanwhile
    return _finish(legs)


def _releasing(now: Situation) -> list[Step]:
    legs, wishes = now.legs, now.wishes
    if legs.entry.status is not Status.OVER:
        return _cancel([legs.entry])
    stop = taken_away(legs, STOP)
    bare_fill = stop is not None and legs.entry.last_fill_ms > ((stop.info and stop.info.update_time) or 0)
    if (bare_fill or _has_fired(legs, EXITS)) and not (wishes.swept or wishes.presumed):
        return [Become(State.CLOSING)]
    if _has_traded(now) and not now.sure:
        return [*_cancel(legs.live(EXITS)), Look()]
    return _finish(legs)


def _finish(legs: Legs) -> list[Step]:
    return _cancel(legs.live(EXITS)) if legs.live(EXITS + CLOSE) else [Become(State.ENDED)]


def _sell(now: Situation, most: Decimal) -> list[Step]:
    if now.legs.live(CLOSE):
        return []
    if not (now.sure and now.looked):
        return [Look()]
    return [Sell(min(most, now.share.size))] if now.share.size else []


def _cancel(legs: list[Leg]) -> list[Step]:
    return [Cancel(it) for it in legs if it.handle is not None and it.status is not Status.BUSY]


# Exits fit the share


@exact
def size_of(now: Situation, role: str) -> Decimal:
    """What an exit should be for: the share, and what the entry can still fill unless that could be another's."""
    share, trigger = now.share.size, now.wishes.triggers.get(role)
    if trigger is None or (role in now.wishes.after_fill and not share):
        size = ZERO
    elif now.crowded and (role == TARGET or (share and _may_fire_first(now.legs, trigger))):
        size = share
    else:
        size = share + now.legs.entry.left
    return size if now.sure else max(size, now.sized.get(role, ZERO))


def is_placing(now: Situation, role: str) -> bool:
    """Whether an exit still lacks an order that it should have."""
    pending = any(it.status in (Status.SENT, Status.BUSY) and not it.dropped for it in now.legs.live(role))
    return pending or any(isinstance(it, Place) for it in _fit(now, role))


def _may_fire_first(legs: Legs, stop: Trigger) -> bool:
    """Whether the market can reach a stop without passing the entry."""
    price = legs.entry.info and legs.entry.info.price
    return stop.price is None or not price or not legs.is_beyond(price, stop.price)


def _fit(now: Situation, role: str) -> list[Step]:
    """Place what an exit lacks, and only once that rests, cancel what it has too much of."""
    live, trigger = now.legs.live(role), now.wishes.triggers.get(role)
    if trigger is None or any(it.status in (Status.SENT, Status.BUSY) and not it.dropped for it in live):
        return []
    if role == STOP and role in now.wishes.after_fill and not now.share.size:
        return []  # any stop that it has is the best that it can get
    missing = split(size_of(now, role), now.lot)
    for leg in reversed(live[:]):
        if (
            leg.status is Status.RESTING
            and leg.trigger == trigger
            and leg.quantity in missing
            and not leg.dropped
        ):
            missing.remove(leg.quantity)
            live.remove(leg)
    return [Place(role, tuple(missing))] if missing else _cancel(live)


# What the orders say


def _has_traded(now: Situation) -> bool:
    return bool(now.legs.entry.filled or now.share.began_ms or now.wishes.presumed)


def _has_fired(legs: Legs, roles: str) -> bool:
    return any(it.has_fired for it in legs.of(roles))


def _is_trading(now: Situation) -> bool:
    """Whether an exit may be selling. The parts of one that is split fire together, and are heard of apart."""
    live, fired = now.legs.live(EXITS), {it.trigger for it in now.legs.of(EXITS) if it.has_fired}
    return any(it.status is Status.BUSY or (it.trigger in fired and not now.dragging) for it in live)


def taken_away(legs: Legs, role: str) -> Leg | None:
    """The last of an exit's orders, if someone else has ended them all."""
    in_use = [it for it in legs.of(role) if not it.dropped]
    return in_use[-1] if in_use and all(it.status is Status.OVER for it in in_use) else None


def released_at(legs: Legs) -> int | None:
    """When someone cancelled its stop, and so left its share to whoever wants it."""
    stop = taken_away(legs, STOP)
    info = stop.info if stop and not _has_fired(legs, STOP) else None
    return info.update_time if info and info.status == "CANCELED" else None


def outcome_of(now: Situation) -> Outcome:
    """How it ended, by who sold the last of its share."""
    legs, share = now.legs, now.share
    if not _has_traded(now):
        return "cancelled" if now.state is State.RELEASING or now.wishes.swept else "unfilled"
    if share.size or not share.seller:
        return "cancelled"
    if share.seller == STOP or (share.seller == CLOSE and _has_fired(legs, STOP)):
        return "stop_loss"
    targets = [it for it in legs.of(TARGET) if it.has_fired and it.info is not None]
    reached = now.wishes.passed or any(
        it.filled or ((it.info and it.info.update_time) or 0) > share.began_ms for it in targets
    )
    return "take_profit" if share.seller == TARGET or reached else "closed"
