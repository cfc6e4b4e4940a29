"""`requote` and `submit_quotes`: they check a ladder, wait for the user stream, and hand it to its symbol."""

from __future__ import annotations

import asyncio
import contextlib
import copy
import itertools
import logging
from collections import defaultdict
from collections.abc import Iterator
from functools import partial

from binance_orders._account.feed import Feed
from binance_orders._account.reconciler import Reconciler
from binance_orders._governor.floors import IN_USE_FOR
from binance_orders._governor.lanes import QUOTE
from binance_orders._model.hooks import log
from binance_orders._model.order import Order
from binance_orders._model.replies import OrderInfo
from binance_orders._orders.placing import Placing
from binance_orders._orders.record import OrderRecord
from binance_orders._orders.store import OrderStore
from binance_orders._session.rulebook import Rulebook
from binance_orders._trading.quotes.call import Call, Requote, Wanted
from binance_orders._trading.quotes.ladder import Ladder
from binance_orders._trading.quotes.quote import Quote, State, kind_of
from binance_orders._trading.quotes.sending import Sending
from binance_orders.errors import (
    BudgetTimeout,
    ClientClosed,
    InvalidOrder,
    OrderError,
    PostOnlyRejected,
    RiskRefused,
)

Ladders = defaultdict[str, list[Quote]]  # by symbol; a client keeps them from one opening to the next


