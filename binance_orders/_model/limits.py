"""Rate limits, and a snapshot of what is left of them."""

from __future__ import annotations

import msgspec

from binance_orders._model.plain import Plain
from binance_orders.errors import ConfigurationError


class Limits(Plain, msgspec.Struct, frozen=True, kw_only=True):
    """The three rate limits. `None` leaves one to the exchange."""

    orders_10s: int | None = None
    orders_1m: int | None = None
    weight_1m: int | None = None

    def __post_init__(self) -> None:
        for name, limit in msgspec.structs.asdict(self).items():
            if limit is not None and (type(limit) is not int or limit < 1):
                raise ConfigurationError(f"{name} must be a positive whole number, got {limit!r}")


class Usage(Plain, msgspec.Struct, frozen=True):
    """One limit in its current window.

    `used` includes other programs' spending, as far as the exchange has reported it. `in_flight` is the
    worst-case cost of unanswered requests. `remaining` includes the `reserve` that only exits may use, and
    leaves out what is `set_aside` for dead-man switches. `refill_in` is in seconds.
    """

    limit: int
    used: int
    in_flight: int
    remaining: int
    reserve: int
    refill_in: float
    set_aside: int = 0


class Budget(Plain, msgspec.Struct, frozen=True):
    """The rate budget at one instant.

    `queued` counts the requests waiting in the governor, and the quotes that wait for their turn.
    `paused_for` and `orders_paused_for` are the seconds for which everything, or orders alone, must stay
    silent. `degraded` is true while a shared governor cannot use Redis and keeps to its fallback share.
    """

    orders_10s: Usage
    orders_1m: Usage
    weight_1m: Usage
    queued: int
    paused_for: float
    orders_paused_for: float
    pause_reason: str | None
    degraded: bool
