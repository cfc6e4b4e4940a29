"""The only way to the exchange: every request takes a permit here, and every reply corrects the governor."""

from __future__ import annotations

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable, Iterator, Sequence
from functools import partial
from typing import TypeVar

import msgspec

from binance_orders._governor.budget import Permit
from binance_orders._governor.deposits import Book
from binance_orders._governor.fifo import QueuedRequest
from binance_orders._governor.governor import Governor
from binance_orders._governor.lanes import EXIT, READ
from binance_orders._model.hooks import Answered, Sent, Throttled, fire, log
from binance_orders._model.limits import Limits
from binance_orders._session import pauses, retry
from binance_orders._session.settings import DEFAULT_MAX_WAIT, Settings
from binance_orders._session.tasks import Tasks
from binance_orders._session.timekeeper import Timekeeper
from binance_orders._transport.channel import SILENT, Channel
from binance_orders._transport.clock import Clock
from binance_orders._transport.handshake import shake_hands
from binance_orders._transport.request import Request
from binance_orders._transport.rest import Rest
from binance_orders._transport.socket import ApiSocket, Written
from binance_orders._wire import decode, outcome, rejections
from binance_orders._wire.decode import Decoder
from binance_orders._wire.encode import Params
from binance_orders._wire.endpoints import COUNTER_NAMES, Endpoint, Endpoints
from binance_orders._wire.outcome import Failure, Verdict
from binance_orders.errors import BudgetTimeout, ConfigurationError, NoReply, OrderError, RateLimited

T = TypeVar("T")
Carrier = Callable[[Request], Awaitable[None]]
_STAMP_LEAD = 1.0  # Binance accepts a timestamp this far ahead of its clock


