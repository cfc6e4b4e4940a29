"""HTTP: stamping, signing and sending one request."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Mapping
from functools import partial
from typing import Protocol

import aiohttp
from aiohttp.connector import Connection
from multidict import istr
from yarl import URL

from binance_orders._transport.clock import Clock
from binance_orders._transport.pool import Abandoned, current_request, describe, pool_for
from binance_orders._transport.request import DEADLINE_GRACE, MAX_REPLY_BYTES, Request
from binance_orders._transport.route import Route
from binance_orders._transport.timeouts import Timeouts
from binance_orders._wire import encode
from binance_orders._wire.credentials import Credentials
from binance_orders._wire.endpoints import Cost

_TEN, _MINUTE, _WEIGHT = map(istr, ("X-MBX-ORDER-COUNT-10S", "X-MBX-ORDER-COUNT-1M", "X-MBX-USED-WEIGHT-1M"))
_KEY = istr("X-MBX-APIKEY")


class _Pause(Protocol):
    until: float


class Rest:
    """One aiohttp session. `pause_for` is asked again after any wait for a connection."""

    def __init__(
        self,
        base_url: str,
        credentials: Credentials | None,
        clock: Clock,
        *,
        timeout: float,
        recv_window_ms: int,
        route: Route,
        pause_for: Callable[[Cost], _Pause],
    ) -> None:
        self.pool = pool_for(route, base_url, self._depart)
        self.timeouts = Timeouts(timeout, self._time_out)
        self._timeout = timeout
        self._base_url = base_url
        self._clock = clock
        self._pause_for = pause_for
        self._urls: dict[str, URL] = {}
        self._credentials = credentials
        self._window = f"recvWindow={recv_window_ms}&timestamp="
        self._session = aiohttp.ClientSession(
            connector=self.pool,
            headers={"Content-Type": "application/x-www-form-urlencoded"},
            cookie_jar=aiohttp.DummyCookieJar(),
            timeout=aiohttp.ClientTimeout(total=None, connect=timeout),  # `timeouts` has the rest
            proxy=None if route.by_socks else route.proxy,
        )

    async def send(self, request: Request) -> None:
        """Make the request, once, and record the result in `request`."""
        # aiohttp gets the same URL object each time, so it parses it once. `_depart` adds the query.
        url = self._urls.get(request.endpoint.path)
        if url is None:
            url = self._urls[request.endpoint.path] = URL(self._base_url + request.endpoint.path)
        token = current_request.set(request)
        try:
            response = await self._session.request(request.endpoint.method, url, allow_redirects=False)
            self._read_head(request, response.status, response.headers)
            content = response.content
            if content.is_eof() and content.total_bytes <= MAX_REPLY_BYTES:
                request.body = content.read_nowait()
            else:
                request.body = await _read_capped(response)
        except Exception as error:
            request.fault = request.fault or describe(error)
            if not request.pooled and not isinstance(error, aiohttp.ClientConnectorError):
                request.sent_at = self._clock.now()  # only the pool can prove that nothing left
        finally:
            current_request.reset(token)
            self._end(request)

    async def close(self) -> None:
        """End every request and connection."""
        for request in self.timeouts.clear():
            request.give_up("the client was closed")
        await self._session.close()

    def _end(self, request: Request) -> None:
        self.timeouts.stop(request)
        request.ended_at, request.abort = self._clock.now(), None

    def _time_out(self, request: Request) -> None:
        self.pool.discredit()
        request.give_up(f"timed out: no reply within {self._timeout:g} s")

    def _depart(self, request: Request, outgoing: aiohttp.ClientRequest, connection: Connection) -> None:
        """There is a connection, and nothing more to wait for: stamp and sign."""
        clock, endpoint = self._clock, request.endpoint
        now = clock.now()
        if now > request.deadline + DEADLINE_GRACE:
            raise Abandoned("getting a connection took longer than max_wait")
        if now > request.permitted_until:
            raise Abandoned("it was held up for so long that its permit ran out")
        if now < self._pause_for(endpoint.cost).until:
            raise Abandoned("the exchange asked for a pause")
        if request.prepare is not None and not request.prepare(request):
            raise Abandoned("it was withdrawn")
        payload = request.payload
        query = payload if isinstance(payload, str) else encode.query(payload)
        if (credentials := self._credentials) is not None:
            # A session's headers go to the proxy too, in clear text.
            outgoing.headers[_KEY] = credentials._api_key
        if endpoint.signed and credentials is not None:
            request.stamp_ms = stamp = int((now + clock.offset) * 1000)
            query = f"{query}&{self._window}{stamp}" if query else f"{self._window}{stamp}"
            signature = credentials._sign(query.encode())
            query += f"&signature={signature if credentials.kind == 'hmac' else encode.quoted_signature(signature)}"
        if query:
            # Without `encoded`, it would be quoted again and no longer match its signature.
            outgoing.url = outgoing.url.with_path(f"{outgoing.url.raw_path}?{query}", encoded=True)
        request.sent_at, request.abort = now, partial(_abort, connection)
        self.timeouts.start(request, now)

    @staticmethod
    def _read_head(request: Request, status: int, headers: Mapping[str, str]) -> None:
        request.status = status
        get = headers.get
        try:
            request.readings = (int(get(_TEN, -1)), int(get(_MINUTE, -1)), int(get(_WEIGHT, -1)))
        except ValueError:
            request.readings = (
                _reading(get(_TEN, "")),
                _reading(get(_MINUTE, "")),
                _reading(get(_WEIGHT, "")),
            )
        if not request.endpoint.reports_weight:
            request.readings = (-1, -1, -1)
        if status != 200:
            request.retry_after = get("Retry-After")


def _reading(text: str) -> int:
    return int(text) if text.isascii() and text.isdigit() and len(text) < 12 else -1


def _abort(connection: Connection) -> None:
    transport: asyncio.Transport | None = connection.transport
    if transport is not None:
        transport.abort()


async def _read_capped(response: aiohttp.ClientResponse) -> bytes:
    body = bytearray()
    try:
        async for chunk in response.content.iter_any():
            body += chunk
            if len(body) > MAX_REPLY_BYTES:
                raise Abandoned(f"the reply is larger than the cap of {MAX_REPLY_BYTES >> 20} MiB")
    except BaseException:
        response.close()
        raise
    return bytes(body)
