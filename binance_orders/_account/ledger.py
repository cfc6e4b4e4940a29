"""Every position of the account, fed by the store, the stream and reads. Nothing else keeps a copy. Synchronous."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable

from msgspec.structs import replace

from binance_orders._account.holding import Asked, Holding, Move
from binance_orders._model.replies import Position, Trade
from binance_orders._orders.lag import LONGEST_LAG_MS
from binance_orders._orders.record import ZERO, OrderRecord, Source
from binance_orders._orders.store import OrderStore

_KEPT_MS = 5 * LONGEST_LAG_MS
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


class Ledger:
    """A client's positions and fills. It is kept from `begin` to `end`, and beyond that while it has brackets."""

    def __init__(self, store: OrderStore) -> None:
        self.observers: list[Callable[[str], None]] = []  # they get the symbol that has changed
        self.last_read: Asked | None = None
        self.unheard_since_ms: int | None = None  # while it is kept without a stream
        self._store = store
        self._begins_ms = 0
        self._first_read: Asked | None = None
        self._holdings: defaultdict[str, dict[str, Holding]] = defaultdict(dict)  # by symbol and side
        self._sideless: set[tuple[str, int]] = set()  # fills whose first event named no position side

    def begin(self, now_ms: int) -> None:
        """Start, with the recent fills that a read may not show yet."""
        if not self._begins_ms:
            self._begins_ms = now_ms - LONGEST_LAG_MS
            self._holdings.clear()
            self._sideless.clear()
            self._store.observers.append(self.note_order)
            self._store.fill_observers.append(self._on_fill)
            for record in self._store.records():
                for trade in (record.fills or {}).values():
                    if trade.time >= self._begins_ms:
                        self._on_fill(record, trade, Source.READ)
                self.note_order(record)

    def end(self) -> None:
        """Stop, unless a bracket needs it. What it knew last can still be read."""
        if self._begins_ms and all(it.kept_from is None for it in self.holdings()):
            self._store.observers.remove(self.note_order)
            self._store.fill_observers.remove(self._on_fill)
            self._begins_ms, self._first_read, self.last_read, self.unheard_since_ms = 0, None, None, None

    # What it knows

    @property
    def is_kept(self) -> bool:
        """Whether it is between `begin` and `end`."""
        return bool(self._begins_ms)

    def holding(self, symbol: str, side: str | None) -> Holding:
        """One side of a symbol. If nothing has been heard of it, every read has shown it flat."""
        sides, side = self._holdings[symbol], side or "BOTH"
        if side not in sides:
            holding = sides[side] = Holding(symbol, side, self._begins_ms)
            for asked in filter(None, (self._first_read, self.last_read)):
                holding.read(holding.report, asked)
        return sides[side]

    def holdings(self, symbol: str | None = None) -> list[Holding]:
        """The holdings that have been heard of, on one symbol or on all."""
        each = self._holdings.values() if symbol is None else [self._holdings.get(symbol, {})]
        return [it for sides in each for it in sides.values()]

    def open(self) -> list[Position]:
        """The positions that are not flat. One that has fills ahead of its report has no entry price."""
        sizes = ((it.report, it.size) for it in self.holdings())
        return [
            it if size == it.position_amt else Position(it.symbol, it.position_side, size)
            for it, size in sizes
            if size
        ]

    def lacks_a_fill(self, symbol: str | None = None) -> bool:
        """Whether a fill is known that could not be counted yet."""
        return bool(self._sideless) and any(symbol in (None, it) for it, _ in self._sideless)

    # Updates from the exchange

    def stream(self, position: Position, step_back: float) -> None:
        """Take in an event."""
        self.holding(position.symbol, position.position_side).stream(
            replace(position, **_STALE), 1000 * step_back
        )
        self.tell(position.symbol)

    def read(self, rows: list[Position], asked: Asked, follows: Callable[[str], bool]) -> bool:
        """Take in a read of all that are not flat. Returns false if it may lag on a symbol that is followed."""
        listed, current = {self.holding(it.symbol, it.position_side): it for it in rows}, True
        self._first_read, self.last_read = self._first_read or asked, asked
        for holding in self.holdings():
            symbol, side = holding.symbol, holding.side
            row = replace(listed[holding], **_STALE) if holding in listed else Position(symbol, side, ZERO)
            current &= holding.read(row, asked) or not follows(symbol)
            if not (holding.is_true or follows(symbol)):  # nobody will fetch what it lacks
                self._holdings[symbol][side] = Holding(symbol, side, asked.ms)
                self._holdings[symbol][side].read(row, asked)
            holding.forget_until(asked.ms - _KEPT_MS)
        self._sideless = {it for it in self._sideless if follows(it[0])}
        for symbol in list(self._holdings):
            self.tell(symbol)
        return current

    def note_order(self, record: OrderRecord) -> None:
        """An order may have traded more than its known fills come to."""
        info = record.info
        if info is None or record.algo:
            return
        created_ms = info.time or (record.created_ms if record.placed_serial else 0)
        if not info.executed_qty and created_ms >= self.last_begun(record.symbol):
            return
        holding, traded = self.holding(record.symbol, info.position_side), info.executed_qty or ZERO
        change, order_id = traded if info.side == "BUY" else traded.copy_negate(), record.order_id or 0
        whole = Move(change, created_ms, info.update_time or created_ms, order_id, 0, info.client_order_id)
        holding.note_order(whole, is_open=info.is_open)
        holding.name(order_id, info.client_order_id)
        if traded:
            self.tell(record.symbol)

    def last_begun(self, symbol: str) -> int:
        """The time since which all of a symbol's fills are kept."""
        return max((it.begins_ms for it in self._holdings[symbol].values()), default=self._begins_ms)

    def _on_fill(self, record: OrderRecord, trade: Trade, source: Source) -> None:
        side = trade.position_side or (record.info.position_side if record.info else None)
        if side is None and source is Source.STREAM and trade.commission is None:
            self._sideless.add((trade.symbol, trade.id))
        else:
            self._sideless.discard((trade.symbol, trade.id))
            self.holding(trade.symbol, side).add_fill(trade, record.client_order_id)
        self.tell(trade.symbol)

    def tell(self, symbol: str) -> None:
        """Let the observers know of a change."""
        for observer in self.observers:
            observer(symbol)
