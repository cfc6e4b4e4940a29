"""The only way to the exchange: every request takes a permit here, and every reply corrects the governor."""

from __future__ import annotations

import logging
from collections.abc import Awaitable, Callable, Iterable
from typing import TypeVar

import aiohttp
import msgspec

from binance_orders._governor.bucket import ENTRY, EXIT
from binance_orders._governor.budget import Permit
from binance_orders._governor.fifo import QueuedRequest
from binance_orders._model.hooks import Answered, Sent, Throttled, fire, log
from binance_orders._model.limits import Limits
from binance_orders._session import pauses, retry
from binance_orders._session.settings import DEFAULT_MAX_WAIT, Settings
from binance_orders._session.tasks import Tasks
from binance_orders._session.timekeeper import Timekeeper
from binance_orders._transport.clock import Clock
from binance_orders._transport.request import Request
from binance_orders._transport.rest import Rest
from binance_orders._wire import decode, outcome, rejections
from binance_orders._wire.decode import Decoder
from binance_orders._wire.encode import Params
from binance_orders._wire.endpoints import COUNTER_NAMES, Endpoint, Endpoints
from binance_orders._wire.outcome import Failure, Verdict
from binance_orders.errors import BudgetTimeout, OrderError, RateLimited

T = TypeVar("T")
Carrier = Callable[[Request], Awaitable[None]]


