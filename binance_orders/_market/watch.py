"""Checks on quiet market streams. They run together and share their reads, so their weight does not grow with them."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

from binance_orders import _host
from binance_orders._governor.lanes import UPKEEP
from binance_orders._model.hooks import log
from binance_orders._model.replies import BookTicker
from binance_orders._session.session import Session
from binance_orders._session.tasks import Kept, all_of, stop
from binance_orders._wire import decode, market
from binance_orders._wire.decode import Decoder
from binance_orders._wire.encode import Params
from binance_orders._wire.endpoints import WEIGHT, Endpoint
from binance_orders._wire.outcome import Failure
from binance_orders._wire.rejections import is_bad_symbol
from binance_orders.errors import Rejected

T = TypeVar("T")
# It gets the time since which a stream counts as quiet, and one that is no later than any of the round's reads.
Check = Callable[[float, float], Coroutine[Any, Any, None]]
_CHECK_AFTER, _MAX_WAIT = 3.0, 1.5
_FEW = 2  # symbols, beyond which one read of all weighs less
_TOO_NEW = 1.0  # a stream that began this far into a round has not had time to speak


class Watch:
    """Checks a client's quiet streams against reads. It runs while it has checks to make."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._checks: dict[Check, tuple[float, list[str]]] = {}  # when each was added, and its symbols
        self._reads_by_name = False
        self._weight = 0  # of the latest round
        self._task: Kept | None = None
        self._reads: dict[object, asyncio.Task[Any]] = {}  # of the present round

    def add(self, check: Check, symbols: list[str]) -> None:
        """Call this every few seconds."""
        self._checks[check] = self._session.now(), symbols
        self._task = self._task or self._session.tasks.keep(self._run)

    async def remove(self, check: Check) -> None:
        """Stop calling it."""
        self._checks.pop(check, None)
        if not self._checks:
            task, self._task = self._task, None
            await stop(task)

    async def best_prices(self, symbols: list[str]) -> list[BookTicker]:
        """The exchange's best prices for these symbols, as read in the present round."""
        api = self._session.api
        if self._reads_by_name:
            return list(filter(None, await all_of(*map(self._best_price, symbols))))
        listed = await self._read(api.book_tickers, _by_symbol) if symbols else {}
        return [listed[it] for it in symbols if it in listed]

    async def last_trade_times(self) -> dict[str, int]:
        """The time of each symbol's last trade, as read in the present round."""
        return await self._read(self._session.api.last_prices, market.last_trade_times)

    async def _best_price(self, symbol: str) -> BookTicker | None:
        try:
            return await self._read(self._session.api.book_ticker, decode.book_ticker, symbol)
        except Rejected as error:
            if is_bad_symbol(error):
                return None
            raise

    async def _read(self, endpoint: Endpoint, decoder: Decoder[T], symbol: str | None = None) -> T:
        if (key := (endpoint, symbol)) not in self._reads:
            params: Params = {"symbol": symbol} if symbol else {}
            call = self._session.call(endpoint, params, decoder, max_wait=_MAX_WAIT, lane=UPKEEP)
            self._reads[key] = asyncio.create_task(call)
            self._weight += endpoint.cost.worst[WEIGHT]
        result: T = await asyncio.shield(self._reads[key])
        return result

    async def _run(self) -> None:
        session = self._session
        while True:
            since = session.now()
            await asyncio.sleep(
                session.permits.check_interval(self, self._weight, _host.routine(_CHECK_AFTER))
            )
            self._weight, began = 0, session.now()
            self._reads_by_name = len({it for _, symbols in self._checks.values() for it in symbols}) <= _FEW
            try:
                await all_of(
                    *(it(since, began) for it, (added, _) in self._checks.items() if added < since + _TOO_NEW)
                )
            except Exception:  # or no stream would ever be checked again
                log.exception("a check of the market streams crashed")
            finally:
                reads, self._reads = self._reads.values(), {}
                for read in reads:
                    read.cancel()
                await asyncio.gather(*reads, return_exceptions=True)


def _by_symbol(body: decode.Body) -> dict[str, BookTicker] | Failure:
    tickers = decode.book_tickers(body)
    return tickers if isinstance(tickers, Failure) else {it.symbol: it for it in tickers}
