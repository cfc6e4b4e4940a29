"""One account's view of the three buckets: all-or-nothing charging, pauses and forecasts. Synchronous."""

from __future__ import annotations

import math

import msgspec

from binance_orders._governor.bucket import ENTRY, Bucket
from binance_orders._wire.endpoints import BATCH_SIZE, MINUTE, TEN, WEIGHT, Cost

Readings = tuple[int, int, int]
NO_READINGS: Readings = (-1, -1, -1)


class Permit(msgspec.Struct, gc=False):
    """Permission to send one request. `receipt` is the shared store's record of it."""

    cost: Cost
    at: float
    receipt: tuple[str, float] | None = None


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

    def __init__(self, key: str, ten: Bucket, minute: Bucket, weight: Bucket, silence: Pause) -> None:
        self.key = key
        self.buckets = (ten, minute, weight)
        self.silence = silence
        self.order_pause = Pause()
        self.personal_limits = False  # whether the exchange has stated this account's own

    def turn(self, now: float) -> None:
        """Roll the windows that are due. The other methods expect this to have been done."""
        for bucket in self.buckets:
            if now >= bucket.turn_at:
                bucket.roll(now)

    def pause_for(self, cost: Cost) -> Pause:
        """The longest pause that applies to a request."""
        orders = cost.worst[TEN] and self.order_pause.until > self.silence.until
        return self.order_pause if orders else self.silence

    def lacking(self, now: float, cost: Cost, lane: int, may_probe: bool) -> list[Bucket]:
        """The buckets that refuse a request now."""
        return [
            bucket
            for bucket, worst in zip(self.buckets, cost.worst, strict=True)
            if worst and not bucket.admits(now, worst, lane, may_probe)
        ]

    def take(self, now: float, cost: Cost, lane: int, packable: bool) -> Permit | None:
        """Charge a request if it has room and no reason to queue. It turns the windows itself."""
        ten, minute, weight = self.buckets
        of_ten, of_minute, of_weight = cost.worst
        if now >= ten.turn_at or now >= minute.turn_at or now >= weight.turn_at:
            self.turn(now)
        if now < self.silence.until or (of_weight and not weight.admits(now, of_weight, lane, False)):
            return None
        # When pressed, an order should first meet the others made in this turn of the event loop.
        if of_ten and (
            now < self.order_pause.until
            or (packable and self.pressed())
            or not ten.admits(now, of_ten, lane, ten.fresh)
            or not minute.admits(now, of_minute, lane, False)
        ):
            return None
        return self.charge(now, cost)

    def charge(self, now: float, cost: Cost) -> Permit:
        """Take a request's worst-case cost from every bucket."""
        ten, minute, weight = self.buckets
        of_ten, of_minute, of_weight = cost.worst
        if of_ten:
            ten.charge(now, of_ten)
        minute.flying += of_minute
        weight.flying += of_weight
        return Permit(cost, now)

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
            ten.settle(now, left_at, documented[TEN], worst[TEN], readings[TEN], status)
            minute.settle(now, left_at, documented[MINUTE], worst[MINUTE], readings[MINUTE], status)
        if worst[WEIGHT] or readings[WEIGHT] > 0:
            weight.settle(now, left_at, documented[WEIGHT], worst[WEIGHT], readings[WEIGHT], status)

    def earliest(self, now: float, cost: Cost, lane: int, *, queued: bool) -> float:
        """A time before which the request cannot leave; from the back of the queue if `queued`."""
        when = max(now, self.pause_for(cost).until)
        for index, bucket in enumerate(self.buckets):
            worst, per_window = cost.worst[index], bucket.allowance[lane]
            if worst > per_window:
                return math.inf
            needed = worst
            if index != MINUTE:  # there, batches may cost less than is held for them
                needed += bucket.flying + (sum(bucket.queued[: lane + 1]) if queued else 0)
            short = min(needed - bucket.free(lane), needed)
            if worst and short > 0:
                when = max(when, bucket.turn_at + (short - 1) // per_window * bucket.length)
        return when

    def pressed(self) -> bool:
        """Whether singles at this pace would run the minute dry, so that batches are worth forming."""
        ten, minute, _ = self.buckets
        budget = minute.allowance[ENTRY]
        # Half of what singles could sustain in each of the minute's six windows.
        pace = ten.count + ten.flying + ten.queued[ENTRY] + ten.foreign * ten.length + ten.elsewhere
        return 12 * pace > budget or 2 * minute.own > budget or 2 * minute.count > minute.limit

    def spares_weight(self) -> bool:
        """Whether weight is plentiful enough, or the minute's orders scarce enough, to pay for a batch."""
        _, minute, weight = self.buckets
        left = (weight.free(ENTRY) - weight.flying - BATCH_SIZE) / weight.allowance[ENTRY]
        return left > 0.2 or left > minute.free(ENTRY) / minute.allowance[ENTRY]
