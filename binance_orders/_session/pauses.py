"""How long the exchange wants silence after throttling, a ban or a firewall block."""

from __future__ import annotations

import math
from email.utils import parsedate_to_datetime

from binance_orders._governor.budget import AccountBudget
from binance_orders._model.hooks import Paused
from binance_orders._transport.clock import Clock
from binance_orders._transport.request import Request
from binance_orders._wire import outcome
from binance_orders._wire.endpoints import MINUTE, TEN, WEIGHT
from binance_orders._wire.outcome import Failure

_SHORTEST_BAN = 120.0
_LONGEST_BAN = 3 * 86_400.0
_FIREWALL = 60.0
_BRIEF = 1.0


def counter_of(failure: Failure) -> int:
    """The counter that a 429 is about."""
    if failure.code != outcome.TOO_MANY_ORDERS:
        return WEIGHT
    return MINUTE if outcome.names_the_minute(failure) else TEN


def pause_for(failure: Failure, request: Request, budget: AccountBudget, clock: Clock) -> Paused:
    """The pause that the reply states, or else the fallback for its kind."""
    stated = [_seconds(request.retry_after, clock)]
    if (ends_ms := outcome.ban_ends_ms(failure)) is not None:
        stated.append((ends_ms - clock.ms()) / 1000 + min(clock.error, _BRIEF))
    seconds = min(max(stated), _LONGEST_BAN)
    counter = counter_of(failure)
    if seconds < 0:
        bucket = budget.buckets[counter]
        if failure.status == 418:
            seconds = _SHORTEST_BAN
        elif failure.status == 403:
            seconds = _FIREWALL
        else:  # until the window turns, unless it already has
            seconds = bucket.turn_at - clock.now() if request.left_at >= bucket.began else _BRIEF
    return Paused(seconds, counter != WEIGHT and failure.status not in (403, 418), failure.describe())


def _seconds(retry_after: str | None, clock: Clock) -> float:
    """A `Retry-After` header, which is a number or a date; negative if it says nothing."""
    try:
        seconds = float(retry_after or "")
    except ValueError:
        try:
            seconds = parsedate_to_datetime(retry_after or "").timestamp() - clock.ms() / 1000
        except (ValueError, OverflowError):
            return -1.0
    return seconds if math.isfinite(seconds) else -1.0
