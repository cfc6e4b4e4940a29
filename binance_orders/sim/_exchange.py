"""The gateway that both transports share: latency, faults, limits, keys, then the endpoint."""

from __future__ import annotations

import asyncio
import random
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from binance_orders.sim import _account_api, _faults, _keys, _order_api
from binance_orders.sim._account import Account
from binance_orders.sim._call import Call, Route, Routes
from binance_orders.sim._clock import ExchangeClock
from binance_orders.sim._engine import Engine
from binance_orders.sim._faults import Fault, Faults
from binance_orders.sim._meter import Meter, SimLimits
from binance_orders.sim._records import SimRequest, Stats
from binance_orders.sim._refusal import Refusal
from binance_orders.sim._render import Json
from binance_orders.sim._streams import Streams

_LOGGED_REQUESTS = 2000


@dataclass(slots=True)
class Inbound:
    """A request as a transport received it. `logged_on` waives the signature."""

    transport: str
    address: str
    method: str
    path: str
    params: dict[str, str]
    api_key: str | None = field(default=None, repr=False)
    payload: bytes = field(default=b"", repr=False)
    signature: str | None = field(default=None, repr=False)
    logged_on: bool = False


@dataclass(slots=True)
class Answer:
    """What to send back, and the fault that the transport must act out. `counts` is by `SimLimits` field."""

    status: int = 200
    body: Any = None
    counts: dict[str, int] = field(default_factory=dict)
    retry_after: int | None = None
    fault: Fault | None = None


class Exchange:
    """All of the simulator's state."""

    def __init__(self, limits: SimLimits, clock_offset: float, history: int, seed: int | None) -> None:
        self.limits = limits
        self.latency = (0.0, 0.0)
        self.legacy_conditionals = False
        self.random = random.Random(seed)
        self.clock = ExchangeClock(clock_offset)
        self.stats = Stats()
        self.meter = Meter(limits)
        self.faults = Faults(self.random)
        self.engine = Engine(self.clock, limits, self.stats)
        self.streams = Streams(self.clock, self.set_timer)
        self.keys: dict[str, _keys.Key] = {}
        self.requests: deque[SimRequest] = deque(maxlen=_LOGGED_REQUESTS)
        self.routes = Routes()
        _order_api.register(self.routes)
        _account_api.register(self.routes)
        self._history = history
        self._nobody = Account("", 0)
        self._timers: dict[object, asyncio.TimerHandle] = {}

    def account(self, name: str) -> Account:
        """An account, opened on first use."""
        if name not in self.engine.accounts:
            self.engine.accounts[name] = Account(name, self._history)
        return self.engine.accounts[name]

    def set_timer(self, key: object, seconds: float | None, action: Callable[[], None]) -> None:
        """Replace the timer of this key; `None` just stops it."""
        if (old := self._timers.pop(key, None)) is not None:
            old.cancel()
        if seconds is not None:
            self._timers[key] = asyncio.get_running_loop().call_later(seconds, action)

    def stop_timers(self) -> None:
        while self._timers:
            self._timers.popitem()[1].cancel()

    def refused(self, refusal: Refusal) -> Json:
        """Count a refusal, and return its body."""
        self.stats.refusals[refusal.body.get("code", 0)] += 1
        self.stats.throttled += refusal.status == 429
        self.stats.banned += refusal.status == 418
        return refusal.body

    async def serve(self, inbound: Inbound, route: Route | None) -> Answer:
        """The answer to a request, after the time that it would have spent on the network."""
        delay = self.random.uniform(*self.latency) if self.latency[1] else 0.0
        if delay:
            await asyncio.sleep(delay / 2)
        request = SimRequest(
            self.clock.seconds(), inbound.transport, inbound.method, inbound.path, inbound.params
        )
        self.requests.append(request)
        self.stats.requests += 1
        fault, seconds = self.faults.draw(request)
        answer = Answer(fault=fault)
        refusal = None
        if _faults.executes(fault):
            self.engine.hide_for_ms = round(seconds * 1000) if fault is Fault.INVISIBLE_AFTER else 0
            try:
                answer.body = self._execute(inbound, route, answer.counts)
            except Refusal as error:
                refusal = error
            self.engine.hide_for_ms = 0
        if (stand_in := _faults.reply_for(fault)) is not None:
            refusal, answer.counts = stand_in, {}
        if refusal is not None:
            answer.status, answer.body, answer.retry_after = (
                refusal.status,
                self.refused(refusal),
                refusal.retry_after,
            )
        if delay or fault is Fault.SLOW_AFTER:
            await asyncio.sleep(delay / 2 + (seconds if fault is Fault.SLOW_AFTER else 0.0))
        return answer

    def _execute(self, inbound: Inbound, route: Route | None, counts: dict[str, int]) -> Any:
        now, meter, params = self.clock.seconds(), self.meter, inbound.params
        meter.check_ban(now, inbound.address)
        if route is None:
            raise Refusal(-5000, f"Path {inbound.path}, Method {inbound.method} is invalid", 404)
        weight = route.weight if "symbol" in params else route.weight_without_symbol or route.weight
        used = meter.add_weight(now, inbound.address, weight)
        counts["weight_1m"] = used if weight else -1
        if weight:
            meter.check_weight(now, inbound.address, used)
        account = self._nobody
        if route.access != "open":
            key = _keys.identify(self.keys, inbound.api_key)
            account = key.account
            if route.access == "signed":
                if not inbound.logged_on:
                    _keys.check_signature(key, inbound.payload, inbound.signature)
                _keys.check_timestamp(params, int(now * 1000))
        if route.orders:
            per_minute = 1 if route.orders == 1 else self.limits.batch_minute_cost
            ten, minute = meter.add_orders(now, account.name, route.orders, per_minute)
            # A -1015 for the ten seconds has been seen to report 0 for the minute.
            counts["orders_10s"], counts["orders_1m"] = ten, minute if ten <= self.limits.orders_10s else 0
            meter.check_orders(now, inbound.address, ten, minute)
        self.engine.expire()
        return route.handler(Call(self, "dapi" if "dapi/" in inbound.path else "fapi", params, account))
