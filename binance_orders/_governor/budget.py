"""One account's view of the three buckets: all-or-nothing charging, pauses and forecasts. Synchronous."""

from __future__ import annotations

import math
from collections.abc import Container, Sequence

import msgspec

from binance_orders._governor.batching import Batching
from binance_orders._governor.bucket import Bucket
from binance_orders._governor.floors import IN_USE_FOR, Claim, Floors
from binance_orders._governor.lanes import ENTRY, EXIT, ORDER_FLOORS, QUOTE
from binance_orders._model.limits import Limits
from binance_orders._wire.endpoints import MINUTE, TEN, WEIGHT, Cost

Readings = tuple[int, int, int]
NO_READINGS: Readings = (-1, -1, -1)
_LEAD_SECONDS = 2.0  # of a whole limit, which is a little less than the floors let quotes lead by


class Receipt(msgspec.Struct, frozen=True, gc=False):
    """A shared budget's record of a permit: the member's name, Redis's time, and until when it is remembered."""

    member: str
    time: float
    until: float


class Permit(msgspec.Struct, gc=False):
    """Permission to send one request. `claims` are what Redis must check for it, by bucket."""

    cost: Cost
    at: float
    receipt: Receipt | None = None
    claims: Sequence[Claim | None] = ()


class Need(msgspec.Struct, gc=False):
    """What a request asks of the budget.

    `deposit` is the weight to set aside for cancelling what it places. `ahead` counts other members' quotes that
    are staler. `claims` is filled in by `AccountBudget.lacking`.
    """

    cost: Cost
    lane: int
    deposit: int = 0
    ahead: int = 0
    claims: list[tuple[int, Floors, Claim]] = []


class Pause:
    """A time before which nothing of some kind may be sent."""

    def __init__(self) -> None:
        self.until = 0.0
        self.reason = ""

    def extend(self, until: float, reason: str) -> None:
        """Pause until then, unless already paused for longer."""
        if until > self.until:
            self.until, self.reason = until, reason


