"""Binance's enumerations, for editors to complete. Arguments take any letter case, and replies may bring new words."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal, TypeAlias

Side: TypeAlias = Literal["BUY", "SELL"]
"""An order's side."""
PositionSide: TypeAlias = Literal["BOTH", "LONG", "SHORT"]
"""`BOTH` in one-way mode, and one of the others in hedge mode."""
OrderType: TypeAlias = Literal[
    "LIMIT", "MARKET", "STOP", "TAKE_PROFIT", "STOP_MARKET", "TAKE_PROFIT_MARKET", "TRAILING_STOP_MARKET"
]
"""All but the first two are conditional. The exchange's own orders can also be `LIQUIDATION`."""
TimeInForce: TypeAlias = Literal["GTC", "GTX", "IOC", "FOK", "GTD", "RPI", "GTE_GTC"]
"""Until cancelled; post-only; immediate or cancel; fill or kill; until a date; retail post-only; tied to a position."""
WorkingType: TypeAlias = Literal["CONTRACT_PRICE", "MARK_PRICE"]
"""The price that fires a conditional order: the last, or the mark."""
PriceMatch: TypeAlias = Literal[
    "NONE", "OPPONENT", "OPPONENT_5", "OPPONENT_10", "OPPONENT_20", "QUEUE", "QUEUE_5", "QUEUE_10", "QUEUE_20"
]
"""A level of the other side or of one's own, in place of a price. Binance has suspended two, and may restore them."""
OrderStatus: TypeAlias = Literal[
    "NEW", "PARTIALLY_FILLED", "FILLED", "CANCELED", "REJECTED", "EXPIRED", "EXPIRED_IN_MATCH",
    "TRIGGERING", "TRIGGERED", "FINISHED", "CLOSED",
]  # fmt: skip
"""Where an order stands.

| Status | Open | Means |
|---|---|---|
| `NEW` | yes | In the book, or waiting for its trigger |
| `PARTIALLY_FILLED` | yes | The rest is in the book |
| `FILLED` | no | All of it traded |
| `CANCELED` | no | Cancelled, perhaps after some fills |
| `REJECTED` | no | Accepted and then refused, as a stop is when the margin is short at its trigger |
| `EXPIRED` | no | Ended by its time in force, or by the exchange |
| `EXPIRED_IN_MATCH` | no | Ended by self-trade prevention |
| `TRIGGERING`, `TRIGGERED` | yes | A conditional order is creating its order, or has |
| `FINISHED` | no | That order has filled or been cancelled: see `executed_qty` |
| `CLOSED` | no | The SDK's own: it has left the book, and the exchange no longer shows how |
"""

# For fields. msgspec must see plain `str`, or a word that Binance adds would spoil a whole reply.
if TYPE_CHECKING:
    AnySide: TypeAlias = Side | str
    """A `Side`, or a value that Binance has added since."""
    AnyPositionSide: TypeAlias = PositionSide | str
    """A `PositionSide`, or a value that Binance has added since."""
    AnyOrderType: TypeAlias = OrderType | str
    """An `OrderType`, or a value that Binance has added since."""
    AnyTimeInForce: TypeAlias = TimeInForce | str
    """A `TimeInForce`, or a value that Binance has added since."""
    AnyOrderStatus: TypeAlias = OrderStatus | str
    """An `OrderStatus`, or a value that Binance has added since."""
else:
    AnySide = AnyPositionSide = AnyOrderType = AnyTimeInForce = AnyOrderStatus = str
