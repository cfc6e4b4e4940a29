"""Durations and points in time, as callers have them."""

from __future__ import annotations

import contextlib
import inspect
import math
import numbers
import warnings
from datetime import datetime, timedelta
from decimal import Decimal
from typing import Any, TypeAlias

from binance_orders._model.values import shown, whole
from binance_orders.errors import ConfigurationError, InvalidOrder

Duration: TypeAlias = float | timedelta
"""Seconds, or a `timedelta`."""
Time: TypeAlias = int | float | datetime
"""Epoch milliseconds, or a `datetime` with a time zone."""


def seconds(name: str, value: Any, *, least: float = 0.0, most: float = 86_400.0, warn: bool = True) -> float:
    """A duration given as an option."""
    number = math.nan
    if isinstance(value, timedelta):
        number, warn = value.total_seconds(), False
    elif type(value).__name__ == "timedelta64":
        with contextlib.suppress(TypeError):  # months have no fixed length
            number, warn = float(value / type(value)(1, "s")), False
    elif isinstance(value, numbers.Real | Decimal) and not isinstance(value, bool):
        number = float(_bounded(value))
    if not least <= number <= most:
        unit = (
            "; it counts seconds, not milliseconds"
            if warn and most < number < math.inf and number >= 1000
            else ""
        )
        raise ConfigurationError(
            f"{name} must be from {least:g} to {most:g} seconds, got {shown(value)}{unit}"
        )
    if warn and 1000 <= number < 1e6 and not number % 500:  # which spares 1800, 3600 and 86400
        warnings.warn(
            f"{name}={number:g} is {number / 60:.0f} minutes, as durations are seconds. For milliseconds write "
            f"{number / 1000:g}; if you mean it, pass a timedelta",
            stacklevel=_callers_level(),
        )
    return number


def max_wait(value: object) -> float:
    """How long a call may wait unsent; infinity is allowed."""
    if type(value) is float and 0 <= value < 1000:
        return value
    try:
        return seconds("max_wait", value, most=math.inf)
    except ConfigurationError:
        raise InvalidOrder("max_wait", f"expected zero or more seconds, got {shown(value)}") from None


def epoch_ms(field: str, value: Any) -> int:
    """Milliseconds since the epoch: given as such, as an aware datetime, or as numpy's `datetime64`, which is UTC."""
    if type(value).__name__ == "datetime64":
        value = value.astype("datetime64[ms]").astype("int64").item() if value == value else value
    if isinstance(value, datetime) and value == value:  # pandas's NaT is a datetime that equals nothing
        if value.utcoffset() is None:
            raise InvalidOrder(field, "a datetime needs a time zone: `tzinfo=UTC`, or in pandas `utc=True`")
        return round(value.timestamp() * 1000)
    try:
        return whole(
            field, round(value) if isinstance(value, float) and math.isfinite(value) else value, least=0
        )
    except InvalidOrder:
        raise InvalidOrder(
            field, f"expected epoch milliseconds or an aware datetime, got {shown(value)}"
        ) from None


def _bounded(value: Any) -> Any:
    if isinstance(value, Decimal):
        return math.nan if value.is_nan() else value
    return max(-(10**300), min(value, 10**300)) if isinstance(value, int) else value


def _callers_level() -> int:
    level, frame = 0, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("binance_orders."):
        level, frame = level + 1, frame.f_back
    return level
