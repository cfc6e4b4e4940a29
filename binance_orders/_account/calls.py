"""Positions, balances, modes and prices."""

from __future__ import annotations

from msgspec.structs import replace

from binance_orders._governor.bucket import ENTRY
from binance_orders._model.ratios import TradingIndicator
from binance_orders._model.replies import Balance, BookTicker, Leverage, Position
from binance_orders._session.session import Session
from binance_orders._wire import decode
from binance_orders._wire.encode import Params
from binance_orders._wire.endpoints import Endpoint
from binance_orders.errors import InvalidOrder, Rejected


class Account:
    """Calls that read or set the account's state. All are safe to repeat."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._api = session.api

    async def positions(self, symbol: str | None, max_wait: float, lane: int = ENTRY) -> list[Position]:
        """The positions that are not flat."""
        # COIN-M takes no symbol here, and lists every flat side too.
        params: Params = {"symbol": symbol} if symbol and self._session.settings.market == "usdm" else {}
        rows = await self._session.call(
            self._api.positions, params, decode.positions, max_wait=max_wait, lane=lane
        )
        return [row for row in rows if row.position_amt and symbol in (None, row.symbol)]

    async def balances(self, max_wait: float) -> list[Balance]:
        """Every asset's wallet."""
        return await self._session.call(self._api.balances, {}, decode.balances, max_wait=max_wait)

    async def book_ticker(self, symbol: str, max_wait: float) -> BookTicker:
        """The best bid and ask."""
        ticker = await self._session.call(
            self._api.book_ticker, {"symbol": symbol}, decode.book_ticker, max_wait=max_wait
        )
        age = None if ticker.time is None else max(0.0, (self._session.clock.ms() - ticker.time) / 1000)
        return replace(ticker, age=age)

    async def trading_status(self, symbol: str | None, max_wait: float) -> list[TradingIndicator]:
        """The exchange's scores under the quantitative rules."""
        endpoint = self._api.trading_status if symbol else self._api.trading_status_everywhere
        if endpoint is None:
            raise InvalidOrder("market", "COIN-M does not report the trading status")
        return await self._session.call(
            endpoint, {"symbol": symbol} if symbol else {}, decode.indicators, max_wait=max_wait
        )

    async def hedge_mode(self, max_wait: float) -> bool:
        """Whether positions have a long and a short side."""
        return await self._session.call(self._api.position_mode, {}, decode.hedge_mode, max_wait=max_wait)

    async def set_hedge_mode(self, hedge: bool, max_wait: float) -> None:
        """Switch the position mode."""
        await self._set(
            self._api.set_position_mode, {"dualSidePosition": str(hedge).lower()}, -4059, max_wait
        )

    async def set_margin_type(self, symbol: str, margin_type: str, max_wait: float) -> None:
        """Switch a symbol's margin type."""
        await self._set(
            self._api.set_margin_type, {"symbol": symbol, "marginType": margin_type}, -4046, max_wait
        )

    async def set_leverage(self, symbol: str, leverage: int, max_wait: float) -> Leverage:
        """Change a symbol's leverage."""
        params: Params = {"symbol": symbol, "leverage": leverage}
        return await self._session.call(self._api.set_leverage, params, decode.leverage, max_wait=max_wait)

    async def _set(self, endpoint: Endpoint, params: Params, already_so: int, max_wait: float) -> None:
        try:
            await self._session.call(endpoint, params, decode.done, max_wait=max_wait)
        except Rejected as error:
            if error.code != already_so:
                raise