class Session:
    """One client's connections, clock and permits."""

    def __init__(self, settings: Settings, governor: Governor) -> None:
        self.settings = settings
        self.api = Endpoints(settings.market)
        self.loop = asyncio.get_running_loop()
        self.tasks = Tasks()
        # A request that has not arrived this long after it left never will, as its timestamp is too old.
        self.stamp_life = settings.recv_window_ms / 1000 + _STAMP_LEAD
        self.clock = Clock()
        self.now = self.clock.now
        self.permits = governor._permits(settings.account)
        self.permits.now = self.now
        self.timekeeper = Timekeeper(self.clock, self.permits, self.tasks, self._sample_time)
        self.rest = Rest(
            settings.addresses.rest,
            settings.credentials,
            self.clock,
            timeout=settings.timeout,
            recv_window_ms=settings.recv_window_ms,
            route=settings.route,
            pause_for=self.permits.budget.pause_for,
        )
        self.socket: ApiSocket | None = None
        self._operations = 0
        self._idle = asyncio.Event()
        self._hooks = hooks = settings.hooks
        self._hooked = hooks.sent is not None or hooks.answered is not None
        if hooks.throttled is not None:
            self.permits.on_throttled = self._throttled

    def check_loop(self) -> None:
        """On another event loop, a request would execute and its reply be lost."""
        if asyncio._get_running_loop() is not self.loop:
            raise ConfigurationError(
                "not sent: the client was opened on another event loop. Keep it within one `asyncio.run`, and "
                "call it from other threads with `asyncio.run_coroutine_threadsafe`"
            )

    def send(
        self,
        request: Request,
        permit: Permit,
        decoder: Decoder[T],
        on_result: Callable[[Request, T | Failure], None],
        names: Callable[[], tuple[str, ...]] = tuple,
        carrier: Carrier | None = None,
        written: Written | None = None,
    ) -> asyncio.Task[None] | None:
        """Make one request with a permit. However it ends, the permit is settled and `on_result` is called.

        On a live socket it is written before this returns. Otherwise the task that is returned carries it, so
        that no caller's cancellation can lose the reply. `names` gives the client order ids for the hooks.
        `written` is what `write_ahead` gave, if the bytes have left already.
        """
        endpoint, ids = request.endpoint, None
        if permit.receipt is not None:
            request.permitted_until = permit.receipt.until
        if self._hooked or log.isEnabledFor(logging.DEBUG):
            ids = names()
            fire(self._hooks.sent, Sent(endpoint.method, endpoint.path, ids, self.now() - request.asked_at))
        on_end = partial(self._conclude, request, permit, decoder, on_result, ids)
        if written is not None and self.socket is not None:
            self.socket.expect(written, request, on_end)
            return None
        # A pause may have begun since the permit was granted. REST then holds the request back.
        if (
            self.socket is not None
            and carrier is None
            and self.permits.budget.pause_for(endpoint.cost).until <= self.now() <= request.permitted_until
            and self.socket.send(request, on_end)
        ):
            return None
        return self.tasks.spawn(
            _carry(carrier or self.rest.send, request, on_end), partial(_cut_off, request, on_end)
        )

    def write_ahead(
        self, endpoint: Endpoint, params: Params, lane: int, packable: bool, books: Sequence[Book]
    ) -> tuple[Permit, Written] | None:
        """Take a permit and write to the socket, if both can be done now. `send` must follow at once."""
        if self.socket is None or endpoint.socket_method is None or self._hooks.sent is not None:
            return None
        if (permit := self.permits.try_take(endpoint, lane, packable, books)) is None:
            return None
        if (written := self.socket.write(endpoint.socket_method, params)) is None:
            self.permits.refund(permit)
            return None
        return permit, written

    def _conclude(
        self,
        request: Request,
        permit: Permit,
        decoder: Decoder[T],
        on_result: Callable[[Request, T | Failure], None],
        ids: tuple[str, ...] | None,
    ) -> None:
        if request.sent_at or request.status:
            self.permits.settle(permit, request.readings, request.status)
        else:
            self.permits.refund(permit)
        result = (
            decoder(request.body) if request.status == 200 and request.fault is None else _failure(request)
        )
        request.prepare, request.body, request.settled, code = None, b"", True, 0
        if isinstance(result, Failure):
            request.settled, code = not result.may_have_run, result.code
            self.heed(result, request)
        if ids is not None:
            self._answered(request, code, ids)
        on_result(request, result)

    def heed(self, failure: Failure, request: Request) -> None:
        """Act on what a failure says about the clock or the budget."""
        if failure.verdict is Verdict.RESYNC:
            self.timekeeper.doubt(request.sent_at)
        elif failure.verdict is Verdict.THROTTLED or failure.status == 403:
            if request.endpoint.quota is None and (limit := outcome.quoted_limit(failure)) is not None:
                counter = pauses.counter_of(failure)
                if limit < self.permits.budget.buckets[counter].limit:
                    self.permits.adopt(Limits(**{COUNTER_NAMES[counter]: limit}), stated=True)
            pause = pauses.pause_for(failure, request, self.permits.budget, self.clock)
            self.permits.pause(self.now() + pause.seconds, pause.reason, orders_only=pause.orders_only)
            scope = "orders" if pause.orders_only else "all requests"
            log.warning("pausing %s for %.1f s: %s", scope, pause.seconds, pause.reason)
            fire(self._hooks.paused, pause)

    async def call(
        self,
        endpoint: Endpoint,
        params: Params,
        decoder: Decoder[T],
        *,
        max_wait: float = DEFAULT_MAX_WAIT,
        lane: int = READ,
        prepare: Callable[[Request], bool] | None = None,
        carrier: Carrier | None = None,
    ) -> T:
        """The result of a request that is harmless to repeat, or an `OrderError`.

        Once an attempt at a change may have run, the error is `NoReply`, whatever later attempts met.
        """
        deadline, lost = self.now() + max_wait, None
        changes = endpoint.signed and endpoint.method != "GET"

        async def attempt() -> T | Failure:
            nonlocal lost
            request = Request(endpoint, params, deadline, self.now(), prepare)
            result = await self.attempt(request, decoder, lane, carrier)
            if changes and isinstance(result, Failure) and result.verdict is Verdict.UNKNOWN:
                lost = result
            return result

        async def again(failure: Failure) -> T | Failure:
            await self.timekeeper.settled(failure, deadline)
            try:
                return await attempt()
            except BudgetTimeout:
                raise self.error_for(failure, endpoint) from None

        try:
            with self.operation() if changes else contextlib.nullcontext():
                result = await attempt()
                if isinstance(result, Failure):
                    result = await retry.persist(result, again, deadline, harmless=True)
            if isinstance(result, Failure):
                raise self.error_for(result, endpoint)
        except OrderError as error:
            if lost is None or isinstance(error, NoReply):
                raise
            cause = str(error).removeprefix("not sent: ")
            raise NoReply(f"no usable reply: {lost.describe()}; and a retry failed: {cause}") from None
        return result

    async def attempt(
        self, request: Request, decoder: Decoder[T], lane: int, carrier: Carrier | None = None
    ) -> T | Failure:
        """Wait for a permit, or raise `NotSent`; then make one request. Cancelling withdraws it if it can."""
        self.check_loop()
        quota = await self.permits.take_quota(request.endpoint, request.deadline)
        try:
            permit = await self.permits.acquire(request.endpoint, lane, request.deadline)
        except BaseException:
            if quota is not None:
                quota.end(self.now(), sent=False)
            raise
        answer: asyncio.Future[T | Failure] = asyncio.get_running_loop().create_future()

        def on_result(_: Request, result: T | Failure) -> None:
            if quota is not None:
                quota.end(self.now(), sent=bool(request.sent_at))
            if not answer.done():
                answer.set_result(result)

        task = self.send(request, permit, decoder, on_result, carrier=carrier)
        try:
            return await answer
        except asyncio.CancelledError:
            request.prepare = _withdrawn
            if task is not None and request.pooled and request.endpoint.method == "GET":
                task.cancel()
            raise

    @contextlib.contextmanager
    def operation(self) -> Iterator[None]:
        """Marks a change that is under way, which `close` gives time to finish."""
        self._operations += 1
        self._idle.clear()
        try:
            yield
        finally:
            self._operations -= 1
            if not self._operations:
                self._idle.set()

    async def idle(self) -> None:
        """Wait until no operation is under way."""
        while self._operations:
            await self._idle.wait()

    async def open_socket(
        self,
        endpoint: Endpoint,
        url: str,
        on_frame: Callable[[bytes], None],
        max_wait: float,
        idle_ticks: int = 10,
    ) -> Channel:
        """A WebSocket connection, which ends at the latest with the session. Its handshake passes the governor."""
        channels: list[Channel] = []

        def paused() -> bool:
            return self.now() < self.permits.budget.silence.until

        async def carry(request: Request) -> None:
            request.pooled = True
            channels.append(channel := Channel(on_frame, idle_ticks=idle_ticks))
            self.tasks.spawn(self._serve(channel))
            await shake_hands(
                request,
                url,
                channel,
                timeout=self.settings.timeout,
                route=self.settings.route,
                paused=paused,
            )

        try:
            return await self.call(
                endpoint, {}, lambda _: channels[-1], max_wait=max_wait, lane=EXIT, carrier=carry
            )
        except asyncio.CancelledError:
            for channel in channels:
                channel.end("it is no longer needed")
            raise

    async def _serve(self, channel: Channel) -> None:
        await channel.closed()
        if channel.ended.result() == SILENT:
            self.rest.pool.discredit()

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

    def _answered(self, request: Request, code: int, ids: tuple[str, ...]) -> None:
        event = Answered(
            request.endpoint.method,
            request.endpoint.path,
            ids,
            "websocket" if request.by_socket else "rest",
            request.status,
            code,
            request.left_at - request.asked_at,
            request.ended_at - request.left_at,
            *(None if it < 0 else it for it in request.readings),
        )
        log.debug("%s", event)
        fire(self._hooks.answered, event)


async def _carry(carrier: Carrier, request: Request, on_end: Callable[[], None]) -> None:
    try:
        await carrier(request)
    except Exception:
        on_end()
        raise
    on_end()


def _cut_off(request: Request, on_end: Callable[[], None]) -> None:
    request.fault = "the client was closed, or its tasks were cancelled"
    on_end()


def _withdrawn(request: Request) -> bool:
    return False


def _failure(request: Request) -> Failure:
    if request.fault is None:
        return outcome.classify(request.status, request.body)
    if request.status and request.status != 200:  # a 429 counts even if its body is lost
        return msgspec.structs.replace(outcome.classify(request.status, b""), message=request.fault)
    return Failure(Verdict.UNKNOWN if request.sent_at or request.status else Verdict.UNSENT, request.fault)
