"""A bar does not say whether its high or its low came first. The order that is worse for the accounts is taken."""

from __future__ import annotations

import copy
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal

from binance_orders.sim._account import Account
from binance_orders.sim._engine import Engine
from binance_orders.sim._instruments import Instrument
from binance_orders.sim._margin import standing
from binance_orders.sim._records import CONDITIONAL_TYPES, ZERO, SimOrder
from binance_orders.sim._replay.recorded import Bar


def walk(engine: Engine, instrument: Instrument, to: Decimal) -> None:
    """Move the prices without a gap, so that a stop on the way fires at its trigger."""
    while instrument.last != to:
        low, high = sorted((instrument.last, to))
        levels = (_trigger(it, instrument) for it in _open_orders(engine, instrument))
        on_the_way = [it for it in levels if low < it < high]
        price = (min if to > instrument.last else max)(on_the_way, default=to)
        instrument.last = instrument.mark = price
        engine.pass_by(instrument, {"BUY": price, "SELL": price})


def worse_path(engine: Engine, instrument: Instrument, bar: Bar) -> tuple[Decimal, Decimal]:
    """Its two extremes, in the order that leaves the accounts poorer at its close, given the orders that rest.

    Where that is the same, the move against a position comes first. If the position is yet to be opened, the move
    in its favour does, and so is missed.
    """
    down, up = (bar.low, bar.high), (bar.high, bar.low)
    held, orders = _held(engine, instrument), _open_orders(engine, instrument)
    if not any(it.callback_rate or bar.low <= (it.trigger_price or it.price) <= bar.high for it in orders):
        return up if held < 0 else down
    (worth_down, opened), (worth_up, _) = (_try(engine, instrument, (*it, bar.close)) for it in (down, up))
    if worth_down != worth_up:
        return down if worth_down < worth_up else up
    return up if held < 0 or (not held and opened > 0) else down


def _try(engine: Engine, instrument: Instrument, path: tuple[Decimal, ...]) -> tuple[Decimal, Decimal]:
    """What copies of the accounts are worth after a path, and what they hold."""
    trial = engine.for_a_trial(instrument := copy.copy(instrument))
    trial.accounts = {name: _copy(it, instrument.symbol) for name, it in engine.accounts.items()}
    for price in path:
        walk(trial, instrument, price)
    asset = instrument.margin_asset
    worth = (it.wallets[asset] + standing(it, asset, trial.instruments)[0] for it in trial.accounts.values())
    return sum(worth, ZERO), _held(trial, instrument)


def _copy(account: Account, symbol: str) -> Account:
    """With one symbol's positions and open orders."""
    new = Account(account.name, account.history)
    new.hedge_mode, new.leverage = account.hedge_mode, account.leverage
    new.wallets.update(account.wallets)
    new.holdings.update({key: copy.copy(it) for key, it in account.holdings.items() if key[0] == symbol})
    for algo in (False, True):
        for order in map(copy.copy, account.book(algo).open[symbol].values()):
            order._parent = None
            new.book(algo).add(order)
    return new


def _open_orders(engine: Engine, instrument: Instrument) -> list[SimOrder]:
    books = (it.book(algo) for it in engine.accounts.values() for algo in (False, True))
    return [order for book in books for order in book.open[instrument.symbol].values()]


def _held(engine: Engine, instrument: Instrument) -> Decimal:
    holdings = (it for account in engine.accounts.values() for it in account.holdings.items())
    return sum((it.amount for key, it in holdings if key[0] == instrument.symbol), ZERO)


def _trigger(order: SimOrder, instrument: Instrument) -> Decimal:
    """The price at which an order would fire now, or zero."""
    if order.type not in CONDITIONAL_TYPES or not (order.callback_rate and order._extreme):
        return order.trigger_price if order.type in CONDITIONAL_TYPES else ZERO
    sign, rounding = (1, ROUND_CEILING) if order.side == "BUY" else (-1, ROUND_FLOOR)
    level = order._extreme * (1 + sign * order.callback_rate / 100)
    return (level / instrument.tick).to_integral_value(rounding) * instrument.tick
