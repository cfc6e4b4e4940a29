"""The kill switch: when `cancel_all` returns, nothing asked for before it is open or can still arrive."""

from __future__ import annotations

import asyncio
from collections.abc import Coroutine
from typing import Any

from binance_orders._governor.bucket import EXIT
from binance_orders._orders.cancelling import Cancel, Cancelling
from binance_orders._orders.record import OrderRecord, Write
from binance_orders._orders.sender import Sender
from binance_orders._orders.store import OrderStore
from binance_orders._session.session import Session
from binance_orders._session.tasks import all_of
from binance_orders._transport.request import Request
from binance_orders._wire import decode
from binance_orders.errors import NoReply, NotSent, OrderError, Withdrawn

_BOOKS = ("ordinary orders", "conditional orders")


class Sweep:
    """One `cancel_all`."""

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
        self._requests: list[Request] = []
        self._cancels: list[Cancel] = []

    async def run(self) -> None:
        """Withdraw what has not left, sweep the books, and cancel each order on its way as it turns up."""
        racers = self._withdraw()
        try:
            with self._session.operation():
                failed, *escaped = await all_of(self._sweep_books(), *map(self._pursue, racers))
                left = {name: error for result in escaped for name, error in result.items()}
                if left and not failed and not self._sender.closed:
                    left = (
                        await self._sweep_books() and left
                    )  # they are in the books by now, or never will be
        except asyncio.CancelledError:
            self._sender.abandon(it for cancel in self._cancels for it in cancel.writes)
            raise
        if failed or left:
            raise self._error(failed | left)

    def _withdraw(self) -> list[Write]:
        """Returns the placements that may reach a book after the sweep."""
        racers, now = [], self._session.now()
        for write in list(self._store.writes):
            record = write.record
            if write.action != "cancel" and record.symbol == self._symbol and record.algo in self._books:
                self._sender.withdraw(write, Withdrawn("not sent: cancel_all"))
                if write.action == "place" and write.left and write.arrives_by > now and record.info is None:
                    racers.append(write)
        return racers

    def _pursue(self, placement: Write) -> Coroutine[Any, Any, dict[str, OrderError]]:
        name, both = placement.client_order_id, len(self._books) > 1
        cancel = Cancel(self._symbol, None, name, [], self._max_wait, self._store.serial, both, [placement])
        self._cancels.append(cancel)

        async def pursue() -> dict[str, OrderError]:
            result = await self._cancelling.pursue(cancel, placement)
            return {f"the order {name}": result} if isinstance(result, OrderError) else {}

        return pursue()

    async def _sweep_books(self) -> dict[str, OrderError]:
        """Returns the errors, by what they may have left open."""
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

        endpoint = api.cancel_all_algo if algo else api.cancel_all
        try:
            await self._session.call(
                endpoint,
                {"symbol": self._symbol},
                decode.done,
                max_wait=self._max_wait,
                lane=EXIT,
                prepare=prepare,
            )
        except OrderError as error:
            return {_BOOKS[algo]: error}
        for record in covered:
            store.mark(record, gone=True)
        return {}

    def _error(self, errors: dict[str, OrderError]) -> OrderError:
        """The first error, saying what may be open. It is `NotSent` only if nothing at all has left."""
        error = next(iter(errors.values()))
        text = f"{self._symbol} may still have open: {', '.join(errors)}"
        if isinstance(error, NotSent) and any(it.sent_at for it in self._requests):
            return NoReply(
                f"{text}; the last request could not leave: {str(error).removeprefix('not sent: ')}"
            )
        error.args = (f"{error}; {text}",)
        return error
