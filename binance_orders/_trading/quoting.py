"""`requote`: brings a symbol's quotes to the latest ladder, and never sends an older one's prices."""

from __future__ import annotations

import asyncio
import copy
from collections import defaultdict

import msgspec

from binance_orders._account.feed import Feed
from binance_orders._model import events, sightings
from binance_orders._model.order import Order
from binance_orders._model.replies import OrderInfo
from binance_orders._orders.cancelling import Cancelling
from binance_orders._orders.job import Job
from binance_orders._orders.placing import Placing
from binance_orders._orders.queries import Queries
from binance_orders._orders.register import Register
from binance_orders._session.session import Session
from binance_orders._session.settings import DEFAULT_MAX_WAIT
from binance_orders._session.tasks import all_of
from binance_orders._trading import ladder
from binance_orders._trading.ladder import Quote, Step
from binance_orders.errors import InvalidOrder, NotOpen, OrderError, OrderNotFound, Withdrawn


class Requote(msgspec.Struct):
    """What one `Client.requote` did. If `superseded`, a newer ladder took over before it was finished."""

    kept: list[OrderInfo] = []
    modified: list[OrderInfo] = []
    placed: list[OrderInfo] = []
    cancelled: list[OrderInfo] = []
    errors: list[OrderError] = []
    superseded: bool = False


class _Round(msgspec.Struct):
    symbol: str
    serial: int
    deadline: float
    report: Requote


