"""The rest of the market's orders in one symbol: a recorded book, or levels made up around a price."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from decimal import Decimal

Level = tuple[Decimal, Decimal]
_MADE_UP_LEVELS = 20


@dataclass(slots=True)
class Depth:
    """`levels` is by the side that rests there. `top` is the best bid and ask, which can be newer than they are."""

    levels: dict[str, dict[Decimal, Decimal]]
    top: dict[str, Level] = field(default_factory=dict)
    whole: bool = True  # otherwise only the top is known
    broken: bool = False  # the recording has a gap, and its next snapshot is yet to come

    @classmethod
    def around(cls, last: Decimal, tick: Decimal, quantity: Decimal) -> Depth:
        """A level at each of the nearest ticks either side of a price."""
        steps = [tick * count for count in range(1, _MADE_UP_LEVELS + 1)]
        bids = {last - it: quantity for it in steps if it < last}
        return cls({"BUY": bids, "SELL": {last + it: quantity for it in steps}})

    def change(self, side: str, changes: list[Level]) -> None:
        levels = self.levels[side]
        for price, quantity in changes:
            if quantity:
                levels[price] = quantity
            else:
                levels.pop(price, None)

    def changes_to(self, other: Depth, side: str) -> list[Level]:
        """What turns one side of this book into that of another."""
        old, new = self.levels[side], other.levels[side]
        gone = [(price, Decimal(0)) for price in old if price not in new]
        return gone + [(price, quantity) for price, quantity in new.items() if old.get(price) != quantity]

    def sorted(self, side: str) -> list[Level]:
        """One side's levels, from the best."""
        return sorted(self.levels[side].items(), reverse=side == "BUY")

    def walk(self, side: str) -> Iterator[Level]:
        """What a taker meets: the top, and then the levels behind it."""
        if (top := self.top.get(side)) is not None:
            yield top
        yield from (it for it in self.sorted(side) if top is None or is_better(side, top[0], it[0]))

    def queue_at(self, side: str, price: Decimal) -> Decimal | None:
        """The quantity that rests at a price, or `None` if the recording does not show it."""
        if (top := self.top.get(side)) is not None and not is_better(side, top[0], price):
            return top[1] if price == top[0] else Decimal(0)
        return self.levels[side].get(price, Decimal(0)) if self.whole and not self.broken else None


def is_better(side: str, price: Decimal, than: Decimal) -> bool:
    """Whether a price is nearer to the other side."""
    return price > than if side == "BUY" else price < than


def opposite(side: str) -> str:
    return "SELL" if side == "BUY" else "BUY"
