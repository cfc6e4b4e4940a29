"""The WebSocket API, the user stream and the market streams."""

from __future__ import annotations

import asyncio
import contextlib
import json
from typing import Any

import msgspec
from aiohttp import web

from binance_orders.sim._api import market_socket, rest
from binance_orders.sim._api.call import Call, Route
from binance_orders.sim._api.gateway import Answer, Gateway, Inbound
from binance_orders.sim._api.peer import Peer
from binance_orders.sim._state import render
from binance_orders.sim._state.faults import Fault
from binance_orders.sim._state.refusal import Refusal
from binance_orders.sim._state.render import Json

_METHODS = {
    "order.place": "POST v1/order",
    "order.modify": "PUT v1/order",
    "order.cancel": "DELETE v1/order",
    "order.status": "GET v1/order",
    "userDataStream.start": "POST v1/listenKey",
    "userDataStream.ping": "PUT v1/listenKey",
    "userDataStream.stop": "DELETE v1/listenKey",
}
_BY_MARKET = {
    "dapi": _METHODS | {"account.position": "GET v1/positionRisk", "account.balance": "GET v1/balance"},
    "fapi": _METHODS
    | {
        "algoOrder.place": "POST v1/algoOrder",
        "algoOrder.cancel": "DELETE v1/algoOrder",
        "ticker.book": "GET v1/ticker/bookTicker",
        "account.position": "GET v2/positionRisk",
        "account.balance": "GET v2/balance",
        "v2/account.position": "GET v3/positionRisk",
        "v2/account.balance": "GET v3/balance",
    },
}


class Sockets:
    """Accepts every kind of socket."""

    def __init__(self, gateway: Gateway) -> None:
        self.api_peers: set[Peer] = set()
        self.stream_peers: set[Peer] = set()
        self.stream_lag = 0.0
        self.streams_mute = False
        self.frozen: set[str] = set()  # on new connections
        self._gateway = gateway
        self._exchange = gateway.exchange

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        """Serve a handshake, and then the socket until it closes."""
        path = request.path
        market = {"/ws-fapi/v1": "fapi", "/ws-dapi/v1": "dapi"}.get(path)
        route, _, key = (path, "", "") if market else path.rpartition("/")
        # Production has been seen to accept a key in the path, and to send nothing.
        if route == "/private/ws" or path in ("/private/ws", "/private/stream"):
            route, key = "/private/ws", request.query.get("listenKey", "")
        if prices := market_socket.serves(path):
            route = path
        known = market or prices or route in ("/private/ws", "/ws")
        inbound = Inbound("websocket", request.remote or "", "GET", route, {})
        answer = await self._gateway.serve(
            inbound, Route(lambda call: {}, 5 if market else 0, access="open") if known else None
        )
        if answer.status != 200 or answer.fault not in (None, Fault.SLOW_AFTER, Fault.LATE):
            return await rest.respond(request, answer)
        if request.transport is None:  # the client has left, which an older aiohttp does not expect
            return web.Response()
        peer, peers = Peer(request), self.api_peers if market else self.stream_peers
        if not market:
            peer.lag, peer.mute, peer.frozen = self.stream_lag, self.streams_mute, set(self.frozen)
        # Subscribed before the handshake ends, so that a client misses nothing once it is connected.
        unsubscribe = self._exchange.streams.subscribe(
            key, "dapi" if route == "/ws" else "fapi", peer.send, peer.cut
        )
        reader = None
        if prices:
            streams = request.query.get("streams", "")
            reader = market_socket.MarketSocket(
                self._exchange.feed, path, streams, peer.send, peer.refuse, peer.frozen
            )
            unsubscribe, peer.on_message = reader.close, reader.count_message
        tasks: set[asyncio.Task[None]] = set()
        peers.add(peer)
        try:
            with contextlib.suppress(ConnectionError):
                await peer.open()
                tasks.add(asyncio.create_task(peer.supervise()))
                upkeep = set(tasks)
                session = _Session(self._gateway, peer, market or "", inbound.address)
                async for frame in peer.frames():
                    if reader is not None:
                        reader.answer(frame)
                    elif market:
                        task = asyncio.create_task(session.answer(frame))
                        tasks.add(task)
                        task.add_done_callback(tasks.discard)
                if tasks - upkeep:  # requests already sent still execute
                    await asyncio.wait(tasks - upkeep)
        finally:
            peers.discard(peer)
            unsubscribe()
            peer.close()
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
        return peer.socket if peer.socket.prepared else web.Response()  # the client left during the handshake


