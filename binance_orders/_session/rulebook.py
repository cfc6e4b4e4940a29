"""The exchange's symbols and limits, reloaded when there is reason to doubt them."""

from __future__ import annotations

import asyncio
import re
from collections.abc import Collection
from decimal import Decimal

import msgspec

from binance_orders import _host
from binance_orders._governor.lanes import EXIT
from binance_orders._model.hooks import log
from binance_orders._model.limits import Limits
from binance_orders._model.rules import SymbolRules
from binance_orders._session.session import Session
from binance_orders._wire import listing
from binance_orders.errors import AuthenticationFailed, InvalidOrder, OrderError, RegionBlocked

_SPELLINGS = {"usdm": re.compile(r".+USD[TC](_[0-9]{6})?"), "coinm": re.compile(r".+USD_(PERP|[0-9]{6})")}
_REFRESH = 3600.0
# Reloads on doubt are rationed, so that a stream of bad orders cannot fetch a megabyte each.
_BURST, _REFILL = 3, 5.0
_LEAST_PATIENCE, _PATIENCE = 0.25, 2.0


class Rulebook:
    """Symbol rules by name."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._listing = listing.Listing(Limits(), {})
        self._parsed: dict[str, SymbolRules] = {}
        self._reload: asyncio.Task[None] | None = None
        self._ration_at = 0.0
        self._is_other_markets = _SPELLINGS[
            "coinm" if session.settings.market == "usdm" else "usdm"
        ].fullmatch

    def rules(self, symbol: str) -> SymbolRules:
        """The rules of a listed symbol, or `InvalidOrder`."""
        rules = self._parsed.get(symbol)
        if rules is None:
            rules = self._listing.rules(symbol)
            if rules is None:
                raise self._unlisted(symbol)
            self._parsed[symbol] = rules
        return rules

    def check_market(self, symbol: str) -> None:
        """Raise `InvalidOrder` for a symbol that is spelt as the other market's are."""
        if symbol not in self._listing.symbols and self._is_other_markets(symbol):
            raise self._unlisted(symbol)

    def _unlisted(self, symbol: str) -> InvalidOrder:
        market, base = self._session.settings.market, symbol.rpartition("USD")[0].rstrip("_") or symbol
        other, perpetual = ("coinm", f"{base}USDT") if market == "usdm" else ("usdm", f"{base}USD_PERP")
        text = f"{symbol} is not listed on {market}"
        if self._session.settings.route.pipe is not None:
            text += " here: a backtest has only its files' symbols, and paper trading those that it was given"
        if self._is_other_markets(symbol):
            text += f'; it needs a client with market="{other}"'
        if perpetual in self._listing.symbols:
            text += f"; this market has {perpetual}"
        return InvalidOrder("symbol", text)

    def symbols(self) -> list[str]:
        """Every listed symbol."""
        return list(self._listing.symbols)

    def lists(self, symbol: str) -> bool:
        """Whether the listing has a symbol."""
        return symbol in self._parsed or self._listing.rules(symbol) is not None

    async def require(self, symbols: Collection[str]) -> None:
        """Raise `InvalidOrder` for a symbol that is not listed, also once the listing has been reloaded."""
        if not all(map(self.lists, symbols)):
            await self.second_opinion(_PATIENCE)
        for symbol in symbols:
            self.rules(symbol)

    def least_notional(self, symbol: str) -> Decimal:
        """A symbol's notional minimum, or 0 if it has none or is no longer listed."""
        return self.rules(symbol).min_notional if self.lists(symbol) else Decimal(0)

    async def load_symbols(self, max_wait: float) -> None:
        """Fetch the listing."""
        self._listing = await self._session.call(
            self._session.api.exchange_info, {}, listing.listing, max_wait=max_wait, lane=EXIT
        )
        self._parsed = {}

    async def load_limits(self, max_wait: float) -> None:
        """Give the governor the listing's limits, and the account's own where the market reports them."""
        session, limits = self._session, self._listing.limits
        own = Limits()
        # COIN-M does not report them.
        if session.api.order_limits is not None and session.settings.credentials:
            try:
                own = await session.call(
                    session.api.order_limits, {}, listing.order_limits, max_wait=max_wait, lane=EXIT
                )
            except (AuthenticationFailed, RegionBlocked):
                raise
            except OrderError as error:
                log.info("using the listed order limits, as the account's own are unavailable: %s", error)
        session.permits.adopt(limits, stated=False)
        session.permits.adopt(msgspec.structs.replace(own, weight_1m=limits.weight_1m), stated=True)

    async def run(self) -> None:
        """Refresh now and then, until cancelled."""
        while True:
            await asyncio.sleep(_host.routine(_REFRESH))
            try:
                await self.load_symbols(60.0)
                await self.load_limits(60.0)
            except OrderError as error:
                log.warning("the symbols and limits could not be refreshed: %s", error)

    def doubt(self) -> asyncio.Task[None] | None:
        """Start a reload if the ration allows. Returns the one under way, if any."""
        if self._reload is None or self._reload.done():
            now = self._session.now()
            if self._ration_at > now + (_BURST - 1) * _REFILL:
                return None
            self._ration_at = max(now, self._ration_at) + _REFILL
            self._reload = self._session.tasks.spawn(self._reload_symbols())
        return self._reload

    async def second_opinion(self, max_wait: float) -> None:
        """Before an order is refused locally: make sure that the listing is current, if that is quick."""
        if (reload := self.doubt()) is not None:
            await asyncio.wait([reload], timeout=min(max(max_wait, _LEAST_PATIENCE), _PATIENCE))

    async def _reload_symbols(self) -> None:
        try:
            await self.load_symbols(_PATIENCE)
        except OrderError as error:
            log.warning("the symbols could not be reloaded: %s", error)
