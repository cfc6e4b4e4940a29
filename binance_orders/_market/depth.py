"""A book kept from a snapshot and the updates that follow it. Synchronous."""

from __future__ import annotations

from bisect import bisect_left
from decimal import Decimal
from math import inf

from binance_orders._wire.market import DepthUpdate, Level, Snapshot

_MOST_LEVELS = 20_000


class Side:
    """Sorted with the best level last, where most changes are and where a list changes cheaply."""

    __slots__ = ("keys", "known_to", "levels", "sign", "trusted_to")

    def __init__(self, levels: list[Level], sign: float, *, whole: bool) -> None:
        self.sign = sign
        self.keys: list[float] = []  # a float orders prices of up to 15 digits exactly
        self.levels: list[Level] = []
        self.change(levels[::-1])
        # Beyond the snapshot, only the levels that have changed since are known. Halfway there, take another.
        self.known_to = -inf if whole or not self.keys else self.keys[0]
        self.trusted_to = (self.known_to + self.top) / 2

    @property
    def top(self) -> float:
        """The best level's key."""
        return self.keys[-1] if self.keys else -inf

    def change(self, changes: list[Level]) -> None:
        """Quantities are absolute, and 0 removes a level, which need not be known."""
        keys, levels, sign = self.keys, self.levels, self.sign
        for level in changes:
            key = sign * float(level[0])
            index = bisect_left(keys, key)
            known = index < len(keys) and keys[index] == key
            if float(level[1]):
                if known:
                    levels[index] = level
                else:
                    keys.insert(index, key)
                    levels.insert(index, level)
            elif known:
                del keys[index], levels[index]
        if len(keys) > _MOST_LEVELS:
            del keys[: _MOST_LEVELS // 10], levels[: _MOST_LEVELS // 10]

    def best(self, count: int) -> list[tuple[Decimal, Decimal]]:
        """From the best."""
        return [(Decimal(price), Decimal(quantity)) for price, quantity in self.levels[: -count - 1 : -1]]


class Depth:
    """Once `apply` has failed or raised, it must be thrown away."""

    __slots__ = ("asks", "bids", "joined", "last_update_id")

    def __init__(self, snapshot: Snapshot, limit: int) -> None:
        self.last_update_id = snapshot.last_update_id
        self.joined = False  # an update has carried on from the snapshot
        self.bids = Side(snapshot.bids, 1.0, whole=len(snapshot.bids) < limit)
        self.asks = Side(snapshot.asks, -1.0, whole=len(snapshot.asks) < limit)

    def apply(self, update: DepthUpdate) -> str | None:
        """Returns why the book is no longer right, if it is not."""
        last = self.last_update_id
        if update.pu != last:
            if self.joined or last < update.U:
                return "updates are missing"
            if update.u < last:
                return None
        self.bids.change(update.b)
        self.asks.change(update.a)
        self.last_update_id, self.joined = update.u, True
        if self.bids.top < self.bids.known_to or self.asks.top < self.asks.known_to:
            return "the price has moved beyond its snapshot"
        return "it is crossed" if self.is_crossed() else None

    def is_crossed(self) -> bool:
        """Whether the best bid has reached the best ask."""
        bids, asks = self.bids.keys, self.asks.keys
        return bool(bids and asks) and not bids[-1] < -asks[-1]

    def has_drifted(self) -> bool:
        """Whether the price has moved so far that a new snapshot is due."""
        return self.bids.top < self.bids.trusted_to or self.asks.top < self.asks.trusted_to
