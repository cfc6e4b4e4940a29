"""How the classes of request divide a bucket. Synchronous; time is a parameter.

A class that is in use has its floor kept for what remains of the window. The others may spend everything else, so
what it leaves unused is lent as time passes. If there is too little for every floor, they all shrink alike.
"""

from __future__ import annotations

import math

import msgspec

from binance_orders._governor.bucket import Bucket, SetAside
from binance_orders._governor.lanes import EXIT, LANES, QUOTE, RENEWAL

IN_USE_FOR = 60.0  # after a class's last request
# Quotes spend evenly, so they never run dry. They may lead their floor by half of what it brings within the horizon,
# or by a tenth of that if they were waiting when the window turned; and by a few orders in any case.
_HORIZON, _LEAST_LEAD = 10.0, 4.0
# Any other class that was waiting then holds this part of its floor back, for its other symbols, until near the refill.
_TRICKLE, _REFILL_IS_NEAR = 0.25, 1.5
_SHORTEST_WAIT = 0.005


class Claim(msgspec.Struct, array_like=True, gc=False):
    """What a request must leave in a bucket: for `others`, and of its `own` floor.

    `scale` is the fraction of the floors that the bucket can cover, or 0 if the request goes outside them.
    """

    others: float
    own: float = 0.0
    scale: float = 0.0


class Floors:
    """Each class's guaranteed part of one bucket. The class `always` is never out of use."""

    def __init__(self, bucket: Bucket, shares: dict[int, float], always: int) -> None:
        self.bucket = bucket
        self.shares = shares
        self.always = always
        self.in_use_until = [0.0] * len(LANES)
        self.shared: SharedFloors | None = None  # while Redis is in reach
        self.left = [math.inf] * len(LANES)  # of each floor, after its class's last request in this window
        self._overdrawn = 0  # by exits, on the reserve
        self._began = bucket.began

    @property
    def scopes(self) -> tuple[Floors, ...]:
        """The floors that a request must respect: these, and then any that are shared."""
        return (self,) if self.shared is None else (self, self.shared)

    def measure(self) -> tuple[int, int, SetAside]:
        """The size of what is divided, how much of it is free, and what is set aside. On Redis, this process's."""
        bucket = self.bucket
        free = bucket.free(EXIT) if self.shared is None else bucket.allowance[EXIT] - bucket.own
        return bucket.allowance[EXIT], free - bucket.flying, bucket.set_aside

    def claim(self, now: float, lane: int, cost: int, deposit: int, borrows: bool) -> tuple[Claim, float]:
        """What a request must leave, and when to ask again if it would not; otherwise `now`."""
        bucket, (size, free, aside) = self.bucket, self.measure()
        if bucket.began != self._began:
            self._began, self.left, self._overdrawn = bucket.began, [math.inf] * len(LANES), 0
        if lane < EXIT:
            claim = Claim(aside.pulls * (lane == RENEWAL))
            return claim, now if cost + claim.others <= free else bucket.turn_at
        seconds, reserve = max(0.0, bucket.turn_at - now), bucket.reserve(size)
        rate = max(0.0, (size - reserve - aside.total(bucket.length)) / bucket.length - bucket.foreign)
        others, lent = self._others(now, lane, rate * seconds)
        share, taken = self.shares[lane], aside.total(seconds) + reserve + bucket.foreign * seconds
        own = min(share * rate * seconds, self.left[lane])
        held = self._held_back(lane, share * rate, seconds)
        scale = min(1.0, (free - taken) / (others + own or 1))
        if free - taken <= (0 if cost else reserve):  # no floor is left, or none worth keeping from a deposit
            scale = 0.0
        if not (scale and (others or held)):  # the reserve lies beneath the floors, for exits and deposits
            taken = aside.total(seconds) + reserve * (lane > EXIT and cost > 0)
        kept = taken + scale * others if borrows else max(taken + scale * others, free - scale * own)
        claim = Claim(kept + deposit, scale * held, scale)
        if (short := cost + claim.others + claim.own - free) <= 1e-9:
            return claim, now
        if lane == EXIT and cost + deposit <= min(reserve - self._overdrawn, free - aside.pulls):
            return Claim(aside.pulls + deposit), now
        release = rate * (lent + share * (held > 0)) + aside.rate
        return claim, min(bucket.turn_at, now + max(short / release, _SHORTEST_WAIT) if release else math.inf)

    def _others(self, now: float, lane: int, whole: float) -> tuple[float, float]:
        """How much of the rest of the window the other classes keep, and the sum of their shares."""
        kept = shares = 0.0
        for other, share in self.shares.items():
            in_use = other == self.always or now < self.in_use_until[other]
            if other != lane and in_use and self.left[other]:
                kept += min(share * whole, self.left[other])
                shares += share
        return kept, shares

    def is_behind(self, lane: int) -> bool:
        """Whether a class was waiting when the window turned."""
        return self.bucket.behind[lane]

    def _held_back(self, lane: int, rate: float, seconds: float) -> float:
        """What a class must leave of its own floor, which comes at this rate."""
        if lane != QUOTE:
            # Not before its first request, which may be a heavy one.
            trickles = self.is_behind(lane) and self.left[lane] < math.inf
            return rate * max(0.0, seconds - _REFILL_IS_NEAR) * _TRICKLE * trickles
        lead = rate * min(seconds, _HORIZON) / 2
        lead = min(lead, max(lead / 10, _LEAST_LEAD)) if self.is_behind(lane) else max(lead, _LEAST_LEAD)
        return max(0.0, rate * seconds - lead)

    def signs(self, now: float) -> int:
        """What other members must know: a bit for each lane that is in use, and one more if quotes are behind."""
        in_use = sum(1 << it for it in LANES if now < self.in_use_until[it])
        return in_use | self.is_behind(QUOTE) << len(LANES)

    def charge(self, lane: int, cost: int, claim: Claim) -> None:
        """A request that had this claim is about to leave. Its class spends its own floor last."""
        if claim.scale:
            self.left[lane] = max(0.0, self.measure()[1] - cost - claim.others) / claim.scale
        elif lane == EXIT:
            self._overdrawn += cost


class SharedFloors(Floors):
    """The floors over what all members of a Redis budget spend, as of Redis's last answer."""

    def __init__(self, local: Floors) -> None:
        super().__init__(local.bucket, local.shares, local.always)
        self.elsewhere = SetAside()
        self._quotes_behind = False

    def is_behind(self, lane: int) -> bool:
        """Every member's quotes keep one pace, or the others would never get a turn."""
        return super().is_behind(lane) or (lane == QUOTE and self._quotes_behind)

    def measure(self) -> tuple[int, int, SetAside]:
        bucket = self.bucket
        return bucket.limit, bucket.limit - bucket.count - bucket.flying, bucket.set_aside + self.elsewhere

    def follow(self, now: float, signs: int, left: list[float]) -> None:
        """Copy the shared state. A negative `left` is a floor that is untouched."""
        self._quotes_behind = bool(signs >> len(LANES))
        self._overdrawn *= self._began == self.bucket.began
        self._began, self.left = self.bucket.began, [math.inf if it < 0 else it for it in left]
        self.in_use_until = [now + IN_USE_FOR if signs >> lane & 1 else 0.0 for lane in LANES]
