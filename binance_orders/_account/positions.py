"""Positions, merged from the stream and from reads by the exchange's times. Synchronous."""

from __future__ import annotations

from collections.abc import Mapping
from decimal import Decimal

from msgspec.structs import replace

from binance_orders._model.replies import Position
from binance_orders._transport.clock import Clock

_Key = tuple[str, str]
_ZERO = Decimal(0)
# These move with the mark price, of which the account's stream says nothing.
_STALE = dict.fromkeys(
    (
        "mark_price",
        "unrealized_profit",
        "liquidation_price",
        "isolated_margin",
        "notional",
        "notional_value",
        "initial_margin",
        "maint_margin",
        "position_initial_margin",
        "open_order_initial_margin",
        "bid_notional",
        "ask_notional",
        "adl",
    )
)


class Positions:
    """Every side of every symbol."""

    def __init__(self, clock: Clock, longest_lag: float) -> None:
        self._clock = clock
        self._longest_lag_ms = 1000 * longest_lag
        self._held: dict[_Key, Position] = {}
        self._streamed: set[_Key] = set()  # reported on the stream's present connection, and so current

    def reconnect(self) -> None:
        """The stream may have missed changes."""
        self._streamed.clear()

    def stream(self, position: Position) -> None:
        """Take in an event. It is behind only if a read has overtaken it."""
        key = position.symbol, position.position_side
        if (
            key in self._streamed
            or _time(position) >= _time(self._held.get(key)) - 1000 * self._clock.step_back
        ):
            self._held[key] = replace(position, **_STALE)
            self._streamed.add(key)

    def read(self, rows: list[Position], last_fill_ms: Mapping[_Key, int]) -> bool:
        """Take in a read of all that are not flat. Returns false if it may lag behind what is known."""
        current, listed = True, {(it.symbol, it.position_side): it for it in rows}
        for key in listed.keys() | self._held.keys():
            row, held = listed.get(key), self._held.get(key)
            if key in self._streamed and _time(row) <= _time(held):
                continue
            settled = _time(held) < self._clock.ms() - self._longest_lag_ms
            if row is not None:
                newer = _time(row) >= _time(held) - settled * 1000 * self._clock.step_back
            else:  # a flat position has no row, and so no time
                newer = settled or last_fill_ms.get(key, 0) > _time(held)
            if newer and (latest := row or (held and replace(held, position_amt=_ZERO))):
                self._held[key] = replace(latest, **_STALE)
                self._streamed.discard(key)
            elif self.size(*key) != (row.position_amt if row else 0):
                current = False
        return current

    def differ_from(self, rows: list[Position]) -> bool:
        """Whether a read shows other sizes than those held."""
        sizes = [
            {(it.symbol, it.position_side): it.position_amt for it in each} for each in (rows, self.open())
        ]
        return sizes[0] != sizes[1]

    def size(self, symbol: str, side: str) -> Decimal:
        """The size of one side."""
        held = self._held.get((symbol, side))
        return _ZERO if held is None else held.position_amt

    def open(self) -> list[Position]:
        """Those that are not flat."""
        return [it for it in self._held.values() if it.position_amt]


def _time(position: Position | None) -> int:
    return 0 if position is None else position.update_time or 0
