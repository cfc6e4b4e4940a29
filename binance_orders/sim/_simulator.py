"""The handle through which a program runs and steers the simulator."""

from __future__ import annotations

import asyncio
import contextlib
import math
from collections.abc import Iterable
from datetime import timedelta
from decimal import Decimal
from functools import partial
from os import PathLike
from ssl import SSLContext
from typing import Self, TypeAlias

from binance_orders.errors import ConfigurationError
from binance_orders.sim._api import certificates, control_routes
from binance_orders.sim._api.gateway import Gateway
from binance_orders.sim._api.server import HOST, Server, checked_host, reachable
from binance_orders.sim._replay.player import Replay, Replayed
from binance_orders.sim._state import margins, signatures
from binance_orders.sim._state.account import Drop
from binance_orders.sim._state.exchange import Exchange
from binance_orders.sim._state.faults import TRANSIENT, Fault, Injection
from binance_orders.sim._state.meter import SimLimits
from binance_orders.sim._state.records import SimOrder, SimRequest, SimTrade, Stats
from binance_orders.sim._state.refusal import Refusal
from binance_orders.sim._state.replica import Replica
from binance_orders.sim._state.symbols import Instrument, amount, flag

Amount: TypeAlias = str | int | float | Decimal
"""A price, a quantity or a balance for the simulator."""
File: TypeAlias = str | PathLike[str]
"""The path of a file."""
_MAIN = "main"


