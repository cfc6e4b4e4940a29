"""Each symbol's worst case, and the sums over all. They are kept as things change, so that a check only reads them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from decimal import Decimal

from binance_orders._account.exposure import Claim, Sides, claim_of, may_take_effect
from binance_orders._account.holding import Holding
from binance_orders._model.risk import Risk
from binance_orders._model.rules import SymbolRules
from binance_orders._model.values import EXACT, exact
from binance_orders._orders.record import ZERO, OrderRecord, Write
from binance_orders._trading.open_client import Desk
from binance_orders._trading.risk.marks import Marks

_add, _subtract, _multiply = EXACT.add, EXACT.subtract, EXACT.multiply
_NO_LIMITS = Risk()


class Line:
    """One symbol's limits, and how it stands."""

    def __init__(self, rules: SymbolRules, risk: Risk, marks: Marks) -> None:
        own = risk.symbols.get(rules.symbol, _NO_LIMITS)
        self.symbol = rules.symbol
        self.max_order = own.max_order or risk.max_order
        self.max_position = own.max_position or risk.max_position
        self.price_band = own.price_band or risk.price_band
        self.max_open_orders = own.max_open_orders  # without one, its orders count towards the general limit
        self.sides = Sides()
        self.value = self.profit = ZERO  # in USD: the worst case, and the unrealised profit
        self._marks = marks
        self._is_sized = bool(self.max_order or self.max_position or risk.max_total)
        self.take(rules)

    def take(self, rules: SymbolRules) -> None:
        """Learn what a unit of it is. Another program can trade a symbol before the listing in hand has it."""
        self.is_listed = rules.status is not None
        self.contract_size = rules.contract_size
        self.rate_source = self._marks.source_of(rules.quote_asset)  # as ETHBTC has
        sized = self._is_sized and not self.contract_size
        self.sources = tuple(filter(None, (self.symbol, self.rate_source)))  # of the marks that value it
        self.entry_sources = self.sources if sized or self.price_band else ()

    @property
    def mark(self) -> Decimal:
        """The latest, or 0."""
        return self._marks.prices.get(self.symbol, ZERO)

    def follow_marks(self) -> None:
        """Make sure that those which value it are on their way."""
        for source in self.sources:
            self._marks.follow(source)

    def unit(self, price: Decimal) -> Decimal:
        """What one unit of quantity is worth in USD at this price."""
        if self.rate_source is not None:
            return _multiply(price, self._marks.prices.get(self.rate_source, ZERO))
        return self.contract_size or price

    def largest(self, buys: bool = True, more: Decimal = ZERO) -> Decimal:
        """The most that could be held, with `more` on one side. In hedge mode, both sides can be held at once."""
        sides = self.sides
        this, other = max(ZERO, _add(sides.reach(buys), more)), max(ZERO, sides.reach(not buys))
        return _add(this, other) if sides.hedged else max(this, other)


