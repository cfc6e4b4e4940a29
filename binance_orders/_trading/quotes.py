"""`requote`: brings a symbol's quotes to the latest ladder, and never sends an older one's prices."""

from __future__ import annotations

import asyncio
import contextlib
import copy
import itertools
import logging
import math
from collections import defaultdict
from collections.abc import Iterator
from decimal import Decimal

from binance_orders._account.feed import Feed
from binance_orders._account.reconciler import Reconciler
from binance_orders._governor.bucket import QUOTE
from binance_orders._governor.pace import QUIET
from binance_orders._governor.queue import budget_timeout
from binance_orders._model.hooks import log
from binance_orders._model.order import Order
from binance_orders._model.replies import OrderInfo
from binance_orders._orders.cancelling import Cancel, Cancelling
from binance_orders._orders.placing import Placing
from binance_orders._orders.record import OrderRecord, Result
from binance_orders._orders.sender import Sender
from binance_orders._orders.store import OrderStore
from binance_orders._session.rulebook import Rulebook
from binance_orders._session.session import Session
from binance_orders._session.settings import DEFAULT_MAX_WAIT
from binance_orders._trading.ladder import Quote, ladder_order
from binance_orders._trading.pacer import Pacer
from binance_orders._trading.round import OVERDUE, Requote, Round, Step
from binance_orders.errors import (
    BudgetTimeout,
    ClientClosed,
    InvalidOrder,
    NotOpen,
    OrderError,
    PostOnlyRejected,
    Withdrawn,
)

Ladders = defaultdict[str, list[Quote]]  # by symbol; a client keeps them from one opening to the next


