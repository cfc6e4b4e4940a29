"""Stream events in the shapes of replies, so that both can feed one record."""

from __future__ import annotations

from typing import Any

from binance_orders._model.events import AlgoUpdate, OrderUpdate, PositionChange, TradeLite
from binance_orders._model.replies import OrderInfo, Position, Trade


def _shared(source: Any, target: Any) -> tuple[str, ...]:
    return tuple(
        name for name in source.__struct_fields__ if name in target.__struct_fields__ and name != "time"
    )


_STOP_TRIGGERED = 8
_OF_AN_UPDATE = _shared(OrderUpdate, OrderInfo)
_OF_AN_ALGO_UPDATE = _shared(AlgoUpdate, OrderInfo)
_OF_A_POSITION = _shared(PositionChange, Position)


def order(event: OrderUpdate | AlgoUpdate) -> OrderInfo:
    """The order as the event shows it. Only its first event tells when it was created."""
    fields: dict[str, Any]
    if isinstance(event, OrderUpdate):
        fields = {name: getattr(event, name) for name in _OF_AN_UPDATE} | {"price_rate": event.callback_rate}
        first = event.execution_type == "NEW" and event.orig_type in (None, event.type)
    else:
        fields = {name: getattr(event, name) for name in _OF_AN_ALGO_UPDATE}
        fields |= {"order_id": event.algo_id, "stop_price": event.trigger_price}
        first = event.status == "NEW" and not event.is_activated
    return OrderInfo(**fields, time=event.time if first else None, update_time=event.time)


def trade(event: OrderUpdate | TradeLite) -> Trade | None:
    """The fill that the event reports, if it reports one."""
    if not (event.trade_id and event.last_qty and event.last_price and event.side):
        return None
    fields: dict[str, Any] = {"maker": event.maker, "buyer": event.side == "BUY"}
    if isinstance(event, OrderUpdate):
        fields |= {
            name: getattr(event, name)
            for name in ("position_side", "realized_pnl", "commission", "commission_asset")
        }
    time = event.time or event.event_time or 0
    return Trade(
        event.trade_id,
        event.order_id,
        event.symbol,
        event.side,
        event.last_price,
        event.last_qty,
        time,
        **fields,
    )


def position(change: PositionChange, time: int | None) -> Position:
    """The position as the event shows it."""
    return Position(**{name: getattr(change, name) for name in _OF_A_POSITION}, update_time=time)


def may_be_a_trigger(event: OrderUpdate) -> bool:
    """A stop in the ordinary book triggers as `EXPIRED` and then `NEW`, on one id. So that is no ending yet."""
    waiting = event.type not in (None, "LIMIT", "MARKET", "LIQUIDATION")
    return waiting and event.status == "EXPIRED" and event.expiry_reason in (None, 0, _STOP_TRIGGERED)
