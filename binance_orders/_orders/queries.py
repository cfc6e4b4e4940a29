"""Reading orders back. Conditional orders live in a book of their own, so most calls look in two."""

from __future__ import annotations

from binance_orders._governor.bucket import ENTRY
from binance_orders._model.replies import OrderInfo
from binance_orders._orders.memory import Memory
from binance_orders._session.session import Session
from binance_orders._session.tasks import all_of
from binance_orders._wire import decode, encode
from binance_orders._wire.encode import Params
from binance_orders._wire.outcome import Failure, Verdict
from binance_orders.errors import AuthenticationFailed, OrderError, OrderNotFound, RateLimited, Rejected


class Queries:
    """Single orders and open lists. `conditional` picks one book; `None` means both."""

    def __init__(self, session: Session, memory: Memory) -> None:
        self._session = session
        self._api = session.api
        self._memory = memory

    def books(self, conditional: bool | None) -> list[bool]:
        """The books that a call covers: false for the ordinary one, true for the algo book."""
        if not self._session.settings.algo_book:
            return [False]
        return [False, True] if conditional is None else [bool(conditional)]

    def books_for(
        self, symbol: str, order_id: int | None, name: str | None, conditional: bool | None
    ) -> list[bool]:
        """The books that may hold one order, the likelier first."""
        books = self.books(False if conditional is None and self._memory.is_ordinary(name) else conditional)
        return books[::-1] if self._memory.stop(symbol, order_id, name) else books

    async def get(
        self, symbol: str, order_id: int | None, name: str | None, conditional: bool | None, max_wait: float
    ) -> OrderInfo:
        """One order, or `OrderNotFound`."""
        for algo in self.books_for(symbol, order_id, name, conditional):
            if (found := await self.find(symbol, order_id, name, algo, max_wait)) is not None:
                return found
        raise self.absent(-2013, "Order does not exist.", name)

    def absent(self, code: int, message: str, name: str | None) -> OrderError:
        """The exchange's own refusal, for an order that no book holds."""
        error = self._session.error_for(Failure(Verdict.REFUSED, message, code, 400), self._api.get)
        error.client_order_id = name
        return error

    async def find(
        self,
        symbol: str,
        order_id: int | None,
        name: str | None,
        algo: bool,
        max_wait: float,
        lane: int = ENTRY,
    ) -> OrderInfo | None:
        """One order from one book, if it is there."""
        params = encode.target_params(symbol, order_id, name, algo)
        try:
            found = await self._session.call(
                self._api.get_algo if algo else self._api.get,
                params,
                decode.order,
                max_wait=max_wait,
                lane=lane,
            )
        except Rejected as error:
            # Binance does not document how the algo book says "no such order".
            if isinstance(error, OrderNotFound) or (algo and _about_the_order(error)):
                return None
            error.client_order_id = name
            raise
        if algo and found.symbol != symbol:  # that book takes no symbol, so the id matched another's order
            return None
        self._memory.note(found, own_id=False)
        return found

    async def open(self, symbol: str | None, conditional: bool | None, max_wait: float) -> list[OrderInfo]:
        """The open orders of one symbol, or of all."""
        api = self._api
        endpoints = (api.open, api.open_algo) if symbol else (api.open_everywhere, api.open_algo_everywhere)
        params: Params = {"symbol": symbol} if symbol else {}
        lists = await all_of(
            *(
                self._session.call(endpoints[algo], params, decode.orders, max_wait=max_wait)
                for algo in self.books(conditional)
            )
        )
        found = [info for orders in lists for info in orders]
        for info in found:
            self._memory.note(info, own_id=False)
        return found


def _about_the_order(error: Rejected) -> bool:
    return (
        error.code <= -1100
        and error.status == 400
        and not isinstance(error, AuthenticationFailed | RateLimited)
    )
