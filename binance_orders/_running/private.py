"""A simulator with one client, which reaches it without a network. Backtests and paper trading both use one."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from decimal import Decimal
from typing import Any

from binance_orders._client import Client
from binance_orders._governor.governor import Governor
from binance_orders._market.subscription import Market
from binance_orders._wire.credentials import Credentials
from binance_orders.errors import ConfigurationError
from binance_orders.sim import Simulator
from binance_orders.sim._state.symbols import amount

_NOWHERE = "http://simulator.invalid"
_USUAL_BALANCE_USD = Decimal(10_000)
_NOT_OPTIONS = ("credentials", "environment", "base_url", "proxy", "ssl")


def market_of(symbols: Collection[str], given: object) -> str:
    """The client's market: the one that is given, or else the one that these symbols are on."""
    markets = {"coinm" if "USD_" in it else "usdm" for it in symbols}
    if given is None and len(markets) > 1:
        raise ConfigurationError(
            f"{', '.join(symbols)} are on both markets, and a client trades one: give `market`"
        )
    if (market := str(given or next(iter(markets))).strip().lower()) not in markets:
        raise ConfigurationError(f"market is {given!r}, but {', '.join(symbols)} cannot be traded there")
    return market


class PrivateExchange:
    """Unlike a plain simulator, it enforces margin, and its streams take half of the round trip to arrive."""

    def __init__(self, latency: Any, seed: int | None, balance: object) -> None:
        self.sim = sim = Simulator(latency=latency, seed=seed)
        self.state = sim._exchange
        self.account = self.state.account("main")
        self._balance = None if balance is None else amount("balance", balance)
        sim.delay_streams(sum(self.state.latency) / 4)
        self.state.engine.enforces_margin = True

    def trade_only(self, symbols: Collection[str]) -> None:
        """Delist the rest, whose prices are made up, and put the balance in each wallet that these symbols use."""
        listed, wallets = self.state.engine.instruments, self.account.wallets
        for name in listed.keys() - set(symbols):
            del listed[name]
        wallets.clear()
        wallets.default_factory = Decimal
        for it in listed.values():
            if self._balance is None and not (it.contract_size or "USD" in it.margin_asset):
                raise ConfigurationError(
                    f"{it.symbol} is margined in {it.margin_asset}: give a `balance` in that"
                )
            usual = round(_USUAL_BALANCE_USD / it.mark, 8) if it.contract_size else _USUAL_BALANCE_USD
            wallets.setdefault(it.margin_asset, self._balance or usual)

    def client(self, options: Mapping[str, Any], feed: Market | None = None) -> Client:
        """With a `feed`, its market streams are that one's."""
        if given := [it for it in _NOT_OPTIONS if it in options]:
            raise ConfigurationError(
                f"`{given[0]}` cannot be given: this client trades on a private simulator"
            )
        if (governor := options.get("governor")) is not None and getattr(governor, "_sharing", None):
            raise ConfigurationError(
                "a shared governor would spend real clients' budget: give a plain one, or none"
            )
        try:
            own = {**options, "governor": governor or Governor()}
            client = Client(Credentials(self.sim.api_key, self.sim.secret), base_url=_NOWHERE, **own)
        except TypeError as error:
            raise ConfigurationError(f"no such option: {error}") from None
        client._use_simulator(self.sim._server.connect, feed)
        return client
