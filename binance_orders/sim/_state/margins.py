"""What an account is worth at the marks, what margin it needs, and when it is liquidated."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from decimal import Decimal

from binance_orders.sim._state.account import Account, Holding
from binance_orders.sim._state.records import ZERO, SimOrder
from binance_orders.sim._state.symbols import Instrument

MAINTENANCE = Decimal("0.004")  # as a fraction of a position's value
Listed = dict[str, Instrument]


def standing(account: Account, asset: str, instruments: Listed) -> tuple[Decimal, Decimal]:
    """The unrealised profit and the value of the positions that one asset margins."""
    profit = value = ZERO
    for _, holding, it in _held(account, asset, instruments):
        profit += it.profit(holding.amount, holding.entry, it.mark)
        value += it.value(abs(holding.amount), it.mark)
    return profit, value


def can_afford(account: Account, order: SimOrder, instruments: Listed) -> bool:
    """Whether the equity covers the positions and every entry that rests, or this new or changed one needs no more."""
    asset, resting = instruments[order.symbol].margin_asset, _entries(account)
    after = [*(it for it in resting if it.order_id != order.order_id), order]
    needed = _initial_margin(account, asset, instruments, after)
    return needed <= max(
        _equity(account, asset, instruments), _initial_margin(account, asset, instruments, resting)
    )


def is_covered(account: Account, asset: str, instruments: Listed) -> bool:
    """Whether the equity covers the positions and every entry that rests."""
    return _initial_margin(account, asset, instruments, _entries(account)) <= _equity(
        account, asset, instruments
    )


def due_liquidations(account: Account, asset: str, instruments: Listed) -> list[tuple[SimOrder, Decimal]]:
    """For the positions whose margin is used up: the order that closes each, and the most that it can lose.

    An isolated one is judged by itself, and the rest together.
    """
    isolated, cross, spare = [], [], account.wallets[asset]
    for side, holding, it in _held(account, asset, instruments):
        left = it.profit(holding.amount, holding.entry, it.mark)
        left -= MAINTENANCE * it.value(abs(holding.amount), it.mark)
        if it.symbol in account.isolated:
            own = round(it.value(abs(holding.amount), holding.entry) / account.leverage_of(it.symbol), 8)
            spare -= own
            isolated += [(it.symbol, side, holding.amount, own)] * (own + left <= 0)
        else:
            spare += left
            cross.append((it.symbol, side, holding.amount, Decimal("Infinity")))
    return [(closing_order(*it[:3]), it[3]) for it in isolated + cross * (spare <= 0)]


def closing_order(symbol: str, position_side: str, amount: Decimal) -> SimOrder:
    """The exchange's own order against this much of a position."""
    side = "SELL" if amount > 0 else "BUY"
    return SimOrder(symbol, "", side, "LIQUIDATION", abs(amount), position_side=position_side)


def _equity(account: Account, asset: str, instruments: Listed) -> Decimal:
    return account.wallets[asset] + standing(account, asset, instruments)[0]


def _entries(account: Account) -> list[SimOrder]:
    return [it for it in account.orders.all_open() if it.type == "LIMIT" and not it.reduce_only]


def _held(account: Account, asset: str, instruments: Listed) -> Iterator[tuple[str, Holding, Instrument]]:
    for (symbol, side), holding in account.holdings.items():
        if holding.amount and (it := instruments[symbol]).margin_asset == asset:
            yield side, holding, it


def _initial_margin(account: Account, asset: str, instruments: Listed, orders: list[SimOrder]) -> Decimal:
    """The margin that is held: for each position, the larger of what its buys and its sells would need."""
    reach: defaultdict[tuple[str, str], dict[str, Decimal]] = defaultdict(lambda: {"BUY": ZERO, "SELL": ZERO})
    for side, holding, it in _held(account, asset, instruments):
        value = it.value(holding.amount, it.mark)
        reach[it.symbol, side] = {"BUY": value, "SELL": -value}
    for order in orders:
        if (it := instruments[order.symbol]).margin_asset == asset:
            value = it.value(order.quantity - order.executed_qty, order.price or it.mark)
            reach[order.symbol, order.position_side][order.side] += value
    return sum((max(it.values()) / account.leverage_of(key[0]) for key, it in reach.items()), ZERO)
