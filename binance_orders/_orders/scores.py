"""Keeps each symbol's ratios over the cycle, and warns before Binance's thresholds. It never blocks an order."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from decimal import Decimal

from binance_orders._model.hooks import Hooks, fire, log
from binance_orders._model.ratios import OrderRatios, RatioWarning
from binance_orders._model.values import EXACT
from binance_orders._orders.record import OrderRecord, can_rest

_CYCLE_MS, _QUICK_MS = 600_000, 5000
_DUST = Decimal(50)
# By ratio: what it counts, among what, the orders from which it is scored, how many of those, and its threshold.
# They are from older copies of Binance's FAQ, and unconfirmed.
_RULES = {
    "unfilled": ("unfilled quantity", "ended quantity", "orders", 10_000, 0.99),
    "quickly_cancelled": ("quick cancels", "resting", "resting", 5_000, 0.99),
    "expired": ("expiries", "immediate ended", "immediate", 5_000, 0.99),
    "dust": ("dust", "priced", "orders", 10_000, 0.9),
}
_WARN_FROM, _NEAR = 0.6, 0.04  # of the number of orders; below the ratio's threshold
_CHECK_EVERY, _AT_ONCE = 50, 10


class Scores:
    """Counts each ordinary order once when it is first heard of, and once when it leaves the book."""

    def __init__(self, hooks: Hooks, *, linear: bool) -> None:
        self.now_ms: Callable[[], int] = int
        self._hook = hooks.ratio_warning
        self._linear = linear  # so that price times quantity is in USD
        self._cycle = 0
        self._new: dict[OrderRecord, None] = {}
        self._counts: dict[str, Counter[str]] = {}
        self._swept: dict[OrderRecord, Counter[str]] = {}  # counted as cancelled, until their own word comes
        self._warned: set[tuple[str, str]] = set()

    def note(self, record: OrderRecord) -> None:
        """An order has changed."""
        info = record.info
        if info is None or record.scored == 2 or record.algo:
            return
        ended = record.swept or not info.is_open
        if not ended:
            if not record.scored:
                self._new[record] = None
                if len(self._new) >= _AT_ONCE:
                    self._count_new()
        else:
            self._count(record, ended=True)

    def _count_new(self) -> None:
        """Several at a time, which costs each of them less."""
        new, self._new = self._new, {}
        for record in new:
            if not record.scored:
                self._count(record, ended=False)

    def _count(self, record: OrderRecord, *, ended: bool) -> None:
        info = record.info
        assert info is not None
        cycle = record.created_ms // _CYCLE_MS
        if cycle > self._cycle:
            self._cycle, self._counts, self._warned, self._swept = cycle, {}, set(), {}
        if cycle < self._cycle:
            record.scored = 2
            return
        counts = self._counts.get(record.symbol) or self._counts.setdefault(record.symbol, Counter())
        rests = can_rest(info.type, info.time_in_force)
        kind = "resting" if rests else "market" if info.type == "MARKET" else "immediate"
        if not record.scored:
            record.scored = 1
            counts["orders"] += 1
            counts[kind] += 1
            if self._linear and info.price and info.orig_qty:
                counts["priced"] += 1
                counts["dust"] += EXACT.multiply(info.price, info.orig_qty) < _DUST
            if counts["orders"] % _CHECK_EVERY == 0:
                self._warn(record.symbol, counts)
        if ended:
            ending = self._ending(record, kind)
            counts.subtract(self._swept.pop(record, None))
            counts.update(ending)
            if info.is_open:
                self._swept[record] = ending
            else:
                record.scored = 2

    def ratios(self) -> list[OrderRatios]:
        """Of each symbol that has had an order in the current cycle."""
        self._count_new()
        ends_in = ((self._cycle + 1) * _CYCLE_MS - self.now_ms()) / 1000
        return [
            OrderRatios(symbol, it["orders"], it["resting"], it["immediate"], **_ratios(it), ends_in=ends_in)
            for symbol, it in (self._counts.items() if ends_in > 0 else ())
        ]

    def _ending(self, record: OrderRecord, kind: str) -> Counter[str]:
        info, counts = record.info, Counter[str]()
        assert info is not None
        cancelled = (
            info.is_open or info.status == "CANCELED"
        )  # one that a sweep took has no word of its own yet
        ended_ms = self.now_ms() if info.is_open else info.update_time or 0
        counts["quick cancels"] += (
            kind == "resting" and cancelled and ended_ms - record.created_ms < _QUICK_MS
        )
        if kind == "immediate":
            counts["immediate ended"] += 1
            counts["expiries"] += info.status == "EXPIRED"
        quantity, executed = (round(float(it or 0) * 1e8) for it in (info.orig_qty, info.executed_qty))
        counts["ended quantity"] += quantity
        counts["unfilled quantity"] += max(0, quantity - executed)
        return counts

    def _warn(self, symbol: str, counts: Counter[str]) -> None:
        for name, value in _ratios(counts).items():
            *_, scored, least, threshold = _RULES[name]
            near = value is not None and value >= threshold - _NEAR and counts[scored] >= _WARN_FROM * least
            if near and value is not None and (symbol, name) not in self._warned:
                self._warned.add((symbol, name))
                log.warning(
                    "%s nears Binance's quantitative rules (-4400): %s is %.3f over %d orders in this cycle, "
                    "against an unconfirmed threshold of %g from %d orders",
                    *(symbol, name, value, counts[scored], threshold, least),
                )
                fire(self._hook, RatioWarning(symbol, name, value, threshold, counts[scored], least))


def _ratios(counts: Counter[str]) -> dict[str, float | None]:
    return {
        name: counts[part] / counts[whole] if counts[whole] else None
        for name, (part, whole, *_) in _RULES.items()
    }
