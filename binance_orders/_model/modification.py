"""A change to a resting limit order."""

from __future__ import annotations

from decimal import Decimal

from binance_orders._model import checks, values, words
from binance_orders._model.order import Order
from binance_orders._model.values import Number


class Modification:
    """New terms for the limit order that `order_id` or `client_order_id` names. Checked as it is built.

    `quantity` is the new total, fills included. Give `price` or `price_match`. `modify_id` is echoed in
    the acknowledgement. `reduce_only` (USD-M) waives the notional minimum for a reduce-only order.
    """

    __slots__ = (
        "client_order_id",
        "modify_id",
        "order_id",
        "price",
        "price_match",
        "quantity",
        "reduce_only",
        "side",
        "symbol",
    )

    def __init__(
        self,
        symbol: str,
        side: words.Side | str,
        *,
        quantity: Number,
        price: Number | None = None,
        price_match: words.PriceMatch | str | None = None,
        order_id: int | None = None,
        client_order_id: str | None = None,
        modify_id: int | None = None,
        reduce_only: bool = False,
    ) -> None:
        self.symbol = values.symbol(symbol)
        self.side = values.choice("side", side, checks.SIDES)
        self.quantity: Decimal = values.positive("quantity", quantity)
        self.price = None if price is None else values.positive("price", price)
        match = (
            "NONE" if price_match is None else values.choice("price_match", price_match, checks.PRICE_MATCHES)
        )
        self.price_match = None if match == "NONE" else match
        self.order_id, self.client_order_id = values.order_ids(order_id, client_order_id)
        self.modify_id = None if modify_id is None else values.whole("modify_id", modify_id, least=0)
        self.reduce_only = values.flag("reduce_only", reduce_only)
        checks.check_priced(self.price, self.price_match)

    def __repr__(self) -> str:
        target = self.order_id or self.client_order_id
        price = self.price or self.price_match
        return f"<Modification {self.symbol} {target}: {self.side} {self.quantity} at {price}>"


def to_level(
    level: Order, quantity: Decimal, order_id: int | None, client_order_id: str | None, waiver: bool
) -> Modification:
    """The move of one of the client's own quotes. Its parts have all been checked, and are not checked again."""
    change = Modification.__new__(Modification)
    change.symbol, change.side, change.price, change.quantity = (
        level.symbol,
        level.side,
        level.price,
        quantity,
    )
    change.order_id, change.client_order_id, change.reduce_only = order_id, client_order_id, waiver
    change.price_match = change.modify_id = None
    return change
