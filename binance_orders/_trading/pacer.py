"""Spends a scarce budget on the quotes that are most wrong, chosen at the moment of sending."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Iterable
from typing import Protocol
from weakref import WeakKeyDictionary

from binance_orders._governor.budget import AccountBudget
from binance_orders._trading.round import Step
from binance_orders._wire.endpoints import BATCH_SIZE

_SHORTEST_WAIT, _LONGEST_WAIT = 0.005, 0.1
_pacers: WeakKeyDictionary[AccountBudget, Pacer] = WeakKeyDictionary()


class Quoter(Protocol):
    """One client's quotes."""

    packs: bool  # its orders may travel in batches
    prefers_batches: bool  # also while the budget is plentiful

    def due(self) -> Iterable[Step]:
        """The steps that lack only budget."""

    def send(self, steps: list[Step], *, in_batch: bool) -> None:
        """Write them, with their latest terms."""


class Pacer:
    """One for each account, since all its clients' quotes draw on one budget."""

    def __init__(self) -> None:
        self._quoters: dict[Quoter, AccountBudget] = {}
        self._timer: asyncio.TimerHandle | None = None

    @staticmethod
    def join(quoter: Quoter, budget: AccountBudget) -> Pacer:
        """The account's pacer, now serving this client too."""
        self = _pacers.setdefault(budget, Pacer())
        self._quoters[quoter] = budget
        return self

    def leave(self, quoter: Quoter) -> None:
        """A client closes."""
        self._quoters.pop(quoter, None)
        self.run()

    def run(self) -> None:
        """Send what the pace allows now, and come back when it allows more."""
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
        due = [(step, quoter) for quoter in self._quoters for step in quoter.due()]
        if not due:
            return
        loop, budget = asyncio.get_running_loop(), self._quoters[due[0][1]]
        now = loop.time()
        budget.turn(now)
        due.sort(key=lambda it: it[0].rank)
        wait = _LONGEST_WAIT
        if now >= max(budget.order_pause.until, budget.silence.until):
            wait = self._spend(budget, due, now)
        if due and self._timer is None:
            self._timer = loop.call_later(min(max(wait, _SHORTEST_WAIT), _LONGEST_WAIT), self.run)

    def _spend(self, budget: AccountBudget, due: list[tuple[Step, Quoter]], now: float) -> float:
        """Take from the front of `due`. Returns about how long the rest must wait."""
        pace = budget.pace
        orders, requests = pace.room(now)
        plentiful = len(due) <= min(orders, requests)
        worth_packing = budget.batches_save and budget.spares_weight(now)
        while due:
            first, quoter = due[0]
            alike = [it for it in due if it[1] is quoter and it[0].batches_with(first)][:BATCH_SIZE]
            may_pack = worth_packing and quoter.packs and len(alike) == BATCH_SIZE
            # A batch is the cheapest use of a request, so it may borrow one.
            if (
                may_pack
                and orders >= BATCH_SIZE
                and requests > -1
                and (quoter.prefers_batches or not plentiful)
            ):
                chosen = alike
            elif orders >= 1 and requests >= 1:
                chosen = due[:1]
            else:
                return min(pace.wait_for(1), pace.wait_for(BATCH_SIZE) if may_pack else math.inf)
            pace.spend(len(chosen), 1)
            orders, requests = orders - len(chosen), requests - 1
            due[:] = [it for it in due if not any(it is other for other in chosen)]
            quoter.send([step for step, _ in chosen], in_batch=len(chosen) > 1)
        return math.inf
