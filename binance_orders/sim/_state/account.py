"""One account's books: orders, fills, positions and wallets, with bounded history."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from binance_orders.sim._state.records import ZERO, SimOrder, SimTrade
from binance_orders.sim._state.symbols import Instrument

_OPENING_BALANCES = {"USDT": 10_000_000, "USDC": 10_000_000, "BTC": 1_000, "ETH": 10_000}


@dataclass(slots=True)
class Holding:
    """One side of a position. `amount` is negative when short."""

    amount: Decimal = ZERO
    entry: Decimal = ZERO
    realized: Decimal = ZERO
    update_time: int = 0

    def trade(self, instrument: Instrument, change: Decimal, price: Decimal) -> Decimal:
        """Apply a signed fill, and return the profit it realised."""
        before, profit = self.amount, ZERO
        self.amount += change
        if before * change < 0:
            closed = min(abs(before), abs(change)).copy_sign(before)
            profit = instrument.profit(closed, self.entry, price)
            self.entry = price if before * self.amount < 0 else self.entry if self.amount else ZERO
        elif not before:
            self.entry = price
        elif instrument.contract_size:  # inverse contracts average harmonically
            self.entry = round(self.amount / (before / self.entry + change / price), 8)
        else:
            self.entry = round((before * self.entry + change * price) / self.amount, 8)
        self.realized += profit
        return profit


@dataclass(slots=True)
class Drop:
    """User stream events that are to go missing."""

    times: int
    name: str | None
    symbol: str | None

    def takes(self, event: dict[str, Any]) -> bool:
        """Whether this is one, which is then counted."""
        about = [event, event.get("o", {}), *event.get("a", {}).get("P", ())]
        meant = self.name in (None, event["e"]) and self.symbol in (None, *(it.get("s") for it in about))
        self.times -= meant
        return meant


class Book:
    """The ordinary orders or the algo orders. Ended orders are forgotten beyond `history`."""

    def __init__(self, history: int) -> None:
        self.open: defaultdict[str, dict[int, SimOrder]] = defaultdict(dict)
        self.by_id: dict[int, SimOrder] = {}
        self.by_name: dict[tuple[str, str], SimOrder] = {}  # the latest to have had the client id
        self._ended: deque[SimOrder] = deque()
        self._history = history

    def add(self, order: SimOrder) -> None:
        self.open[order.symbol][order.order_id] = self.by_id[order.order_id] = order
        self.by_name[self.name_key(order.symbol, order.client_order_id, order.algo)] = order

    def retire(self, order: SimOrder) -> None:
        del self.open[order.symbol][order.order_id]
        self._ended.append(order)
        if len(self._ended) > self._history:
            old = self._ended.popleft()
            del self.by_id[old.order_id]
            key = self.name_key(old.symbol, old.client_order_id, old.algo)
            if self.by_name.get(key) is old:
                del self.by_name[key]

    def all_open(self) -> list[SimOrder]:
        return [order for orders in self.open.values() for order in orders.values()]

    @staticmethod
    def name_key(symbol: str, client_order_id: str, algo: bool) -> tuple[str, str]:
        """Algo orders are named without a symbol."""
        return "" if algo else symbol, client_order_id


class Account:
    """Everything that belongs to one account, over both markets."""

    def __init__(self, name: str, history: int) -> None:
        self.name = name
        self.history = history
        self.hedge_mode = False
        self.orders, self.algo_orders = Book(history), Book(history)
        self.trades: deque[SimTrade] = deque(maxlen=history)
        self.funding: deque[tuple[int, int, str, Decimal]] = deque(maxlen=history)  # time, id, symbol, amount
        self.funded: defaultdict[str, Decimal] = defaultdict(Decimal)  # in all, by asset
        self.holdings: defaultdict[tuple[str, str], Holding] = defaultdict(Holding)
        self.wallets = defaultdict(
            lambda: Decimal(10_000), {k: Decimal(v) for k, v in _OPENING_BALANCES.items()}
        )
        self.leverage: dict[str, int] = {}
        self.isolated: set[str] = set()
        self.reduce_only = False  # the quantitative rules have tripped
        self.signed_for_tradfi = False
        self.listeners: dict[str, list[Callable[[dict[str, Any]], None]]] = {"fapi": [], "dapi": []}
        self.drops: list[Drop] = []
        self.on_fill: Callable[[SimTrade], None] = lambda _: None
        self.on_change: Callable[[SimOrder, SimTrade | None], None] | None = None

    def book(self, algo: bool) -> Book:
        return self.algo_orders if algo else self.orders

    def leverage_of(self, symbol: str) -> int:
        return self.leverage.get(symbol, 20)

    def reducible(self, order: SimOrder) -> Decimal:
        """How much of the position this order's side could close."""
        held = self.holdings[order.symbol, order.position_side].amount
        return max(ZERO, held if order.side == "SELL" else -held)

    def available(self, asset: str, instruments: dict[str, Instrument]) -> Decimal:
        """The wallet less the positions' initial margin. Resting orders hold none here."""
        held = ZERO
        for (symbol, _), holding in self.holdings.items():
            if holding.amount and (instrument := instruments[symbol]).margin_asset == asset:
                held += instrument.value(abs(holding.amount), instrument.mark) / self.leverage_of(symbol)
        return round(self.wallets[asset] - held, 8)
