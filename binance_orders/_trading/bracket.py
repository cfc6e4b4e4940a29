"""An entry with a stop and a target, of which one cancels the other."""

from __future__ import annotations

import asyncio
import contextlib
import copy
from collections.abc import Coroutine
from decimal import Decimal
from typing import Any

from binance_orders._account.history import History
from binance_orders._account.reconciler import BAD_SYMBOL
from binance_orders._governor.lanes import EXIT, UPKEEP
from binance_orders._model import events, times
from binance_orders._model.hooks import log
from binance_orders._model.order import Order
from binance_orders._model.replies import OrderInfo
from binance_orders._orders import ids
from binance_orders._orders.handle import OrderHandle
from binance_orders._orders.record import OrderRecord, can_rest
from binance_orders._session import retry
from binance_orders._session.settings import DEFAULT_MAX_WAIT
from binance_orders._session.tasks import all_of
from binance_orders._trading.desk import Desk, closing_orders
from binance_orders._trading.legs import Legs, Outcome, has_ended, has_fired
from binance_orders.errors import (
    BudgetTimeout,
    ConnectionFailed,
    InvalidOrder,
    NoReply,
    NotOpen,
    OrderError,
    OutcomeUnknown,
    ReduceOnlyRejected,
    Rejected,
    Withdrawn,
    WouldTrigger,
)

_EXIT_ENDED = "an exit ended before the entry could leave"
_NEEDS_A_POSITION = (-2022, -4509)
_GLANCE, _USUAL_LAG, _LONGEST_LAG, _LONGEST_INVISIBLE = 0.01, 1.0, 10.0, 60.0
_DAY_MS = 86_400_000


