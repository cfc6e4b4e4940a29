"""What an account is worth at the marks, and its liquidation when that no longer covers its positions."""

from __future__ import annotations

from decimal import Decimal

from binance_orders.sim._account import Account
from binance_orders.sim._engine import Engine
from binance_orders.sim._instruments import Instrument
from binance_orders.sim._records import ZERO, SimOrder

MAINTENANCE = Decimal("0.004")  # as a fraction of the positions' value


def standing(account: Account, asset: str, instruments: dict[str, Instrument]) -> tuple[Decimal, Decimal]:
    """The unrealised profit and the value of the positions that one asset margins."""
    profit = value = ZERO
    for (symbol, _), holding in account.holdings.items():
        if holding.amount and (it := instruments[symbol]).margin_asset == asset:
            profit += it.profit(holding.amount, holding.entry, it.mark)
            value += it.value(abs(holding.amount), it.mark)
    return profit, value


def liquidate_if_due(engine: Engine, account: Account, asset: str) -> bool:
    """Close at their marks all the positions that an asset margins, as in cross margin. Returns whether it did."""
    profit, value = standing(account, asset, engine.instruments)
    if not value or account.wallets[asset] + profit > MAINTENANCE * value:
        return False
    for (symbol, side), holding in list(account.holdings.items()):
        if holding.amount and engine.instruments[symbol].margin_asset == asset:
            engine.take_over(account, closing_order(symbol, side, holding.amount), adl=False)
    return True


def closing_order(symbol: str, position_side: str, amount: Decimal) -> SimOrder:
    """The exchange's own order against this much of a position."""
    side = "SELL" if amount > 0 else "BUY"
    return SimOrder(symbol, "", side, "LIQUIDATION", abs(amount), position_side=position_side)
