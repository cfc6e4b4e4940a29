"""A bar does not say whether its high or its low came first. The order that is worse for the accounts is taken."""

from __future__ import annotations

import copy
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal

from binance_orders.sim._replay.recorded import Bar
from binance_orders.sim._state.account import Account
from binance_orders.sim._state.engine import Engine
from binance_orders.sim._state.margins import due_liquidations, standing
from binance_orders.sim._state.records import CONDITIONAL_TYPES, ZERO, SimOrder
from binance_orders.sim._state.symbols import Instrument


def walk(engine: Engine, instrument: Instrument, to: Decimal) -> None:
    """Move the prices without a gap, so that a fill, a stop or a liquidation on the way comes at its own price."""
    while instrument.last != to:
        low, high = sorted((instrument.last, to))
        levels = (_trigger(it, instrument) for it in _open_orders(engine, instrument))
        on_the_way = [it for it in levels if low < it < high]
        price = _until_liquidation(
            engine, instrument, (min if to > instrument.last else max)(on_the_way, default=to)
        )
        instrument.last = instrument.mark = price
        engine.pass_by(instrument, {"BUY": price, "SELL": price})
        engine.liquidate_if_due(instrument)


def worse_path(engine: Engine, instrument: Instrument, bar: Bar) -> tuple[Decimal, ...]:
    """The prices after its open that leave the accounts poorest at its close, given the orders that rest.

    Where it makes no difference, the move against a position comes first. If the position is yet to be opened, the
    move in its favour does, and so is missed.
    """
    down, up = (bar.low, bar.high, bar.close), (bar.high, bar.low, bar.close)
    held, orders = _held(engine, instrument), _open_orders(engine, instrument)
    if not any(_may_act(it, bar) for it in orders):
        return up if held < 0 else down
    turning = [it for order in orders if (it := _early_turn(order, instrument, bar))]
    tried = {it: _try(engine, instrument, it) for it in (down, up, *turning)}
    is_up_first = held < 0 or (not held and tried[down][1] > 0)
    return min([up if is_up_first else down, *tried], key=lambda it: tried[it][0])


def _may_act(order: SimOrder, bar: Bar) -> bool:
    if not (order.callback_rate and order._extreme):
        return bar.low <= (order.trigger_price or order.activate_price or order.price) <= bar.high
    return max(bar.high, order._extreme) * (1 - order.callback_rate / 100) >= min(bar.low, order._extreme)


def _early_turn(order: SimOrder, instrument: Instrument, bar: Bar) -> tuple[Decimal, ...] | None:
    """For a trailing stop: a path that turns back just soon enough to fire it at the bar's worst price."""
    sign, worst, best = (1, bar.high, bar.low) if order.side == "BUY" else (-1, bar.low, bar.high)
    turn = _on_grid(worst / (1 + sign * order.callback_rate / 100), instrument, up=sign < 0)
    return (turn, worst, best, bar.close) if order.callback_rate and bar.low < turn < bar.high else None


def _until_liquidation(engine: Engine, instrument: Instrument, to: Decimal) -> Decimal:
    """The first price on the way at which an account's margin is used up, or else the last."""

    def is_due(price: Decimal) -> bool:
        instrument.mark = price
        return any(
            due_liquidations(it, instrument.margin_asset, engine.instruments)
            for it in engine.accounts.values()
        )

    safe = instrument.last
    if engine.enforces_margin and is_due(to):
        while min(safe, to) < (middle := instrument.on_grid((safe + to) / 2)) < max(safe, to):
            safe, to = (safe, middle) if is_due(middle) else (middle, to)
    return to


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
    new.hedge_mode, new.leverage, new.isolated = account.hedge_mode, account.leverage, account.isolated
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
    """The price at which an order would fire or fill now, or zero."""
    if order.type not in CONDITIONAL_TYPES:
        return order.price - instrument.tick if order.side == "BUY" else order.price + instrument.tick
    if not (order.callback_rate and order._extreme):
        return order.trigger_price
    sign = 1 if order.side == "BUY" else -1
    return _on_grid(order._extreme * (1 + sign * order.callback_rate / 100), instrument, up=sign > 0)


def _on_grid(price: Decimal, instrument: Instrument, *, up: bool) -> Decimal:
    return (price / instrument.tick).to_integral_value(ROUND_CEILING if up else ROUND_FLOOR) * instrument.tick
