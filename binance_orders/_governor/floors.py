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
# How far ahead of time a class may spend its own floor: as a rule, and if it was waiting when the window turned.
# Quotes may spend that part of the next ten seconds' worth, so they never run dry. Others may spend that part of all
# that is left, so a flood leaves a trickle for its class's other symbols until the refill is near.
_QUOTES_LEAD, _OTHERS_LEAD = (0.5, 0.05), (1.0, 0.75)
_QUOTES_HORIZON, _REFILL_IS_NEAR = 10.0, 1.5
_SHORTEST_WAIT = 0.005


class Claim(msgspec.Struct, array_like=True, gc=False):
    """What a request must leave in a bucket: for `others`, and of its `own` floor.

    `scale` is the fraction of the floors that the bucket can cover, or 0 if the request goes outside them.
    """

    others: float
    own: float = 0.0
    scale: float = 0.0


class Floors:
    """One bucket's. The class `always` is never out of use."""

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
        taken = aside.total(seconds) + reserve + bucket.foreign * seconds
        rate = max(0.0, (size - reserve - aside.total(bucket.length)) / bucket.length - bucket.foreign)
        others = lent = 0.0
        for other, share in self.shares.items():
            if (
                other != lane
                and (other == self.always or now < self.in_use_until[other])
                and self.left[other]
            ):
                others += min(share * rate * seconds, self.left[other])
                lent += share
        share = self.shares[lane]
        own, held = (
            min(share * rate * seconds, self.left[lane]),
            share * rate * self._held_back(lane, seconds),
        )
        scale = min(1.0, max(0.0, free - taken) / (others + own)) if others + own else 1.0
        if (
            not cost and free - taken < reserve
        ):  # the last of the weight is better spent on a deposit than idle
            scale = 0.0
        if not (scale and (others or held)):  # the bucket itself keeps the reserve from all but exits
            taken = aside.total(seconds) + reserve * (lane > EXIT and cost > 0)
        claim = Claim(taken + scale * others + deposit, scale * held, scale)
        if not borrows:
            claim.others = max(claim.others, free - scale * own + deposit)
        short = cost + claim.others + claim.own - free
        if short <= 1e-9:
            return claim, now
        if (
            lane == EXIT
            and self._overdrawn + cost + deposit <= reserve
            and cost + deposit + aside.pulls <= free
        ):
            return Claim(aside.pulls + deposit), now
        release = rate * (lent + share * (held > 0)) + aside.rate
        return claim, min(bucket.turn_at, now + max(short / release, _SHORTEST_WAIT) if release else math.inf)

    def is_behind(self, lane: int) -> bool:
        """Whether a class was waiting when the window turned."""
        return self.bucket.behind[lane]

    def _held_back(self, lane: int, seconds: float) -> float:
        """How many seconds' worth of its own floor a class must leave."""
        if lane == QUOTE:
            return seconds - _QUOTES_LEAD[self.is_behind(lane)] * min(seconds, _QUOTES_HORIZON)
        return (1 - _OTHERS_LEAD[self.is_behind(lane)]) * max(0.0, seconds - _REFILL_IS_NEAR)

    def signs(self, now: float) -> int:
        """For other members: a bit for each lane that is in use, and one more if quotes are behind."""
        return sum(1 << it for it in LANES if now < self.in_use_until[it]) | self.is_behind(QUOTE) << len(
            LANES
        )

    def charge(self, lane: int, cost: int, claim: Claim) -> None:
        """A request that had this claim is about to leave. Its class spends its own floor last."""
        if claim.scale:
            self.left[lane] = max(0.0, self.measure()[1] - cost - claim.others) / claim.scale
        elif lane == EXIT:
            self._overdrawn += cost


class SharedFloors(Floors):
    """The same rule for what all members of a Redis budget spend, as far as the last verdict told of them."""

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
