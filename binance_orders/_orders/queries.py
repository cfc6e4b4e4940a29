"""Reading orders back. Conditional orders live in a book of their own, so most calls look in two."""

from __future__ import annotations

import asyncio
import contextlib
import itertools
from collections.abc import Callable, Collection
from contextlib import AbstractContextManager

from binance_orders import _host
from binance_orders._governor.lanes import READ, UPKEEP
from binance_orders._model.replies import OrderInfo
from binance_orders._orders.lag import LONG_LAG
from binance_orders._orders.record import OrderRecord, Source, state_of
from binance_orders._orders.store import OrderStore
from binance_orders._session.session import Session
from binance_orders._session.tasks import all_of
from binance_orders._wire import decode, encode
from binance_orders._wire.encode import Params
from binance_orders._wire.endpoints import WEIGHT
from binance_orders._wire.outcome import Failure, Verdict
from binance_orders.errors import AuthenticationFailed, OrderError, OrderNotFound, RateLimited, Rejected

Guard = Callable[[str], AbstractContextManager[None]]  # it may swallow a symbol's error
_BOOKS_PER_CHECK = 3


class Queries:
    """Single orders and open lists, which all pass through the store. `conditional=None` means both books."""

    def __init__(self, session: Session, store: OrderStore) -> None:
        self._session = session
        self._api = session.api
        self._store = store

    def books(self, conditional: bool | None) -> list[bool]:
        """The books that a call covers: false for the ordinary one, true for the algo book."""
        if not self._session.settings.algo_book:
            return [False]
        return [False, True] if conditional is None else [bool(conditional)]

    def books_for(
        self, symbol: str, order_id: int | None, name: str | None, conditional: bool | None
    ) -> list[bool]:
        """The books that may hold one order, the likelier first."""
        store = self._store
        ordinary_id = store.ids.made_for(name, False) and store.is_unique(symbol, name)
        if conditional is None and (ordinary_id or _seen(store.get(symbol, False, order_id))):
            return [False]
        books = self.books(conditional)
        if _seen(store.get(symbol, True, order_id)) and True in books:
            return [True]
        stop, ordinary = (store.holder(symbol, algo, name) for algo in (True, False))
        # A stop's child has its client id, but is no later use of it.
        later = stop and (
            ordinary is None or ordinary.parent is stop or stop.created_ms >= ordinary.created_ms
        )
        return books[::-1] if later or store.ids.made_for(name, True) else books

    async def get(
        self, symbol: str, order_id: int | None, name: str | None, conditional: bool | None, max_wait: float
    ) -> OrderInfo:
        """One order, or `OrderNotFound`."""
        for algo in self.books_for(symbol, order_id, name, conditional):
            if (found := await self._read(symbol, order_id, name, algo, max_wait, READ)) is not None:
                return self._latest(found)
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
        lane: int = READ,
    ) -> OrderRecord | None:
        """One order from one book, if it shows there."""
        found = await self._read(symbol, order_id, name, algo, max_wait, lane)
        return None if found is None else self._store.apply(found, Source.READ)

    async def open(
        self,
        symbol: str | None,
        conditional: bool | None,
        max_wait: float,
        lane: int = READ,
        *,
        as_listed: bool = False,
    ) -> list[OrderInfo]:
        """The open orders of one symbol, or of all, and unless `as_listed` not those known to have ended since."""
        api, asked_at = self._api, self._session.now()
        endpoints = (api.open, api.open_algo) if symbol else (api.open_everywhere, api.open_algo_everywhere)
        params: Params = {"symbol": symbol} if symbol else {}
        lists = await all_of(
            *(
                self._session.call(endpoints[algo], params, decode.orders, max_wait=max_wait, lane=lane)
                for algo in self.books(conditional)
            )
        )
        latest = [self._latest(info) for orders in lists for info in orders]
        for algo in self.books(conditional):
            self._store.note_list(symbol, algo, asked_at - LONG_LAG)
        records = (self._store.get(it.symbol, it.algo_id is not None, it.order_id) for it in latest)
        return [
            it
            for it, record in zip(latest, records, strict=True)
            if as_listed or record is None or record.rests
        ]

    async def open_on(
        self, symbols: Collection[str] | None, algo: bool, max_wait: float, lane: int, guard: Guard
    ) -> list[OrderInfo]:
        """One book's open orders on some symbols, by the list of all if that weighs less. Reads are inside `guard`."""
        if symbols is None or len(symbols) > self._api.open_everywhere.cost.worst[WEIGHT]:
            listed = await self.open(None, algo, max_wait, lane)
            return [it for it in listed if symbols is None or it.symbol in symbols]

        async def read(symbol: str) -> list[OrderInfo]:
            orders = []
            with guard(symbol):
                orders = await self.open(symbol, algo, max_wait, lane)
            return orders

        return [it for each in await all_of(*map(read, sorted(symbols))) for it in each]

    async def keep_deposits_true(self) -> None:
        """Until cancelled. Only open lists tell that an order never arrived or has filled unheard."""
        turns = itertools.count()
        while True:
            await asyncio.sleep(_host.routine(LONG_LAG))
            books = self._session.permits.deposits.crowding()
            lost = [it.record for it in self._store.writes if it.lost and it.result is not None]
            books += sorted({it.book for it in lost if it.deposited and it.info is None})
            for _ in books[:_BOOKS_PER_CHECK]:
                with contextlib.suppress(OrderError):
                    await self.open(*books[next(turns) % len(books)], LONG_LAG, UPKEEP)

    def _latest(self, info: OrderInfo) -> OrderInfo:
        """What a read says, unless a newer update has come by another way."""
        view = self._store.apply(info, Source.READ).view() or info
        return info if state_of(view) == state_of(info) else view

    async def _read(
        self, symbol: str, order_id: int | None, name: str | None, algo: bool, max_wait: float, lane: int
    ) -> OrderInfo | None:
        params = encode.target_params(symbol, order_id, name, algo)
        endpoint = self._api.get_algo if algo else self._api.get
        try:
            found = await self._session.call(endpoint, params, decode.order, max_wait=max_wait, lane=lane)
        except Rejected as error:
            # Binance does not document how the algo book says "no such order".
            if not (isinstance(error, OrderNotFound) or (algo and _about_the_order(error))):
                error.client_order_id = name
                raise
        else:
            if found.symbol == symbol:  # the algo book takes no symbol, so the id may match another's order
                return found
        # That book's lookup has been seen to miss a stop that its open list shows.
        listed = await self.open(symbol, True, max_wait, lane) if algo else []
        return next((it for it in listed if it.order_id == order_id or it.client_order_id == name), None)


def _seen(record: OrderRecord | None) -> bool:
    return record is not None and record.info is not None


def _about_the_order(error: Rejected) -> bool:
    return (
        error.code <= -1100
        and error.status == 400
        and not isinstance(error, AuthenticationFailed | RateLimited)
    )