class Bracket:
    """One trade. Get it from `Client.bracket`, or after `recover` from `Client.brackets`.

    It runs for as long as its client is open, whether or not you keep it. Its orders outlive the client.
    """

    def __init__(self, desk: Desk, legs: Legs) -> None:
        self._desk = desk
        self._legs = legs
        self._outcome: Outcome | None = None
        self._ending: Outcome | None = None  # decided, and being carried out
        self._halted = False  # a sweep is ending its orders, and it must send no more
        self._may_enter = True
        self._entry_echoed = False  # the stream has shown how the entry ended
        self._trouble: OrderError | None = None
        self._unwatched = False  # the position may have been closed unseen
        self._cancelled: set[OrderHandle] = set()
        self._sized: dict[str, Decimal] = {}  # the last size that each exit was tried at
        self._news = asyncio.Event()
        self._idle = asyncio.Event()
        self._task: asyncio.Task[None] | None = None

    def __repr__(self) -> str:
        return f"<Bracket {self._legs.symbol} {self._legs.key.leg(ids.ENTRY)} {self._outcome or 'open'}>"

    @property
    def symbol(self) -> str:
        """What it trades."""
        return self._legs.symbol

    @property
    def entry(self) -> OrderHandle | None:
        """The entry, once the exchange has shown it."""
        return self._legs.latest(ids.ENTRY)

    @property
    def stop_loss(self) -> OrderHandle | None:
        """The stop, once the exchange has taken it. It is replaced if the entry ends partly filled."""
        return self._legs.latest(ids.STOP)

    @property
    def take_profit(self) -> OrderHandle | None:
        """The target, once the exchange has taken it."""
        return self._legs.latest(ids.TARGET)

    @property
    def held(self) -> Decimal:
        """What the entry is known to have filled, less what the exits have sold of that."""
        return self._legs.held()

    @property
    def outcome(self) -> Outcome | None:
        """How the trade ended, once none of its orders is open."""
        return self._outcome

    async def done(self) -> Outcome:
        """Wait for the `outcome`. Raises `NoReply` if the client is closed first."""
        if self._task is not None:
            await asyncio.wait([self._task])
        if self._outcome is None:
            raise NoReply("the client was closed before the bracket ended; its orders may still be open")
        return self._outcome

    async def close(self, *, max_wait: times.Duration = DEFAULT_MAX_WAIT) -> Outcome:
        """End the trade now: cancel the entry, close what it filled at the market, and then cancel the exits.

        If that takes over `max_wait`, it raises `NoReply` and the bracket keeps trying.
        """
        seconds = times.max_wait(max_wait)
        if self._task is not None and not self._task.done():
            self._desk.session.check_loop()
            self._ending = self._ending or "closed"
            self._news.set()
            if not (await asyncio.wait([self._task], timeout=min(seconds, 1e9)))[0]:
                raise NoReply(
                    f"the bracket has not ended, and is still trying: {self._trouble or 'no reply yet'}"
                )
        return await self.done()

    # Its client calls these

    async def _open(self, entry: Order, max_wait: float) -> None:
        """Return once the entry is accepted. The work is a task's, which no caller's cancellation interrupts."""
        entered: asyncio.Future[OrderError | None] = asyncio.get_running_loop().create_future()
        task = self._task = self._desk.session.tasks.spawn(self._run(self._enter(entry, max_wait, entered)))
        try:
            await asyncio.wait(
                list[asyncio.Future[Any]]([entered, task]), return_when=asyncio.FIRST_COMPLETED
            )
        except asyncio.CancelledError:
            self._halt(wholly=False)
            raise
        if not entered.done():
            raise NoReply("the client was closed while the bracket was being placed; its orders may be open")
        if (error := entered.result()) is not None:
            raise error
        if not can_rest(entry.type, entry.time_in_force):
            await self._until_protected(DEFAULT_MAX_WAIT)

    async def _leave(self, grace: float) -> None:
        """The client is about to close. An entry that waits for its position to get a stop must not outlive it."""
        if self._is_bare() and self._legs.handles[ids.ENTRY]:
            with contextlib.suppress(OrderError, TimeoutError):
                async with asyncio.timeout(grace):
                    await self._cancel(self._legs.handles[ids.ENTRY])
                    await self._until_protected(grace)
            if self._is_bare():
                log.error("%r may hold a position with no stop; `recover` will close it", self)

    def _is_bare(self) -> bool:
        return self._outcome is None and self.stop_loss is None

    async def _until_protected(self, seconds: float) -> None:
        until = self._desk.session.now() + seconds
        while self._is_bare() and self._task and not self._task.done() and self._desk.session.now() < until:
            await asyncio.wait([self._task], timeout=_GLANCE)

    async def _resume(self, has_position: bool) -> None:
        """Take up a bracket from its orders, and return once it has done what was due."""
        self._unwatched = not has_position
        task = self._task = self._desk.session.tasks.spawn(self._run(self._seek_entry(has_position)))
        idle = asyncio.create_task(self._idle.wait())
        try:
            await asyncio.wait([idle, task], timeout=DEFAULT_MAX_WAIT, return_when=asyncio.FIRST_COMPLETED)
        finally:
            idle.cancel()

    def _halt(self, *, wholly: bool) -> None:
        """Send no entry from now on; or, as both books are being swept, nothing at all."""
        self._may_enter = False
        self._halted |= wholly
        self._withdraw_entry("the bracket was called off")
        self._news.set()

    def _withdraw_entry(self, cause: str) -> None:
        for handle in self._legs.handles[ids.ENTRY]:
            self._desk.sender.withdraw(handle._placement, Withdrawn(f"not sent: {cause}"))

    # Its life

    async def _run(self, beginning: Coroutine[Any, Any, None]) -> None:
        desk, pacer = self._desk, retry.Pacer()
        desk.reconciler.follow_own()
        desk.store.observers.append(self._on_change)
        desk.feed.listen(self._on_event)
        try:
            await beginning
            while self._outcome is None and not desk.sender.closing:
                self._news.clear()
                try:
                    await self._advance()
                except OrderError as error:
                    self._trouble = error
                    if getattr(error, "code", 0) in BAD_SYMBOL or not desk.rulebook.lists(self.symbol):
                        log.warning("%r has ended, as its symbol no longer trades: %s", self, error)
                        self._outcome = "cancelled"
                    else:
                        log.warning("%r could not act, and will try again: %s", self, error)
                        await pacer.wait()
        finally:
            desk.store.observers.remove(self._on_change)
            await desk.feed.detach(self._on_event)

    async def _enter(self, entry: Order, max_wait: float, entered: asyncio.Future[OrderError | None]) -> None:
        legs, now = self._legs, self._desk.session.now
        deadline, role = now() + max_wait, ids.ENTRY
        try:
            await self._check(entry, max_wait)
            try:
                for role in legs.triggers:
                    await self._place(role, legs.exit_order(role, legs.quantity), deadline - now())
            except Rejected as error:
                if error.code not in _NEEDS_A_POSITION:
                    raise
                await self._desk.feed.ready()  # only the stream will tell of the first fill
            role = ids.ENTRY
            if legs.ending() is not None:
                raise Withdrawn(f"not sent: {_EXIT_ENDED}")
            await self._place(role, entry, deadline - now())
            entered.set_result(None)
        except OrderError as error:
            if isinstance(error, OutcomeUnknown) and role == ids.ENTRY:
                entered.set_result(error)
                await self._seek_entry(True)
                return
            failure, self._ending = copy.copy(error), "unfilled"
            if role != ids.ENTRY:
                failure.args = (
                    f"{error}; that was the {'stop' if role == ids.STOP else 'target'}, so no entry was sent",
                )
            with contextlib.suppress(OrderError):
                await self._advance()
            entered.set_result(failure)

    async def _check(self, entry: Order, max_wait: float) -> None:
        """Refuse what the listing forbids before anything is sent, under the argument's own name."""
        legs, placing = self._legs, self._desk.placing
        await placing.check_twice([entry], max_wait)
        for role in legs.triggers:
            try:
                await placing.check_twice([legs.exit_order(role, legs.quantity)], max_wait)
            except InvalidOrder as error:
                field = "stop_loss" if role == ids.STOP else "take_profit"
                raise InvalidOrder(field, str(error).partition(": ")[2]) from None

    async def _seek_entry(self, may_have_filled: bool) -> None:
        """An entry of which there is no word. Its exits stay until it is known not to exist."""
        desk, legs, pacer = self._desk, self._legs, retry.Pacer()
        name, now = legs.key.leg(ids.ENTRY), desk.session.now
        pending = [it._placement.arrives_by for it in legs.handles[ids.ENTRY]]
        until = max([now(), *pending]) + _LONGEST_LAG * may_have_filled
        while self.entry is None and not (self._halted or desk.sender.closing):
            last = now() >= until
            try:
                if last:  # a cancel finds an order that reads do not show yet
                    with contextlib.suppress(NotOpen):
                        await self._cancel_by_id(name)
                record = await desk.queries.find(legs.symbol, None, name, False, DEFAULT_MAX_WAIT, EXIT)
            except OrderError:
                await pacer.wait()
                continue
            if record is not None and record.info is not None:
                legs.handles[ids.ENTRY] = [desk.handle_of(record)]
                legs.quantity = record.info.orig_qty or legs.quantity
            elif last:
                self._ending = "unfilled"
                return
            else:
                await asyncio.sleep(_USUAL_LAG)

    async def _advance(self) -> None:
        legs = self._legs
        self._ending = self._ending or legs.ending()
        if self._halted or self._ending is not None:
            await self._end(self._ending or "cancelled")
        elif ids.STOP not in legs.triggers:  # its process died before it could attach the stop
            self._ending = "closed"
        elif self._unwatched:
            await self._check_position()
        elif not await self._fit_exits():
            self._idle.set()
            await self._news.wait()

    async def _fit_exits(self) -> bool:
        """Attach an exit that is missing, or replace one that is too large. Returns whether it did anything."""
        legs, size = self._legs, self._legs.size()
        for role in legs.triggers:
            latest = legs.latest(role)
            if older := [it for it in legs.handles[role] if it is not latest and self._may_be_open(it)]:
                await self._cancel(older)
                return True
            fits = latest is not None and (
                has_ended(latest) or (latest.info and latest.info.orig_qty) == size
            )
            if (legs.held() or latest) and not fits and self._sized.get(role) != size:
                self._sized[role] = size
                try:
                    await self._place(role, legs.exit_order(role, size), DEFAULT_MAX_WAIT)
                except OrderError as error:
                    log.warning("%r could not place an exit: %s", self, error)
                    if role == ids.STOP and latest is None:
                        self._ending = "closed"
                    elif isinstance(error, WouldTrigger) and latest is None:
                        self._ending = "take_profit"
                    elif (
                        isinstance(error, BudgetTimeout | ConnectionFailed)
                        or getattr(error, "status", 0) == 503
                    ):
                        del self._sized[role]
                        raise
                return True
        return False

    async def _check_position(self) -> None:
        """A reduce-only stop outlives a position that was closed by other means, and could hit a later one."""
        desk, legs, entry = self._desk, self._legs, self.entry
        if entry is not None and entry.info is not None and entry.filled_qty and legs.latest(ids.STOP):
            if not await self._reads_show(entry):
                self._idle.set()
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(_LONGEST_LAG / 2):
                        await self._news.wait()
                return
            positions = await desk.account.positions(legs.symbol, DEFAULT_MAX_WAIT, EXIT)
            if has_ended(entry) and not any(legs.is_closed_by_exits(it) for it in positions):
                self._ending = legs.ending() or "cancelled"
        self._unwatched = False

    async def _reads_show(self, entry: OrderHandle) -> bool:
        """Whether they have caught up with its fills. One that lags would show the time before the position."""
        info, fills = entry.info, entry.fills
        filled_ms = fills[-1].time if fills else (info and info.update_time) or 0
        age_ms = self._desk.session.clock.ms() - filled_ms
        if not _LONGEST_LAG * 1000 <= age_ms < _DAY_MS:
            return age_ms >= _DAY_MS
        trades = await History(self._desk.session, UPKEEP).trades(
            self.symbol, filled_ms - (0 if fills else _DAY_MS), filled_ms, DEFAULT_MAX_WAIT
        )
        return any(info and it.order_id == info.order_id for it in trades)

    async def _end(self, outcome: Outcome) -> None:
        """The exits go last, so that whatever is held keeps its stop."""
        legs = self._legs
        await self._cancel(legs.handles[ids.ENTRY])
        if outcome == "cancelled" and not self._halted and self.entry is not None:
            await self.entry.done()
            if legs.filled_after_its_stop():
                outcome = self._ending = "closed"
        if outcome != "cancelled" and not self._halted:
            await self._settle_lost_closes()
            fired = [it for role in legs.triggers for it in legs.handles[role] if has_fired(it)]
            await all_of(
                *(it.done() for it in [*legs.handles[ids.ENTRY], *fired, *legs.handles[ids.CLOSE]] if it.info)
            )
            if legs.held() and await self._close_held():
                return
        await self._cancel([it for role in legs.triggers for it in legs.handles[role]])
        self._outcome = legs.outcome(outcome)
        if self._outcome == "cancelled" and legs.held() and not self._halted:
            log.warning("%r lost its stop to a cancel, or its position to another order", self)

    async def _settle_lost_closes(self) -> None:
        """Another closing order could sell what is not this bracket's, so first look for one whose reply was lost."""
        desk, legs = self._desk, self._legs
        for handle in [it for it in legs.handles[ids.CLOSE] if it.info is None]:
            await desk.queries.find(self.symbol, None, handle.client_order_id, False, DEFAULT_MAX_WAIT, EXIT)
            if handle.info is None and desk.session.now() < handle._placement.asked_at + _LONGEST_INVISIBLE:
                positions = await desk.account.positions(self.symbol, DEFAULT_MAX_WAIT, EXIT)
                if any(abs(it.position_amt) > legs.held() for it in positions if legs.is_closed_by_exits(it)):
                    raise NoReply("a closing order has had no reply, and may yet show")

    async def _close_held(self) -> bool:
        """Send one closing order. Returns false if there is no position left to close."""
        legs, rules = self._legs, self._desk.rulebook.rules(self._legs.symbol)
        order = closing_orders(rules, legs.exit_side, legs.position_side, legs.held())[0]
        try:
            handle = await self._place(ids.CLOSE, order, DEFAULT_MAX_WAIT)
        except ReduceOnlyRejected:
            return False
        if not (await handle.done()).executed_qty:
            raise NoReply("the closing order found nothing to trade with")
        return True

    # Orders

    async def _place(self, role: str, order: Order, max_wait: float) -> OrderHandle:
        desk, legs = self._desk, self._legs
        if self._halted or not (self._may_enter or self.entry):
            raise Withdrawn("not sent: the bracket was called off")
        write = desk.placing.write(order, client_order_id=legs.next_id(role))
        legs.handles[role].append(handle := desk.handle_for(write))
        desk.placing.one(write, max(0.0, max_wait))
        try:
            await handle.accepted()
        except OrderError as error:
            if not isinstance(error, OutcomeUnknown):
                legs.handles[role].remove(handle)
            raise
        return handle

    async def _cancel(self, handles: list[OrderHandle]) -> None:
        cancelling = self._desk.cancelling  # a handle's own `cancel` is refused while the client closes

        async def cancel(handle: OrderHandle) -> None:
            [result] = await cancelling.run([cancelling.of(handle._placement.record, DEFAULT_MAX_WAIT)])
            if not isinstance(result, OrderInfo | NotOpen):
                raise result
            self._cancelled.add(handle)

        await all_of(*(cancel(it) for it in handles if self._may_be_open(it)))

    async def _cancel_by_id(self, name: str) -> None:
        cancelling = self._desk.cancelling
        [result] = await cancelling.run([cancelling.by_id(self.symbol, None, name, False, DEFAULT_MAX_WAIT)])
        if not isinstance(result, OrderInfo):
            raise result

    def _may_be_open(self, handle: OrderHandle) -> bool:
        return not has_ended(handle) and handle not in self._cancelled

    def _on_change(self, record: OrderRecord) -> None:
        if record.symbol == self._legs.symbol and record.has_handle:
            if self.entry is None and self._legs.ending() is not None:
                asyncio.get_running_loop().call_soon(self._withdraw_entry, _EXIT_ENDED)
            self._news.set()

    def _on_event(self, event: events.Event | None) -> None:
        if isinstance(event, events.StreamGap):
            self._unwatched = True
            self._news.set()
        elif isinstance(event, events.OrderUpdate) and event.client_order_id == self._legs.key.leg(ids.ENTRY):
            self._entry_echoed = event.status not in ("NEW", "PARTIALLY_FILLED")
        elif isinstance(event, events.AccountUpdate) and (entry := self.entry) is not None and entry.info:
            ours, filled_ms = (self.symbol, self._legs.position_side or "BOTH"), entry.info.update_time or 0
            flat = any(
                (it.symbol, it.position_side) == ours and not it.position_amt for it in event.positions
            )
            # An entry that reverses a position can pass through zero between its own fills.
            if flat and has_ended(entry) and (self._entry_echoed or filled_ms < (event.time or 0)):
                self._ending = self._ending or "cancelled"
                self._news.set()