class Session:
    """One client's connections, clock and permits."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.api = Endpoints(settings.market)
        self.tasks = Tasks()
        self.clock = Clock()
        self.now = self.clock.now
        self.permits = settings.governor._permits(settings.account)
        self.timekeeper = Timekeeper(self.clock, self.permits, self.tasks, self._sample_time)
        self.rest = Rest(
            settings.addresses.rest,
            settings.credentials,
            self.clock,
            timeout=settings.timeout,
            recv_window_ms=settings.recv_window_ms,
            proxy=settings.proxy,
            pause_for=self.permits.budget.pause_for,
        )
        self.route: Carrier = self.rest.send
        self._hooks = hooks = settings.hooks
        self._hooked = hooks.sent is not None or hooks.answered is not None
        if hooks.throttled is not None:
            self.permits.on_throttled = self._throttled

    async def send(
        self,
        request: Request,
        permit: Permit,
        decoder: Decoder[T],
        asked_at: float,
        names: Iterable[str | None] = (),
        carrier: Carrier | None = None,
    ) -> T | Failure:
        """Make one request with a permit, and settle the permit however it ends."""
        watched = self._hooked or log.isEnabledFor(logging.DEBUG)
        if watched:
            ids = tuple(filter(None, names))
            fire(
                self._hooks.sent,
                Sent(request.endpoint.method, request.endpoint.path, ids, self.now() - asked_at),
            )
        try:
            await (carrier or self.route)(request)
        finally:
            if request.sent_at or request.status:
                self.permits.settle(permit, request.readings, request.status)
            else:
                self.permits.refund(permit)
        result = (
            decoder(request.body) if request.status == 200 and request.fault is None else _failure(request)
        )
        if isinstance(result, Failure):
            self.heed(result, request)
        if watched:
            self._answered(request, result.code if isinstance(result, Failure) else 0, asked_at, ids)
        return result

    def heed(self, failure: Failure, request: Request) -> None:
        """Act on what a failure says about the clock or the budget."""
        if failure.verdict is Verdict.RESYNC:
            self.timekeeper.doubt(request.sent_at)
        elif failure.verdict is Verdict.THROTTLED or failure.status == 403:
            if (limit := outcome.quoted_limit(failure)) is not None:
                counter = pauses.counter_of(failure)
                if limit < self.permits.budget.buckets[counter].limit:
                    self.adopt(Limits(**{COUNTER_NAMES[counter]: limit}))
            pause = pauses.pause_for(failure, request, self.permits.budget, self.clock)
            self.permits.pause(self.now() + pause.seconds, pause.reason, orders_only=pause.orders_only)
            scope = "orders" if pause.orders_only else "all requests"
            log.warning("pausing %s for %.1f s: %s", scope, pause.seconds, pause.reason)
            fire(self._hooks.paused, pause)

    def adopt(self, limits: Limits) -> None:
        """Pass limits that the exchange has stated to the governor."""
        self.settings.governor._adopt(self.permits.budget, limits)

    async def call(
        self,
        endpoint: Endpoint,
        params: Params,
        decoder: Decoder[T],
        *,
        max_wait: float = DEFAULT_MAX_WAIT,
        lane: int = ENTRY,
        carrier: Carrier | None = None,
    ) -> T:
        """The result of a request that is harmless to repeat, or an `OrderError`."""
        deadline = self.now() + max_wait

        async def again(failure: Failure) -> T | Failure:
            await self.timekeeper.settled(failure, deadline)
            try:
                return await self.attempt(Request(endpoint, params, deadline), decoder, lane, carrier)
            except BudgetTimeout:
                raise self.error_for(failure, endpoint) from None

        result = await self.attempt(Request(endpoint, params, deadline), decoder, lane, carrier)
        if isinstance(result, Failure):
            result = await retry.persist(result, again, deadline, harmless=True)
        if isinstance(result, Failure):
            raise self.error_for(result, endpoint)
        return result

    async def attempt(
        self, request: Request, decoder: Decoder[T], lane: int, carrier: Carrier | None = None
    ) -> T | Failure:
        """Wait for a permit, or raise `NotSent`; then make one request."""
        asked_at = self.now()
        permit = await self.permits.acquire(request.endpoint, lane, request.deadline)
        return await self.send(request, permit, decoder, asked_at, carrier=carrier)

    async def open_socket(
        self, endpoint: Endpoint, url: str, max_wait: float
    ) -> aiohttp.ClientWebSocketResponse:
        """A WebSocket connection. Its handshake passes the governor like any request."""
        opened: list[aiohttp.ClientWebSocketResponse] = []

        async def shake_hands(request: Request) -> None:
            if (socket := await self.rest.open_socket(request, url)) is not None:
                opened.append(socket)

        def result(body: decode.Body) -> aiohttp.ClientWebSocketResponse | Failure:
            return (
                opened[0] if opened else Failure(Verdict.UNKNOWN, "the server does not speak WebSocket here")
            )

        return await self.call(endpoint, {}, result, max_wait=max_wait, lane=EXIT, carrier=shake_hands)

    def error_for(self, failure: Failure, endpoint: Endpoint) -> OrderError:
        """The error for a failure that is final."""
        error = rejections.error_for(failure, self.settings.market)
        if isinstance(error, RateLimited):
            error.retry_after = max(0.0, self.permits.budget.pause_for(endpoint.cost).until - self.now())
        return error

    async def close(self) -> None:
        """Stop every task and connection."""
        self.permits.close()
        await self.tasks.close()
        await self.rest.close()
        await self.permits.leave()

    async def _sample_time(self, max_wait: float) -> tuple[float, float, int]:
        requests: list[Request] = []

        async def carry(request: Request) -> None:
            requests.append(request)
            await self.rest.send(request)

        server_ms = await self.call(
            self.api.time, {}, decode.server_time, max_wait=max_wait, lane=EXIT, carrier=carry
        )
        return requests[-1].left_at, requests[-1].ended_at, server_ms

    def _throttled(self, request: QueuedRequest) -> None:
        fire(
            self._hooks.throttled,
            Throttled(request.endpoint.method, request.endpoint.path, self.permits.queue.size),
        )

    def _answered(self, request: Request, code: int, asked_at: float, ids: tuple[str, ...]) -> None:
        event = Answered(
            request.endpoint.method,
            request.endpoint.path,
            ids,
            "websocket" if request.by_socket else "rest",
            request.status,
            code,
            request.left_at - asked_at,
            request.ended_at - request.left_at,
        )
        log.debug("%s", event)
        fire(self._hooks.answered, event)


def _failure(request: Request) -> Failure:
    if request.fault is None:
        return outcome.classify(request.status, request.body)
    if request.status and request.status != 200:  # a 429 counts even if its body is lost
        return msgspec.structs.replace(outcome.classify(request.status, b""), message=request.fault)
    return Failure(Verdict.UNKNOWN if request.sent_at or request.status else Verdict.UNSENT, request.fault)
