"""The one gate that every placement and modification passes, while there are limits or a halt."""

from __future__ import annotations

import asyncio
import copy
from collections import deque
from collections.abc import Awaitable, Callable
from functools import partial

from binance_orders._market.subscription import Market
from binance_orders._model.hooks import fire, log
from binance_orders._model.order import Order
from binance_orders._model.risk import Risk
from binance_orders._model.values import EXACT
from binance_orders._orders.record import OrderRecord, Write
from binance_orders._orders.sender import QueuedWrites
from binance_orders._session import retry
from binance_orders._session.settings import DEFAULT_MAX_WAIT
from binance_orders._trading.closing import cancel_records
from binance_orders._trading.desk import Desk
from binance_orders._trading.risk import checks, halting
from binance_orders._trading.risk.book import Line
from binance_orders._trading.risk.halting import Halt
from binance_orders._trading.risk.watch import Watch
from binance_orders.errors import ClientClosed, OrderError, RiskRefused

Cancelling = Callable[[float], Awaitable[None]]  # given `max_wait`
_LOOK_EVERY = 0.05  # at the entries that wait
_A_WAIT = 0.01  # for a connection, after which an entry is judged again


class Gate:
    """An exit always passes. An entry passes, is refused, or waits until it can be judged."""

    def __init__(self, desk: Desk, market: Market, halt: Halt) -> None:
        settings = desk.session.settings
        self._has_limits = settings.risk not in (None, Risk()) and settings.credentials is not None
        self._risk = settings.risk or Risk()
        self._desk = desk
        self._halt = halt
        self._now = desk.session.now
        self.watch = Watch(desk, market, self._risk, self._on_line, self._on_news, self._on_loss)
        self._book = self.watch.book
        self._waiting: dict[str, deque[QueuedWrites]] = {}  # by the symbol that cannot be judged
        self._next_look: asyncio.Handle | None = None
        self.stand()

    async def open(self) -> None:
        """Get ready to judge. If the client is still halted, cancel what closing it may have left."""
        if self._has_limits:
            await self.watch.open()
        if self._halt.reason is not None and self._desk.session.settings.credentials is not None:
            self._keep_trying(self._cancel_entries())

    def close(self) -> None:
        """Every write has ended."""
        self.watch.close()
        self._waiting.clear()

    # The sender calls these

    def passes(self, order: Order) -> bool:
        """Whether an order may leave now. `clear` must follow if it does."""
        line = self._book.line(order.symbol)
        entry = checks.entry_in(order, line)
        return entry is None or not (
            self._halt.reason
            or self._waiting
            or self.watch.lack(line)
            or checks.breach(entry, line, self._book, self._risk)
        )

    def clear(self, write: Write) -> None:
        """Count a write that has passed."""
        write.cleared_at, record = self._now(), write.record
        self._book.count(record)
        line = self._book.line(record.symbol)
        if checks.needs_its_offset(self._book.claim(record), line):
            line.offset.setdefault(record, False)

    def admit(self, queued: QueuedWrites) -> bool:
        """Judge the writes of one request, also if they have passed before. Returns whether any may go on."""
        writes, book = queued.unsent(), self._book
        for write in writes:
            self._uncount(write)
        for symbol in () if self._halt.reason else dict.fromkeys(it.record.symbol for it in writes):
            if symbol in self._waiting or self.watch.lack(book.line(symbol)):
                entries = [it for it in writes if checks.entry_of(it, book)]
                if any(it.record.symbol == symbol for it in entries):
                    self._wait(symbol, queued if entries == writes else self._split(queued, entries))
                    writes = [it for it in writes if it not in entries]
                    break
        passed = [it for it in writes if self._judge(it)]
        if not queued.unsent():
            queued.retried(None)
        return bool(passed)

    def depart(self, writes: list[Write]) -> None:
        """At the moment of writing: refuse those that have waited for a connection, and no longer fit."""
        since = self._now() - _A_WAIT
        for write in writes:
            if write.result is None and 0 < write.cleared_at < since:
                self._uncount(write)
                self._judge(write)

    async def vet(self, order: Order, deadline: float) -> None:
        """Raise `RiskRefused` unless an order would pass now. It waits as that order would."""
        line = self._book.line(order.symbol)
        while (entry := checks.entry_in(order, line)) is not None:
            lack = None if self._halt.reason else self.watch.lack(line)
            if lack is None or self._now() >= deadline:
                if error := lack or self._objection(entry, line):
                    fire(self._desk.session.settings.hooks.refused, error)
                    raise error
                return
            if self._desk.sender.closing:
                raise ClientClosed("not sent: the client was closed")
            await asyncio.sleep(min(_LOOK_EVERY, deadline - self._now()))

    # Halts

    async def halt(self, reason: str, max_wait: float) -> None:
        """Refuse entries, and cancel those that are out. If that fails, it is raised, and tried again."""
        cancel = self._begin_halt(reason)
        try:
            await cancel(max_wait)
        except (OrderError, asyncio.CancelledError):
            self._keep_trying(cancel)
            raise

    def stand(self) -> None:
        """Stand in the orders' way if there are limits or a halt. Otherwise they meet no gate."""
        self._desk.sender.gate = self if self._has_limits or self._halt.reason else None

    def _on_loss(self, reason: str) -> None:
        if self._halt.reason is None and not self._desk.sender.closing:
            self._keep_trying(self._begin_halt(reason))

    def _begin_halt(self, reason: str) -> Cancelling:
        is_news, self._halt.reason = self._halt.reason is None, self._halt.reason or reason
        self.stand()
        cancel = self._cancel_entries()
        if is_news:
            log.error("the client is halted: %s", reason)
            fire(self._desk.session.settings.hooks.halted, reason)
        return cancel

    def _cancel_entries(self) -> Cancelling:
        desk, error = self._desk, self._halted()
        for symbol in desk.quoting.symbols():
            desk.quoting.stop(symbol)
        for write in [it for it in desk.store.writes if it.action != "cancel" and it.result is None]:
            was_cleared = write.cleared_at
            self._uncount(write)
            if checks.entry_of(write, self._book) is not None and write.unsent:
                self._refuse(write, error)
            else:  # if it must be sent again, it meets the gate then
                write.cleared_at = was_cleared
                self._book.count(write.record)
        return partial(halting.cancel_entries, desk, halting.own_entries(desk))

    def _keep_trying(self, cancel: Cancelling) -> None:
        async def keep_trying() -> None:
            pacer = retry.Pacer()
            while not self._desk.sender.closing:
                try:
                    return await cancel(DEFAULT_MAX_WAIT)
                except OrderError as error:
                    log.error("the risk limits could not cancel an order, and will try again: %s", error)
                await pacer.wait()

        if not self._desk.session.tasks.closed:
            self._desk.session.tasks.keep(keep_trying)

    def _halted(self) -> RiskRefused:
        return RiskRefused(f"not sent: the client is halted: {self._halt.reason}", limit="halted")

    # Judging

    def _judge(self, write: Write) -> bool:
        entry = checks.entry_of(write, self._book)
        if entry is not None and (error := self._objection(entry, self._book.line(write.record.symbol))):
            self._refuse(write, error)
        elif write.result is None:
            self.clear(write)
        return write.result is None

    def _objection(self, entry: checks.Entry, line: Line) -> RiskRefused | None:
        return self._halted() if self._halt.reason else checks.breach(entry, line, self._book, self._risk)

    def _uncount(self, write: Write) -> None:
        if write.cleared_at:
            write.cleared_at = 0.0
            self._book.count(write.record)

    def _refuse(self, write: Write, error: RiskRefused) -> None:
        if self._desk.sender.withdraw(write, own := copy.copy(error)):
            fire(self._desk.session.settings.hooks.refused, own)

    # Entries that cannot be judged yet

    def _split(self, batch: QueuedWrites, entries: list[Write]) -> QueuedWrites:
        """A batch's exits must not wait with its entries, so those become a batch of their own."""
        rest = self._desk.sender.several(entries, batch.endpoint, batch.deadline)
        batch.writes = [it for it in batch.writes if it not in entries]
        batch.lane = max(it.lane for it in batch.writes)
        for write in entries:
            write.queued = rest
        return rest

    def _wait(self, symbol: str, queued: QueuedWrites) -> None:
        self._waiting.setdefault(symbol, deque()).append(queued)
        loop = self._desk.session.loop
        if self._next_look is None:
            self._next_look = loop.call_at(min(self._now() + _LOOK_EVERY, queued.deadline), self._look)

    def _on_news(self) -> None:
        if self._waiting and isinstance(self._next_look, asyncio.TimerHandle):
            self._next_look.cancel()
            self._next_look = self._desk.session.loop.call_soon(self._look)

    def _look(self) -> None:
        self._next_look, now = None, self._now()
        for symbol in list(self._waiting):
            waiting, lack = self._waiting.pop(symbol, ()), self.watch.lack(self._book.line(symbol))
            for queued in waiting:
                if not (writes := queued.unsent()):
                    continue
                if lack is None or self._halt.reason:
                    self._desk.sender.dispatch(queued, at_once=len(waiting) == 1)
                elif now < queued.deadline:
                    self._wait(symbol, queued)
                else:
                    for write in writes:
                        self._refuse(write, lack)

    # Orders that a position on the other side had made room for

    def _on_line(self, line: Line) -> None:
        if line.offset and any(checks.is_over(line, line.sides.reach(it)) for it in (True, False)):
            self._desk.session.loop.call_soon(self._shed, line)

    def _shed(self, line: Line) -> None:
        """That position has shrunk, or has an exit now. So the newest of them go, until the rest fit."""
        sides, doomed = line.sides, list[OrderRecord]()
        if line.symbol in self._book.untrue or self._desk.sender.closing:
            return
        reach = [sides.reach(False), sides.reach(True)]
        newest_first = list(reversed(line.offset))
        for record in sorted(newest_first, key=lambda it: not line.offset[it]):
            claim = self._book.claim(record)
            if claim is None or not claim.rests or not checks.is_over(line, reach[claim.buys]):
                continue
            if not (
                halting.is_a_stop(record) and sides.against(claim.buys)
            ):  # which still guards that position
                reach[claim.buys] = EXACT.subtract(reach[claim.buys], claim.quantity)
                doomed += [] if line.offset[record] else [record]
        for record in doomed:
            line.offset[record] = True
            log.warning(
                "%s %s is being cancelled, as it could now break max_position",
                line.symbol,
                record.client_order_id,
            )
        if doomed:
            self._keep_trying(partial(cancel_records, self._desk, doomed))
