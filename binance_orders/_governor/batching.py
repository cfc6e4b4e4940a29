"""When requests are worth packing. A batch of orders trades five weight for four requests of the minute."""

from __future__ import annotations

from binance_orders._governor.bucket import Bucket
from binance_orders._governor.lanes import ENTRY, EXIT
from binance_orders._wire.endpoints import BATCH_SIZE, MINUTE, TEN, Cost

_LINGER = 0.01  # how long, under pressure, an order waits for four more to share its request
_LONG_LINGER = 0.2  # once single orders would run the minute dry
_LAST_LINGER = 1.0  # if they still would: several flows each take longer to fill a batch
_MOST_KEPT_FOR_BATCHES = 0.6
_SINGLES_MARGIN = 1.35  # beyond the requests that full batches take, for the orders that find no company


class Batching:
    """Decides when an account's orders should travel in batches. Synchronous; time is a parameter."""

    def __init__(self, ten: Bucket, minute: Bucket, weight: Bucket) -> None:
        self._ten, self._minute, self._weight = ten, minute, weight
        self._saves = True  # on the minute's counter, as Binance documents
        self._readings = (-1, -1, -1)

    def learn(self, orders: int, readings: tuple[int, int, int]) -> None:
        """If nothing else was counted since the last reply, the minute's counter shows what a batch costs on it."""
        (ten, minute, _), self._readings = self._readings, readings
        if orders == BATCH_SIZE == readings[TEN] - ten and 0 < readings[MINUTE] - minute <= BATCH_SIZE:
            self._saves = readings[MINUTE] - minute < BATCH_SIZE

    def expected(self, cost: Cost) -> tuple[int, int, int]:
        """What a request is likely to count for."""
        return cost.documented if self._saves else cost.worst

    def is_worthwhile(self, now: float, cost: Cost) -> bool:
        """Whether single orders at this pace would run the minute dry; for cancels, whether weight would run out."""
        ten, minute, weight = self._ten, self._minute, self._weight
        if not cost.worst[TEN]:
            seconds = weight.turn_at - now
            free = weight.free(EXIT) - weight.flying - weight.set_aside.total(seconds)
            return free < 0.8 * weight.allowance[EXIT] * seconds / weight.length
        # Half of what singles could sustain in each of the minute's six windows.
        pace = ten.count + ten.flying + ten.queued[ENTRY] + ten.foreign * ten.length + ten.elsewhere
        return (
            max(12 * pace, 2 * minute.own) > minute.allowance[ENTRY]
            or 2 * minute.count > minute.limit
            or self._is_short_of_singles(now)
        )

    def packs(self, now: float, cost: Cost, eager: bool, deposits: bool) -> bool:
        """Whether waiting requests should share one. Orders that can rest leave a weight for each request to come."""
        if not cost.worst[TEN]:
            return True
        weight = self._weight
        free = weight.free(ENTRY) - weight.flying - weight.set_aside.total(weight.turn_at - now)
        if deposits and free < min(self._minute.free(ENTRY), 0.75 * weight.allowance[ENTRY]):
            return False
        return eager or self.is_worthwhile(now, cost)

    def waits_for_room(self, now: float, lane: int) -> bool:
        """Whether a batch should wait for other floors to be lent, as singles would take more than the minute has."""
        minute = self._minute
        behind = minute.free(ENTRY) < minute.allowance[ENTRY] * (minute.turn_at - now) / minute.length
        return self._saves and behind and self._ten.admits(now, BATCH_SIZE, lane, False)

    def company_until(self, now: float, since: float) -> float:
        """Until when too few entries for a batch wait for more. A lone one, with none just before it, does not."""
        if not since:
            return 0.0
        if self._is_short_of_singles(now) and self._ten.asked_at > since - _LONG_LINGER:
            return since + (_LAST_LINGER if self._is_short_of_singles(now, 1.15) else _LONG_LINGER)
        return since + _LINGER if self._ten.flying else 0.0  # a reply that is due may bring company

    def _is_short_of_singles(self, now: float, margin: float = _SINGLES_MARGIN) -> bool:
        """Whether the minute has just enough left to fill the remaining windows with batches."""
        ten, minute = self._ten, self._minute
        requests = margin * ten.allowance[ENTRY] / ten.length / BATCH_SIZE + ten.foreign
        # Where the 10 s limit is near the minute's, even an unspent minute could not fill every window.
        kept = min(requests * (minute.turn_at - now), _MOST_KEPT_FOR_BATCHES * minute.allowance[ENTRY])
        return self._saves and minute.free(ENTRY) < kept
