"""What a caller asks the exchange to place."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from datetime import datetime
from decimal import Decimal
from typing import TypedDict, Unpack

import msgspec

from binance_orders._model import checks, params, words
from binance_orders._model.plain import Plain
from binance_orders._model.replies import OrderInfo
from binance_orders._model.values import Number
from binance_orders.errors import InvalidOrder


class OrderOptions(TypedDict, total=False):
    """The keywords that every constructor of an `Order` takes."""

    client_order_id: str | None
    position_side: words.AnyPositionSide | None
    reduce_only: bool
    self_trade_prevention_mode: str | None
    response_type: str | None


class ConditionalOptions(OrderOptions, total=False):
    """The keywords that the constructors of conditional orders take."""

    time_in_force: words.AnyTimeInForce | None
    good_till_date: int | datetime | None
    working_type: words.WorkingType | str | None
    price_protect: bool


class Order(Plain, msgspec.Struct, frozen=True, gc=False, omit_defaults=True, repr_omit_defaults=True):
    """An order to place, checked as it is built. Placing never changes it, so it can be placed again.

    Every constructor also takes `client_order_id`, `position_side`, `reduce_only`,
    `self_trade_prevention_mode` and `response_type`. All but `market` take `time_in_force` and
    `good_till_date`. The conditional types take `working_type` and `price_protect`.
    """

    symbol: str
    side: words.AnySide
    type: words.AnyOrderType
    quantity: Decimal | None = None
    price: Decimal | None = None
    time_in_force: words.AnyTimeInForce | None = None
    client_order_id: str | None = None
    position_side: words.AnyPositionSide | None = None
    reduce_only: bool = False
    trigger_price: Decimal | None = None
    activate_price: Decimal | None = None
    callback_rate: Decimal | None = None
    close_position: bool = False
    working_type: str | None = None
    price_protect: bool = False
    price_match: str | None = None
    self_trade_prevention_mode: str | None = None
    good_till_date: int | None = None
    response_type: str | None = None

    def __post_init__(self) -> None:
        try:
            checks.normalise(self)
        except InvalidOrder as error:
            if isinstance(self.client_order_id, str):
                error.client_order_id = self.client_order_id
            raise

    @property
    def is_conditional(self) -> bool:
        """Whether the order waits for a trigger."""
        return self.type != "LIMIT" and self.type != "MARKET"

    @property
    def is_exit(self) -> bool:
        """Whether the order can only shrink a position. Exits go first and may use the reserve."""
        return only_reduces(self)

    @staticmethod
    def limit(
        symbol: str,
        side: words.Side | str,
        *,
        quantity: Number,
        price: Number | None = None,
        price_match: words.PriceMatch | str | None = None,
        time_in_force: words.TimeInForce | str | None = "GTC",
        good_till_date: int | datetime | None = None,
        **options: Unpack[OrderOptions],
    ) -> Order:
        """A limit order at `price`, or at the book level that `price_match` names."""
        if price_match is None and good_till_date is None and not options:  # passing keywords on is slow
            return _build(symbol, side, "LIMIT", quantity, price, time_in_force)
        return _build(
            symbol,
            side,
            "LIMIT",
            quantity,
            price,
            time_in_force,
            price_match=price_match,
            good_till_date=good_till_date,
            **options,
        )

    @staticmethod
    def market(
        symbol: str, side: words.Side | str, *, quantity: Number, **options: Unpack[OrderOptions]
    ) -> Order:
        """A market order."""
        return _build(symbol, side, "MARKET", quantity, **options)

    @staticmethod
    def stop(
        symbol: str,
        side: words.Side | str,
        *,
        quantity: Number,
        trigger_price: Number,
        price: Number | None = None,
        price_match: words.PriceMatch | str | None = None,
        **options: Unpack[ConditionalOptions],
    ) -> Order:
        """A limit order placed when the price rises (buy) or falls (sell) to `trigger_price`."""
        return _build(
            symbol,
            side,
            "STOP",
            quantity,
            price,
            trigger_price=trigger_price,
            price_match=price_match,
            **options,
        )

    @staticmethod
    def take_profit(
        symbol: str,
        side: words.Side | str,
        *,
        quantity: Number,
        trigger_price: Number,
        price: Number | None = None,
        price_match: words.PriceMatch | str | None = None,
        **options: Unpack[ConditionalOptions],
    ) -> Order:
        """A limit order placed when the price falls (buy) or rises (sell) to `trigger_price`."""
        kind = "TAKE_PROFIT"
        return _build(
            symbol,
            side,
            kind,
            quantity,
            price,
            trigger_price=trigger_price,
            price_match=price_match,
            **options,
        )

    @staticmethod
    def stop_market(
        symbol: str,
        side: words.Side | str,
        *,
        trigger_price: Number,
        quantity: Number | None = None,
        close_position: bool = False,
        **options: Unpack[ConditionalOptions],
    ) -> Order:
        """A market order triggered like `stop`, for `quantity` or for the whole position."""
        kind = "STOP_MARKET"
        return _build(
            symbol,
            side,
            kind,
            quantity,
            trigger_price=trigger_price,
            close_position=close_position,
            **options,
        )

    @staticmethod
    def take_profit_market(
        symbol: str,
        side: words.Side | str,
        *,
        trigger_price: Number,
        quantity: Number | None = None,
        close_position: bool = False,
        **options: Unpack[ConditionalOptions],
    ) -> Order:
        """A market order triggered like `take_profit`, for `quantity` or for the whole position."""
        kind = "TAKE_PROFIT_MARKET"
        return _build(
            symbol,
            side,
            kind,
            quantity,
            trigger_price=trigger_price,
            close_position=close_position,
            **options,
        )

    @staticmethod
    def trailing_stop_market(
        symbol: str,
        side: words.Side | str,
        *,
        quantity: Number,
        callback_rate: Number,
        activate_price: Number | None = None,
        **options: Unpack[ConditionalOptions],
    ) -> Order:
        """A market order placed when the price turns back by `callback_rate` percent.

        Trailing starts at `activate_price`, or at once without one.
        """
        kind = "TRAILING_STOP_MARKET"
        return _build(
            symbol,
            side,
            kind,
            quantity,
            callback_rate=callback_rate,
            activate_price=activate_price,
            **options,
        )

    @staticmethod
    def from_params(mapping: Mapping[str, object]) -> Order:
        """An order from Binance's own parameter names, old or new.

        `timestamp`, `recvWindow` and `signature` describe a request, not an order, and are ignored.
        """
        return _build(**params.fields(mapping))


# The struct's annotations describe it once parsed; the constructors hand it values as callers wrote them.
_build: Callable[..., Order] = Order


def only_reduces(order: Order | OrderInfo) -> bool:
    """Whether an order can do nothing but shrink a position."""
    closes = "LONG" if order.side == "SELL" else "SHORT"
    return order.reduce_only or order.close_position or order.position_side == closes
