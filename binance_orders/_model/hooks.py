"""Callbacks through which an application watches the client."""

from __future__ import annotations

import asyncio
import inspect
import logging
from collections.abc import Callable
from typing import Any, TypeVar

import msgspec

from binance_orders import _host
from binance_orders._model.plain import Plain
from binance_orders._model.ratios import RatioWarning
from binance_orders._model.replies import OrderInfo, Trade
from binance_orders._text import printable
from binance_orders.errors import ConfigurationError, OrderError, OutcomeUnknown, RiskRefused

E = TypeVar("E")
log = logging.getLogger("binance_orders")


def _spell_out(record: logging.LogRecord) -> bool:
    """The exchange's words must not break a log's lines, or steer a terminal."""
    if isinstance(record.args, tuple):
        record.args = tuple(printable(it) if isinstance(it, str) else it for it in record.args)
    return True


log.addFilter(_spell_out)


class Sent(Plain, msgspec.Struct, frozen=True):
    """A request is being handed to its transport, `queue_time` seconds after it was asked for."""

    method: str
    path: str
    client_order_ids: tuple[str, ...]
    queue_time: float


class Answered(Plain, msgspec.Struct, frozen=True):
    """A request has ended. `status` is 0 if no reply came; `code` is Binance's error code, or 0.

    The last three are the counters as the reply gave them.
    """

    method: str
    path: str
    client_order_ids: tuple[str, ...]
    transport: str
    status: int
    code: int
    queue_time: float
    wire_time: float
    orders_10s: int | None = None
    orders_1m: int | None = None
    weight_1m: int | None = None


class Throttled(Plain, msgspec.Struct, frozen=True):
    """The governor is holding a request back. `queued` is the length of its queue."""

    method: str
    path: str
    queued: int


class Paused(Plain, msgspec.Struct, frozen=True):
    """The exchange asked for silence: from orders alone, or from everything."""

    seconds: float
    orders_only: bool
    reason: str


class Hooks(msgspec.Struct, frozen=True, kw_only=True):
    """Plain functions, called on the event loop. One that raises is logged and changes nothing.

    - `placed` gets the result of each placement that passed the local checks.
    - `unknown` gets each `OutcomeUnknown` as it is declared.
    - `orphaned` gets each result whose caller was cancelled, and each failure that nobody awaited.
    - `ratio_warning` is called when a symbol nears the quantitative rules.
    - `filled` gets each of the account's fills once, and keeps the user stream running.
    - `unprotected` gets a `Bracket` that holds more than its resting stops would sell.
    - `halted` gets the reason when the client halts, and `refused` each `RiskRefused`.
    """

    sent: Callable[[Sent], object] | None = None
    answered: Callable[[Answered], object] | None = None
    placed: Callable[[OrderInfo | OrderError], object] | None = None
    throttled: Callable[[Throttled], object] | None = None
    paused: Callable[[Paused], object] | None = None
    unknown: Callable[[OutcomeUnknown], object] | None = None
    orphaned: Callable[[OrderInfo | OrderError], object] | None = None
    ratio_warning: Callable[[RatioWarning], object] | None = None
    filled: Callable[[Trade], object] | None = None
    unprotected: Callable[[Any], object] | None = None
    halted: Callable[[str], object] | None = None
    refused: Callable[[RiskRefused], object] | None = None

    def __post_init__(self) -> None:
        for name in self.__struct_fields__:
            check_callback(f"the {name} hook", getattr(self, name))


def check_callback(name: str, callback: object) -> None:
    """Refuse a callback that could never run."""
    if callback is not None and (not callable(callback) or inspect.iscoroutinefunction(callback)):
        raise ConfigurationError(f"{name} must be a plain function, not a coroutine function or a value")


def fire(hook: Callable[[E], object] | None, event: E) -> None:
    """Call an application's callback, shielding the caller from it."""
    if hook is None:
        return
    try:
        hook(event)
    except Exception as error:
        _carry_on(error)
    except asyncio.CancelledError as error:  # no task is being cancelled: a plain function has raised it
        failure = RuntimeError("a callback raised CancelledError, as reading a cancelled future does")
        failure.__cause__ = error
        _carry_on(failure)


def _carry_on(error: Exception) -> None:
    log.error("a callback raised; the client carries on", exc_info=error)
    _host.current.get().on_callback_error(error)
