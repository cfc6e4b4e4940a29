"""Orders, fills and positions, merged from reports that arrive in any order. Synchronous."""

from __future__ import annotations

from decimal import Decimal

import msgspec

from binance_orders._model.replies import OrderInfo, Position, Trade
from binance_orders._orders.memory import Recent

Key = tuple[str, bool, int | None]  # symbol, whether in the algo book, order id
_ZERO = Decimal(0)


def key_of(info: OrderInfo) -> Key:
    """What identifies an order: ids are unique only within a symbol and a book."""
    return info.symbol, info.algo_id is not None, info.order_id


class _Entry(msgspec.Struct):
    info: OrderInfo
    streamed: bool
    serial: int


class Books:
    """Open orders are all kept; of ended orders and of fills, the last `history`.

    `serial` counts the reports so far. A snapshot says what it was when the snapshot was asked for.
    """

    def __init__(self, history: int) -> None:
        self.serial = 0
        self.symbols: set[str] = set()
        self.fills: Recent[tuple[str, int], Trade] = Recent(history)
        self._open: dict[Key, _Entry] = {}
        self._ended: Recent[Key, _Entry] = Recent(history)
        self._filled: Recent[Key, Decimal] = Recent(history)
        self._positions: dict[tuple[str, str], tuple[Position, int]] = {}
        self._forgotten_until = 0  # fills up to this time may have been counted and since forgotten

    def report(self, info: OrderInfo, *, streamed: bool = False, snapshot_at: int | None = None) -> None:
        """Take in an acknowledgement, an event or a snapshot's row, unless it is behind what is known."""
        key = key_of(info)
        old = self._open.get(key) or self._ended.get(key)
        if old is not None:
            ahead, level = _progress(info) > _progress(old.info), _progress(info) == _progress(old.info)
            # The stream is in order with itself, and a snapshot is newer than all that came before it was asked for.
            in_order = (
                (old.streamed or level) if streamed else snapshot_at is not None and old.serial <= snapshot_at
            )
            if not (ahead or in_order) or (info.is_open and not old.info.is_open):
                return
            info = msgspec.structs.replace(info, time=info.time or old.info.time)
        self.serial += 1
        self.symbols.add(info.symbol)
        if info.is_open:
            self._open[key] = _Entry(info, streamed, self.serial)
        else:
            self._open.pop(key, None)
            self._ended.put(key, _Entry(info, streamed, self.serial))

    def fill(self, trade: Trade, *, from_history: bool = False) -> None:
        """Count a fill once. A later report of it may add the fee."""
        key = trade.symbol, trade.id
        if (old := self.fills.get(key)) is not None:
            if old.commission is None:
                self.fills[key] = trade
        elif not from_history or trade.time > self._forgotten_until:
            self.symbols.add(trade.symbol)
            order = trade.symbol, False, trade.order_id
            self._filled.put(order, self._filled.get(order, _ZERO) + trade.qty)
            if (forgotten := self.fills.put(key, trade)) is not None:
                self._forgotten_until = max(self._forgotten_until, forgotten.time)

    def move(self, position: Position) -> None:
        """Take in a position from the stream."""
        self.serial += 1
        self.symbols.add(position.symbol)
        self._positions[position.symbol, position.position_side] = position, self.serial

    def set_positions(self, snapshot: list[Position], snapshot_at: int) -> None:
        """Replace every position, except those that the stream has reported since the snapshot was asked for."""
        self.symbols.update(position.symbol for position in snapshot)
        newer = {key: entry for key, entry in self._positions.items() if entry[1] > snapshot_at}
        self._positions = {(it.symbol, it.position_side): (it, 0) for it in snapshot} | newer

    def order(self, key: Key) -> OrderInfo | None:
        """An order, with any fills that are known ahead of its last report."""
        entry = self._open.get(key) or self._ended.get(key)
        if entry is None:
            return None
        info, filled = entry.info, self._filled.get(key, _ZERO)
        if filled <= (info.executed_qty or _ZERO):
            return info
        status = "PARTIALLY_FILLED" if info.status == "NEW" else info.status
        return msgspec.structs.replace(info, executed_qty=filled, status=status, avg_price=None)

    def unended(self, known_by: int | None = None) -> list[OrderInfo]:
        """The orders that have not ended; with `known_by`, only those not reported since that serial."""
        keys = [key for key, entry in self._open.items() if known_by is None or entry.serial <= known_by]
        return [info for key in keys if (info := self.order(key)) is not None]

    def position(self, symbol: str, side: str) -> Decimal:
        """The size of one position."""
        entry = self._positions.get((symbol, side))
        return entry[0].position_amt if entry else _ZERO

    def positions(self) -> list[Position]:
        """The positions that are not flat."""
        return [position for position, _ in self._positions.values() if position.position_amt]


def _progress(info: OrderInfo) -> tuple[bool, Decimal, int]:
    return not info.is_open, info.executed_qty or _ZERO, info.update_time or 0