class Quoting:
    """The quotes that `requote` placed. No other order is ever touched."""

    def __init__(
        self,
        sending: Sending,
        store: OrderStore,
        placing: Placing,
        rulebook: Rulebook,
        feed: Feed,
        reconciler: Reconciler,
        quotes: Ladders,
    ) -> None:
        self._sending = sending
        self._session, self._sender = sending.session, sending.sender
        self._store = store
        self._placing = placing
        self._rulebook = rulebook
        self._feed = feed
        self._reconciler = reconciler
        self._quotes = quotes
        self._ladders: dict[str, Ladder] = {}
        self._serials = itertools.count(1)
        self._latest: defaultdict[str, int] = defaultdict(int)
        self._early: dict[str, tuple[int, Wanted]] = {}  # submitted before the stream was up
        self._listening: asyncio.Task[OrderError | None] | None = None
        self._inherited = [
            it for each in quotes.values() for it in each
        ]  # from before the client was last closed
        self._ready = False
        self._holds: list[asyncio.Future[None]] = []

    async def requote(self, symbol: str, wanted: Wanted) -> Requote:
        """Make this the symbol's ladder."""
        serial, ladder = next(self._serials), self._ladder(symbol)
        if self._is_current(ladder, wanted) and not ladder.calls:
            self._latest[symbol] = serial
            return Requote([view for it in ladder.quotes if (view := it.view())])
        _check(symbol, wanted.levels)
        await self._placing.check_twice(wanted.levels, wanted.max_wait)
        if wanted.levels and not self._ready:
            await self._listen()
        if self._sender.closing:
            raise ClientClosed("not sent: the client was closed")
        if self._latest[symbol] > serial:
            return Requote(superseded=True)
        self._latest[symbol], over = serial, self._session.loop.create_future()
        was_held = bool(self._holds)
        ladder.begin(call := Call(wanted, self._session.now(), over))
        try:
            await asyncio.shield(over)
            if not self._ready:  # only now, as pulling quotes waits for nothing
                with contextlib.suppress(OrderError):
                    await self._listen()
        except asyncio.CancelledError:
            self._abandon(ladder, call, over)
            raise
        if was_held and self._latest[symbol] == serial and not self._sender.closing:
            later = await self.requote(symbol, wanted)  # for the quotes that `recover` has taken up meanwhile
            later.cancelled[:0] = call.report.cancelled
            return later
        return call.report

    def submit(self, symbol: str, wanted: Wanted) -> None:
        """Make this the symbol's ladder, without waiting. Failures are logged, and go to the orphans."""
        serial, ladder = next(self._serials), self._ladder(symbol)
        if self._is_current(ladder, wanted) and not (ladder.calls and ladder.calls[-1].over):
            self._latest[symbol] = serial
            ladder.repeat()
            return
        _check(symbol, wanted.levels)
        try:
            self._placing.check(wanted.levels)
        except InvalidOrder:
            self._rulebook.doubt()  # if the listing is out of date, a later ladder will pass
            raise
        self._latest[symbol] = serial
        if not self._ready and (wanted.levels or self._holds):
            self._early[symbol] = serial, wanted
            self._start_listening()
        if wanted.levels and not self._ready:
            ladder.stop("a newer ladder replaced it", superseded=True)
        elif ladder.busy:
            self._session.loop.call_soon(self._begin, symbol, serial, wanted)
        else:
            ladder.begin(Call(wanted, self._session.now(), None))

    def _begin(self, symbol: str, serial: int, wanted: Wanted) -> None:
        """Take up a ladder that had to wait, unless something has outranked it since."""
        if self._latest[symbol] == serial and not self._sender.closing:
            self._ladder(symbol).begin(Call(wanted, self._session.now(), None))

    def stop(self, symbol: str) -> None:
        """`cancel_all` outranks every ladder asked for before it."""
        self._latest[symbol] = next(self._serials)
        if symbol in self._quotes:
            self._ladder(symbol).stop("cancel_all", superseded=True)
            self._ladder(symbol).condemn()

    def symbols(self) -> set[str]:
        """The symbols that have quotes, or are about to."""
        return {symbol for each in (self._quotes, self._early) for symbol, it in each.items() if it}

    def unsent(self, symbol: str) -> list[tuple[Order, OrderRecord | None]]:
        """The levels that wait for their turn, each with the order that is to be moved to it."""
        waiting = (it for it in self._quotes.get(symbol, ()) if it.state in (State.QUEUED, State.BLOCKED))
        serial, early = self._early.get(symbol, (None, None))
        levels = early.levels if early and serial == self._latest[symbol] else []
        return [(it.level, it.record) for it in waiting if it.level] + [(it, None) for it in levels]

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Meanwhile new ladders wait, since there may be quotes to take up."""
        self._holds.append(hold := self._session.loop.create_future())
        self._ready = False
        try:
            yield
        finally:
            self._holds.remove(hold)
            hold.set_result(None)

    def take_up(self, record: OrderRecord) -> None:
        """Make an earlier client's quote one of ours."""
        if record.rests and record.info is not None and not record.quoted:
            record.quoted, ladder = True, self._ladder(record.symbol)
            order = _placed_as(record.info)
            ladder.quotes.append(Quote(order, kind_of(order), record))
            ladder.current = None
            self._session.permits.budget.expect(self._session.now(), QUOTE, orders=True)

    def close(self) -> None:
        """Start nothing more, and let each caller have its report once its writes have ended."""
        for ladder in self._ladders.values():
            for call in ladder.calls[-1:]:
                if any(
                    it.level and not (it.state is State.SENT and it.write and it.write.left)
                    for it in call.open
                ):
                    call.report.errors.append(ClientClosed("not sent: the client was closed"))
            ladder.stop("the client was closed")

    def detach(self) -> None:
        """Every write has ended."""
        if self._ladders:
            self._store.observers.remove(self._on_change)

    def _ladder(self, symbol: str) -> Ladder:
        if (ladder := self._ladders.get(symbol)) is None:
            if not self._ladders:
                self._store.observers.append(self._on_change)
                self._session.tasks.keep(self._keep_floor)
            ladder = Ladder(self._quotes[symbol], self._sending, partial(self._on_over, symbol))
            self._ladders[symbol] = ladder
        return ladder

    def _is_current(self, ladder: Ladder, wanted: Wanted) -> bool:
        return ladder.current == wanted and self._ready and not ladder.has_news

    async def _keep_floor(self) -> None:
        """Quotes are in use for as long as any rest, however quiet they are."""
        while True:
            if any(not quote.gone for quotes in self._quotes.values() for quote in quotes):
                self._session.permits.budget.expect(self._session.now(), QUOTE, orders=True)
            await asyncio.sleep(IN_USE_FOR / 4)

    def _on_change(self, record: OrderRecord) -> None:
        if (ladder := self._ladders.get(record.symbol)) and (record.quoted or ladder.calls):
            ladder.on_change(record)

    def _on_over(self, symbol: str, call: Call) -> None:
        if call.over is not None:
            call.over.set_result(None)
        else:
            self._report(symbol, call.report.errors)

    def _abandon(self, ladder: Ladder, call: Call, over: asyncio.Future[None]) -> None:
        """A caller was cancelled, so what its call has done and has under way goes to the orphans."""

        def adopt(_: object) -> None:
            for result in call.report.cancelled:
                self._sender.orphans.add(result)

        if call.open:
            ladder.stop("the calling task was cancelled")
        self._sender.abandon(call.writes)
        over.add_done_callback(adopt)

    def _report(self, symbol: str, errors: list[OrderError]) -> None:
        for error in errors:
            routine = isinstance(error, BudgetTimeout | PostOnlyRejected | RiskRefused)
            log.log(logging.INFO if routine else logging.WARNING, "a quote on %s failed: %s", symbol, error)
            self._sender.orphans.add(error)

    # The stream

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
            if any(not quote.gone for quote in self._inherited):
                await self._reconciler.look()
            self._inherited = []
            while self._holds:
                await asyncio.wait(self._holds)
            self._ready = True
        except OrderError as error:
            failure = error
        early, self._early = self._early, {}
        for symbol, (serial, wanted) in early.items():
            if failure is not None:
                self._report(symbol, [copy.copy(failure)])
            else:
                self._begin(symbol, serial, wanted)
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


def _placed_as(info: OrderInfo) -> Order:
    return Order(
        info.symbol,
        info.side or "",
        "LIMIT",
        info.orig_qty,
        info.price,
        info.time_in_force,
        position_side=info.position_side,
        reduce_only=bool(info.reduce_only) and info.position_side in (None, "BOTH"),
        self_trade_prevention_mode=info.self_trade_prevention_mode,
        good_till_date=info.good_till_date or None,
    )