class Simulator:
    """Both futures markets on a loopback port. Use it with `async with`, and give `url` to a client.

    The account `"main"` starts with the HMAC key `api_key` and `secret`.

    - `latency` is the round trip in seconds, or a range to draw it from.
    - `clock_offset` is how far the exchange's clock is ahead of the host's.
    - `history` caps the ended orders and the fills that are kept for each account.
    - `tls` is true for a new self-signed certificate, or a PEM file with one and its key, which is made if missing.
    - `host` is the IP address to listen on. Whoever can reach it can trade on it and steer it, with no key of yours.
    - `legacy_conditionals` lets stops into `order` and `batchOrders`.
    - `stops_need_position` refuses a reduce-only stop that has nothing to reduce yet.
    - With `limits_block_closes`, a resting reduce-only order blocks even a market order for the whole position.
    - `countdown_cancels_stops` extends the dead-man switch to the algo book.
    - With `lookups_miss_stops`, only the open list shows a waiting stop.
    """

    api_key = "sim-key"
    secret = "sim-secret"

    def __init__(
        self,
        *,
        port: int = 0,
        limits: SimLimits | None = None,
        latency: float | timedelta | tuple[float | timedelta, float | timedelta] = 0.0,
        clock_offset: float | timedelta = 0.0,
        legacy_conditionals: bool = False,
        history: int = 20_000,
        seed: int | None = None,
        stops_need_position: bool = False,
        countdown_cancels_stops: bool = False,
        lookups_miss_stops: bool = False,
        tls: bool | File = False,
        limits_block_closes: bool = False,
        host: str = HOST,
    ) -> None:
        self._exchange = Exchange(limits or SimLimits(), 0.0, max(1, history), seed)
        self._exchange.legacy_conditionals = flag("legacy_conditionals", legacy_conditionals)
        self._exchange.countdown_cancels_stops = flag("countdown_cancels_stops", countdown_cancels_stops)
        self._exchange.lookups_miss_stops = flag("lookups_miss_stops", lookups_miss_stops)
        self._exchange.engine.stops_need_position = flag("stops_need_position", stops_need_position)
        self._exchange.engine.limits_block_closes = flag("limits_block_closes", limits_block_closes)
        self._server = Server(
            Gateway(self._exchange), checked_host(host), port, partial(control_routes.handle, self)
        )
        self._host = reachable(self._server.host)
        self._trusting: SSLContext | None = None
        if tls is not False:
            self._server.tls, self._trusting = certificates.contexts(None if tls is True else tls, self._host)
        self.set_latency(latency)
        self.step_clock(clock_offset)
        self.add_key(self.api_key, secret=self.secret)

    async def __aenter__(self) -> Self:
        await self.start()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.stop()

    async def start(self) -> None:
        """Start listening."""
        self._exchange.clock.start()
        await self._server.start()

    async def stop(self) -> None:
        """Close every connection and stop listening. The books can still be read."""
        await self._server.stop()
        self._exchange.stop_timers()

    @property
    def url(self) -> str:
        """The `base_url` for clients."""
        if not self._server.port:
            raise ConfigurationError("the simulator has no address until it is started")
        host = f"[{self._host}]" if ":" in self._host else self._host
        return f"{'https' if self._server.tls else 'http'}://{host}:{self._server.port}"

    @property
    def ssl(self) -> SSLContext | None:
        """The `ssl` for clients: with `tls`, a context that trusts this simulator."""
        return self._trusting

    # Setting the scene

    @property
    def limits(self) -> SimLimits:
        """The limits in force. Assign to a field to change it."""
        return self._exchange.limits

    def add_key(
        self,
        api_key: str,
        *,
        secret: str | None = None,
        public_key: str | bytes | None = None,
        account: str = _MAIN,
    ) -> None:
        """Register an HMAC `secret`, or an RSA or Ed25519 `public_key` in PEM form."""
        owner = self._exchange.account(account)
        if secret is not None and public_key is None:
            self._exchange.keys[api_key] = signatures.hmac_key(owner, secret)
        elif public_key is not None and secret is None:
            self._exchange.keys[api_key] = signatures.public_key(owner, public_key)
        else:
            raise ConfigurationError("give either secret or public_key")

    def revoke_key(self, api_key: str) -> None:
        """Refuse a key from now on."""
        self._exchange.keys.pop(api_key, None)

    def list_symbol(
        self,
        symbol: str,
        *,
        price: Amount,
        tick: Amount = "0.01",
        step: Amount = "1",
        min_notional: Amount = "5",
        contract_size: int | None = None,
        status: str = "TRADING",
        tradfi: bool = False,
    ) -> None:
        """List a symbol, or replace its filters. With a `contract_size` in USD, it is on COIN-M.

        With `tradfi`, its orders draw -4411 until the account has signed the agreement.
        """
        name, last = symbol.strip().upper(), amount("price", price)
        least = amount("min_notional", 0 if contract_size else min_notional, zero=True)
        listed = Instrument(
            name, last, last, amount("tick", tick), amount("step", step), least, contract_size, status
        )
        listed.last, listed.tradfi = listed.on_grid(last), flag("tradfi", tradfi)
        self._exchange.engine.instruments[name] = listed

    def set_balance(self, asset: str, balance: Amount, *, account: str = _MAIN) -> None:
        """Set a wallet."""
        self._exchange.account(account).wallets[asset.strip().upper()] = amount("balance", balance, zero=True)

    def restrict(self, restricted: bool = True, *, account: str = _MAIN) -> None:
        """Trip or lift the quantitative rules, under which entries draw -4400."""
        self._exchange.account(account).reduce_only = flag("restricted", restricted)

    def set_latency(self, latency: float | timedelta | tuple[float | timedelta, float | timedelta]) -> None:
        """Set the round trip: half of it passes before a request executes, and half after."""
        low, high = map(_seconds, latency if isinstance(latency, tuple) else (latency, latency))
        if not 0 <= low <= high < math.inf:
            raise ConfigurationError(
                f"latency must be zero or more seconds, low before high; got {latency!r}"
            )
        self._exchange.latency = (low, high)

    # Prices and time

    def price(self, symbol: str) -> Decimal:
        """The last price."""
        return self._instrument(symbol).last

    def set_price(
        self, symbol: str, last: Amount, *, mark: Amount | None = None, volume: Amount | None = None
    ) -> None:
        """Trade at `last`, rounded to the tick: fill the orders it reaches, up to `volume`, and fire stops.

        The mark price follows unless it is given. The market streams tell of it.
        """
        instrument, traded = (
            self._instrument(symbol),
            None if volume is None else amount("volume", volume, zero=True),
        )
        price = instrument.on_grid(amount("last", last))
        instrument.mark, fell = price if mark is None else amount("mark", mark), price < instrument.last
        self._exchange.centre_book(instrument, price)
        if traded != 0:
            instrument.trade_id += 1
            self._exchange.feed.trade(instrument, traded or instrument.step, fell)
        self._exchange.engine.move(instrument, traded)

    def pay_funding(self, symbol: str, rate: Amount) -> None:
        """Settle funding at the mark price now. At a positive `rate`, longs pay."""
        size = amount("rate", str(rate).strip().removeprefix("-"), zero=True)
        self._exchange.engine.pay_funding(self._instrument(symbol), -size if float(rate) < 0 else size)

    async def walk(self, symbol: str, *, ticks_per_second: float = 10.0, volatility: float = 1e-4) -> None:
        """Move a price at random until cancelled. `volatility` is the relative deviation over a second."""
        interval = 1 / float(amount("ticks_per_second", ticks_per_second))
        price, loop = float(self.price(symbol)), asyncio.get_running_loop()
        due = loop.time()
        while True:
            due = max(due + interval, loop.time())
            await asyncio.sleep(due - loop.time())
            price *= math.exp(self._exchange.random.gauss(0, volatility * math.sqrt(interval)))
            self.set_price(symbol, price)

    async def replay(
        self, path: File, *more: File, speed: float = 1.0, symbol: str | None = None
    ) -> Replayed:
        """Play recordings or Binance's archives, merged by time. Events get the simulator's time.

        `speed` may be `math.inf`. `symbol` is for an archive whose name does not give it.
        """
        pace = math.inf if speed == math.inf else float(amount("speed", speed))
        peers = self._server.sockets.stream_peers
        with contextlib.closing(Replay(self._exchange, [path, *more], symbol)) as replay:
            return await replay.play(pace, lambda: max((it.backlog for it in peers), default=0))

    def prepare_replay(self, path: File, *more: File, symbol: str | None = None) -> list[str]:
        """List these files' symbols with the prices and books of their start, as `replay` does. Returns them."""
        with contextlib.closing(Replay(self._exchange, [path, *more], symbol)) as replay:
            return list(replay.markets)

    def time(self) -> float:
        """The exchange's clock, in epoch seconds."""
        return self._exchange.clock.seconds()

    def step_clock(self, seconds: float | timedelta) -> None:
        """Move the exchange's clock, forwards or back."""
        if not math.isfinite(step := _seconds(seconds)):
            raise ConfigurationError(f"a clock step must be finite, got {seconds!r}")
        self._exchange.clock.offset += step

    # Faults

    def inject(
        self,
        fault: Fault,
        *,
        times: int = 1,
        method: str | None = None,
        path: str | None = None,
        seconds: float | timedelta = 1.0,
    ) -> None:
        """Make `fault` befall the next `times` requests that have this `method` and end in this `path`.

        With neither given, it befalls order writes. `seconds` is for faults that have a duration.
        """
        if times < 1:
            raise ConfigurationError(f"times must be at least 1, got {times}")
        self._exchange.faults.injections.append(
            Injection(Fault(fault), times, method and method.upper(), path, _seconds(seconds))
        )

    def chaos(
        self, rate: float, faults: Iterable[Fault] = TRANSIENT, *, seconds: float | timedelta = 1.0
    ) -> None:
        """Make one of `faults` befall this fraction of all requests, lasting up to `seconds`. 0 stops it."""
        kinds, plan = [Fault(fault) for fault in faults], self._exchange.faults
        if not 0 <= rate <= 1 or not kinds:
            raise ConfigurationError("chaos needs a rate from 0 to 1, and at least one fault")
        plan.rate, plan.kinds, plan.seconds = rate, kinds, _seconds(seconds)

    def spend(self, *, orders: int = 0, weight: int = 0, account: str = _MAIN) -> bool:
        """Spend budget as another program would. Returns whether that stayed within the limits."""
        meter, now, limits = self._exchange.meter, self.time(), self.limits
        ten, minute = meter.add_orders(now, account, orders, orders)
        used = max(meter.add_weight(now, it, weight) for it in self._addresses())
        return (not orders or (ten <= limits.orders_10s and minute <= limits.orders_1m)) and (
            not weight or used <= limits.weight_1m
        )

    def ban(self, seconds: float | timedelta = 120.0) -> None:
        """Answer everything with 418 for a while."""
        for address in self._addresses():
            self._exchange.meter.ban(self.time(), address, _duration(seconds))

    async def restart(self, downtime: float | timedelta = 0.0) -> None:
        """Drop every connection, refuse new ones for `downtime`, and lose the listen keys. Orders survive."""
        await self._server.stop()
        self._exchange.streams.expire_all()
        await asyncio.sleep(_duration(downtime))
        await self._server.start()

    def cut_sockets(self, *, api: bool = True, streams: bool = True, silently: bool = False) -> None:
        """Break the open WebSocket connections. Cut `silently`, they stay open and nothing passes."""
        sockets, api, streams, silently = (
            self._server.sockets,
            flag("api", api),
            flag("streams", streams),
            flag("silently", silently),
        )
        for peer in [*(sockets.api_peers if api else ()), *(sockets.stream_peers if streams else ())]:
            peer.silent = True
            if not silently:
                peer.cut()

    def silence_connections(self) -> None:
        """Let nothing more pass on any open connection, as after a NAT's failover. New ones work."""
        self._server.silence()

    def delay_connects(self, seconds: float | timedelta) -> None:
        """Hold up the first request on each new connection. 0 stops it."""
        self._server.connect_delay = _duration(seconds)

    def delay_streams(self, seconds: float | timedelta) -> None:
        """Deliver the events of the user and market streams this late, and still in order. 0 stops it."""
        sockets = self._server.sockets
        sockets.stream_lag = _duration(seconds)
        for peer in sockets.stream_peers:
            peer.lag = sockets.stream_lag

    def mute_streams(self, *, new_ones: bool = False, symbol: str | None = None) -> None:
        """Make the open user and market streams answer pings but carry nothing; with `new_ones`, later ones too.

        With a `symbol`, only its market streams stop, and the rest on their connections go on.
        """
        sockets, lasting = self._server.sockets, flag("new_ones", new_ones)
        if symbol is None:
            sockets.streams_mute = lasting
            for peer in sockets.stream_peers:
                peer.mute = True
        else:
            name = self._instrument(symbol).symbol.lower()
            (sockets.frozen.add if lasting else sockets.frozen.discard)(name)
            for peer in sockets.stream_peers:
                peer.frozen.add(name)

    def drop_events(
        self, times: int = 1, *, event: str | None = None, symbol: str | None = None, account: str = _MAIN
    ) -> None:
        """Leave the next events out of the user stream: any, or only those of this name and about this symbol."""
        if times < 1:
            raise ConfigurationError(f"times must be at least 1, got {times}")
        name = symbol and self._instrument(symbol).symbol
        self._exchange.account(account).drops.append(Drop(times, event and event.strip().upper(), name))

    def delay_reads(self, seconds: float | timedelta, *, account: str = _MAIN) -> None:
        """Answer queries for orders, fills and positions with the state of this long ago. 0 stops it."""
        owner, replicas = self._exchange.account(account), self._exchange.replicas
        if not (lag := _duration(seconds)):
            owner.on_change = None
            replicas.pop(account, None)
        elif account in replicas:
            replicas[account].lag = lag
        else:
            replicas[account] = Replica(owner, lag, asyncio.get_running_loop().time)
            owner.on_change = replicas[account].note

    def amend_order(
        self,
        order_id: int,
        *,
        quantity: Amount | None = None,
        price: Amount | None = None,
        account: str = _MAIN,
    ) -> None:
        """Change a resting limit order unasked, as the exchange shrinks a reduce-only one."""
        owner, engine, order = (
            self._exchange.account(account),
            self._exchange.engine,
            self._open(order_id, account),
        )
        size = order.quantity if quantity is None else amount("quantity", quantity)
        level = order.price if price is None else amount("price", price)
        if order.type != "LIMIT":
            raise ConfigurationError(f"only a limit order can be amended, and this is a {order.type}")
        try:
            engine.modify(owner, order, size, level, "NONE")
        except Refusal as refusal:
            raise ConfigurationError(refusal.body["msg"]) from None
        if order.is_open:
            engine.match(owner, order)

    def expire_order(self, order_id: int, *, account: str = _MAIN) -> None:
        """End an open order of either book unasked, as a liquidation or a delisting does."""
        self._exchange.engine.end(self._exchange.account(account), self._open(order_id, account), "EXPIRED")

    def liquidate(
        self,
        symbol: str,
        side: str = "BOTH",
        *,
        quantity: Amount | None = None,
        adl: bool = False,
        account: str = _MAIN,
    ) -> None:
        """Expire a symbol's orders, and close a position or part of it at the mark. With `adl`, the orders stay."""
        held, name = self.position(symbol, side, account=account), self._instrument(symbol).symbol
        size = abs(held) if quantity is None else amount("quantity", quantity)
        if not 0 < size <= abs(held):
            raise ConfigurationError(f"cannot liquidate {size} of a {name} {side} position of {held}")
        order = margins.closing_order(name, side.upper(), size.copy_sign(held))
        self._exchange.engine.take_over(self._exchange.account(account), order, adl=flag("adl", adl))

    def reject_triggers(self, times: int = 1) -> None:
        """Reject the next stops that trigger, as Binance does when the margin is short by then."""
        self._exchange.engine.triggers_to_reject = times

    def delist(self, symbol: str) -> None:
        """Expire a symbol's orders, silence its streams, and refuse requests that name it from now on."""
        instrument = self._instrument(symbol)
        instrument.status, instrument.delisted = "CLOSE", True
        for account in self._exchange.engine.accounts:
            for order in self.open_orders(symbol, account=account):
                self.expire_order(order.order_id, account=account)

    def expire_listen_keys(self) -> None:
        """End every listen key now, as an hour without renewal would."""
        self._exchange.streams.expire_all()

    # The books

    @property
    def stats(self) -> Stats:
        """Running totals."""
        return self._exchange.stats

    @property
    def connections(self) -> int:
        """How many client connections are open."""
        return len(self._server.connections)

    def requests(self, method: str | None = None, path: str = "") -> list[SimRequest]:
        """Of the last 2,000 requests, those that have this `method` and end in this `path`."""
        return [
            it for it in self._exchange.requests if method in (None, it.method) and it.path.endswith(path)
        ]

    def orders(self, symbol: str | None = None, *, account: str = _MAIN) -> list[SimOrder]:
        """The open orders and those still in the history: the ordinary book, then the algo book."""
        owner = self._exchange.account(account)
        name = symbol and self._instrument(symbol).symbol
        both = [*owner.orders.by_id.values(), *owner.algo_orders.by_id.values()]
        return [order for order in both if name in (None, order.symbol)]

    def open_orders(self, symbol: str | None = None, *, account: str = _MAIN) -> list[SimOrder]:
        """The open orders of both books."""
        self._exchange.engine.expire()
        owner, name = self._exchange.account(account), symbol and self._instrument(symbol).symbol
        return [
            it for it in owner.orders.all_open() + owner.algo_orders.all_open() if name in (None, it.symbol)
        ]

    def trades(self, *, account: str = _MAIN) -> list[SimTrade]:
        """The fills still in the history, oldest first."""
        return list(self._exchange.account(account).trades)

    def position(self, symbol: str, side: str = "BOTH", *, account: str = _MAIN) -> Decimal:
        """The size of a position, negative when short."""
        return self._exchange.account(account).holdings[self._instrument(symbol).symbol, side.upper()].amount

    def _addresses(self) -> set[str]:
        """The clients' addresses. On the default host, a client that chooses another plays a second machine."""
        return {HOST} if self._server.host == HOST else {HOST, self._host, *self._exchange.meter.addresses()}

    def _open(self, order_id: int, account: str) -> SimOrder:
        for order in self.open_orders(account=account):
            if order.order_id == order_id:
                return order
        raise ConfigurationError(f"the simulator has no open order {order_id!r}")

    def _instrument(self, symbol: str) -> Instrument:
        listed = self._exchange.engine.instruments
        if (name := symbol.strip().upper()) not in listed:
            raise ConfigurationError(f"the simulator does not list {symbol!r}; it has {', '.join(listed)}")
        return listed[name]


def _seconds(given: float | timedelta) -> float:
    return given.total_seconds() if isinstance(given, timedelta) else given


def _duration(given: float | timedelta) -> float:
    seconds = _seconds(given)
    if not 0 <= seconds < math.inf:
        raise ConfigurationError(f"a delay must be zero or more seconds, got {seconds!r}")
    return seconds
