"""Positions, balances, modes and prices."""

from __future__ import annotations

from decimal import Decimal

from msgspec.structs import replace

from binance_orders._governor.lanes import READ
from binance_orders._model.account import AccountTotals, CommissionRates, LeverageBracket
from binance_orders._model.ratios import TradingIndicator
from binance_orders._model.replies import Balance, BookTicker, Leverage, Position
from binance_orders._session.rulebook import Rulebook
from binance_orders._session.session import Session
from binance_orders._session.tasks import all_of
from binance_orders._wire import decode
from binance_orders._wire.encode import Params
from binance_orders._wire.endpoints import Endpoint
from binance_orders.errors import InvalidOrder, Rejected

_NEVER_HELD = ("PENDING_TRADING", "DELIVERED", "CLOSE")
_ORDERS_OR_POSITION = (-4047, -4048, -4067, -4068)


class Account:
    """Calls that read or set the account's state. All are safe to repeat."""

    def __init__(self, session: Session, rulebook: Rulebook) -> None:
        self._session = session
        self._api = session.api
        self._rulebook = rulebook

    async def positions(self, symbol: str | None, max_wait: float, lane: int = READ) -> list[Position]:
        """The positions that are not flat."""

        async def read(params: Params) -> list[Position]:
            return await self._session.call(
                self._api.positions, params, decode.positions, max_wait=max_wait, lane=lane
            )

        rows = await read(self._scope(symbol))
        if symbol is None and self._session.settings.market == "coinm":
            missing = self._left_out(rows)
            for each in await all_of(*(read({"pair": it}) for it in sorted(set(map(_pair, missing))))):
                rows += [it for it in each if it.symbol in missing]
        return [row for row in rows if row.position_amt and symbol in (None, row.symbol)]

    def _scope(self, symbol: str | None) -> Params:
        if symbol is None:
            return {}
        return {"symbol": symbol} if self._session.settings.market == "usdm" else {"pair": _pair(symbol)}

    def _left_out(self, rows: list[Position]) -> set[str]:
        """Unless it is given a pair, COIN-M lists only contracts that are trading, but of those the flat sides too."""
        rulebook, complete = self._rulebook, not all(it.position_amt for it in rows)
        absent = filter(rulebook.lists, set(rulebook.symbols()) - {it.symbol for it in rows})
        statuses = {it: rulebook.rules(it).status for it in absent}
        return {
            it
            for it, status in statuses.items()
            if status not in _NEVER_HELD and (complete or status != "TRADING")
        }

    async def totals(self, max_wait: float) -> AccountTotals:
        """Wallets, profit and margin."""
        return await self._session.call(self._api.account, {}, decode.account_totals, max_wait=max_wait)

    async def leverage_brackets(self, symbol: str, max_wait: float) -> list[LeverageBracket]:
        """From the smallest positions up."""
        return await self._session.call(
            self._api.leverage_brackets, {"symbol": symbol}, decode.leverage_brackets, max_wait=max_wait
        )

    async def commission_rates(self, symbol: str, max_wait: float) -> CommissionRates:
        """Maker's and taker's."""
        return await self._session.call(
            self._api.commission_rates, {"symbol": symbol}, decode.commission_rates, max_wait=max_wait
        )

    async def balances(self, max_wait: float) -> list[Balance]:
        """Every asset's wallet."""
        return await self._session.call(self._api.balances, {}, decode.balances, max_wait=max_wait)

    async def mark_price(self, symbol: str, max_wait: float, lane: int) -> Decimal:
        """The price around which the exchange draws its band."""
        return await self._session.call(
            self._api.mark_price, {"symbol": symbol}, decode.mark_price, max_wait=max_wait, lane=lane
        )

    async def book_ticker(self, symbol: str, max_wait: float, lane: int = READ) -> BookTicker:
        """The best bid and ask."""
        ticker = await self._session.call(
            self._api.book_ticker, {"symbol": symbol}, decode.book_ticker, max_wait=max_wait, lane=lane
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
        api, params = self._api, Params(symbol=symbol, marginType=margin_type)
        try:
            await self._set(api.set_margin_type, params, -4046, max_wait)
        except Rejected as error:
            # Binance has given this answer even when nothing needed changing.
            if error.code not in _ORDERS_OR_POSITION:
                raise
            types = await self._session.call(
                api.symbol_config or api.positions,
                self._scope(symbol),
                decode.margin_types,
                max_wait=max_wait,
            )
            if (types.get(symbol) == "ISOLATED") != (margin_type == "ISOLATED") or symbol not in types:
                raise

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


def _pair(symbol: str) -> str:
    return symbol.partition("_")[0]