class Book:
    """Each symbol's worst case, kept from `open` to `close`. `on_change` gets each line that has changed."""

    def __init__(self, desk: Desk, risk: Risk, marks: Marks) -> None:
        self.lines: dict[str, Line] = {}
        self.total = self.profit = ZERO
        self.orders = 0  # on the symbols that have no limit of their own
        self.untrue: set[str] = set()  # the symbols whose position disagrees with its fills
        self.unpriced: dict[str, str] = {}  # by symbol: a mark that the sums need for it, and lack
        self.is_open = False
        self.on_change: Callable[[Line], None] = lambda _: None
        self._desk = desk
        self._risk = risk
        self._marks = marks
        self._claims: dict[OrderRecord, Claim] = {}
        self._priced_by: defaultdict[str, dict[Line, None]] = defaultdict(dict)
        self._swept_at = 0.0

    def open(self) -> None:
        """Start to count."""
        store, self.is_open = self._desk.store, True
        store.observers.append(self.count)
        store.on_forget = self.count
        self._desk.reconciler.ledger.observers.append(self.note_position)
        for record in store.records():
            self.count(record)

    def close(self) -> None:
        """Stop."""
        if self.is_open:
            self.is_open, self._desk.store.on_forget = False, None
            self._desk.store.observers.remove(self.count)
            self._desk.reconciler.ledger.observers.remove(self.note_position)

    def line(self, symbol: str) -> Line:
        """A symbol's."""
        line, rulebook = self.lines.get(symbol), self._desk.rulebook
        if line is not None and (line.is_listed or not rulebook.lists(symbol)):
            return line
        rules = rulebook.rules(symbol) if rulebook.lists(symbol) else SymbolRules(symbol)
        if line is None:
            line = self.lines[symbol] = Line(rules, self._risk, self._marks)
            if not line.is_listed:
                rulebook.doubt()
        line.take(rules)
        for source in line.sources:
            self._priced_by[source][line] = None
        if self.is_open:
            self._revalue(line, profit=True)
        return line

    def counts(self, write: Write) -> bool:
        """Whether a write has passed the limits, and may yet take effect."""
        return write.cleared_at > 0 and may_take_effect(
            write, self._desk.store, self._desk.reconciler.looked_at
        )

    def claim(self, record: OrderRecord) -> Claim | None:
        """What an order is counted for."""
        return self._claims.get(record)

    # News

    def count(self, record: OrderRecord) -> None:
        """An order, or a write to it, has changed."""
        if self.is_open:
            self._replace(record, claim_of(record, self.counts))
            if record.parent is not None:
                self.count(record.parent)
            for other in (
                ()
                if record.unique
                else self._desk.store.with_client_id(record.symbol, record.client_order_id)
            ):
                self._replace(other, claim_of(other, self.counts))

    def note_position(self, symbol: str) -> None:
        """A symbol has changed in the ledger."""
        ledger, line = self._desk.reconciler.ledger, self.line(symbol)
        holdings = ledger.holdings(symbol)
        is_true = not ledger.lacks_a_fill(symbol) and all(it.is_true for it in holdings)
        (self.untrue.discard if is_true else self.untrue.add)(symbol)
        line.sides.hold(holdings)
        self._revalue(line, profit=True)

    def note_mark(self, symbol: str) -> None:
        """A symbol has a new mark."""
        for line in self._priced_by[symbol] if self.is_open else ():
            self._revalue(line, profit=True)

    def check_the_clock(self) -> None:
        """Marks grow old, and lost orders are at last given up, with no news to say so."""
        for symbol in self.lines:
            self._check_marks(self.line(symbol))
        if self._swept_at != (looked_at := self._desk.reconciler.looked_at):
            self._swept_at = looked_at
            for record in list(self._claims):
                is_forgotten = not (self._desk.store.holds(record) or any(map(self.counts, record.writes)))
                self._replace(record, None if is_forgotten else claim_of(record, self.counts))

    # The sums

    def _replace(self, record: OrderRecord, new: Claim | None) -> None:
        if (old := self._claims.get(record)) == new:
            return
        line = self.line(record.symbol)
        orders = line.sides.orders
        if old is not None:
            line.sides.add(old, -1)
        if new is None:
            del self._claims[record]
        else:
            self._claims[record] = new
            line.sides.add(new)
        if line.max_open_orders is None:
            self.orders += line.sides.orders - orders
        self._revalue(line, profit=False)

    def _revalue(self, line: Line, *, profit: bool) -> None:
        if self._risk.max_total is not None:
            value = _multiply(line.largest(), line.unit(line.mark or self._entry_price(line)))
            self.total, line.value = _add(self.total, _subtract(value, line.value)), value
        if self._risk.max_daily_loss is not None and profit:
            gain = ZERO
            for holding in self._desk.reconciler.ledger.holdings(line.symbol):
                gain = _add(gain, _unrealised(line, holding))
            self.profit, line.profit = _add(self.profit, _subtract(gain, line.profit)), gain
        self._check_marks(line)
        self.on_change(line)

    def _entry_price(self, line: Line) -> Decimal:
        holdings = self._desk.reconciler.ledger.holdings(line.symbol)
        return max((it.report.entry_price or ZERO for it in holdings), default=ZERO)

    def _check_marks(self, line: Line) -> None:
        sides, risk, now = line.sides, self._risk, self._desk.session.now()
        is_held = sides.net or any(sides.held)
        needed = (risk.max_daily_loss and is_held) or (
            risk.max_total and not line.contract_size and (is_held or any(sides.opening))
        )
        for source in line.sources if needed else ():
            if not self._marks.is_fresh(source, now) and is_trading(self._desk, source):
                self.unpriced[line.symbol] = source
                return
        self.unpriced.pop(line.symbol, None)


def is_trading(desk: Desk, symbol: str) -> bool:
    """Whether a symbol trades. One that does not has no new marks, so its last must do."""
    return desk.rulebook.lists(symbol) and desk.rulebook.rules(symbol).status in (None, "TRADING")


@exact
def _unrealised(line: Line, holding: Holding) -> Decimal:
    """In USD. While fills are ahead of the report, their profit may be counted or not; so it takes the better case."""
    reported, entry, mark = holding.report.position_amt, holding.report.entry_price, line.mark
    if not (reported and entry and mark):
        return ZERO
    gain = line.contract_size * (mark - entry) / entry if line.contract_size else line.unit(mark - entry)
    left = min(max(holding.size / reported, ZERO), Decimal(1))
    return round(max(gain * reported, gain * reported * left), 8)
