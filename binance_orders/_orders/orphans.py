"""Results that no caller was there to receive."""

from __future__ import annotations

import asyncio

from binance_orders._model.hooks import Hooks, fire, log
from binance_orders._orders.record import Result
from binance_orders._orders.store import OrderStore
from binance_orders.errors import NotSent, Rejected

MAX_ORPHANS = 10_000


class Orphans:
    """Keeps the results that no caller is waiting for. It outlives `close`."""

    def __init__(self, store: OrderStore, hooks: Hooks) -> None:
        self._store = store
        self._hook = hooks.orphaned
        self._results: dict[int, Result] = {}

    def add(self, result: Result) -> None:
        """Keep a result until it is collected."""
        if len(self._results) == MAX_ORPHANS:
            oldest = self._results.pop(next(iter(self._results)))
            if not isinstance(oldest, NotSent | Rejected):  # those changed nothing, and were logged
                log.error("too many uncollected orphans; forgetting %r", oldest)
        self._results[id(result)] = result
        fire(self._hook, result)

    def discard(self, result: Result) -> None:
        """Someone has received it after all."""
        self._results.pop(id(result), None)

    async def collect(self) -> list[Result]:
        """Hand them over, once those on their way or being looked up are in."""
        await asyncio.sleep(0)  # in which the governor grants what it has room for
        for write in list(self._store.writes):
            if write.reports_to in ("orphans", "handle") and (
                write.request is not None or write.queued is None
            ):
                await write.finished()
        results, self._results = list(self._results.values()), {}
        return results
