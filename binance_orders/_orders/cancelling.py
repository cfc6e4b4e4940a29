"""Cancels, wherever the order is: in our own queue, on its way, or in either of the exchange's books."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from decimal import Decimal

import msgspec

from binance_orders._governor.bucket import EXIT
from binance_orders._model.order import Order
from binance_orders._model.replies import OrderInfo
from binance_orders._orders.dispatcher import Dispatcher
from binance_orders._orders.job import Job, Result
from binance_orders._orders.memory import Memory
from binance_orders._orders.queries import Queries
from binance_orders._orders.register import Register
from binance_orders._session.session import Session
from binance_orders._session.tasks import all_of
from binance_orders._wire import decode, encode
from binance_orders._wire.endpoints import CANCEL_BATCH_SIZE
from binance_orders.errors import NotOpen, OrderError, OrderNotFound, OutcomeUnknown, Withdrawn

Target = tuple[int | None, str | None]  # an order id, or else a client order id


class _Request(msgspec.Struct):
    """One order to cancel, and the books in which it has not yet been sought."""

    symbol: str
    order_id: int | None
    name: str | None
    conditional: bool | None
    deadline: float
    books: list[bool]
    placements: list[Job]  # unfinished placements of it
    result: Result | None = None


class Cancelling:
    """Every kind of cancel."""

    def __init__(
        self, session: Session, dispatcher: Dispatcher, register: Register, queries: Queries, memory: Memory
    ) -> None:
        self._session = session
        self._api = session.api
        self._dispatcher = dispatcher
        self._register = register
        self._queries = queries
        self._memory = memory
        self.on_sweep: Callable[[str], None] | None = None

    async def one(self, symbol: str, target: Target, conditional: bool | None, max_wait: float) -> Result:
        """Cancel one order."""
        return await self._finish(self._request(symbol, target, conditional, max_wait))

    async def many(
        self, symbol: str, targets: Sequence[Target], conditional: bool | None, max_wait: float
    ) -> list[Result]:
        """Cancel orders ten to a request; those that turn out to be elsewhere are then followed singly."""
        requests = [self._request(symbol, target, conditional, max_wait) for target in targets]
        ordinary = [request for request in requests if request.result is None and not request.books[0]]
        for request in ordinary:
            del request.books[0]
        jobs = self.start(symbol, [(it.order_id, it.name) for it in ordinary], self._session.now() + max_wait)
        for request, result in zip(ordinary, await self._dispatcher.collect(jobs), strict=True):
            request.result = result
        await all_of(*(self._finish(request) for request in requests if _unsettled(request.result)))
        return [request.result or await self._finish(request) for request in requests]

    def start(self, symbol: str, targets: Sequence[Target], deadline: float) -> list[Job]:
        """Queue cancels in the ordinary book, and leave it to the caller to await their results."""
        jobs, dispatcher = [self._job(symbol, target, False) for target in targets], self._dispatcher
        for by_name in (False, True):  # a request takes one kind of id
            alike = [job for job in jobs if (job.order_id is None) == by_name]
            for first in range(0, len(alike), CANCEL_BATCH_SIZE):
                group = alike[first : first + CANCEL_BATCH_SIZE]
                if len(group) == 1:
                    dispatcher.submit([dispatcher.single(group[0], self._api.cancel, None, deadline)])
                else:
                    dispatcher.submit([dispatcher.several(group, self._api.cancel_batch, deadline)])
        return jobs

    async def everything(self, symbol: str, conditional: bool | None, max_wait: float) -> None:
        """Cancel all of a symbol's orders, those that this client has queued or in flight included."""
        books = self._queries.books(conditional)
        if self.on_sweep is not None and False in books:
            self.on_sweep(symbol)
        placements = [
            job
            for job in self._register.pending
            if job.action == "place" and job.symbol == symbol and job.algo in books
        ]
        racing = [
            job for job in placements if not self._register.withdraw(job, Withdrawn("not sent: cancel_all"))
        ]
        endpoints = (self._api.cancel_all, self._api.cancel_all_algo)
        await all_of(
            *(
                self._session.call(
                    endpoints[algo], {"symbol": symbol}, decode.done, max_wait=max_wait, lane=EXIT
                )
                for algo in books
            )
        )
        # Those may have reached the book after the sweep.
        late = [job for job in racing if _may_rest(await job.finished())]
        for algo in books:
            targets: list[Target] = [(None, job.client_order_id) for job in late if job.algo == algo]
            for result in await self.many(symbol, targets, algo, max_wait):
                if isinstance(result, OrderError) and not isinstance(result, NotOpen):
                    raise result

    def _request(self, symbol: str, target: Target, conditional: bool | None, max_wait: float) -> _Request:
        order_id, name = target
        books = self._queries.books_for(symbol, order_id, name, conditional)
        placements = self._register.placements(symbol, name)
        request = _Request(
            symbol, order_id, name, conditional, self._session.now() + max_wait, books, placements
        )
        for job in placements:
            self._register.withdraw(job, Withdrawn("not sent: it was cancelled while it waited"))
        if placements and all(job.result is not None for job in placements):
            unsent = _never_sent(placements[0])
            if name is None or self._memory.holder(symbol, name) is None:
                request.result = unsent
            else:  # an earlier order with this id may be resting, and is surely meant too
                request.placements = placements[:1]
        return request

    async def _finish(self, request: _Request) -> Result:
        result = await self._search(request)
        for job in request.placements:
            if not _unsettled(result):
                break
            placed = await job.finished()  # the cancel may have overtaken it
            if isinstance(placed, Withdrawn):
                result = _never_sent(job)
            elif _may_rest(placed):
                request.books = [job.algo]
                result = await self._search(request)
                if isinstance(placed, OutcomeUnknown) and _unsettled(result):
                    result = placed
        request.result = result
        return result

    async def _search(self, request: _Request) -> Result:
        while request.books and _unsettled(request.result):
            algo = request.books.pop(0)
            request.result = await (self._in_algo_book(request) if algo else self._send(request, False))
        return request.result or self._not_open(request)

    async def _in_algo_book(self, request: _Request) -> Result:
        # That book's cancel takes no symbol and returns only ids, so the order must be known first.
        symbol, order_id, name = request.symbol, request.order_id, request.name
        known = self._memory.stop(symbol, order_id, name)
        if known is None:
            try:
                patience = max(0.0, request.deadline - self._session.now())
                known = await self._queries.find(symbol, order_id, name, True, patience, EXIT)
            except OrderError as error:
                error.client_order_id = name
                return error
        if known is None:
            return request.result or self._not_open(request)
        result = await self._send(request, True)
        if isinstance(result, OrderInfo) and not result.symbol:
            fields = {field: getattr(result, field) for field in ("status", "queue_time", "wire_time")}
            result = msgspec.structs.replace(known, **fields)
            self._register.announce(result)
        if isinstance(result, OrderInfo) and result.actual_order_id is not None and result.is_open:
            result = self._not_open(request)  # it triggered before the cancel could take effect
        if _unsettled(result) and name is not None and request.conditional is None:
            request.books = [False]  # a triggered stop lives on under its client id
        return result

    async def _send(self, request: _Request, algo: bool) -> Result:
        job = self._job(request.symbol, (request.order_id, request.name), algo)
        endpoint = self._api.cancel_algo if algo else self._api.cancel
        await self._dispatcher.deliver(self._dispatcher.single(job, endpoint, None, request.deadline))
        return await job.finished()

    def _job(self, symbol: str, target: Target, algo: bool) -> Job:
        order_id, name = target
        params = encode.target_params(symbol, order_id, name, algo)
        return Job("cancel", params, symbol, name, order_id, algo, EXIT, None, self._session.now())

    def _not_open(self, request: _Request) -> OrderError:
        return self._queries.absent(-2011, "Unknown order sent.", request.name)


def _unsettled(result: Result | None) -> bool:
    return result is None or isinstance(result, NotOpen | OrderNotFound)


def _may_rest(placed: Result) -> bool:
    return placed.is_open if isinstance(placed, OrderInfo) else isinstance(placed, OutcomeUnknown)


def _never_sent(job: Job) -> OrderInfo:
    order = job.terms
    assert isinstance(order, Order)
    return OrderInfo(
        None,
        job.client_order_id or "",
        job.symbol,
        "CANCELED",
        side=order.side,
        type=order.type,
        price=order.price,
        orig_qty=order.quantity,
        executed_qty=Decimal(0),
        queue_time=0.0,
        wire_time=0.0,
    )
