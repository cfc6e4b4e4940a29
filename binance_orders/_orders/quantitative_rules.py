"""Keeps each symbol's ratios over the cycle, and warns before Binance's thresholds. It never blocks an order."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal

from binance_orders._model.hooks import Hooks, fire, log
from binance_orders._model.ratios import OrderRatios, RatioWarning
from binance_orders._model.replies import ENDED, OrderInfo
from binance_orders._model.values import EXACT
from binance_orders._orders.record import (
    ALL_SCORED,
    NOTHING_SCORED,
    PLACEMENT_SCORED,
    SWEPT,
    OrderRecord,
    can_rest,
)

_CYCLE_MS, _QUICK_MS = 600_000, 5000
_DUST = Decimal(50)
# By ratio: what it counts, among what, the orders from which it is scored, how many of those, and its threshold.
# They are from older copies of Binance's FAQ, and unconfirmed.
_RULES = {
    "unfilled": ("unfilled_quantity", "ended_quantity", "orders", 10_000, 0.99),
    "quickly_cancelled": ("quick_cancels", "resting", "resting", 5_000, 0.99),
    "expired": ("expiries", "immediate_ended", "immediate", 5_000, 0.99),
    "dust": ("dust", "priced", "orders", 10_000, 0.9),
}
_WARN_FROM, _NEAR = 0.6, 0.04  # of the number of orders; below the ratio's threshold
_CHECK_EVERY = 50
_multiply = EXACT.multiply


@dataclass(slots=True)
class _Counts:
    """The counts of one symbol's orders in one cycle."""

    orders: int = 0
    resting: int = 0
    immediate: int = 0
    priced: int = 0
    dust: int = 0
    quick_cancels: int = 0
    immediate_ended: int = 0
    expiries: int = 0
    ended_quantity: int = 0
    unfilled_quantity: int = 0

    def add_ending(self, info: OrderInfo, life_ms: int, sign: int) -> None:
        """Count how an order ended, or with a `sign` of -1 take that back. If `info` is open, a sweep took it."""
        if can_rest(info.type, info.time_in_force):
            self.quick_cancels += sign * (life_ms < _QUICK_MS and (info.status == "CANCELED" or info.is_open))
        elif info.type != "MARKET":
            self.immediate_ended += sign
            self.expiries += sign * (info.status == "EXPIRED")
        quantity = round(float(info.orig_qty or 0) * 1e8)
        self.ended_quantity += sign * quantity
        self.unfilled_quantity += sign * max(0, quantity - round(float(info.executed_qty or 0) * 1e8))

    def ratios(self) -> dict[str, float | None]:
        """Each ratio, under its name in `OrderRatios`."""
        return {
            name: getattr(self, part) / total if (total := getattr(self, whole)) else None
            for name, (part, whole, *_) in _RULES.items()
        }


class Scores:
    """Counts each ordinary order once when it is first heard of, and once when it leaves the book."""

    def __init__(self, hooks: Hooks, *, linear: bool) -> None:
        self.now_ms: Callable[[], int] = int
        self._hook = hooks.ratio_warning
        self._linear = linear  # so that price times quantity is in USD
        self._cycle = 0
        self._new: list[OrderRecord] = []
        self._counts: dict[str, _Counts] = {}
        # Counted as cancelled, until their own update comes: each one's state and life then.
        self._swept: dict[OrderRecord, tuple[OrderInfo, int]] = {}
        self._warned: set[tuple[str, str]] = set()

    def note(self, record: OrderRecord) -> None:
        """An order has changed."""
        if (info := record.info) is None or record.scored is ALL_SCORED or record.algo:
            return
        if info.status in ENDED or record.presence is SWEPT:
            self._count_ending(record, info)
        elif record.scored is NOTHING_SCORED:
            self._new.append(record)
            if len(self._new) >= _CHECK_EVERY:
                self._count_new()

    def ratios(self) -> list[OrderRatios]:
        """The ratios of each symbol that has had an order in the current cycle."""
        self._count_new()
        ends_in = ((self._cycle + 1) * _CYCLE_MS - self.now_ms()) / 1000
        return [
            OrderRatios(symbol, it.orders, it.resting, it.immediate, **it.ratios(), ends_in=ends_in)
            for symbol, it in (self._counts.items() if ends_in > 0 else ())
        ]

    def _count_new(self) -> None:
        """Count the new orders together, which costs each of them less."""
        new, self._new = self._new, []
        self._count(new)

    def _count(self, records: list[OrderRecord]) -> None:
        """Count the orders that have not been. One whose cycle is over is marked as done with."""
        symbol, counts = None, _Counts()
        for record in records:
            if (cycle := record.created_ms // _CYCLE_MS) != self._cycle:
                if cycle < self._cycle:
                    record.scored = ALL_SCORED
                    continue
                self._cycle, self._counts, self._warned, self._swept, symbol = cycle, {}, set(), {}, None
            if record.scored is not NOTHING_SCORED or (info := record.info) is None:
                continue
            if record.symbol != symbol:
                counts = self._counts.setdefault(symbol := record.symbol, _Counts())
            record.scored = PLACEMENT_SCORED
            counts.orders += 1
            if can_rest(info.type, info.time_in_force):
                counts.resting += 1
            elif info.type != "MARKET":
                counts.immediate += 1
            if self._linear and info.price and info.orig_qty:
                counts.priced += 1
                counts.dust += _multiply(info.price, info.orig_qty) < _DUST
            if not counts.orders % _CHECK_EVERY:
                self._warn(record.symbol, counts)

    def _count_ending(self, record: OrderRecord, info: OrderInfo) -> None:
        self._count([record])
        if record.scored is ALL_SCORED or (counts := self._counts.get(record.symbol)) is None:
            return
        if (assumed := self._swept.pop(record, None)) is not None:
            counts.add_ending(*assumed, -1)
        if info.is_open:
            ending = self._swept[record] = info, self.now_ms() - record.created_ms
        else:
            ending, record.scored = (info, (info.update_time or 0) - record.created_ms), ALL_SCORED
        counts.add_ending(*ending, 1)

    def _warn(self, symbol: str, counts: _Counts) -> None:
        for name, value in counts.ratios().items():
            *_, scored, least, threshold = _RULES[name]
            orders = getattr(counts, scored)
            near = value is not None and value >= threshold - _NEAR and orders >= _WARN_FROM * least
            if near and value is not None and (symbol, name) not in self._warned:
                self._warned.add((symbol, name))
                log.warning(
                    "%s nears Binance's quantitative rules (-4400): %s is %.3f over %d orders in this cycle, "
                    "against an unconfirmed threshold of %g from %d orders",
                    *(symbol, name, value, orders, threshold, least),
                )
                fire(self._hook, RatioWarning(symbol, name, value, threshold, orders, least))
