"""Who owns what of a position. It is the same rule for a bracket that runs and for one that is recovered.

1. A bracket's share is the part of its entry's fills that opened or grew a position on its side.
2. Its own exits reduce its own share.
3. Anyone else's reducing fill comes first out of what no bracket owns, and then out of the shares, oldest first.
4. So a position that reaches zero or changes sign ends every share.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from decimal import Decimal

import msgspec
from msgspec.structs import replace

from binance_orders._account.holding import Holding, Move
from binance_orders._model.values import exact
from binance_orders._orders.ids import ENTRY, Id
from binance_orders._orders.record import ZERO

_UNSETTLED = 20  # how many of the latest moves are likely to be rewritten


class Share(msgspec.Struct, frozen=True):
    """`seller` is the role of the bracket's order that last reduced it, or "" if that was anyone else's."""

    size: Decimal = ZERO
    began_ms: int = 0
    ended: bool = False  # it has been zero since it began; only a late fill can give it a size again
    seller: str = ""


NO_SHARE = Share()
LegOf = Callable[[str | None], Id | None]


@exact
def fold(
    shares: Mapping[Id, Share], moves: Iterable[Move], leg_of: LegOf, released: Mapping[Id, int]
) -> dict[Id, Share]:
    """The shares after these moves, oldest first. From the time at which one is `released`, no bracket owns it."""
    shares = dict(shares)
    for move in moves:
        leg, before = leg_of(move.name), move.after - move.change
        reducing = min(abs(before), abs(move.change)) if before * move.change < 0 else ZERO
        if reducing:
            ownerless = [key for key in shares if released.get(key, math.inf) <= move.latest]
            _reduce(shares, reducing, abs(before), leg, ownerless)
        if leg is not None and leg.role == ENTRY and (growth := abs(move.change) - reducing):
            share = shares.get(leg.bracket) or Share(began_ms=move.latest)
            shares[leg.bracket] = replace(share, size=share.size + growth)
    return shares


def _reduce(
    shares: dict[Id, Share], left: Decimal, position: Decimal, leg: Id | None, ownerless: list[Id]
) -> None:
    def take(key: Id, seller: str) -> None:
        nonlocal left
        share = shares[key]
        if taken := min(left, share.size):
            left -= taken
            shares[key] = Share(
                share.size - taken, share.began_ms, share.ended or taken == share.size, seller
            )

    holders = [key for key, it in shares.items() if it.size]
    unowned = position - sum(shares[key].size for key in holders)
    if leg is not None and leg.role != ENTRY and leg.bracket in holders:
        take(leg.bracket, leg.role)
    left -= min(left, unowned)
    for key in sorted(holders, key=lambda it: it not in ownerless):
        take(key, "")


class Shares:
    """Who owns what of one position. It is worked out again only from the first fill that has changed."""

    def __init__(self, holding: Holding, leg_of: LegOf) -> None:
        self.holding = holding
        self._leg_of = leg_of
        self._released: dict[Id, int] = {}
        self._presumed: dict[Id, Decimal] = {}  # signed
        self._base: dict[Id, Share] = {}
        self._acted_on_ms = 0
        self._folded = 0  # the moves in `_base`
        self._latest: dict[Id, Share] = {}
        holding.rewritten_from = 0

    def of(self, key: Id) -> Share:
        """A bracket's share now."""
        holding, moves = self.holding, self.holding.moves
        if holding.rewritten_from <= len(moves):
            if holding.rewritten_from < max(1, self._folded):
                self._base, self._folded = self._opening(moves[0].after), 1
            if (settled := len(moves) - _UNSETTLED) > self._folded:
                self._base = fold(self._base, moves[self._folded : settled], self._leg_of, self._released)
                self._folded = settled
            self._latest = fold(self._base, moves[self._folded :], self._leg_of, self._released)
            holding.rewritten_from = len(moves) + 1
        return self._latest.get(key, NO_SHARE)

    def release(self, key: Id, time: int) -> None:
        """A bracket has left its share to whoever wants it."""
        if key not in self._released:
            self._released[key], self.holding.rewritten_from = max(time, self._acted_on_ms + 1), 0

    def act_on(self) -> None:
        """A bracket is ending because its share has. A release that is heard of later must not give that back."""
        self._acted_on_ms = self.holding.moves[-1].latest

    def presume(self, key: Id, size: Decimal) -> None:
        """A bracket's entry is older than the history, so it is taken to own up to this much of what there was then."""
        self._presumed[key] = size
        self.holding.rewritten_from = 0

    @exact
    def _opening(self, position: Decimal) -> dict[Id, Share]:
        shares = {}
        for key, size in self._presumed.items():
            owned = min(abs(size), abs(position)) if size * position > 0 else ZERO
            shares[key], position = Share(owned, ended=not owned), position - owned.copy_sign(size)
        return shares
