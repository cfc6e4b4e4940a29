"""Brackets that an earlier client left, made ready to run. What they should do is then the plan's to say."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable
from decimal import Decimal

from binance_orders._account.history import History
from binance_orders._governor.lanes import UPKEEP
from binance_orders._model.replies import OrderInfo, Position
from binance_orders._model.values import exact
from binance_orders._orders.handle import OrderHandle
from binance_orders._orders.ids import ENTRY, STOP, Id
from binance_orders._orders.record import ZERO, Source
from binance_orders._session.settings import DEFAULT_MAX_WAIT
from binance_orders._session.tasks import all_of
from binance_orders._trading.brackets.legs import EXITS, Leg, Legs, Status
from binance_orders._trading.brackets.plan import State, Wishes, released_at
from binance_orders._trading.brackets.registry import Brackets
from binance_orders._trading.brackets.runner import Runner
from binance_orders._trading.brackets.shares import Shares
from binance_orders._trading.open_client import Desk

SETTING_UP_MS = 600_000  # from the first of a bracket's orders to its entry, at most
_RECENT_MS = 60_000
_CANCELS_KEPT_MS = 3 * 86_400_000 - SETTING_UP_MS


class Resuming:
    """One look of one `recover`. No order of the earlier client can arrive after `arrives_by_ms`."""

    def __init__(self, desk: Desk, brackets: Brackets, arrives_by_ms: int, max_wait: float) -> None:
        self._desk = desk
        self._brackets = brackets
        self._arrives_by_ms = arrives_by_ms
        self._max_wait = max_wait
        self._history = History(desk.session, UPKEEP)

    async def run(self, handles: Collection[OrderHandle], positions: list[Position]) -> list[OrderHandle]:
        """Run those that may not be over, until they have done what was due. Returns their orders."""
        desk, held, runners, found = self._desk, {it.symbol for it in positions}, list[Runner](), []
        by_symbol: defaultdict[str, list[Legs]] = defaultdict(list)
        for legs in self._grouped(handles):
            recent = legs.entry.last_fill_ms > desk.session.clock.ms() - _RECENT_MS
            if self._is_open(legs) or (
                (recent or legs.symbol in held) and not self._brackets.has_ended(legs.key)
            ):
                by_symbol[legs.symbol].append(legs)
        for symbol, each in by_symbol.items():
            with self._brackets.resuming(symbol), desk.reconciler.reader.unless_refused(symbol):
                whole = await self._read(symbol, each)
                runners += self._resume(whole)
                found += [it.handle for legs in whole for it in (legs.entry, *legs.others) if it.handle]
        await all_of(*map(_until_at_rest, runners))
        return found

    def _grouped(self, handles: Iterable[OrderHandle]) -> list[Legs]:
        """The orders of each bracket that this client does not run already."""
        grouped: dict[Id, Legs] = {}
        for handle in sorted(set(handles), key=lambda it: it._placement.record.created_ms):
            record, parts = handle._placement.record, self._desk.store.ids.leg_of(handle.client_order_id)
            if parts is None or record.info is None or self._brackets.runs(parts.bracket):
                continue
            if parts.role in EXITS and record.algo != self._desk.session.settings.algo_book:
                continue  # a stop's child has its id
            info, key = record.info, parts.bracket
            side = info.side if parts.role != ENTRY else "SELL" if info.side == "BUY" else "BUY"
            if key not in grouped:
                grouped[key] = Legs(key, info.symbol, side or "", info.position_side, record.created_ms)
            grouped[key].take_up(parts, handle)
        return sorted(grouped.values(), key=lambda it: (it.began_ms, it.key))

    @staticmethod
    def _is_open(legs: Legs) -> bool:
        return bool(legs.live(EXITS)) or legs.entry.status is not Status.OVER

    async def _read(self, symbol: str, each: list[Legs]) -> list[Legs]:
        """All the orders of these brackets, with every fill since the first of them in the ledger."""
        desk, store, ledger = self._desk, self._desk.store, self._desk.reconciler.ledger
        holdings = {self._brackets.shares(it).holding for it in each}
        await desk.reconciler.load([], UPKEEP)  # before the history, so that no fill lies between the two
        handles = [it.handle for legs in each for it in (legs.entry, *legs.others) if it.handle]
        first_ms = min(it.began_ms for it in each)
        for legs in each:  # a stop that has been moved may be far younger than its entry
            if legs.entry.handle is None:
                record = await desk.queries.find(symbol, None, legs.entry.name, False, self._max_wait, UPKEEP)
                handles += [desk.handle_of(record)] if record else []
                first_ms = min(first_ms, record.created_ms if record else 0 if _was_moved(legs) else first_ms)
        first_ms, keys = max(first_ms - SETTING_UP_MS, self._history.oldest_ms()), {it.key for it in each}
        orders: list[OrderInfo] = []
        for algo in reversed(desk.queries.books(None)):
            orders += await self._history.orders(symbol, first_ms, None, algo, self._max_wait)
        trades = await self._history.trades(symbol, first_ms, None, self._max_wait)
        names = {it.order_id: it.client_order_id for it in orders if it.algo_id is None}
        for holding in holdings:
            holding.reach_back(first_ms)
            holding.kept_from = min(first_ms, holding.kept_from or first_ms)
        for trade in trades:
            if (
                trade.symbol == symbol
                and (holding := ledger.holding(symbol, trade.position_side)) in holdings
            ):
                holding.add_fill(trade, names.get(trade.order_id))
        neighbours: list[OrderHandle] = []
        for info in orders:
            if parts := store.ids.leg_of(info.client_order_id):
                record = store.apply(info, Source.READ)
                (handles if parts.bracket in keys else neighbours).append(
                    desk.handle_of(record.parent or record)
                )
        for legs in self._grouped(neighbours):  # they are over, but whose shares they left still matters
            self._note_release(legs)
        ours = {it._placement.record.order_id for it in handles}
        for trade in (it for it in trades if it.symbol == symbol and it.order_id in ours):
            store.add_fill(trade, Source.READ)
        await desk.reconciler.auditor.read(UPKEEP)
        await desk.reconciler.auditor.settle([symbol], UPKEEP)
        return self._grouped(handles)

    def _resume(self, each: list[Legs]) -> list[Runner]:
        plans = [(legs, *self._wishes(legs, self._brackets.shares(legs))) for legs in each]
        runners = []
        for legs, wishes, state in plans:
            shares = self._brackets.shares(legs)
            is_over = not shares.of(legs.key).size and self._desk.reconciler.auditor.is_sure(shares.holding)
            if self._is_open(legs) or not is_over:
                runners.append(runner := self._brackets.add(legs, wishes, State.OPEN)._runner)
                runner.sized = _sizes(legs, wishes)
                if state is not State.OPEN:
                    runner.enter(state)
        return runners

    def _wishes(self, legs: Legs, shares: Shares) -> tuple[Wishes, State]:
        """What its orders show that its caller wanted."""
        wishes, now_ms = Wishes({}), self._desk.session.clock.ms()
        for role in EXITS:
            newest = legs.live(role) or legs.of(role)
            if newest and (trigger := newest[-1].trigger) is not None:
                wishes.triggers[role] = trigger
        stops, size = legs.of(STOP), _sizes(legs, wishes).get(STOP, ZERO)
        self._note_release(legs)
        if legs.entry.handle is None and legs.live(EXITS):
            if self._predates_history(legs, shares):
                wishes.presumed = True
                shares.presume(legs.key, size if legs.exit_side == "SELL" else size.copy_negate())
            else:
                legs.entry = Leg(ENTRY, legs.entry.name, size, arrives_by_ms=self._arrives_by_ms)
        if stops:
            return wishes, State.OPEN
        # Its process died before it could attach the stop, unless Binance has forgotten one that was cancelled.
        if legs.began_ms > now_ms - _CANCELS_KEPT_MS and not wishes.presumed:
            return wishes, State.CLOSING
        return wishes, State.RELEASING

    def _note_release(self, legs: Legs) -> None:
        """Note whether a bracket's stop was cancelled, or may have been and is forgotten."""
        forgotten = not legs.of(STOP) and legs.began_ms < self._desk.session.clock.ms() - _CANCELS_KEPT_MS
        if (time := legs.began_ms if forgotten else released_at(legs)) is not None:
            self._brackets.shares(legs).release(legs.key, time)

    def _predates_history(self, legs: Legs, shares: Shares) -> bool:
        """Whether its entry may have filled, and been forgotten."""
        first, *fills = shares.holding.moves
        unexplained = first.latest >= legs.began_ms and bool(first.after) and not fills
        is_old = legs.began_ms < self._history.oldest_ms() + SETTING_UP_MS
        return is_old or unexplained or _was_moved(legs)


async def _until_at_rest(runner: Runner) -> None:
    await runner.until(lambda: runner.at_rest, DEFAULT_MAX_WAIT)


def _was_moved(legs: Legs) -> bool:
    """Whether its first stop is forgotten, so that it may be of any age."""
    return not any(it.name == legs.key.leg(STOP) for it in legs.of(STOP))


@exact
def _sizes(legs: Legs, wishes: Wishes) -> dict[str, Decimal]:
    """What each exit rests for."""
    return {
        role: min(
            sum((it.quantity for it in legs.live(role) if it.trigger == trigger), ZERO),
            legs.entry.quantity or Decimal("Infinity"),
        )
        for role, trigger in wishes.triggers.items()
    }