class AccountBudget:
    """The account's order buckets and pause, with the weight bucket and pause of its IP address."""

    def __init__(
        self,
        key: str,
        ten: Bucket,
        minute: Bucket,
        weight: Floors,
        silence: Pause,
        overrides: Limits,
        share: float,
    ) -> None:
        self.key = key
        self.weight = weight.bucket
        self.buckets = ten, minute, self.weight
        self.floors = Floors(ten, ORDER_FLOORS, ENTRY), Floors(minute, ORDER_FLOORS, ENTRY), weight
        self.batching = Batching(*self.buckets)
        self.silence = silence
        self.order_pause = Pause()
        self.stated = [0, 0, 0]  # the limits that the exchange has given for this very account and address
        self._overrides = msgspec.structs.astuple(overrides)
        self._share = share
        self.adopt((0, 0, 0), stated=False)

    def adopt(self, limits: Sequence[int | None], *, stated: bool) -> None:
        """Take limits, unless they are overridden. The listing's standard ones never undo any that are `stated`."""
        for index, (bucket, limit) in enumerate(zip(self.buckets, limits, strict=True)):
            if stated and limit:
                self.stated[index] = limit
            bucket.resize(self._overrides[index] or self.stated[index] or limit or bucket.limit, self._share)

    def turn(self, now: float) -> None:
        """Roll the windows that are due. The other methods expect this to have been done."""
        for bucket in self.buckets:
            if now >= bucket.turn_at:
                bucket.roll(now)
        ten, minute, _ = self.buckets
        minute.foreign = ten.foreign
        minute.behind[ENTRY] |= ten.behind[ENTRY]  # a flood shows within ten seconds

    def pause_for(self, cost: Cost) -> Pause:
        """The longest pause that applies to a request."""
        orders = cost.worst[TEN] and self.order_pause.until > self.silence.until
        return self.order_pause if orders else self.silence

    def expect(self, now: float, lane: int, *, orders: bool) -> None:
        """Put a class in use, so that its floors are kept: in the weight, and perhaps in the order limits."""
        for floors in self.floors[TEN if orders else WEIGHT :]:
            for each in floors.scopes:
                each.in_use_until[lane] = now + IN_USE_FOR
                if lane == QUOTE:  # a quote can fill at any moment
                    each.in_use_until[EXIT] = now + IN_USE_FOR

    def lacking(
        self, now: float, need: Need, may_probe: bool, contested: Container[Bucket] = ()
    ) -> dict[Bucket, float]:
        """The buckets that refuse a request now, and when to ask again. It may not borrow in those `contested`."""
        cost, lane, lacks = need.cost, need.lane, {}
        self.expect(now, lane, orders=cost.worst[TEN] > 0)
        for index, floors in enumerate(self.floors):
            bucket, deposit = floors.bucket, need.deposit if index == WEIGHT else 0
            if cost.worst[index] and not bucket.admits(now, cost.worst[index], lane, may_probe):
                lacks[bucket] = bucket.retry_at(now)
            elif cost.worst[index] or deposit:
                for each in floors.scopes:
                    spent = self.batching.expected(cost)[index] + (
                        need.ahead if each is floors.shared and index != WEIGHT else 0
                    )
                    claim, when = each.claim(now, lane, spent, deposit, bucket not in contested)
                    need.claims.append((index, each, claim))
                    if when > now:
                        lacks[bucket] = when
        return lacks

    def take(
        self, now: float, cost: Cost, lane: int, deposit: int, packable: bool, borrows: bool
    ) -> Permit | None:
        """Charge a request if it has room and no reason to queue. It turns the windows itself."""
        ten, minute, weight = self.buckets
        of_ten, of_minute, of_weight = cost.worst
        if now >= ten.turn_at or now >= minute.turn_at or now >= weight.turn_at:
            self.turn(now)
        if of_ten and self._is_plentiful(now, lane, of_ten, of_weight + deposit, borrows):
            if lane == ENTRY:  # which is always in use for orders
                self.floors[WEIGHT].in_use_until[ENTRY] = now + IN_USE_FOR
            else:
                self.expect(now, lane, orders=True)
            ten.charge(now, of_ten)
            minute.charge(now, of_minute)
            if of_weight:
                weight.charge(now, of_weight)
            return Permit(cost, now)
        # When pressed, a request should first meet the others made in this turn of the event loop.
        if now < self.pause_for(cost).until or (packable and self.batching.is_worthwhile(now, cost)):
            return None
        need = Need(cost, lane, deposit)
        return (
            None
            if self.lacking(now, need, ten.fresh, () if borrows else self.buckets)
            else self.charge(now, need)
        )

    def _is_plentiful(self, now: float, lane: int, orders: int, weighs: int, borrows: bool) -> bool:
        """Whether so little has been spent that the floors would surely admit these orders, and need not be asked."""
        ten, minute, weight = self.buckets
        if not ten.confirmed or ten.foreign or ten.restrictions or minute.restrictions:
            return False
        if now < self.silence.until or now < self.order_pause.until:
            return False
        if (
            weighs
            and 5 * (weight.count + weight.flying + weight.set_aside.total(60) + weighs)
            >= weight.allowance[ENTRY]
        ):
            return False
        in_ten, in_minute = ten.count + ten.flying + orders, minute.count + minute.flying + orders
        if lane == QUOTE:
            return borrows and _is_on_pace(now, ten, in_ten) and _is_on_pace(now, minute, in_minute)
        return (
            lane == ENTRY
            and now >= self.floors[TEN].in_use_until[EXIT]
            and 3 * in_ten < ten.allowance[ENTRY]
            and 12 * in_ten < minute.allowance[ENTRY] > 3 * in_minute
        )

    def charge(self, now: float, need: Need) -> Permit:
        """Take a request's worst-case cost from every bucket."""
        cost, shared = need.cost, list[Claim | None]((None, None, None))
        for index, floors, claim in need.claims:
            floors.charge(need.lane, self.batching.expected(cost)[index], claim)
            shared[index] = claim
        for bucket, worst in zip(self.buckets, cost.worst, strict=True):
            if worst:
                bucket.charge(now, worst)
        return Permit(cost, now, None, shared)

    def refund(self, permit: Permit) -> None:
        """Return the tokens of a request that never left."""
        for bucket, worst in zip(self.buckets, permit.cost.worst, strict=True):
            if worst:
                bucket.refund(worst)

    def settle(self, now: float, permit: Permit, readings: Readings, status: int) -> None:
        """Account for a request that left, and adopt what its reply reported."""
        ten, minute, weight = self.buckets
        documented, worst, left_at = permit.cost.documented, permit.cost.worst, permit.at
        if now >= ten.turn_at or now >= minute.turn_at or now >= weight.turn_at:
            self.turn(now)
        if worst[TEN]:
            self.batching.learn(documented[TEN], readings)
            ten.settle(now, left_at, documented[TEN], worst[TEN], readings[TEN], status)
            minute.settle(now, left_at, documented[MINUTE], worst[MINUTE], readings[MINUTE], status)
        if worst[WEIGHT] or readings[WEIGHT] > 0:
            weight.settle(now, left_at, documented[WEIGHT], worst[WEIGHT], readings[WEIGHT], status)

    def earliest(self, now: float, cost: Cost, lane: int, ahead: Sequence[int] | None = None) -> float:
        """A time before which the request cannot leave; with `ahead` of it in its lane, from the queue's back."""
        when = max(now, self.pause_for(cost).until)
        for index, bucket in enumerate(self.buckets):
            worst, per_window = cost.worst[index], bucket.allowance[lane]
            if worst > per_window:
                return math.inf
            needed = worst
            if index != MINUTE:  # there, batches may cost less than is held for them
                needed += bucket.flying + (0 if ahead is None else ahead[index])
            short = min(needed - bucket.free(lane), needed)
            if worst and short > 0:
                when = max(when, bucket.turn_at + (short - 1) // per_window * bucket.length)
        return when


def _is_on_pace(now: float, bucket: Bucket, spent: int) -> bool:
    """Whether all that has been spent in a window is well within what quotes alone could have, at their even pace."""
    seconds = 0.75 * (bucket.length - (bucket.turn_at - now)) + _LEAD_SECONDS
    return not bucket.behind[QUOTE] and spent * bucket.length <= bucket.allowance[QUOTE] * seconds
