"""When a conditional order fires."""

from __future__ import annotations

from decimal import Decimal

from binance_orders.sim._state.records import SimOrder
from binance_orders.sim._state.symbols import BAND, Instrument


def working_price(order: SimOrder, instrument: Instrument) -> Decimal:
    """The price that the order watches."""
    return instrument.mark if order.working_type == "MARK_PRICE" else instrument.last


def reached(order: SimOrder, instrument: Instrument) -> bool:
    """Whether the price is at or past the trigger; for a trailing stop, the activation price."""
    level = order.trigger_price or order.activate_price
    on_the_way_up = (order.side == "BUY") == order.type.startswith("STOP")
    price = working_price(order, instrument)
    return bool(level) and (price >= level if on_the_way_up else price <= level)


def fires(order: SimOrder, instrument: Instrument) -> bool:
    """Whether the order fires at the current prices. A trailing stop also follows them here."""
    due = _trail(order, instrument) if order.callback_rate else reached(order, instrument)
    return due and not (
        order.price_protect and abs(instrument.last - instrument.mark) > BAND * instrument.mark
    )


def _trail(order: SimOrder, instrument: Instrument) -> bool:
    price, rate = working_price(order, instrument), order.callback_rate / 100
    if order._extreme is None and not reached(order, instrument):
        return False
    if order.side == "BUY":
        order._extreme = min(order._extreme or price, price)
        return price >= order._extreme * (1 + rate)
    order._extreme = max(order._extreme or price, price)
    return price <= order._extreme * (1 - rate)
