"""The simulator's own count of the three limits, and its bans."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass

from binance_orders.errors import ConfigurationError
from binance_orders.sim._state.refusal import Refusal
from binance_orders.sim._state.symbols import flag

_FIRST_BAN, _LONGEST_BAN = 120, 3 * 86_400


@dataclass(slots=True)
class SimLimits:
    """The limits that the simulator enforces. Change them at any time.

    `batch_minute_cost`, `window_offset` (the seconds by which the 10 s window is off the clock) and the last two
    cover what is unconfirmed about Binance. An address is banned after `ban_after` 429s in one minute; `None`
    turns bans off. `open_orders` is per symbol, and `open_algo_orders` over all symbols.
    """

    orders_10s: int = 300
    orders_1m: int = 1200
    weight_1m: int = 2400
    batch_minute_cost: int = 1
    window_offset: float = 0.0
    ban_after: int | None = 50
    open_orders: int = 200
    open_algo_orders: int = 200
    short_batches_cost_five: bool = True
    socket_weight_apart: bool = False

    def __post_init__(self) -> None:
        for name in (
            "orders_10s",
            "orders_1m",
            "weight_1m",
            "batch_minute_cost",
            "open_orders",
            "open_algo_orders",
        ):
            if type(value := getattr(self, name)) is not int or value < 1:
                raise ConfigurationError(f"{name} must be a positive whole number, got {value!r}")
        for name in ("short_batches_cost_five", "socket_weight_apart"):
            setattr(self, name, flag(name, getattr(self, name)))

    @classmethod
    def unlimited(cls) -> SimLimits:
        """Limits too high to reach, for tests and benchmarks of other things."""
        many = 10**9
        return cls(many, many, many, open_orders=many, open_algo_orders=many)


class _Window:
    def __init__(self) -> None:
        self.index = self.total = 0

    def add(self, time: float, length: int, amount: int) -> int:
        if (index := math.floor(time / length)) != self.index:
            self.index, self.total = index, 0
        self.total += amount
        return self.total


class Meter:
    """Counts in fixed windows. Throttled requests count too, as they do on Binance."""

    def __init__(self, limits: SimLimits) -> None:
        self.limits = limits
        self._windows: defaultdict[tuple[str, str], _Window] = defaultdict(_Window)
        self._bans: dict[str, tuple[float, int]] = {}

    def addresses(self) -> set[str]:
        """The addresses from which requests have come."""
        return {address.removesuffix(" socket") for kind, address in self._windows if kind == "weight"}

    def add_weight(self, now: float, address: str, weight: int) -> int:
        return self._windows["weight", address].add(now, 60, weight)

    def add_orders(self, now: float, account: str, ten: int, minute: int) -> tuple[int, int]:
        return (
            self._windows["ten", account].add(now - self.limits.window_offset, 10, ten),
            self._windows["minute", account].add(now, 60, minute),
        )

    def ban(self, now: float, address: str, seconds: float | None = None) -> None:
        """Ban an address; each ban of its own making is twice as long as the last."""
        repeats = self._bans.get(address, (0.0, 0))[1]
        self._bans[address] = (now + (seconds or min(_FIRST_BAN << repeats, _LONGEST_BAN)), repeats + 1)

    def check_ban(self, now: float, address: str) -> None:
        until = self._bans.get(address, (0.0, 0))[0]
        if now < until:
            text = f"Way too many requests; IP({address}) banned until {math.ceil(until * 1000)}."
            raise Refusal(-1003, text, 418, math.ceil(until - now))

    def check_weight(self, now: float, address: str, used: int) -> None:
        if used > (limit := self.limits.weight_1m):
            self._strike(now, address)
            text = f"Too many requests; current limit of IP({address}) is {limit} requests per minute."
            raise Refusal(-1003, text, 429, math.ceil(60 - now % 60))

    def check_quota(self, now: float, address: str, path: str) -> None:
        """Count a call of one of the endpoints that are also limited over five minutes."""
        is_funding = path.endswith(("/fundingRate", "/fundingInfo"))
        if is_funding or path.startswith("/futures/data/"):
            limit = 500 if is_funding else 1000
            if self._windows[f"quota of {limit}", address].add(now, 300, 1) > limit:
                self._strike(now, address)
                text = f"Too many requests; current limit of IP({address}) is {limit} requests per 5 minutes."
                raise Refusal(-1003, text, 429, math.ceil(300 - now % 300))

    def check_orders(self, now: float, address: str, ten: int, minute: int) -> None:
        for used, limit, unit in (
            (ten, self.limits.orders_10s, "TEN_SECONDS"),
            (minute, self.limits.orders_1m, "MINUTE"),
        ):
            if used > limit:
                self._strike(now, address)
                raise Refusal(-1015, f"Too many new orders; current limit is {limit} orders per {unit}.", 429)

    def _strike(self, now: float, address: str) -> None:
        strikes = self._windows["strikes", address].add(now, 60, 1)
        if self.limits.ban_after is not None and strikes > self.limits.ban_after:
            self.ban(now, address)
            self.check_ban(now, address)
