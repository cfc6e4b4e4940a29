"""A client's brackets. They outlive `close`, and carry on when it is opened again."""

from __future__ import annotations

import asyncio
import contextlib
from collections import Counter
from collections.abc import Callable, Iterator
from decimal import Decimal
from functools import partial

from binance_orders._account.holding import Holding
from binance_orders._account.ledger import Ledger
from binance_orders._model.hooks import fire, log
from binance_orders._model.order import Order
from binance_orders._orders.ids import ENTRY, STOP, TARGET, Id
from binance_orders._orders.record import OrderRecord
from binance_orders._orders.store import OrderStore
from binance_orders._session.tasks import all_of
from binance_orders._trading.brackets import errands, opening
from binance_orders._trading.brackets.bracket import Bracket
from binance_orders._trading.brackets.legs import EXITS, Legs, Status, Trigger
from binance_orders._trading.brackets.plan import State, Wishes
from binance_orders._trading.brackets.runner import Runner
from binance_orders._trading.brackets.shares import Shares
from binance_orders._trading.open_client import Desk
from binance_orders.errors import OrderError

_REMEMBERED = 10_000
_CLOCK_SLACK_MS = 1000


class Brackets:
    """Passes each one the news that concerns it."""

    def __init__(
        self, store: OrderStore, ledger: Ledger, unprotected: Callable[[Bracket], object] | None
    ) -> None:
        self._store = store
        self._ledger = ledger
        self._unprotected = unprotected
        self._desk: Desk | None = None
        self._live: dict[Id, Bracket] = {}
        self._by_symbol: dict[str, dict[Id, Runner]] = {}
        self._ended: dict[Id, None] = {}
        self._shares: dict[Holding, Shares] = {}
        self._resuming: Counter[str] = Counter()  # by symbol

    def live(self) -> list[Bracket]:
        """The brackets that have not ended."""
        return list(self._live.values())

    def symbols(self) -> set[str]:
        """The symbols that have brackets."""
        return set(self._by_symbol)

    def runs(self, key: Id) -> bool:
        """Whether one is live here."""
        return key in self._live

    def has_ended(self, key: Id) -> bool:
        """Whether this client has seen one to its end."""
        return key in self._ended

    def attach(self, desk: Desk | None) -> None:
        """The client has opened, or closed."""
        self._desk = desk
        for symbol in self._by_symbol if desk else ():
            self._guard(symbol)
        for bracket in self.live():
            bracket._runner.attach(desk)

    # Beginning and ending

    async def place(
        self,
        entry: Order,
        stop_loss: Decimal,
        take_profit: Decimal | None,
        working_type: str | None,
        max_wait: float,
    ) -> Bracket:
        """Check a new one, and place it."""
        desk = self._desk
        assert desk is not None
        opening.check_terms(entry, stop_loss, take_profit)
        prices = {STOP: stop_loss, TARGET: take_profit}
        wishes = Wishes(
            {role: Trigger(it, None, working_type) for role, it in prices.items() if it is not None}
        )
        if not desk.rulebook.lists(entry.symbol):
            await desk.rulebook.require([entry.symbol])
        side, began_ms = "SELL" if entry.side == "BUY" else "BUY", desk.session.clock.ms() - _CLOCK_SLACK_MS
        legs = Legs(self._store.ids.new_bracket(), entry.symbol, side, entry.position_side, began_ms)
        bracket = self.add(legs, wishes, State.OPENING)
        await opening.open_bracket(desk, bracket._runner, entry, max_wait)
        return bracket

    def shares(self, legs: Legs) -> Shares:
        """The shares in a bracket's position. The ledger keeps its fills while it is live, or `resuming`."""
        self._guard(legs.symbol)
        holding = self._ledger.holding(legs.symbol, legs.position_side)
        holding.kept_from = min(legs.began_ms, holding.kept_from or legs.began_ms)
        if holding not in self._shares:
            self._shares[holding] = Shares(holding, self._store.ids.leg_of)
        return self._shares[holding]

    @contextlib.contextmanager
    def resuming(self, symbol: str) -> Iterator[None]:
        """Meanwhile none of a symbol's fills are dropped, as brackets that need them are about to be added."""
        self._resuming[symbol] += 1
        try:
            yield
        finally:
            self._resuming[symbol] -= 1
            self._let_go(symbol)

    def _let_go(self, symbol: str) -> None:
        """Keep no more of a symbol's fills than its live brackets need."""
        if self._resuming[symbol]:
            return
        runners = self._by_symbol.get(symbol, {}).values()
        for holding in self._ledger.holdings(symbol):
            times = (it.legs.began_ms for it in runners if (it.legs.position_side or "BOTH") == holding.side)
            holding.kept_from = min(times, default=None)
        self._shares = {holding: it for holding, it in self._shares.items() if holding.kept_from is not None}
        if not runners and self._desk is not None:
            self._desk.reconciler.guarded.discard(symbol)

    def add(self, legs: Legs, wishes: Wishes, state: State) -> Bracket:
        """Start to run one."""
        if not self._live:
            self._store.observers.append(self._on_order)
            self._ledger.observers.append(self._on_position)
        runner = self._by_symbol.setdefault(legs.symbol, {})[legs.key] = Runner(
            legs, wishes, self.shares(legs), state
        )
        bracket = self._live[legs.key] = Bracket(runner)
        runner.on_end = partial(self._on_end, runner)
        runner.on_unprotected = partial(fire, self._unprotected, bracket)
        runner.attach(self._desk)
        return bracket

    def _guard(self, symbol: str) -> None:
        if self._desk is not None:
            self._desk.reconciler.guard(symbol)

    def _on_end(self, runner: Runner) -> None:
        legs = runner.legs
        if runner.share.size and self._desk is not None:
            self.shares(legs).release(legs.key, self._desk.session.clock.ms())
        del self._live[legs.key], self._by_symbol[legs.symbol][legs.key]
        if not self._by_symbol[legs.symbol]:
            del self._by_symbol[legs.symbol]
        self._ended[legs.key] = None
        if len(self._ended) > _REMEMBERED:
            del self._ended[next(iter(self._ended))]
        self._let_go(legs.symbol)
        if not self._live:
            self._store.observers.remove(self._on_order)
            self._ledger.observers.remove(self._on_position)

    async def leave(self, desk: Desk, grace: float) -> None:
        """The client is about to close. No entry is to be left without a stop, nor any exits without an entry."""

        async def leave(runner: Runner) -> None:
            opening.call_off(desk, runner, "the client was closed")
            entry = runner.legs.entry
            if runner.state is State.OPEN and not runner.legs.live(STOP) and entry.handle and entry.left:
                with contextlib.suppress(OrderError, TimeoutError):
                    async with asyncio.timeout(grace):
                        await errands.cancel(desk, entry)
            runner.poke()
            await runner.until(lambda: _may_be_left(runner), grace)
            if (
                runner.outcome is None
                and runner.legs.entry.handle
                and not any(it.status is Status.RESTING for it in runner.legs.live(STOP))
            ):
                log.error("%r may hold a position with no stop until `open` or `recover`", runner)

        if busy := [it._runner for it in self.live() if not _may_be_left(it._runner)]:
            await all_of(*map(leave, busy))

    @contextlib.contextmanager
    def swept(self, desk: Desk, symbol: str, stops_are_gone: Callable[[], bool]) -> Iterator[None]:
        """During a `cancel_all`. Afterwards the symbol's brackets are released, if it has really taken their stops."""
        runners = list(self._by_symbol.get(symbol, {}).values())
        for runner in runners:
            runner.sweeps += 1
            if runner.state is State.OPENING:
                runner.enter(State.CLOSING)
        try:
            yield
        finally:
            for runner in runners:
                runner.sweeps -= 1
                runner.wishes.swept |= stops_are_gone()
                if runner.wishes.swept and runner.state is State.OPEN:
                    runner.enter(State.RELEASING)
                runner.poke()

    # News

    def _on_position(self, symbol: str) -> None:
        for runner in self._by_symbol.get(symbol, {}).values():
            runner.poke()

    def _on_order(self, record: OrderRecord) -> None:
        if (runners := self._by_symbol.get(record.symbol)) is None:
            return
        parts = self._store.ids.leg_of(record.client_order_id)
        if parts is not None and (owner := runners.get(parts.bracket)) is not None:
            self._take_up(owner, parts, record)
            owner.poke()
        for runner in runners.values():
            if not runner.crowded and runner.legs.entry.status is not Status.OVER:
                runner.poke()

    def _take_up(self, runner: Runner, parts: Id, record: OrderRecord) -> None:
        """An order that an earlier process placed may show only now."""
        legs, desk = runner.legs, self._desk
        known = [it.name for it in (legs.entry, *legs.others) if it.handle is not None]
        is_child = parts.role in EXITS and desk is not None and record.algo != desk.session.settings.algo_book
        if desk is None or record.info is None or record.client_order_id in known or is_child:
            return
        trigger = Trigger.of(record.info)  # a trailing stop has its rate only once it has been read
        if parts.role == ENTRY or (record.rests and (trigger.price or trigger.callback_rate)):
            leg = legs.take_up(parts, desk.handle_of(record))
            if leg.trigger is not None and leg is legs.of(leg.role)[-1]:
                runner.wishes.triggers[leg.role] = leg.trigger


def _may_be_left(runner: Runner) -> bool:
    """Whether its entry has been answered, and a stop rests for all that it has filled."""
    legs = runner.legs
    guarded = any(it.status is Status.RESTING for it in legs.live(STOP)) and not runner.uncovered
    return (
        runner.state is State.OPEN and guarded and legs.entry.status is not Status.SENT and not runner.changes
    )