class Quoting:
    """The quotes that `requote` placed, by symbol and client id. No other order is ever touched."""

    def __init__(
        self,
        session: Session,
        register: Register,
        feed: Feed,
        placing: Placing,
        cancelling: Cancelling,
        queries: Queries,
    ) -> None:
        self._session = session
        self._register = register
        self._feed = feed
        self._placing = placing
        self._cancelling = cancelling
        self._queries = queries
        self._quotes: defaultdict[str, dict[str, Quote]] = defaultdict(dict)
        self._rounds: dict[str, _Round] = {}
        self._serial = 0
        self._listening = False
        self._attaching: asyncio.Task[OrderError | None] | None = None
        cancelling.on_sweep = self._on_sweep

    async def requote(self, symbol: str, orders: list[Order], max_wait: float) -> Requote:
        """Make `orders` the symbol's ladder."""
        self._serial += 1
        this = _Round(symbol, self._serial, self._session.now() + max_wait, Requote())
        await self._check(symbol, orders, max_wait)
        if not self._listening:
            self._attaching = self._attaching or self._session.tasks.spawn(self._listen())
            if (error := await asyncio.shield(self._attaching)) is not None:
                raise error
        if not self._take_over(this):
            return Requote(superseded=True)
        quotes = self._current(symbol)
        steps = ladder.plan(quotes, orders)
        # A level that would meet one of our own quotes waits until that one has moved.
        late = [step for step in steps if step[1] is not None and ladder.crosses(step[1], quotes)]
        try:
            await self._run(this, [step for step in steps if not any(step is other for other in late)])
            await self._run(this, late)
        except BaseException:
            if not this.report.superseded:
                self._supersede(this)
            raise
        return copy.copy(this.report)  # the next ladder marks the original as superseded

    async def _check(self, symbol: str, orders: list[Order], max_wait: float) -> None:
        for order in orders:
            if order.symbol != symbol:
                raise InvalidOrder("orders", f"a ladder for {symbol} cannot hold an order for {order.symbol}")
            if order.type != "LIMIT" or order.price is None or order.time_in_force in ("IOC", "FOK"):
                raise InvalidOrder("orders", "a quote is a limit order that has a price and can rest")
            if order.client_order_id is not None:
                raise InvalidOrder(
                    "client_order_id", "requote names its own orders, as it moves them between levels"
                )
        await self._placing.check(orders, max_wait)

    async def _listen(self) -> OrderError | None:
        """Only the user stream tells that a quote has filled. Concurrent first calls share this attempt."""
        try:
            await self._feed.attach(self._on_event)
        except OrderError as error:
            self._attaching = None
            return error
        self._listening = True
        self._register.observers.append(self._see)
        return None

    def _take_over(self, this: _Round) -> bool:
        if (other := self._rounds.get(this.symbol)) is not None:
            if other.serial > this.serial:
                return False
            self._supersede(other)
        self._rounds[this.symbol] = this
        return True

    def _supersede(self, old: _Round) -> None:
        old.report.superseded = True
        for quote in self._quotes[old.symbol].values():
            if quote.job is not None:
                self._register.withdraw(quote.job, Withdrawn("not sent: a newer ladder replaced it"))
                quote.job.notify()

    def _current(self, symbol: str) -> list[Quote]:
        quotes = self._quotes[symbol]
        for quote in list(quotes.values()):
            self._take_in(quote)
            if quote.gone:
                del quotes[quote.name]
        return list(quotes.values())

    def _take_in(self, quote: Quote) -> None:
        quote.take_in(self._session.settings.recv_window_ms / 1000)

    async def _run(self, this: _Round, steps: list[Step]) -> None:
        if this.report.superseded:
            return
        surplus, work = [], []
        for quote, order in steps:
            idle = quote is not None and quote.job is None and not quote.gone
            if quote is not None and idle and order is None:
                surplus.append(quote)
            elif quote is not None and idle and order is not None and quote.info and quote.is_as(order):
                this.report.kept.append(quote.info)
            else:
                work.append(self._step(this, quote, order))
        if surplus:
            work.insert(0, self._cancel(this, surplus))
        if work:
            await all_of(*work)

    async def _step(self, this: _Round, quote: Quote | None, order: Order | None) -> None:
        """One level. It first waits out any write that an earlier ladder has in flight on the quote."""
        report = this.report
        while (
            quote is not None and quote.job is not None and quote.job.result is None and not report.superseded
        ):
            await quote.job.signal()
        if report.superseded:
            return
        if quote is not None:
            self._take_in(quote)
        if quote is not None and order is not None and quote.info and not (quote.gone or quote.unsure):
            if quote.is_as(order):
                report.kept.append(quote.info)
                return
            quote.job = self._placing.start(quote.change_to(order), this.deadline)
            result = await self._outcome(this, quote, report.modified)
            if isinstance(result, OrderInfo):
                return
            if not isinstance(result, OrderNotFound):
                order = None  # it rests at a stale price: pull it, and leave the level empty
        if quote is not None and not quote.gone:
            await self._cancel(this, [quote])
        if (
            order is not None
            and not report.superseded
            and (quote is None or quote.gone or quote.may_arrive_until)
        ):
            job = self._placing.start(order, this.deadline)
            name = job.client_order_id or ""
            fresh = self._quotes[this.symbol][name] = Quote(name, order, job)
            await self._outcome(this, fresh, report.placed)

    async def _cancel(self, this: _Round, quotes: list[Quote]) -> None:
        if this.report.superseded:
            return
        # A stale quote must go however late it is, so `max_wait` does not apply.
        jobs = self._cancelling.start(
            this.symbol, [(None, it.name) for it in quotes], self._session.now() + DEFAULT_MAX_WAIT
        )
        for quote, job in zip(quotes, jobs, strict=True):
            quote.job = job
        for quote, job in zip(quotes, jobs, strict=True):
            await self._outcome(this, quote, this.report.cancelled, job)

    async def _outcome(
        self, this: _Round, quote: Quote, successes: list[OrderInfo], job: Job | None = None
    ) -> OrderInfo | OrderError:
        job = job or quote.job
        assert job is not None
        result = await job.finished()
        self._take_in(quote)
        if isinstance(result, OrderInfo):
            successes.append(result)
        elif not isinstance(result, Withdrawn | NotOpen | OrderNotFound):
            this.report.errors.append(result)
        return result

    def _see(self, info: OrderInfo) -> None:
        if info.symbol in self._quotes and (quote := self._quotes[info.symbol].get(info.client_order_id)):
            quote.see(info)

    def _on_sweep(self, symbol: str) -> None:
        """`cancel_all` outranks every ladder asked for before it."""
        self._serial += 1
        self._take_over(_Round(symbol, self._serial, 0.0, Requote()))
        for quote in self._quotes[symbol].values():
            quote.unsure = True

    def _on_event(self, event: events.Event | None) -> None:
        if isinstance(event, events.OrderUpdate):
            self._see(sightings.order(event))
        elif isinstance(event, events.StreamGap):
            for symbol in list(self._quotes):
                self._session.tasks.spawn(self._refresh(symbol))

    async def _refresh(self, symbol: str) -> None:
        """After a gap: a quote that is not listed has probably ended. If that cannot be checked, doubt them all."""
        placed = self._current(symbol)
        if not placed:
            return
        try:
            listed = {
                info.client_order_id: info
                for info in await self._queries.open(symbol, False, DEFAULT_MAX_WAIT)
            }
        except OrderError:
            listed = {}
        for quote in placed:
            if quote.name in listed:
                quote.see(listed[quote.name])
            else:
                quote.unsure = True
