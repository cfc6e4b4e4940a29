"""The kill switch: when `cancel_all` returns, nothing asked for before it is open or can still arrive."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Coroutine, Iterable
from typing import Any

from binance_orders._orders.cancelling import Cancel, Cancelling
from binance_orders._orders.record import OrderRecord, Role, Sign, Write
from binance_orders._orders.sender import Sender
from binance_orders._orders.store import OrderStore
from binance_orders._session.session import Session
from binance_orders._session.tasks import all_of
from binance_orders._transport.request import Request
from binance_orders._wire import decode
from binance_orders.errors import NoReply, NotSent, OrderError, Rejected, Withdrawn

_BOOKS = ("ordinary orders", "conditional orders")
_FEW_RACERS = 10
_FIRST_PAUSE, _LONGEST_PAUSE = 0.05, 0.5


class Sweep:
    """One call of `cancel_all`, from withdrawing what is queued to cancelling what was on its way."""

    def __init__(
        self,
        session: Session,
        store: OrderStore,
        sender: Sender,
        cancelling: Cancelling,
        symbol: str,
        books: list[bool],
        max_wait: float,
    ) -> None:
        self._session = session
        self._store = store
        self._sender = sender
        self._cancelling = cancelling
        self._symbol = symbol
        self._books = books
        self._max_wait = max_wait
        self.swept: set[bool] = set()  # the books whose sweep has run
        self._requests: list[Request] = []
        self._cancels: list[Cancel] = []

    async def run(self) -> None:
        """Withdraw what has not left, sweep the books, and cancel each order on its way as it turns up."""
        barriers = self._hold_back()  # first, as a hook may answer a withdrawal with a new order
        racers = self._withdraw()
        try:
            with self._session.operation():
                if len(racers) > _FEW_RACERS:
                    again = (self._sweep_until_in(algo, racers) for algo in self._books)
                    failed, left = _joined(await all_of(self._sweep_each(), *again)), {}
                else:
                    failed, *escaped = await all_of(self._sweep_books(barriers), *map(self._pursue, racers))
                    left = _joined(escaped)
                if left and not failed and not self._sender.closed:
                    # They are in the books by now, or never will be.
                    left = await self._sweep_books(self._hold_back()) and left
        except asyncio.CancelledError:
            self._sender.abandon(it for cancel in self._cancels for it in cancel.writes)
            raise
        finally:
            for barrier in [*barriers, *(it.barrier for it in self._cancels if it.barrier)]:
                self._sender.let_go(barrier, 0.0 if barrier.client_order_id else self._last_arrival())
        if failed or left:
            raise self._error(failed | left)

    def _withdraw(self) -> list[Write]:
        """Returns the placements that may reach a book after the sweep."""
        racers, now = [], self._session.now()
        for write in list(self._store.writes):
            record = write.record
            if (
                write.action != "cancel"
                and write.role is not Role.FLATTENS
                and record.symbol == self._symbol
                and record.algo in self._books
            ):
                self._sender.withdraw(write, Withdrawn("not sent: cancel_all"))
                if write.action == "place" and write.left and write.arrives_by > now and record.info is None:
                    racers.append(write)
        return racers

    def _hold_back(self) -> list[Write]:
        """Orders that are asked for from now on are not to be swept."""
        return [self._sender.hold_back(self._symbol, algo, None) for algo in self._books]

    def _last_arrival(self) -> float:
        lost = (it.sent_at for it in self._requests if it.sent_at and not it.settled)
        return max(lost, default=-math.inf) + self._session.stamp_life

    async def _sweep_until_in(self, algo: bool, racers: list[Write]) -> dict[str, OrderError]:
        """Sweep a book until the orders on their way to it are in. For many, that weighs less than cancelling each.

        A stop is on its way to both books, as it may trigger.
        """
        now, pause, failed = self._session.now, _FIRST_PAUSE, dict[str, OrderError]()
        if not (racers := [it for it in racers if it.record.algo or not algo]):
            return {}
        while racers and not failed:
            await asyncio.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE)
            racers = [it for it in racers if it.arrives_by > now() and it.record.info is None]
            failed = await self._sweep(algo)
        return failed | (await self._sweep(False) if algo and False in self._books else {})

    def _pursue(self, placement: Write) -> Coroutine[Any, Any, dict[str, OrderError]]:
        name, both = placement.client_order_id, len(self._books) > 1
        cancel = Cancel(self._symbol, None, name, [], self._max_wait, both, [placement])
        cancel.barrier = self._sender.hold_back(self._symbol, False, name)
        self._cancels.append(cancel)

        async def pursue() -> dict[str, OrderError]:
            result = await self._cancelling.pursue(cancel, placement)
            return {f"the order {name}": result} if isinstance(result, OrderError) else {}

        return pursue()

    async def _sweep_books(self, barriers: list[Write]) -> dict[str, OrderError]:
        """Returns the errors, by what they may have left open. Later orders are then let go."""
        try:
            return await self._sweep_each()
        finally:
            for barrier in barriers:
                self._sender.let_go(barrier, self._last_arrival())

    async def _sweep_each(self) -> dict[str, OrderError]:
        if len(self._books) == 1:
            return await self._sweep(self._books[0])
        first = asyncio.create_task(self._sweep(False))
        try:
            # A stop that triggers between the two sweeps escapes both, so the ordinary book is swept again.
            # That covers all that the first sweep was for, so a first that hangs is not waited for.
            failed = await self._sweep(True)
            again = await self._sweep(False)
            if again and not await first:
                again = {"orders that stops have just triggered": again[_BOOKS[False]]}
            await asyncio.wait([first], timeout=_LONGEST_PAUSE)
            return failed | again
        finally:
            first.cancel()
            await asyncio.wait([first])

    async def _sweep(self, algo: bool) -> dict[str, OrderError]:
        store, api = self._store, self._session.api
        covered: list[OrderRecord] = []

        def prepare(request: Request) -> bool:
            covered[:] = [it for it in store.resting[self._symbol] if it.algo == algo]
            self._requests.append(request)
            return True

        endpoint, book = api.cancel_all_algo if algo else api.cancel_all, (self._symbol, algo)
        if not any(it.algo == algo for it in store.resting[self._symbol]):
            # Books that hold orders go first, also other symbols' whose tasks have yet to start.
            for _ in range(2):
                await asyncio.sleep(0)
        lane = self._session.permits.deposits.draw(book, sweeps=True)
        try:
            await self._session.call(
                endpoint,
                {"symbol": self._symbol},
                decode.done,
                max_wait=self._max_wait,
                lane=lane,
                prepare=prepare,
            )
        except OrderError as error:
            return {_BOOKS[algo]: error}
        self.swept.add(algo)
        for record in covered:
            store.mark(record, Sign.SWEEP)
        return {}

    def _error(self, errors: dict[str, OrderError]) -> OrderError:
        """The first error, saying what may be open. It claims that nothing changed only if that is so."""
        error = next(iter(errors.values()))
        text = f"{self._symbol} may still have open: {', '.join(errors)}"
        ran = self.swept or any(it.sent_at and not it.settled for it in self._requests)
        if ran and isinstance(error, NotSent | Rejected):
            return NoReply(f"a request failed ({str(error).removeprefix('not sent: ')}); {text}")
        error.args = (f"{error}; {text}",)
        return error


def _joined(errors: Iterable[dict[str, OrderError]]) -> dict[str, OrderError]:
    return {name: error for each in errors for name, error in each.items()}
