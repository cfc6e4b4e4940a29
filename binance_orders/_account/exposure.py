"""The worst case: what a position could become if every order that may still trade did. Synchronous."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from decimal import Decimal
from typing import NamedTuple

from binance_orders._account.holding import Holding
from binance_orders._model.order import Order, only_reduces
from binance_orders._model.replies import OrderInfo
from binance_orders._model.risk import Exposure
from binance_orders._model.values import EXACT
from binance_orders._orders.lag import LONGEST_LAG
from binance_orders._orders.record import ZERO, OrderRecord, Write, can_rest
from binance_orders._orders.store import OrderStore

_add, _subtract = EXACT.add, EXACT.subtract
_ANY_SIZE = Decimal(10**30)  # of an order that closes the whole position


class Claim(NamedTuple):
    """What one order can still do to a position."""

    buys: bool
    quantity: Decimal
    reduces: bool
    rests: bool
    hedged: bool

    @classmethod
    def like(cls, order: Order | OrderInfo, quantity: Decimal | None) -> Claim:
        """The claim of an order that has this much left."""
        return cls(
            order.side == "BUY",
            _ANY_SIZE if order.close_position else quantity or ZERO,
            only_reduces(order),
            can_rest(order.type, order.time_in_force),
            order.position_side in ("LONG", "SHORT"),
        )


def may_take_effect(write: Write, store: OrderStore, looked_at: float) -> bool:
    """A write with no result may. So may a lost one, until the open orders are read well after its last chance."""
    if (shown := write.proof) is not None and shown is not write.record and not shown.placed_ms:
        # Under a caller's own id, the stream's event makes a second record. That stands for one placement.
        alike = (it for it in store.writes_on(shown) if it.proof is shown and it.action == "place")
        if write is min(alike, key=lambda it: it.serial, default=None):
            return False
    return write.result is None or (write.lost and write.arrives_by + LONGEST_LAG > looked_at)


def claim_of(record: OrderRecord, counts: Callable[[Write], bool]) -> Claim | None:
    """What an order may yet trade. A pending modification that `counts` can make that more than its size."""
    claim = _own_claim(record, counts)
    for write in () if record.unique else record.writes:
        if write.strays and counts(write):
            stray = presumed_claim(write)
            claim = claim if claim and not claim.reduces and claim.quantity >= stray.quantity else stray
    return claim


def presumed_claim(change: Write) -> Claim:
    """The claim of a modification to an order of which nothing is known."""
    return Claim.like(_presumed(change), change.terms.quantity if change.terms else None)


def _own_claim(record: OrderRecord, counts: Callable[[Write], bool]) -> Claim | None:
    info, child = record.info, record.child
    order: Order | OrderInfo | None = info
    size = None
    if info is not None:
        if child is not None and (child.info is not None or child.lookups_given_up):
            return None  # the order that its trigger created has taken over
        if not info.is_open and not (child is not None and record.streamed_serial):
            return None
        # One that has left its book stays counted until it is known what it traded.
        size = None if record.unlisted else info.orig_qty or ZERO
    for write in record.writes:
        terms = write.terms
        if terms is not None and (info is None or write.action == "modify") and counts(write):
            size = max(size or ZERO, terms.quantity or ZERO)
            order = order or (terms if isinstance(terms, Order) else _presumed(write))
    if size is None or order is None:
        return None
    if traded := max(record.filled, (info and info.executed_qty) or ZERO):
        size = max(ZERO, _subtract(size, traded))
    return Claim.like(order, size)


def _presumed(change: Write) -> OrderInfo:
    """The order that a modification names, if it has never been seen."""
    side, reduces = getattr(change.terms, "side", None), getattr(change.terms, "reduce_only", False)
    return OrderInfo(change.order_id, "", change.record.symbol, "NEW", side, "LIMIT", reduce_only=reduces)


class Sides:
    """One symbol's position, and the sums of its orders' claims. Pairs are indexed by `Claim.buys`."""

    __slots__ = ("_hedged_claims", "closing", "held", "net", "opening", "orders", "reducing")

    def __init__(self) -> None:
        self.net = ZERO  # in one-way mode
        self.held = [ZERO, ZERO]  # in hedge mode: the sizes of the short side and the long one
        self.opening = [ZERO, ZERO]
        self.reducing = [ZERO, ZERO]
        self.closing = [ZERO, ZERO]  # the part of `reducing` that trades at once
        self.orders = self._hedged_claims = 0

    @property
    def hedged(self) -> bool:
        """Whether both sides can be held at once."""
        return not self.net and bool(self._hedged_claims or any(self.held))

    def hold(self, holdings: Iterable[Holding]) -> None:
        """Take the position from the ledger."""
        sizes = {it.side: it.size for it in holdings}
        self.net, self.held = (
            sizes.get("BOTH", ZERO),
            [sizes.get(it, ZERO).copy_abs() for it in ("SHORT", "LONG")],
        )

    def add(self, claim: Claim, times: int = 1) -> None:
        """Count a claim, or with -1 take it back."""
        change, sums = _add if times > 0 else _subtract, self.reducing if claim.reduces else self.opening
        sums[claim.buys] = change(sums[claim.buys], claim.quantity)
        if claim.reduces and not claim.rests:
            self.closing[claim.buys] = change(self.closing[claim.buys], claim.quantity)
        self.orders += times * claim.rests
        self._hedged_claims += times * claim.hedged

    def against(self, buys: bool) -> Decimal:
        """The size of the one-way position that this side's orders would first have to close."""
        return max(ZERO, self.net.copy_negate() if buys else self.net)

    def room(self, buys: bool) -> Decimal:
        """How much of that position is left if the reducing orders trade first."""
        return max(ZERO, _subtract(self.against(buys), self.reducing[buys]))

    def reach(self, buys: bool) -> Decimal:
        """How long, or else how short, the position could become."""
        size = self.net if buys else self.net.copy_negate()
        if size < 0:
            size = self.room(buys).copy_negate()
        return _add(size or self.held[buys], self.opening[buys])

    def exposure(self) -> Exposure:
        return Exposure(self.reach(True), EXACT.minus(self.reach(False)))
