"""The `/sim/` routes, which steer a simulator that runs in another process."""

from __future__ import annotations

import dataclasses
from decimal import Decimal
from typing import Any, Protocol

import msgspec
from aiohttp import web

from binance_orders.sim._state.faults import Fault
from binance_orders.sim._state.records import SimOrder, Stats


class Controls(Protocol):
    """The part of the simulator that these routes reach."""

    @property
    def stats(self) -> Stats: ...

    def time(self) -> float: ...

    def step_clock(self, seconds: float) -> None: ...

    def orders(self, symbol: str | None) -> list[SimOrder]: ...

    def open_orders(self, symbol: str | None) -> list[SimOrder]: ...

    def price(self, symbol: str) -> Decimal: ...

    def set_price(self, symbol: str, last: str, *, mark: str | None, volume: str | None) -> None: ...

    def inject(
        self, fault: Fault, *, times: int, method: str | None, path: str | None, seconds: float
    ) -> None: ...


def handle(sim: Controls, request: web.BaseRequest) -> web.Response:
    """Serve one control request. Its arguments are in the query."""
    try:
        status, body = 200, _act(sim, f"{request.method} {request.path}", dict(request.query))
    except KeyError as error:
        status, body = 400, {"error": f"missing parameter {error}"}
    except ValueError as error:
        status, body = 400, {"error": str(error)}
    return web.Response(status=status, body=msgspec.json.encode(body), content_type="application/json")


def _act(sim: Controls, route: str, query: dict[str, str]) -> Any:
    if route == "GET /sim/stats":
        return {**_public(sim.stats), "refusals": dict(sim.stats.refusals), "time": sim.time()}
    if route == "GET /sim/orders":
        listed = sim.open_orders if query.get("open") == "true" else sim.orders
        return [_public(order) for order in listed(query.get("symbol"))]
    if route == "GET /sim/price":
        return {"last": sim.price(query["symbol"])}
    if route == "POST /sim/price":
        sim.set_price(query["symbol"], query["last"], mark=query.get("mark"), volume=query.get("volume"))
    elif route == "POST /sim/fault":
        times, seconds = int(query.get("times", 1)), float(query.get("seconds", 1))
        sim.inject(
            Fault(query["fault"]),
            times=times,
            method=query.get("method"),
            path=query.get("path"),
            seconds=seconds,
        )
    elif route == "POST /sim/clock":
        sim.step_clock(float(query["seconds"]))
    else:
        raise ValueError(f"no such control route: {route}")
    return {}


def _public(record: Any) -> dict[str, Any]:
    return {
        it.name: getattr(record, it.name) for it in dataclasses.fields(record) if not it.name.startswith("_")
    }