class Quoting:
    """The quotes that `requote` placed. No other order is ever touched."""

    def __init__(
        self,
        session: Session,
        store: OrderStore,
        sender: Sender,
        placing: Placing,
        cancelling: Cancelling,
        rulebook: Rulebook,
        feed: Feed,
        reconciler: Reconciler,
        ladders: Ladders,
    ) -> None:
        self._session = session
        self._store = store
        self._sender = sender
        self._placing = placing
        self._cancelling = cancelling
        self._rulebook = rulebook
        self._feed = feed
        self._reconciler = reconciler
        self._ladders = ladders
        self._loop = asyncio.get_running_loop()
        self._serials = itertools.count(1)
        self._latest: defaultdict[str, int] = defaultdict(int)
        self._rounds: defaultdict[str, list[Round]] = defaultdict(list)  # all but the last are stopped
        self._timers: dict[str, tuple[float, asyncio.Handle]] = {}
        self._missing_since: defaultdict[str, dict[str, float]] = defaultdict(dict)
        self._early: dict[
            str, tuple[int, list[Order], Decimal, float]
        ] = {}  # submitted before the stream was up
        self.packs = session.settings.auto_batch
        self.prefers_batches = not session.settings.websocket
        self._pacer = Pacer.join(self, session.permits.budget)
        session.permits.waiting_quotes = lambda: len(self.due())
        self._listening: asyncio.Task[OrderError | None] | None = None
        self._ready = False
        self._holds: list[asyncio.Future[None]] = []

    async def requote(self, symbol: str, orders: list[Order], tolerance: Decimal, max_wait: float) -> Requote:
        """Make `orders` the symbol's ladder."""
        serial = next(self._serials)
        _check(symbol, orders)
        await self._placing.check_twice(orders, max_wait)
        if orders and not self._ready:
            await self._listen()
        if self._sender.closing:
            raise ClientClosed("not sent: the client was closed")
        if self._latest[symbol] > serial:
            return Requote(superseded=True)
        round = self._begin(symbol, serial, orders, tolerance, max_wait)
        try:
            await asyncio.shield(round.finished)
            if not self._ready:  # only now, as pulling quotes waits for nothing
                with contextlib.suppress(OrderError):
                    await self._listen()
        except asyncio.CancelledError:
            self._abandon(round)
            raise
        return round.report

    def submit(self, symbol: str, orders: list[Order], tolerance: Decimal, max_wait: float) -> None:
        """The same, for a caller that does not wait. Failures are logged, and go to the orphans."""
        serial = next(self._serials)
        _check(symbol, orders)
        try:
            self._placing.check(orders)
        except InvalidOrder:
            self._rulebook.doubt()  # if the listing is out of date, a later ladder will pass
            raise
        if orders and not self._ready:
            self._supersede(symbol, serial)
            self._early[symbol] = serial, orders, tolerance, max_wait
            self._start_listening()
        else:
            self._begin(symbol, serial, orders, tolerance, max_wait).unawaited = True

    def stop(self, symbol: str) -> None:
        """`cancel_all` outranks every ladder asked for before it."""
        self._supersede(symbol, next(self._serials))
        for quote in self._ladders[symbol]:
            quote.unwanted = True

    def symbols(self) -> set[str]:
        """Those that have quotes, or are about to."""
        return {
            symbol for each in (self._ladders, self._rounds, self._early) for symbol, it in each.items() if it
        }

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Meanwhile new ladders wait, since there may be quotes to take up."""
        self._holds.append(hold := self._loop.create_future())
        self._ready = False
        try:
            yield
        finally:
            self._holds.remove(hold)
            hold.set_result(None)

    def take_up(self, record: OrderRecord) -> None:
        """Make an earlier client's quote one of ours."""
        if record.rests and record.info is not None and not record.quoted:
            record.quoted = True
            self._ladders[record.symbol].append(Quote(record, ladder_order(record.info)))

    def close(self) -> None:
        """Start nothing more, and let each caller have its report once its writes have ended."""
        for round in itertools.chain.from_iterable(self._rounds.values()):
            if not round.stopped and any(it.order and not (it.done or it.write) for it in round.steps):
                round.report.errors.append(ClientClosed("not sent: the client was closed"))
            round.stopped = True
            self._advance_at(round.symbol, 0.0)
        self._pacer.leave(self)

    # What the pacer and the rounds ask for

    def due(self) -> list[Step]:
        """The steps that lack only budget."""
        rounds = (it[-1] for it in self._rounds.values() if it and not it[-1].stopped)
        return [step for round in rounds for step in round.steps if step.due]

    def send(self, steps: list[Step], *, in_batch: bool) -> None:
        """Place each level, or modify its quote into it."""
        for step in steps:
            order, quote, step.due = step.order, step.quote, False
            assert order is not None
            if quote is None:
                write = self._placing.write(order, QUOTE)
                write.record.quoted = True
                step.placed = Quote(write.record, order, wanted=order.price)
                self._ladders[order.symbol].append(step.placed)
                self._missing_since[order.symbol].pop(order.side, None)
            else:
                change = quote.change_to(order, self._rulebook.least_notional(order.symbol))
                write = quote.move = self._placing.write(change, QUOTE)
            step.write = write
            step.writes.append(write)
            self._placing.send_quote(write, max(step.deadline, write.asked_at), in_batch=in_batch)
            self._advance_at(order.symbol, write.asked_at + OVERDUE)

    def refusal(self, step: Step, now: float) -> OrderError | None:
        """Why a step that is due will not have its turn by its deadline, if that is known."""
        budget, cost = self._session.permits.budget, self._session.api.place.cost
        earliest = budget.earliest(now, cost, QUOTE)
        if earliest > max(now, step.deadline):
            return budget_timeout(budget, cost, now, earliest)
        if now >= step.deadline:
            text = "not sent within max_wait: the rate budget went to quotes that were more wrong"
            return BudgetTimeout(text, retry_after=0.0)
        return None

    def lateness(self, quote: Quote | None) -> OrderError:
        """The error for a level that ran out of time while it waited on a quote."""
        for write in quote.record.writes if quote is not None and quote.record.info is None else ():
            if write.action == "place":
                return self._sender.unknown(write, "it has had no reply, and is being cancelled")
        return BudgetTimeout(
            "not sent within max_wait: the quote that it was to follow had not moved", retry_after=0.0
        )

    def pull(self, steps: list[Step]) -> None:
        """Cancel quotes together. A stale quote must go however late it is, so `max_wait` does not apply."""
        quotes = [step.quote for step in steps if step.quote is not None]
        cancels = [self._cancelling.of(quote.record, DEFAULT_MAX_WAIT) for quote in quotes]
        self._cancelling.start(cancels)
        for step, quote, cancel in zip(steps, quotes, cancels, strict=True):
            step.pull = quote.pull = self._session.tasks.spawn(self._finish_pull(quote, cancel))
            step.pull.add_done_callback(lambda _: self._advance_at(cancels[0].symbol, 0.0))
            quote.pulled_at = self._session.now()

    async def _finish_pull(self, quote: Quote, cancel: Cancel) -> Result:
        with self._session.operation():
            result = await self._cancelling.finish(cancel)
        quote.pulled |= isinstance(result, OrderInfo | NotOpen)
        return result

    # Rounds

    def _begin(
        self, symbol: str, serial: int, orders: list[Order], tolerance: Decimal, max_wait: float
    ) -> Round:
        self._supersede(symbol, serial)
        quotes = self._ladders[symbol]
        for quote in quotes:
            quote.record.quoted = not quote.gone
        quotes[:] = [it for it in quotes if it.record.quoted]
        round, now = Round(symbol, quotes, orders, tolerance), self._session.now()
        if changed := round.schedule(now, max_wait, self._missing_since[symbol]):
            self._session.permits.budget.pace.want(now, changed)
        if orders:
            self._session.permits.budget.weight.quote_until = now + QUIET
        if self._on_change not in self._store.observers:
            self._store.observers.append(self._on_change)
        self._rounds[symbol].append(round)
        self._advance(symbol)
        return round

    def _supersede(self, symbol: str, serial: int) -> None:
        self._latest[symbol] = serial
        for round in self._rounds[symbol][-1:]:
            round.report.superseded |= not round.stopped
            self._stop(round, "a newer ladder replaced it")

    def _stop(self, round: Round, cause: str) -> None:
        round.stopped = True
        for write in round.writes:
            self._sender.withdraw(write, Withdrawn(f"not sent: {cause}"))
        self._advance_at(round.symbol, 0.0)

    def _abandon(self, round: Round) -> None:
        """Its caller was cancelled, so what it has done and what it has under way go to the orphans."""

        def adopt(_: object) -> None:
            for result in round.report.cancelled:
                self._sender.orphans.add(result)

        self._sender.abandon(round.writes)
        self._stop(round, "the calling task was cancelled")
        round.finished.add_done_callback(adopt)

    def _on_change(self, record: OrderRecord) -> None:
        if record.quoted and self._rounds[record.symbol]:
            self._advance_at(record.symbol, 0.0)

    def _advance_at(self, symbol: str, when: float) -> None:
        due, timer = self._timers.get(symbol, (math.inf, None))
        if when < due:
            if timer is not None:
                timer.cancel()
            loop = self._loop
            timer = (
                loop.call_at(when, self._advance, symbol) if when else loop.call_soon(self._advance, symbol)
            )
            self._timers[symbol] = when, timer

    def _advance(self, symbol: str) -> None:
        if symbol in self._timers:
            self._timers.pop(symbol)[1].cancel()
        now, rounds = self._session.now(), self._rounds[symbol]
        wake_at = min([round.advance(self, now) for round in rounds], default=math.inf)
        due = [step for round in rounds[-1:] for step in round.steps if step.due]
        for step in due:
            if step.quote is None and step.order is not None and step.order.is_exit:  # exits are not paced
                self.send([step], in_batch=False)
        if due:
            self._pacer.run()
            if any(step.due for step in due):  # those that must wait learn whether they can
                wake_at = min(wake_at, rounds[-1].advance(self, now))
        for round in rounds:
            if round.unawaited and round.finished.done():
                self._report(symbol, round.report.errors)
        rounds = self._rounds[symbol] = [it for it in self._rounds[symbol] if not it.finished.done()]
        if rounds:
            self._advance_at(symbol, wake_at)
        elif not any(self._rounds.values()):
            with contextlib.suppress(ValueError):
                self._store.observers.remove(self._on_change)

    # The stream

    def _report(self, symbol: str, errors: list[OrderError]) -> None:
        for error in errors:
            routine = isinstance(error, BudgetTimeout | PostOnlyRejected)
            log.log(logging.INFO if routine else logging.WARNING, "a quote on %s failed: %s", symbol, error)
            self._sender.orphans.add(error)

    def _start_listening(self) -> asyncio.Task[OrderError | None]:
        """Only the user stream tells that a quote has filled. Concurrent first calls share one attempt."""
        if self._listening is None or self._listening.done():
            self._reconciler.follow_own()
            self._listening = self._session.tasks.spawn(self._get_ready())
        return self._listening

    async def _listen(self) -> None:
        listening = self._start_listening()
        await asyncio.wait([listening])
        if error := ClientClosed("the client was closed") if listening.cancelled() else listening.result():
            raise copy.copy(error)

    async def _get_ready(self) -> OrderError | None:
        failure = None
        try:
            await self._feed.ready()
            if any(not quote.gone for quotes in self._ladders.values() for quote in quotes):
                await self._reconciler.look()  # they are from before the client was last closed
            while self._holds:
                await asyncio.wait(self._holds)
            self._ready = True
        except OrderError as error:
            failure = error
        early, self._early = self._early, {}
        for symbol, ladder in early.items():
            if failure is not None:
                self._report(symbol, [copy.copy(failure)])
            elif self._latest[symbol] == ladder[0] and not self._sender.closing:
                self._begin(symbol, *ladder).unawaited = True
        return failure


def _check(symbol: str, orders: list[Order]) -> None:
    for order in orders:
        if order.symbol != symbol:
            raise InvalidOrder("orders", f"a ladder for {symbol} cannot hold an order for {order.symbol}")
        if order.type != "LIMIT" or order.price is None or order.time_in_force in ("IOC", "FOK"):
            raise InvalidOrder("orders", "a quote is a limit order that has a price and can rest")
        if order.client_order_id is not None:
            raise InvalidOrder(
                "client_order_id", "requote names its own orders, as it moves them between levels"
            )
