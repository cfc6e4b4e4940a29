"""Placements and modifications: checked against the listing, made into jobs, and sent singly or together."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TypeVar

from binance_orders._governor.bucket import ENTRY, EXIT
from binance_orders._model import rules
from binance_orders._model.modification import Modification
from binance_orders._model.order import Order
from binance_orders._model.replies import OrderInfo
from binance_orders._orders.dispatcher import Dispatcher
from binance_orders._orders.job import Job, Parcel, Result
from binance_orders._orders.memory import Memory
from binance_orders._session.rulebook import Rulebook
from binance_orders._session.session import Session
from binance_orders._wire import decode, encode
from binance_orders._wire.endpoints import BATCH_SIZE
from binance_orders.errors import InvalidOrder

T = TypeVar("T")
_SHORTEST_LIFE_MS = 600_000


def listed(name: str, items: Iterable[T], kind: type[T]) -> list[T]:
    """`items` as a list, if they are all of one kind."""
    if type(items) is not list and (isinstance(items, str | bytes) or not isinstance(items, Iterable)):
        raise InvalidOrder(name, f"expected a list of {kind.__name__}, got {type(items).__name__}")
    return [item if type(item) is kind else expected(name, item, kind) for item in items]


def expected(name: str, item: object, kind: type[T]) -> T:
    """`item`, if it is of that kind."""
    if isinstance(item, kind):
        return item
    advice = "; Order.from_params makes one from Binance's parameters" if isinstance(item, dict) else ""
    raise InvalidOrder(name, f"expected {kind.__name__}, got {type(item).__name__}{advice}")


class Placing:
    """The writes that spend the order budget."""

    def __init__(self, session: Session, dispatcher: Dispatcher, rulebook: Rulebook, memory: Memory) -> None:
        self._session = session
        self._api = session.api
        self._settings = session.settings
        self._dispatcher = dispatcher
        self._rulebook = rulebook
        self._memory = memory

    async def one(self, terms: Order | Modification, max_wait: float) -> OrderInfo:
        """Place or modify one order."""
        now = self._session.now()
        job = self._job(terms, now)
        if job.result is not None:
            [job] = await self._recheck([terms], now, max_wait)
        if job.result is None:
            await self._dispatcher.deliver(self._parcel(job, now + max_wait))
        result = job.result or await job.finished()
        if isinstance(result, OrderInfo):
            return result
        raise result

    async def batch(self, orders: list[Order], max_wait: float) -> list[Result]:
        """Place orders in exactly one request."""
        if not 1 <= len(orders) <= BATCH_SIZE:
            raise InvalidOrder(
                "orders", f"a batch takes 1 to {BATCH_SIZE}, got {len(orders)}; place_many takes any number"
            )
        for order in orders:
            if order.close_position or (self._settings.algo_book and order.is_conditional):
                kind = "close-position" if order.close_position else order.type
                cause = f"a {kind} order cannot travel in a batch; use place or place_many"
                raise InvalidOrder("orders", cause, client_order_id=order.client_order_id)
        now = self._session.now()
        jobs = await self._jobs(orders, now, max_wait)
        if valid := [job for job in jobs if job.result is None]:
            await self._dispatcher.deliver(
                self._dispatcher.several(valid, self._api.place_batch, now + max_wait)
            )
        return [job.result or await job.finished() for job in jobs]

    async def many(self, all_terms: Sequence[Order | Modification], max_wait: float) -> list[Result]:
        """Place or modify any number of orders, packed as the budget favours."""
        now = self._session.now()
        jobs = await self._jobs(all_terms, now, max_wait)
        self._submit(jobs, now + max_wait)
        return await self._dispatcher.collect(jobs)

    async def test(self, order: Order, max_wait: float) -> None:
        """Have the exchange check an order without placing it."""
        if self._api.test is None:
            raise InvalidOrder("order", "COIN-M offers no test orders")
        if order.is_conditional and self._settings.algo_book:
            raise InvalidOrder("type", "the algo book offers no test orders")
        await self.check([order], max_wait)
        params = self._job(order, self._session.now()).params
        await self._session.call(self._api.test, params, decode.done, max_wait=max_wait)

    async def check(self, orders: Sequence[Order], max_wait: float) -> None:
        """Raise `InvalidOrder` if the listing forbids any of them."""
        try:
            for order in orders:
                self._check(order, order.is_exit)
        except InvalidOrder:
            await self._rulebook.second_opinion(max_wait)
            for order in orders:
                self._check(order, order.is_exit)

    def start(self, terms: Order | Modification, deadline: float) -> Job:
        """Queue one write, and leave it to the caller to await its result."""
        job = self._job(terms, self._session.now())
        self._submit([job], deadline)
        return job

    async def _jobs(
        self, all_terms: Sequence[Order | Modification], now: float, max_wait: float
    ) -> list[Job]:
        """A job for each. Those that the listing forbids already have their result."""
        jobs = [self._job(terms, now) for terms in all_terms]
        if any(job.result is not None for job in jobs):
            return await self._recheck(all_terms, now, max_wait)
        return jobs

    def _submit(self, jobs: Sequence[Job], deadline: float) -> None:
        """Queue the valid jobs together. On the socket, they go singly until the budget needs batches."""
        parcels = [self._parcel(job, deadline) for job in jobs if job.result is None]
        for parcel in parcels:
            parcel.eager = not self._settings.websocket
        self._dispatcher.submit(parcels)

    async def _recheck(
        self, all_terms: Sequence[Order | Modification], now: float, max_wait: float
    ) -> list[Job]:
        await self._rulebook.second_opinion(max_wait)
        return [self._job(terms, now) for terms in all_terms]

    def _job(self, terms: Order | Modification, now: float) -> Job:
        symbol, name = terms.symbol, terms.client_order_id
        if isinstance(terms, Order):
            algo, lane = self._settings.algo_book and terms.is_conditional, EXIT if terms.is_exit else ENTRY
            name = name or self._memory.new_id(algo)
            job = Job(
                "place", encode.order_params(terms, name, algo), symbol, name, None, algo, lane, terms, now
            )
        else:
            lane = EXIT if terms.reduce_only else ENTRY
            job = Job(
                "modify", encode.modify_params(terms), symbol, name, terms.order_id, False, lane, terms, now
            )
        try:
            self._check(terms, lane == EXIT)
        except InvalidOrder as error:
            error.client_order_id = name
            job.result = error
        return job

    def _check(self, terms: Order | Modification, reduces: bool) -> None:
        listing = self._rulebook.rules(terms.symbol)
        if isinstance(terms, Order):
            rules.check_order(listing, terms, reduces)
            if (expiry := terms.good_till_date) is not None:
                clock = self._session.clock
                if expiry + clock.error * 1000 <= clock.ms() + _SHORTEST_LIFE_MS:
                    raise InvalidOrder("good_till_date", "must be over 600 s ahead, in epoch milliseconds")
        elif reduces and self._settings.market != "usdm":
            raise InvalidOrder("reduce_only", "only USD-M takes it in a modification")
        else:  # the notional minimum depends on the resting order, which only the exchange knows
            rules.check_terms(listing, terms.quantity, terms.price, True)

    def _parcel(self, job: Job, deadline: float) -> Parcel:
        api, terms = self._api, job.terms
        if job.algo:
            return self._dispatcher.single(job, api.place_algo, None, deadline)
        if isinstance(terms, Order):
            endpoint, batch, alone = api.place, api.place_batch, terms.close_position
        else:
            endpoint, batch, alone = api.modify, api.modify_batch, "reduceOnly" in job.params
        return self._dispatcher.single(
            job, endpoint, None if alone or not self._settings.auto_batch else batch, deadline
        )
