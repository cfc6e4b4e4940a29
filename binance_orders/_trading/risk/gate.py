"""The one gate that every placement and modification passes, while there are limits or a halt."""

from __future__ import annotations

import asyncio
import contextlib
import copy
from collections import deque
from functools import partial

from binance_orders._governor.lanes import EXIT
from binance_orders._market.subscription import Market
from binance_orders._model.hooks import fire, log
from binance_orders._model.order import Order
from binance_orders._model.risk import Risk
from binance_orders._orders.record import Write
from binance_orders._orders.sender import QueuedWrites
from binance_orders._session.tasks import Kept
from binance_orders._trading.open_client import Desk
from binance_orders._trading.risk import checks, halting
from binance_orders._trading.risk.book import Line
from binance_orders._trading.risk.halting import Halt
from binance_orders._trading.risk.shedding import Shedding
from binance_orders._trading.risk.watch import Watch
from binance_orders.errors import ClientClosed, OrderError, RiskRefused

_LOOK_EVERY = 0.05  # at the entries that wait
_FIRST_TRY_TAKES = 3.0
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
        self.watch = Watch(desk, market, self._risk, self._on_news, self._on_loss)
        self._book = self.watch.book
        self._book.on_change = Shedding(desk, self._book, self._risk).note
        self._clearing: Kept | None = None
        self._looked_up: set[Write] = set()
        self._waiting: dict[str, deque[QueuedWrites]] = {}  # by the symbol that cannot be judged
        self._next_look: asyncio.Handle | None = None
        self.stand()

    async def open(self) -> None:
        """Get ready to judge. If the client is still halted, cancel what closing it may have left."""
        if self._has_limits:
            await self.watch.open()
        if self._halt.reason is not None and self._desk.session.settings.credentials is not None:
            self._keep_clear(0.0)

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
        write.cleared_at = self._now()
        self._book.count(write.record)

    def admit(self, queued: QueuedWrites) -> bool:
        """Judge the writes of one request, also if they have passed before. Returns whether any may go on."""
        writes = queued.unsent()
        for write in writes:
            self._uncount(write)
        if writes and self._is_a_stranger(writes[0]):
            self._desk.session.tasks.keep(partial(self._look_up, queued, writes[0]))
            return False
        for symbol in () if self._halt.reason else dict.fromkeys(it.record.symbol for it in writes):
            must_wait = symbol in self._waiting or self.watch.lack(self._book.line(symbol))
            if must_wait and (
                entries := [it for it in writes if it.record.symbol == symbol and self._entry_of(it)]
            ):
                self._wait(symbol, queued if entries == writes else self._split(queued, entries))
                writes = [it for it in writes if it not in entries]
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

    async def vet(self, order: Order, exits: int, deadline: float) -> None:
        """Raise `RiskRefused` unless an order would pass now, after this many exits. It waits as that order would."""
        line = self._book.line(order.symbol)
        while (entry := checks.entry_in(order, line)) is not None:
            lack = None if self._halt.reason else self.watch.lack(line)
            if lack is None or self._now() >= deadline:
                entry = entry._replace(orders=entry.orders and entry.orders + exits)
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
        self._begin_halt(reason)
        self._keep_clear(_FIRST_TRY_TAKES)
        await halting.clear(self._desk, self._halt, max_wait)

    def stand(self) -> None:
        """Stand in the orders' way if there are limits or a halt. Otherwise they meet no gate."""
        self._desk.sender.gate = self if self._has_limits or self._halt.reason else None

    def _on_loss(self, reason: str) -> None:
        if self._halt.reason is None and not self._desk.sender.closing:
            self._begin_halt(reason)
            self._keep_clear(0.0)

    def _begin_halt(self, reason: str) -> None:
        desk, halt = self._desk, self._halt
        is_news, halt.reason, halt.serial = halt.reason is None, halt.reason or reason, desk.store.serial
        self.stand()
        for symbol in desk.quoting.symbols():
            desk.quoting.stop(symbol)
        for write in [it for it in desk.store.writes if it.action != "cancel" and it.unsent]:
            self._uncount(write)
            self._judge(write)
        if is_news:
            log.error("the client is halted: %s", reason)
            fire(desk.session.settings.hooks.halted, reason)

    def _keep_clear(self, pause: float) -> None:
        if self._clearing is not None:
            self._clearing.cancel()
        self._clearing = self._desk.session.tasks.keep(
            partial(halting.keep_clear, self._desk, self._halt, pause)
        )

    def _halted(self) -> RiskRefused:
        return RiskRefused(f"not sent: the client is halted: {self._halt.reason}", limit="halted")

    # Judging

    def _judge(self, write: Write) -> bool:
        entry = self._entry_of(write)
        if entry is not None and (error := self._objection(entry, self._book.line(write.record.symbol))):
            self._refuse(write, error)
        elif write.result is None:
            if write.action == "modify":
                reached = checks.reached_by(write, self._desk.store)
                write.strays = entry is not None and reached != [write.record]
            self.clear(write)
        return write.result is None

    def _entry_of(self, write: Write) -> checks.Entry | None:
        return checks.entry_of(write, self._book, self._desk.store)

    def _is_a_stranger(self, write: Write) -> bool:
        """Whether it would modify an order of which nothing is known, and which may be an exit."""
        if write.action != "modify" or write in self._looked_up:
            return False
        is_known = any(it.info or it.placed_serial for it in checks.reached_by(write, self._desk.store))
        return not is_known and self._entry_of(write) is not None

    async def _look_up(self, queued: QueuedWrites, write: Write) -> None:
        ids, wait = (write.order_id, write.client_order_id), max(0.0, queued.deadline - self._now())
        with contextlib.suppress(OrderError):  # it is then judged as an entry
            await self._desk.queries.find(write.record.symbol, *ids, False, wait, EXIT)
        self._looked_up = {it for it in self._looked_up if it.result is None} | {write}
        if write.unsent:
            self._desk.sender.dispatch(queued)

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
        """A batch's other members must not wait with these, which become a batch of their own."""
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
                if lack is None or self._halt.reason or not any(map(self._entry_of, writes)):
                    self._desk.sender.dispatch(queued, at_once=len(waiting) == 1)
                elif now < queued.deadline:
                    self._wait(symbol, queued)
                else:
                    for write in writes:
                        self._refuse(write, lack)
