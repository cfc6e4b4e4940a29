"""The gateway that both transports share: latency, faults, limits, keys, then the endpoint."""

from __future__ import annotations

import asyncio
import contextlib
from dataclasses import dataclass, field
from typing import Any

from binance_orders.sim._api import account_routes, money_routes, order_routes
from binance_orders.sim._api.call import Call, Route, Routes
from binance_orders.sim._state import faults, signatures
from binance_orders.sim._state.account import Account
from binance_orders.sim._state.exchange import Exchange
from binance_orders.sim._state.faults import Fault
from binance_orders.sim._state.records import SimRequest
from binance_orders.sim._state.refusal import Refusal

_LAGGING = ("rder", "Orders", "userTrades", "positionRisk")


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


class Gateway:
    """Answers requests from the state in `exchange`."""

    def __init__(self, exchange: Exchange) -> None:
        self.exchange = exchange
        self.routes = Routes()
        order_routes.register(self.routes)
        account_routes.register(self.routes)
        money_routes.register(self.routes)
        self._nobody = Account("", 0)

    async def serve(self, inbound: Inbound, route: Route | None) -> Answer:
        """The answer to a request, after the time that it would have spent on the network."""
        exchange = self.exchange
        delay = exchange.random.uniform(*exchange.latency) if exchange.latency[1] else 0.0
        if delay:
            await asyncio.sleep(delay / 2)
        request = SimRequest(
            exchange.clock.seconds(), inbound.transport, inbound.method, inbound.path, inbound.params
        )
        exchange.requests.append(request)
        exchange.stats.requests += 1
        fault, seconds = exchange.faults.draw(request)
        if fault is Fault.LATE:
            await asyncio.sleep(seconds)
        elif fault is Fault.UNKNOWN_LATE:
            exchange.set_timer(object(), seconds, lambda: self._execute_unanswered(inbound, route))
        answer = Answer(fault=fault)
        refusal = None
        if faults.executes(fault):
            exchange.engine.hide_for_ms = round(seconds * 1000) if fault is Fault.INVISIBLE_AFTER else 0
            try:
                answer.body = self._execute(inbound, route, answer.counts)
            except Refusal as error:
                refusal = error
            exchange.engine.hide_for_ms = 0
        if (stand_in := faults.reply_for(fault)) is not None:
            refusal, answer.counts = stand_in, {}
        if refusal is not None:
            answer.status, answer.body, answer.retry_after = (
                refusal.status,
                exchange.refused(refusal),
                refusal.retry_after,
            )
        if delay or fault is Fault.SLOW_AFTER:
            await asyncio.sleep(delay / 2 + (seconds if fault is Fault.SLOW_AFTER else 0.0))
        return answer

    def _execute_unanswered(self, inbound: Inbound, route: Route | None) -> None:
        with contextlib.suppress(Refusal):
            self._execute(inbound, route, {})

    def _execute(self, inbound: Inbound, route: Route | None, counts: dict[str, int]) -> Any:
        exchange = self.exchange
        now, meter, params = exchange.clock.seconds(), exchange.meter, inbound.params
        meter.check_ban(now, inbound.address)
        meter.check_quota(now, inbound.address, inbound.path)
        if route is None:
            raise Refusal(
                -5000, f"Path {inbound.path}, Method {inbound.method} is invalid on the simulator", 404
            )
        weight = route.weight_of(params)
        apart = inbound.transport == "websocket" and exchange.limits.socket_weight_apart
        used = meter.add_weight(now, inbound.address + " socket" * apart, weight)
        counts["weight_1m"] = used if weight else -1
        if inbound.path.endswith("/bookTicker"):  # Binance says that this one is wrong, though not how
            counts["weight_1m"] = exchange.limits.weight_1m
        if weight:
            meter.check_weight(now, inbound.address, used)
        account = self._nobody
        if route.access != "open":
            key = signatures.identify(exchange.keys, inbound.api_key)
            account = key.account
            if route.access == "signed":
                if not inbound.logged_on:
                    signatures.check_signature(key, inbound.payload, inbound.signature)
                signatures.check_timestamp(params, int(now * 1000))
        if route.orders:
            flat = route.orders == 1 or exchange.limits.short_batches_cost_five
            orders = route.orders if flat else max(1, params.get("batchOrders", "").count("{"))
            per_minute = 1 if route.orders == 1 else exchange.limits.batch_minute_cost
            ten, minute = meter.add_orders(
                now, account.name, orders, per_minute if flat else min(orders, per_minute)
            )
            # A -1015 for the ten seconds has been seen to report 0 for the minute.
            counts["orders_10s"], counts["orders_1m"] = (
                ten,
                minute if ten <= exchange.limits.orders_10s else 0,
            )
            meter.check_orders(now, inbound.address, ten, minute)
        exchange.engine.expire()
        if inbound.method == "GET" and inbound.path.endswith(_LAGGING):
            account = exchange.readable(account)
        return route.handler(Call(exchange, "dapi" if "dapi/" in inbound.path else "fapi", params, account))
