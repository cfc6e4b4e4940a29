"""The mark prices that the limits need. A symbol's stream is started at its first use, and then kept."""

from __future__ import annotations

import math
from collections.abc import Callable
from decimal import Decimal
from functools import partial

from binance_orders import _host
from binance_orders._market.prices import MarkPrices
from binance_orders._market.subscription import Market
from binance_orders._model.market import MarkPrice
from binance_orders._session import retry
from binance_orders.errors import OrderError

_FRESH_FOR = 3.0  # one comes every second
_DOUBT_EVERY = 30.0
_DOLLARS = ("U", "BNFCR")  # beside those with USD in their names


class Marks:
    """`on_mark` gets the symbol of each new one."""

    def __init__(self, market: Market, on_mark: Callable[[str], None]) -> None:
        self.prices: dict[str, Decimal] = {}  # the latest, however old
        self.fresh_until: dict[str, float] = {}  # for each that is followed
        self._market = market
        self._on_mark = on_mark
        self._doubt_at = 0.0

    def follow(self, symbol: str) -> None:
        """Make sure that a symbol's stream is running."""
        if symbol not in self.fresh_until:
            self.fresh_until[symbol] = 0.0
            self._market.session.tasks.keep(partial(self._open, symbol))

    def is_fresh(self, symbol: str, now: float) -> bool:
        """Whether there is a recent mark. Asking starts the stream."""
        if now < self.fresh_until.get(symbol, 0.0):
            return True
        self.follow(symbol)
        if now > self._doubt_at and now > (self.fresh_until[symbol] or math.inf) + _FRESH_FOR:
            self._doubt_at = now + _DOUBT_EVERY
            self._market.rulebook.doubt()  # it may have been delisted
        return False

    def source_of(self, asset: str | None) -> str | None:
        """The symbol whose mark is an asset's price in USD, or `None` if the asset is a dollar itself."""
        if not asset or "USD" in asset or asset in _DOLLARS:
            return None
        return f"{asset}USDT" if self._market.session.settings.market == "usdm" else f"{asset}USD_PERP"

    async def _open(self, symbol: str) -> None:
        pacer = retry.Pacer()
        while True:
            try:
                await MarkPrices(
                    self._market, [symbol], self._note, None
                ).__aenter__()  # it ends with the client
                return
            except OrderError:  # which the stream has logged, and the entries that wait for it report
                await pacer.wait()

    def _note(self, mark: MarkPrice) -> None:
        if mark.mark_price.is_finite() and mark.mark_price > 0:
            self.prices[mark.symbol] = mark.mark_price
            self.fresh_until[mark.symbol] = self._market.session.now() + _host.routine(_FRESH_FOR) - mark.age
            self._on_mark(mark.symbol)
