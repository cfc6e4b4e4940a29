"""One account's view of the three buckets: all-or-nothing charging, pauses and forecasts. Synchronous."""

from __future__ import annotations

import math
from collections.abc import Sequence

import msgspec

from binance_orders._governor.bucket import ENTRY, EXIT, QUOTE, Bucket, WeightBucket
from binance_orders._governor.pace import Pace
from binance_orders._model.limits import Limits
from binance_orders._wire.endpoints import BATCH_SIZE, MINUTE, TEN, WEIGHT, Cost

Readings = tuple[int, int, int]
NO_READINGS: Readings = (-1, -1, -1)
_MOST_KEPT_FOR_BATCHES = 0.6
_SINGLES_MARGIN = 1.35  # beyond the requests that full batches take, for the orders that find no company


class Receipt(msgspec.Struct, frozen=True, gc=False):
    """A shared budget's record of a permit: the member's name, Redis's time, and until when it is remembered."""

    member: str
    time: float
    until: float


class Permit(msgspec.Struct, gc=False):
    """Permission to send one request."""

    cost: Cost
    at: float
    receipt: Receipt | None = None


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
        buckets: tuple[Bucket, Bucket, WeightBucket],
        silence: Pause,
        overrides: Limits,
        share: float,
    ) -> None:
        self.key = key
        self.buckets = buckets
        self.weight = buckets[2]
        self.silence = silence
        self.order_pause = Pause()
        self.pace = Pace(buckets[TEN], buckets[MINUTE])
        self.stated = [0, 0, 0]  # the limits that the exchange has given for this very account and address
        self._overrides = msgspec.structs.astuple(overrides)
        self._share = share
        self.batches_save = True  # on the minute's counter, as Binance documents
        self._readings = NO_READINGS
        self._orders = self._exit_weight = 0.0  # recently spent
        self.adopt((0, 0, 0), stated=False)

    def adopt(self, limits: Sequence[int | None], *, stated: bool) -> None:
        """Take limits, unless they are overridden. The listing's standard ones never undo any that are `stated`."""
        for index, (bucket, limit) in enumerate(zip(self.buckets, limits, strict=True)):
            if stated and limit:
                self.stated[index] = limit
            bucket.resize(self._overrides[index] or self.stated[index] or limit or bucket.limit, self._share)

    def turn(self, now: float) -> None:
        """Roll the windows that are due. The other methods expect this to have been done."""
        if now >= self.buckets[MINUTE].turn_at:
            self._orders, self._exit_weight = self._orders / 4, self._exit_weight / 4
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

    def take(self, now: float, cost: Cost, lane: int, packable: bool, rests: bool) -> Permit | None:
        """Charge a request if it has room and no reason to queue. It turns the windows itself."""
        ten, minute, weight = self.buckets
        of_ten, of_minute, of_weight = cost.worst
        if now >= ten.turn_at or now >= minute.turn_at or now >= weight.turn_at:
            self.turn(now)
        if (
            of_ten
            and not of_weight
            and self._is_plentiful(now, of_ten)
            and (not rests or self.could_cancel_another(now))
        ):
            return self.charge(now, cost, lane)
        if now < self.silence.until or (of_weight and not weight.admits(now, of_weight, lane, False)):
            return None
        # When pressed, a request should first meet the others made in this turn of the event loop.
        if packable and (
            self.pressed() or self.short_of_singles(now) if of_ten else self.short_of_weight(now)
        ):
            return None
        if of_ten and (
            now < self.order_pause.until
            or (rests and not self.could_cancel_another(now))
            or not ten.admits(now, of_ten, lane, ten.fresh)
            or not minute.admits(now, of_minute, lane, False)
        ):
            return None
        return self.charge(now, cost, lane)

    def _is_plentiful(self, now: float, orders: int) -> bool:
        """Whether so little is spent, and so little in doubt, that no other rule need be asked."""
        ten, minute, _ = self.buckets
        spent = ten.count + ten.flying + ten.queued[ENTRY] + ten.elsewhere + orders
        return (
            ten.confirmed
            and not (ten.foreign or ten.restrictions or minute.restrictions)
            and now >= self.silence.until
            and now >= self.order_pause.until
            and 3 * spent < ten.allowance[ENTRY]
            and 12 * spent < minute.allowance[ENTRY] > 3 * (minute.count + minute.flying + orders)
        )

    def charge(self, now: float, cost: Cost, lane: int) -> Permit:
        """Take a request's worst-case cost from every bucket."""
        ten, minute, weight = self.buckets
        of_ten, of_minute, of_weight = cost.worst
        if of_ten:
            ten.charge(now, of_ten, lane)
            minute.charge(now, of_minute, lane)
            self._orders += of_ten
        elif lane == EXIT:
            self._exit_weight += of_weight
        if of_weight:
            weight.charge(now, of_weight, lane)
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
            self._learn_batch_cost(documented[TEN], readings)
            ten.settle(now, left_at, documented[TEN], worst[TEN], readings[TEN], status)
            minute.settle(now, left_at, documented[MINUTE], worst[MINUTE], readings[MINUTE], status)
        if worst[WEIGHT] or readings[WEIGHT] > 0:
            weight.settle(now, left_at, documented[WEIGHT], worst[WEIGHT], readings[WEIGHT], status)

    def _learn_batch_cost(self, orders: int, readings: Readings) -> None:
        """If nothing else was counted since the last reply, the minute's counter shows what a batch costs on it."""
        (ten, minute, _), self._readings = self._readings, readings
        if orders == BATCH_SIZE == readings[TEN] - ten and 0 < readings[MINUTE] - minute <= BATCH_SIZE:
            self.batches_save = readings[MINUTE] - minute < BATCH_SIZE

    def earliest(self, now: float, cost: Cost, lane: int, ahead: Sequence[int] | None = None) -> float:
        """A time before which the request cannot leave; with `ahead` of it in its lane, from the queue's back."""
        when = max(now, self.pause_for(cost).until)
        for index, bucket in enumerate(self.buckets):
            worst, per_window = cost.worst[index], bucket.allowance[lane]
            if worst > per_window:
                return math.inf
            needed = worst
            if index != MINUTE:  # there, batches may cost less than is held for them
                needed += bucket.flying + (0 if ahead is None else sum(bucket.queued[:lane]) + ahead[index])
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

    def short_of_singles(self, now: float, margin: float = _SINGLES_MARGIN) -> bool:
        """Whether the minute has just enough left to fill the remaining windows with batches."""
        ten, minute, _ = self.buckets
        requests = margin * ten.allowance[ENTRY] / ten.length / BATCH_SIZE + ten.foreign
        # Where the 10 s limit is near the minute's, even an unspent minute could not fill every window.
        kept = min(requests * (minute.turn_at - now), _MOST_KEPT_FOR_BATCHES * minute.allowance[ENTRY])
        return self.batches_save and minute.free(ENTRY) < kept

    def short_of_weight(self, now: float) -> bool:
        """Whether weight is going faster than the minute passes, so that cancels are worth merging."""
        weight = self.weight
        return weight.spare(now, EXIT) < 0.8 * weight.allowance[EXIT] * (weight.turn_at - now) / weight.length

    def could_cancel_another(self, now: float) -> bool:
        """Whether the weight that is left would cancel one more order, with all that rest or are on their way."""
        ten, _, weight = self.buckets
        return weight.spare(now, EXIT) > weight.kept_for_cancels() + ten.flying

    def spares_weight(self, now: float) -> bool:
        """Whether weight is plentiful enough, or the minute's orders scarce enough, to pay for a batch."""
        _, minute, weight = self.buckets
        singles = minute.free(QUOTE)
        # Singles cost no weight, but at the recent rate their cancels will.
        cancels = singles * min(1.0, self._exit_weight / max(self._orders, 100.0))
        left = (weight.spare(now, ENTRY) - BATCH_SIZE - cancels) / weight.allowance[ENTRY]
        return (
            left > 0.2 or left > singles / minute.allowance[ENTRY] or (left > 0 and cancels > 0.2 * singles)
        )