class _Session:
    """The WebSocket API on one socket."""

    def __init__(self, gateway: Gateway, peer: Peer, market: str, address: str) -> None:
        self._gateway = gateway
        self._exchange = gateway.exchange
        self._peer = peer
        self._market = market
        self._address = address
        self._api_key: str | None = None

    async def answer(self, frame: str) -> None:
        try:
            request = json.loads(frame, parse_float=str)
            method = request["method"].removeprefix("/")
            params = {name: _as_text(value) for name, value in request.get("params", {}).items()}
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            self._peer.send(
                {"id": None, "status": 400, "error": {"code": -1000, "msg": "Invalid JSON request."}}
            )
            return
        signature = params.pop("signature", None)
        payload = "&".join(f"{name}={value}" for name, value in sorted(params.items())).encode(
            errors="replace"
        )
        api_key = params.pop("apiKey", None)
        logged_on = api_key is None and self._api_key is not None
        verb, path, route = self._route(method, api_key)
        inbound = Inbound(
            "websocket",
            self._address,
            verb,
            path,
            params,
            api_key or self._api_key,
            payload,
            signature,
            logged_on,
        )
        answer = await self._gateway.serve(inbound, route)
        revoked = logged_on and answer.status == 401
        if revoked:
            self._api_key = None
        self._reply(None if revoked else request.get("id"), answer, params.get("returnRateLimits") != "false")

    def _route(self, method: str, api_key: str | None) -> tuple[str, str, Route | None]:
        if method == "session.logon":
            return "GET", method, Route(lambda call: self._log_on(call, api_key), 2)
        if method in ("session.status", "session.logout"):
            return (
                "GET",
                method,
                Route(lambda call: self._status(call, method == "session.logout"), 2, access="open"),
            )
        verb, _, tail = _BY_MARKET[self._market].get(method, f"GET {method}").partition(" ")
        path = f"/{self._market}/{tail}"
        return (
            verb,
            path,
            self._gateway.routes.table.get((verb, path)) if method in _BY_MARKET[self._market] else None,
        )

    def _log_on(self, call: Call, api_key: str | None) -> Json:
        if api_key is None or self._exchange.keys[api_key].kind != "ed25519":
            raise Refusal(-4056, "Only Ed25519 keys can log on.")
        self._api_key = api_key
        return self._status(call, False)

    def _status(self, call: Call, log_out: bool) -> Json:
        if log_out:
            self._api_key = None
        return {"apiKey": self._api_key, "returnRateLimits": True, "serverTime": call.exchange.clock.ms()}

    def _reply(self, request_id: object, answer: Answer, with_limits: bool) -> None:
        reply = {
            "id": request_id,
            "status": answer.status,
            "result" if answer.status == 200 else "error": answer.body,
        }
        if with_limits:
            limits = self._exchange.limits
            reply["rateLimits"] = [
                render.rate_limit(counter, -1 if count < 0 else getattr(limits, counter)) | {"count": count}
                for counter, count in answer.counts.items()
            ]
        frame = msgspec.json.encode(reply)
        if answer.fault in (Fault.DROP_BEFORE, Fault.DROP_AFTER):
            self._peer.cut()
        elif answer.fault in (Fault.CUT_OFF_AFTER, Fault.HTML_AFTER):
            self._peer.send(
                frame[: len(frame) // 2] if answer.fault is Fault.CUT_OFF_AFTER else b"<html></html>"
            )
        elif answer.fault not in (Fault.HANG_BEFORE, Fault.HANG_AFTER):
            self._peer.send(frame + b" " * (32 << 20) if answer.fault is Fault.OVERSIZED_AFTER else frame)


def _as_text(value: Any) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)
