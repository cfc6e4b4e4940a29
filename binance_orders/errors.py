"""Everything the SDK raises. The class of an `OrderError` says what became of the order."""

from __future__ import annotations

from decimal import Decimal
from typing import Any

from binance_orders._text import printable

__all__ = [
    "AuthenticationFailed",
    "Banned",
    "BinanceOrdersError",
    "BudgetTimeout",
    "ClientClosed",
    "ConfigurationError",
    "ConnectionFailed",
    "DuplicateClientOrderId",
    "FilterRejected",
    "InsufficientMargin",
    "InvalidOrder",
    "NoReply",
    "NotFlat",
    "NotOpen",
    "NotSent",
    "OrderError",
    "OrderNotFound",
    "OutcomeUnknown",
    "Overloaded",
    "PostOnlyRejected",
    "QueueFull",
    "RateLimited",
    "ReduceOnlyRejected",
    "RegionBlocked",
    "Rejected",
    "RiskRefused",
    "SwitchLapsed",
    "TradingRestricted",
    "Withdrawn",
    "WouldTrigger",
]


class BinanceOrdersError(Exception):
    """The base of every error in this package."""

    def __str__(self) -> str:
        return printable(super().__str__())  # it may quote the exchange, and reach a terminal or a log

    def __reduce__(self) -> tuple[Any, ...]:
        # Constructors differ from `args`, so copy and pickle must not call them.
        return type(self).__new__, (type(self), *self.args), self.__dict__


class ConfigurationError(BinanceOrdersError, ValueError):
    """A key, an address or an option cannot be used."""


class OrderError(BinanceOrdersError):
    """A call did not end in an acknowledgement.

    `queue_time` and `wire_time` are the seconds it spent unsent and on its last request, where known.
    """

    client_order_id: str | None = None
    queue_time: float | None = None
    wire_time: float | None = None

    def __init__(self, text: str, *, client_order_id: str | None = None) -> None:
        super().__init__(text)
        self.client_order_id = client_order_id

    def to_dict(self) -> dict[str, Any]:
        """The error's class as `error`, its `text`, and those of its attributes that are plain values."""
        names = (it for it in dir(self) if not it.startswith("_"))
        values = ((it, getattr(self, it)) for it in names)
        plain = {
            name: float(it) if isinstance(it, Decimal) else it
            for name, it in values
            if isinstance(it, str | int | float | Decimal | None)
        }
        return {"error": type(self).__name__, "text": str(self), **plain}


class Rejected(OrderError):
    """The exchange said no.

    `code` and `message` are Binance's (`code` is 0 if it sent none), `name` is the code's name,
    `status` the HTTP status, and `hint` what to do about it, if there is advice to give.
    """

    def __init__(
        self,
        code: int,
        message: str,
        *,
        name: str | None = None,
        status: int | None = None,
        hint: str | None = None,
        client_order_id: str | None = None,
    ) -> None:
        label = " ".join(filter(None, (str(code) if code else f"HTTP {status}", name)))
        super().__init__(
            f"{label}: {message}" + (f" ({hint})" if hint else ""), client_order_id=client_order_id
        )
        self.code: int = code
        self.message: str = message
        self.name: str | None = name
        self.status: int | None = status
        self.hint: str | None = hint


class AuthenticationFailed(Rejected):
    """The key, its permissions, the source address or the signature was refused."""


class RegionBlocked(Rejected):
    """HTTP 451: Binance does not serve the place the request came from."""


class RateLimited(Rejected):
    """The exchange throttled the request, and its pause outlasts `max_wait`. See `retry_after`."""

    retry_after: float | None = None


class Banned(RateLimited):
    """HTTP 418: this IP address is banned for `retry_after` seconds."""


class Overloaded(Rejected):
    """-1008: the exchange shed the request. It is never resent automatically."""


class InsufficientMargin(Rejected):
    """The balance or the leverage bracket does not cover the order."""


class FilterRejected(Rejected):
    """The price, quantity or notional broke one of the symbol's filters."""


class ReduceOnlyRejected(Rejected):
    """A reduce-only or close-position order has nothing to reduce."""


class WouldTrigger(Rejected):
    """A conditional order's trigger is already met."""


class PostOnlyRejected(Rejected):
    """A post-only order would have taken liquidity."""


class DuplicateClientOrderId(Rejected):
    """An open order already has this client order id."""


class TradingRestricted(Rejected):
    """The account or symbol is limited to reducing orders for now. Exits still go."""


class NotOpen(Rejected):
    """A cancel found no such open order. That is not "cancelled": it may have filled."""


class OrderNotFound(Rejected):
    """The exchange does not show this order. Soon after sending, that proves nothing."""


class NotSent(OrderError):
    """The request provably never reached the order book. Sending it again is safe."""


class InvalidOrder(NotSent, ValueError):
    """The input is wrong. `field` names the argument at fault."""

    def __init__(self, field: str, cause: str, *, client_order_id: str | None = None) -> None:
        super().__init__(f"{field}: {cause}", client_order_id=client_order_id)
        self.field: str = field


class BudgetTimeout(NotSent):
    """The rate budget has no room within `max_wait`. It may have in `retry_after` seconds."""

    def __init__(self, text: str, *, retry_after: float, client_order_id: str | None = None) -> None:
        super().__init__(text, client_order_id=client_order_id)
        self.retry_after: float = retry_after


class QueueFull(BudgetTimeout):
    """The governor's queue is at its cap."""


class RiskRefused(NotSent):
    """The client's own `Risk` forbids the order, or the client is halted.

    `limit` is the name of the argument, or `"halted"`. `value` is that limit, and `figure` what the order would have
    brought it to; `figure` is `None` if the limit could not be checked within `max_wait`.
    """

    def __init__(
        self, text: str, *, limit: str, value: Decimal | None = None, figure: Decimal | None = None
    ) -> None:
        super().__init__(text)
        self.limit: str = limit
        self.value: Decimal | None = value
        self.figure: Decimal | None = figure


class ConnectionFailed(NotSent):
    """No connection could be made."""


class ClientClosed(NotSent):
    """The client is not open, or closed before the request left."""


class Withdrawn(NotSent):
    """The order was cancelled or replaced while it still waited in the queue."""


class OutcomeUnknown(OrderError):
    """The request may have executed. Do not resend it: pass this error to `Client.resolve`.

    `action` is `"place"`, `"modify"` or `"cancel"`; `symbol` and the two ids name the order.
    """

    action: str | None = None
    symbol: str | None = None
    order_id: int | None = None
    _claim: object = None  # plain data, laid out as `_orders/unknown.py` says


class NoReply(OrderError):
    """A read, or a call that is safe to repeat, got no usable reply in any attempt."""


class SwitchLapsed(OrderError):
    """A dead-man switch's countdown ran out, so the exchange has likely cancelled the symbol's orders."""


class NotFlat(OrderError):
    """`flatten` ran out of time. `orders` and `positions` list what is left, or are `None` if that is unknown."""

    def __init__(self, text: str, *, orders: list[Any] | None, positions: list[Any] | None) -> None:
        super().__init__(text)
        self.orders: list[Any] | None = orders
        self.positions: list[Any] | None = positions
