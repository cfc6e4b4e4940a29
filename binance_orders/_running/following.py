"""Paper trading: a private simulator whose market is that of a real exchange's public streams."""

from __future__ import annotations

import contextlib
from collections.abc import AsyncIterator, Mapping
from decimal import Decimal
from functools import partial
from typing import Any

import msgspec

from binance_orders._client import Client
from binance_orders._governor.lanes import READ
from binance_orders._market.tap import Tap
from binance_orders._model.rules import SymbolRules
from binance_orders._running.private import PrivateExchange, market_of
from binance_orders._session.settings import DEFAULT_MAX_WAIT
from binance_orders.errors import ConfigurationError
from binance_orders.sim._replay.market import Market
from binance_orders.sim._replay.recorded import Mark, Ticker, Trade
from binance_orders.sim._replay.recordings import Recording
from binance_orders.sim._state.symbols import BAND, Instrument

_OF_THE_FEED = ("environment", "base_url", "proxy", "ssl")


@contextlib.asynccontextmanager
async def follow(
    symbols: list[str], latency: object, balance: object, options: Mapping[str, Any]
) -> AsyncIterator[Client]:
    """Two clients: one with no key for the real exchange, and the one that trades, which has no address for it."""
    exchange, market = PrivateExchange(latency, None, balance), market_of(symbols, options.get("market"))
    own = {name: it for name, it in options.items() if name not in _OF_THE_FEED} | {"market": market}
    exchange.client(own)  # so that a bad option is refused before anything is sent
    where: dict[str, Any] = {"market": market, **{it: options[it] for it in _OF_THE_FEED if it in options}}
    async with contextlib.AsyncExitStack() as stack:
        public = await stack.enter_async_context(Client(None, **where))
        exchange.state.clock.start()
        exchange.sim.step_clock(public.exchange_time() - exchange.sim.time())
        stack.push_async_callback(exchange.sim.stop)
        markets = await _list(exchange, public, symbols)
        exchange.trade_only(symbols)
        parser, feed = Recording(), public._public.market

        def on_message(message: bytes) -> None:
            if (event := parser.event(exchange.sim.time(), msgspec.json.decode(message))) is not None:
                markets[event.symbol].play(event)

        tap = await stack.enter_async_context(Tap(feed, symbols, on_message))
        for symbol in symbols:
            exchange.state.engine.instruments[symbol].why_stale = partial(tap.problem, symbol)
        yield await stack.enter_async_context(exchange.client(own, feed))


async def _list(exchange: PrivateExchange, public: Client, symbols: list[str]) -> dict[str, Market]:
    """List these symbols with their real rules and their present prices."""
    parts, markets = public._public, {}
    rules = {it: public.rules(it) for it in symbols}
    listing = await public.request("GET", parts.session.api.exchange_info.path)
    entries = {it.get("symbol"): it for it in listing["symbols"]}
    for symbol in symbols:
        if rules[symbol].status != "TRADING" or symbol not in entries:
            raise ConfigurationError(f"{symbol} is not trading: its status is {rules[symbol].status}")
        best, mark = (
            await public.book_ticker(symbol),
            await parts.account.mark_price(symbol, DEFAULT_MAX_WAIT, READ),
        )
        instrument = _instrument(rules[symbol], entries[symbol], best.bid_price, mark)
        exchange.state.engine.instruments[symbol] = instrument
        top = Ticker(
            exchange.sim.time(), symbol, 0, (best.bid_price, best.bid_qty), (best.ask_price, best.ask_qty)
        )
        markets[symbol] = Market(exchange.state, instrument, [top], is_new=False)
        markets[symbol].expect(Ticker, Trade, Mark)
    return markets


def _instrument(rules: SymbolRules, entry: dict[str, Any], last: Decimal, mark: Decimal) -> Instrument:
    size = int(rules.contract_size) if rules.contract_size else None
    it = Instrument(rules.symbol, last, mark, rules.tick_size, rules.step_size, rules.min_notional, size)
    it.real_entry, it.highest = entry, rules.max_price
    it.lots = rules.max_qty or it.max_quantity(False), rules.market_max_qty or it.max_quantity(True)
    it.band = rules.multiplier_up - 1 if rules.multiplier_up else BAND
    return it
