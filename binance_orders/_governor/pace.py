"""How fast quotes may spend the order budget. Synchronous; time is a parameter.

A window's budget, less what quotes are expected to need for the rest of it, may go at once. Beyond that they
spend at the even rate that makes what is left last until the window turns.
"""

from __future__ import annotations

import math

from binance_orders._governor.bucket import QUOTE, Bucket
from binance_orders._wire.endpoints import BATCH_SIZE

_MEMORY = 20.0  # seconds over which demand is averaged
_SHORTEST_SPELL = 2.0
QUIET = 10.0  # after this long without a move, entries need leave nothing
# The part of the sustainable rate that is held back for later: demand's own, with a margin, within these bounds.
_MARGIN, _LEAST_HELD, _MOST_HELD = 1.2, 0.5, 0.97


class _Allowance:
    """One bucket's."""

    def __init__(self, bucket: Bucket) -> None:
        self.bucket = bucket
        self.credit = self.rate = self.surplus = self._at = 0.0

    def update(self, now: float, demand: float, foreign: float) -> float:
        bucket = self.bucket
        left, sustainable = max(bucket.turn_at - now, 0.01), bucket.allowance[QUOTE] / bucket.length
        free = bucket.free(QUOTE) - bucket.flying - bucket.queued[QUOTE] - foreign * left
        ours, others = min(max(demand, 1.0), sustainable), bucket.quote_rate_elsewhere
        held = min(max(_MARGIN * demand + others, _LEAST_HELD * sustainable), _MOST_HELD * sustainable)
        self.credit = min(self.credit + self.rate * (now - self._at), BATCH_SIZE + 1.0)
        self.rate, self._at = max(free, 0.0) / left * ours / (ours + others), now
        self.surplus = free - held * left
        return min(free, max(self.surplus, self.credit))

    def spend(self, amount: int) -> None:
        self.credit -= min(amount, max(0.0, amount - self.surplus)) if self.surplus > 0 else amount
        self.surplus -= amount

    def wait_for(self, amount: float) -> float:
        return max(0.0, amount - self.credit) / self.rate if self.rate else math.inf


class Pace:
    """One account's. A single order takes one from each bucket, and a batch five orders but one request."""

    def __init__(self, ten: Bucket, minute: Bucket) -> None:
        self._orders, self._requests = _Allowance(ten), _Allowance(minute)
        self._wanted = self._wanted_at = 0.0
        self._began = -math.inf

    def want(self, now: float, moves: int) -> None:
        """The wanted prices of this many resting quotes have changed."""
        if now - self._wanted_at > _MEMORY or self._began == -math.inf:
            self._wanted, self._began = 0.0, now
        self._wanted, self._wanted_at = self._decayed(now) + moves, now
        for bucket in (self._orders.bucket, self._requests.bucket):
            bucket.quote_rate, bucket.quote_until = _MARGIN * self._demand(now), now + QUIET

    def room(self, now: float) -> tuple[float, float]:
        """How many orders, and how many requests, may go now."""
        demand, foreign = self._demand(now), self._orders.bucket.foreign
        return self._orders.update(now, demand, foreign), self._requests.update(now, demand, foreign)

    def spend(self, orders: int, requests: int) -> None:
        """Take what goes now from the last `room`."""
        self._orders.spend(orders)
        self._requests.spend(requests)

    def wait_for(self, orders: int) -> float:
        """About how long until the even rate allows one request with this many orders."""
        enough = (
            it.wait_for(amount)
            for it, amount in ((self._orders, orders), (self._requests, 1))
            if it.surplus < amount
        )
        return max(enough, default=0.0)

    def _decayed(self, now: float) -> float:
        return self._wanted * math.exp(min(0.0, self._wanted_at - now) / _MEMORY)

    def _demand(self, now: float) -> float:
        """Moves per second."""
        spell = max(now - self._began, _SHORTEST_SPELL)
        return self._decayed(now) / (_MEMORY * -math.expm1(-spell / _MEMORY))
