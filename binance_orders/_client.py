"""The calls that users make. Each checks its arguments and hands over."""

from __future__ import annotations

import math
from asyncio import CancelledError
from asyncio import _get_running_loop as _running_loop
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from os import PathLike
from pathlib import Path
from ssl import SSLContext
from types import TracebackType
from typing import Any, Literal, Self, get_args

from msgspec.structs import replace

from binance_orders import _forks
from binance_orders._account.stream import UserStream
from binance_orders._account.tracker import Tracker
from binance_orders._governor.governor import Governor, default_governor
from binance_orders._market import recorder
from binance_orders._market.book import OrderBook
from binance_orders._market.candles import Candles
from binance_orders._market.prices import BookTickers, MarketTrades, MarkPrices
from binance_orders._market.subscription import Market
from binance_orders._model import times, values, words
from binance_orders._model.account import AccountTotals, CommissionRates, Income, LeverageBracket
from binance_orders._model.events import StreamGap
from binance_orders._model.hooks import Hooks, check_callback
from binance_orders._model.limits import Budget
from binance_orders._model.market import INTERVAL_MS, Candle, Interval, MarketTrade, MarkPrice
from binance_orders._model.modification import Modification
from binance_orders._model.order import Order
from binance_orders._model.ratios import OrderRatios, TradingIndicator
from binance_orders._model.replies import Balance, BookTicker, Leverage, OrderInfo, Position, Trade
from binance_orders._model.risk import Risk, RiskUsage
from binance_orders._model.rules import SymbolRules
from binance_orders._model.times import Duration, Time
from binance_orders._model.values import Number, expected, listed
from binance_orders._orders.handle import OrderHandle
from binance_orders._orders.quantitative_rules import Scores
from binance_orders._session import any_endpoint, settings
from binance_orders._session.settings import DEFAULT_MAX_WAIT, Settings, option
from binance_orders._trading.brackets.bracket import Bracket
from binance_orders._trading.deadman.switch import DeadManSwitch
from binance_orders._trading.flatten import Flatten
from binance_orders._trading.quotes.call import Requote, Wanted
from binance_orders._trading.recovery import Recovery
from binance_orders._transport.route import Pipe, Route
from binance_orders._wire.credentials import Credentials
from binance_orders._wiring import Lasting, Parts
from binance_orders.errors import ClientClosed, ConfigurationError, InvalidOrder, OrderError, OutcomeUnknown

_MOST_SYMBOLS, _MOST_LEVELS, _MOST_CANDLES = 2000, 1000, 100_000


class Client:
    """Trades one futures market for one account. Use it with `async with`. Durations are seconds, or timedeltas.

    - With `None` for `credentials`, it has public data only.
    - Give exactly one of `environment` and `base_url`.
    - Without a `governor`, the clients of one exchange on one event loop share one.
    - `account` names whose order limits these are, for keys that share an account. The default is the key itself.
    - `timeout` bounds each request, and `resolve_timeout` the search for an order whose reply was lost.
    - `recv_window` is how old a request may be when it arrives.
    - `proxy` is an HTTP or SOCKS proxy for every connection.
    - `conditional_orders="legacy"` sends stops as ordinary orders, as Binance took them before the algo book.
    - `auto_batch=False` keeps the SDK from forming batches itself.
    - `name` goes into every id that the client makes, so that `recover` can find its orders after a restart.
    - `ssl` is a context, or a PEM file of the authorities to trust in place of the system's.
    - `risk` sets limits that no entry can pass.

    Every call takes `max_wait`: how long it may wait unsent, retries included; 0 means now or never.
    Where a call takes `conditional`, true or false confines it to the algo book or the ordinary one.
    """

    def __init__(
        self,
        credentials: Credentials | None,
        *,
        market: Literal["usdm", "coinm"] = "usdm",
        environment: Literal["live", "demo"] | None = None,
        base_url: str | None = None,
        transport: Literal["rest", "websocket"] = "rest",
        governor: Governor | None = None,
        account: str | None = None,
        timeout: Duration = 10.0,
        resolve_timeout: Duration = 10.0,
        recv_window: Duration = 5.0,
        proxy: str | None = None,
        conditional_orders: Literal["algo", "legacy"] = "algo",
        auto_batch: bool = True,
        hooks: Hooks | None = None,
        name: str | None = None,
        ssl: SSLContext | str | PathLike[str] | None = None,
        risk: Risk | None = None,
    ) -> None:
        chosen = option("market", market, "usdm", "coinm")
        where = settings.addresses(chosen, environment, base_url)
        self._settings = Settings(
            credentials=credentials,
            market=chosen,
            addresses=where,
            websocket=option("transport", transport, "rest", "websocket") == "websocket",
            governor=governor,
            exchange=str(environment).strip().lower() if base_url is None else where.rest,
            account=getattr(credentials, "_api_key", "") if account is None else account,
            timeout=times.seconds("timeout", timeout, least=0.001),
            resolve_timeout=times.seconds("resolve_timeout", resolve_timeout),
            recv_window_ms=round(times.seconds("recv_window", recv_window, least=0.001, most=60) * 1000),
            route=Route.of(proxy, ssl),
            algo_book=option("conditional_orders", conditional_orders, "algo", "legacy") == "algo",
            auto_batch=auto_batch,
            hooks=Hooks() if hooks is None else hooks,
            risk=risk,
        )
        self._governor: Governor | None = None
        self._prices: Market | None = None
        self._begin(name, None)
        _forks.in_child(self, Client._begin_again)

    def _use_simulator(self, pipe: Pipe, prices: Market | None) -> None:
        """Make every connection through `pipe`. With `prices`, its market data comes as another client's does."""
        self._settings, self._prices = replace(self._settings, route=Route(None, None, pipe)), prices

    def _begin(self, name: str | None, halted: str | None) -> None:
        self._parts: Parts | None = None
        self._latest: Parts | None = None  # also while it opens, and after `close`
        self._lasting = Lasting(self._settings, name, halted)
        self._store = self._lasting.store
        self._scores = Scores(self._settings.hooks, linear=self._settings.market == "usdm")
        self._store.observers.append(self._scores.note)

    def _begin_again(self) -> None:
        """In the child of a fork it is closed, has ids of its own, and runs none of the parent's brackets or quotes."""
        if self._latest is not None:
            _forks.set_aside(self._latest)
            self._latest.session.permits.disown()
        self._begin(self._store.ids.name, self.halted)

    def _owner_of(self, lasting: Lasting) -> Parts:
        """The open client, for a handle that it has made."""
        if lasting is not self._lasting:
            raise ClientClosed(
                "not sent: this order is followed by the process from which this one was forked"
            )
        return self._here

    def __repr__(self) -> str:
        state = "open" if self._parts else "closed"
        return f"<Client {self._settings.market} {self._settings.addresses.rest} {state}>"

    async def __aenter__(self) -> Self:
        await self.open()
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        await self.close()

    async def open(self) -> None:
        """Set the clock, load rules and limits, and warm the connections."""
        _forks.notice()
        if self._latest is not None and not self._latest.closed.is_set():
            raise ConfigurationError("the client is already open, or has not finished closing")
        self._governor = self._settings.governor or default_governor(self._settings.exchange, self._governor)
        owner = partial(self._owner_of, self._lasting)
        parts = self._latest = Parts(self._settings, self._governor, owner, self._lasting, self._prices)
        self._scores.now_ms = parts.session.clock.ms
        await parts.open()
        self._parts = parts

    async def close(self, grace: Duration = 2.0, *, pull_quotes: bool = False) -> None:
        """Close. Unsent orders end as `ClientClosed`. Cancels, and what is in flight, get `grace` seconds.

        Orders stay on the exchange. With `pull_quotes`, those of `requote` and `submit_quotes` are cancelled first,
        and no task can place more meanwhile. If one may still rest after about 30 s, it closes and raises `NoReply`.
        """
        seconds, pulls = times.seconds("grace", grace), values.flag("pull_quotes", pull_quotes)
        if pulls and self._parts is None and any(self._lasting.ladders.values()):
            await self.close(seconds)
            await self.open()
        parts, latest = self._parts, self._latest
        if latest is not None and not latest.closed.is_set():
            latest.session.check_loop()
        self._parts = None
        try:
            if pulls and parts is not None:
                await parts.pull_quotes()
        finally:
            if latest is not None:
                await latest.close(seconds)

    @property
    def _open(self) -> Parts:
        parts = self._parts
        if parts is None:
            raise ClientClosed(
                "not sent: the client is not open; use it inside `async with`, also after a fork"
            )
        return parts

    @property
    def _here(self) -> Parts:
        """The open client, for a call that needs the account."""
        parts = self._parts
        if (
            parts is not None
            and parts.session.loop is _running_loop()
            and self._settings.credentials is not None
        ):
            return parts
        if self._settings.credentials is None:
            raise ConfigurationError("not sent: this client has no credentials, so it has public data only")
        return self._public

    @property
    def _public(self) -> Parts:
        """The open client, for a call that makes requests."""
        parts = self._open
        parts.session.check_loop()
        return parts

    # Placing and modifying

    def submit(self, order: Order, *, max_wait: Duration = DEFAULT_MAX_WAIT) -> OrderHandle:
        """Place an order without awaiting, so also from a callback. The handle tells what becomes of it.

        With room in the budget and a live socket, the order is written before this returns. A failure that
        nobody awaits is logged, and reaches `orphans`.
        """
        parts, wait = self._here, times.max_wait(max_wait)
        return parts.handle_for(parts.placing.start(expected("order", order, Order), wait, "handle"))

    async def place(self, order: Order, *, max_wait: Duration = DEFAULT_MAX_WAIT) -> OrderInfo:
        """Place an order and return its acknowledgement, or raise an `OrderError`.

        Under budget pressure, concurrent calls leave as batches, whose members match in no set order.
        """
        return await self._one(expected("order", order, Order), times.max_wait(max_wait))

    async def _one(self, terms: Order | Modification, max_wait: float) -> OrderInfo:
        parts = self._here
        write = parts.placing.start(terms, max_wait, "caller")
        try:
            while write.result is None:
                await write.record.news()
        except CancelledError:
            parts.sender.abandon([write])
            raise
        if isinstance(write.result, OrderInfo):
            return write.result
        raise write.result

    async def place_batch(
        self, orders: Iterable[Order], *, max_wait: Duration = DEFAULT_MAX_WAIT
    ) -> list[OrderInfo | OrderError]:
        """Place 1 to 5 orders in one request. Returns an acknowledgement or an error for each, in order.

        Raises `InvalidOrder`, with nothing sent, for a wrong count or an order that cannot be batched.
        """
        parts = self._here
        writes = parts.placing.batch(listed("orders", orders, Order), times.max_wait(max_wait))
        return await parts.sender.results(writes)

    async def place_many(
        self, orders: Iterable[Order], *, max_wait: Duration = DEFAULT_MAX_WAIT
    ) -> list[OrderInfo | OrderError]:
        """Place any number of orders of any type, packed as the budget favours. Returns as `place_batch`."""
        parts = self._here
        writes = parts.placing.many(listed("orders", orders, Order), times.max_wait(max_wait))
        return await parts.sender.results(writes)

    async def test_order(self, order: Order, *, max_wait: Duration = DEFAULT_MAX_WAIT) -> None:
        """Have the exchange check an order without placing it (USD-M). It spends order budget."""
        await self._here.placing.test(expected("order", order, Order), times.max_wait(max_wait))

    async def modify(
        self,
        symbol: str,
        side: words.Side | str,
        *,
        quantity: Number,
        price: Number | None = None,
        price_match: words.PriceMatch | str | None = None,
        order_id: int | None = None,
        client_order_id: str | None = None,
        modify_id: int | None = None,
        reduce_only: bool = False,
        max_wait: Duration = DEFAULT_MAX_WAIT,
    ) -> OrderInfo:
        """Change a resting limit order; see `Modification`. Check `status`: a change can cancel it."""
        change = Modification(
            symbol,
            side,
            quantity=quantity,
            price=price,
            price_match=price_match,
            order_id=order_id,
            client_order_id=client_order_id,
            modify_id=modify_id,
            reduce_only=reduce_only,
        )
        return await self._one(change, times.max_wait(max_wait))

    async def modify_many(
        self, changes: Iterable[Modification], *, max_wait: Duration = DEFAULT_MAX_WAIT
    ) -> list[OrderInfo | OrderError]:
        """Make any number of modifications, packed as the budget favours. Returns as `place_batch`."""
        parts = self._here
        writes = parts.placing.many(listed("changes", changes, Modification), times.max_wait(max_wait))
        return await parts.sender.results(writes)

    # Cancelling

    async def cancel(
        self,
        symbol: str,
        *,
        order_id: int | None = None,
        client_order_id: str | None = None,
        conditional: bool | None = None,
        max_wait: Duration = DEFAULT_MAX_WAIT,
    ) -> OrderInfo:
        """Cancel an order in either book, or one still queued here. Raises `NotOpen` if there is none.

        If the reply was lost, the order's true state is returned, and that may be `FILLED`.
        """
        target = values.order_ids(order_id, client_order_id)
        [result] = await self._cancel(symbol, [target], conditional, max_wait)
        if isinstance(result, OrderError):
            raise result
        return result

    async def cancel_many(
        self,
        symbol: str,
        *,
        order_ids: Iterable[int | None] = (),
        client_order_ids: Iterable[str] = (),
        conditional: bool | None = None,
        max_wait: Duration = DEFAULT_MAX_WAIT,
    ) -> list[OrderInfo | OrderError]:
        """Cancel any number of orders, ten to a request. One result each: `order_ids` first, in order."""
        targets: list[tuple[int | None, str | None]] = [
            (values.whole("order_ids", it), None) for it in listed("order_ids", order_ids, object)
        ]
        targets += [(None, values.client_id(it)) for it in listed("client_order_ids", client_order_ids, str)]
        return await self._cancel(symbol, targets, conditional, max_wait)

    async def _cancel(
        self,
        symbol: str,
        targets: list[tuple[int | None, str | None]],
        conditional: bool | None,
        max_wait: Duration,
    ) -> list[OrderInfo | OrderError]:
        cancelling, name, wait = self._here.cancelling, self._symbol(symbol), times.max_wait(max_wait)
        book = values.book(conditional)
        return await cancelling.run([cancelling.by_id(name, *it, book, wait) for it in targets])

    async def cancel_all(
        self, symbol: str, *, conditional: bool | None = None, max_wait: Duration = DEFAULT_MAX_WAIT
    ) -> None:
        """The kill switch. When it returns, nothing asked for before it on this symbol is open or can still arrive.

        Otherwise it raises, and says what may be open.
        """
        await self._here.cancel_all(self._symbol(symbol), values.book(conditional), times.max_wait(max_wait))

    def dead_man_switch(
        self,
        symbols: str | Iterable[str],
        *,
        countdown: Duration = 30.0,
        heartbeat: bool = False,
        on_failure: Callable[[OrderError], object] | None = None,
    ) -> DeadManSwitch:
        """A context in which the exchange cancels these symbols' orders `countdown` seconds after we stop.

        It renews itself on weight set aside for it; with `heartbeat`, only while `beat` keeps being called.
        `on_failure` is called for each renewal that fails, and when a countdown runs out.
        """
        check_callback("on_failure", on_failure)
        length, beats = times.seconds("countdown", countdown, least=0.1), values.flag("heartbeat", heartbeat)
        return DeadManSwitch(lambda: self._here.session, self._symbols(symbols), length, beats, on_failure)

    # Brackets, flattening and restarts

    async def bracket(
        self,
        entry: Order,
        *,
        stop_loss: Number,
        take_profit: Number | None = None,
        working_type: words.WorkingType | str | None = None,
        max_wait: Duration = DEFAULT_MAX_WAIT,
    ) -> Bracket:
        """Place a stop and a target at these trigger prices, and then the entry. When one exit ends the trade, the
        other and any unfilled entry are cancelled.

        They watch the last price, or with `working_type="MARK_PRICE"` the mark.
        If an exit fails, no entry is sent. If the entry's outcome is unknown, that is raised, and the bracket goes on.
        """
        stop = values.positive("stop_loss", stop_loss)
        target = None if take_profit is None else values.positive("take_profit", take_profit)
        kinds, order, wait = (
            get_args(words.WorkingType),
            expected("entry", entry, Order),
            times.max_wait(max_wait),
        )
        by_mark = (
            working_type is not None and values.choice("working_type", working_type, kinds) == "MARK_PRICE"
        )
        return await self._here.brackets.place(order, stop, target, "MARK_PRICE" if by_mark else None, wait)

    def brackets(self) -> list[Bracket]:
        """The brackets that have not ended, recovered ones included."""
        return self._open.brackets.live()

    async def flatten(self, symbol: str | None = None, *, max_wait: Duration = 120.0) -> list[OrderInfo]:
        """Leave no order and no position, on one symbol or on the whole market. Returns the closing orders.

        A position keeps its stops until it is gone. Meanwhile this client's other orders there are refused.
        After `max_wait` it raises `NotFlat`.
        """
        parts, name = self._here, None if symbol is None else self._symbol(symbol)
        return await Flatten(parts, name, times.max_wait(max_wait)).run()

    async def recover(
        self,
        symbols: str | Iterable[str] | None = None,
        *,
        since: Time | None = None,
        max_wait: Duration = DEFAULT_MAX_WAIT,
    ) -> list[OrderHandle]:
        """A handle for each order of this client's `name` that is open, or has ended `since` (by default a day ago).

        It first waits out whatever an earlier process could have on its way. Its quotes and brackets are taken up.
        """
        parts, names = self._here, None if symbols is None else self._symbols(symbols)
        if self._store.ids.name is None:
            raise ConfigurationError(
                "recover finds orders by the client's name: give it `name=`, in every run"
            )
        since_ms = None if since is None else times.epoch_ms("since", since)
        return await Recovery(parts, parts.brackets, times.max_wait(max_wait)).run(
            names, since_ms, parts.opened_at
        )

    # Halts and risk limits

    async def halt(self, reason: str, *, max_wait: Duration = DEFAULT_MAX_WAIT) -> None:
        """Refuse new entries until `resume`, and cancel this client's entries and quotes. Its exits stay, and still go.

        If a cancel fails, that is raised, and it is tried again in the background. The client is halted either way.
        """
        if not isinstance(reason, str) or not reason.strip():
            raise ConfigurationError(f"a halt needs a reason in words, got {values.shown(reason)}")
        await self._here.gate.halt(reason, times.max_wait(max_wait))

    def resume(self) -> None:
        """End a halt. If the day's loss is still at its limit, the client halts again."""
        self._lasting.halt.reason = None
        if self._latest is not None:
            self._latest.gate.stand()

    @property
    def halted(self) -> str | None:
        """The reason for which the client is halted, or `None`."""
        return self._lasting.halt.reason

    def risk_usage(self) -> list[RiskUsage]:
        """Each risk limit that is set, and how much of it is used. It makes no request."""
        return (self._latest or self._open).gate.watch.usage()

    # Streams and market making

    def user_stream(self, *, max_buffer: int = 10_000) -> UserStream:
        """The account's events: `async with client.user_stream() as events`, then `async for`.

        A consumer that falls `max_buffer` events behind loses newer ones, and gets a `StreamGap` instead.
        """
        return UserStream(
            self._here.feed, values.whole("max_buffer", max_buffer), self._open.session.clock.ms
        )

    def tracker(self, symbols: str | Iterable[str] | None = None, *, history: int = 10_000) -> Tracker:
        """A live record of open orders, fills and positions: `async with client.tracker() as tracker`.

        Naming `symbols` makes it cheaper to start and to mend. It keeps `history` ended orders and fills.
        """
        parts, names = self._here, None if symbols is None else self._symbols(symbols)
        size = values.whole("history", history)
        return Tracker(
            parts.session,
            parts.store,
            parts.reconciler,
            parts.rulebook,
            parts.market.mark,
            names,
            size,
            parts.quoting.unsent,
        )

    async def requote(
        self,
        symbol: str,
        orders: Iterable[Order],
        *,
        tolerance: Number = 0,
        max_wait: Duration = DEFAULT_MAX_WAIT,
    ) -> Requote:
        """Bring the quotes that earlier calls placed to this ladder of limit orders, with the fewest requests.

        A quote within `tolerance` of a level's price is kept. Under a scarce budget, the quotes that are most
        wrong go first, with the latest prices. One that has been wrong for `max_wait` is cancelled. An empty
        ladder pulls them all. No other order is touched.
        """
        wanted = _wanted(orders, tolerance, max_wait)
        return await self._here.quoting.requote(self._symbol(symbol), wanted)

    def submit_quotes(
        self,
        symbol: str,
        orders: Iterable[Order],
        *,
        tolerance: Number = 0,
        max_wait: Duration = DEFAULT_MAX_WAIT,
    ) -> None:
        """`requote` without awaiting, so also from a callback. Failures are logged, and reach `orphans`."""
        wanted = _wanted(orders, tolerance, max_wait)
        self._here.quoting.submit(self._symbol(symbol), wanted)

    # Market data. A callback runs inside the socket's read, so keep it short. `on_status` gets the reason when a
    # feed turns stale, and `None` when it is live again.

    def book_tickers(
        self,
        symbols: str | Iterable[str],
        *,
        on_update: Callable[[BookTicker], object] | None = None,
        on_status: Callable[[str | None], object] | None = None,
    ) -> BookTickers:
        """Best bids and asks: `async with client.book_tickers(...) as prices`, then `async for` or `on_update`."""
        return BookTickers(self._market(on_update, on_status), self._symbols(symbols), on_update, on_status)

    def mark_prices(
        self,
        symbols: str | Iterable[str],
        *,
        on_update: Callable[[MarkPrice], object] | None = None,
        on_status: Callable[[str | None], object] | None = None,
    ) -> MarkPrices:
        """Mark prices and funding, used as `book_tickers`. While it is open, trackers give unrealised profit."""
        return MarkPrices(self._market(on_update, on_status), self._symbols(symbols), on_update, on_status)

    def market_trades(
        self,
        symbols: str | Iterable[str],
        *,
        on_update: Callable[[MarketTrade | StreamGap], object] | None = None,
        on_status: Callable[[str | None], object] | None = None,
        max_buffer: int = 10_000,
    ) -> MarketTrades:
        """Everyone's trades, used as `book_tickers`. A `StreamGap` stands for any that were lost."""
        size = values.whole("max_buffer", max_buffer)
        return MarketTrades(
            self._market(on_update, on_status), self._symbols(symbols), on_update, on_status, size
        )

    def order_book(
        self,
        symbol: str,
        *,
        on_update: Callable[[OrderBook], object] | None = None,
        on_status: Callable[[str | None], object] | None = None,
    ) -> OrderBook:
        """A local book: `async with client.order_book(symbol) as book`. `on_update` gets it after each change."""
        return OrderBook(self._market(on_update, on_status), self._symbol(symbol), on_update, on_status)

    def candles(
        self,
        symbol: str,
        interval: Interval | str,
        *,
        history: int = 0,
        on_update: Callable[[Candle], object] | None = None,
        on_status: Callable[[str | None], object] | None = None,
    ) -> Candles:
        """Closed candles in order and with no gap, used as `book_tickers`.

        First come up to `history` that had closed before, for warm-up. Their `age` tells them from new ones.
        """
        count = values.whole("history", history, least=0)
        if count > _MOST_CANDLES:
            raise InvalidOrder(
                "history", f"at most {_MOST_CANDLES:,} candles can be asked for, got {count:,}"
            )
        market, name = self._market(on_update, on_status), self._symbol(symbol)
        return Candles(market, name, _interval(interval), count, on_update, on_status)

    async def record(
        self, symbols: str | Iterable[str], path: str | PathLike[str], *, seconds: Duration
    ) -> int:
        """Write these symbols' market streams to a new file, for `Simulator.replay`. Returns how many messages."""
        length = times.seconds("seconds", seconds, most=math.inf, warn=False)
        return await recorder.record(self._public.market, self._symbols(symbols), Path(path), length)

    def _market(self, on_update: object, on_status: object) -> Market:
        check_callback("on_update", on_update)
        check_callback("on_status", on_status)
        return self._public.market

    # Outcomes

    async def resolve(self, unknown: OutcomeUnknown, *, timeout: Duration | None = None) -> OrderInfo:
        """Look again for an unknown outcome. Returns the order, or raises `OutcomeUnknown` once more.

        Any client on the same account and market can do it, also after the first has closed.
        """
        seconds = (
            max(self._settings.resolve_timeout, 1.0) if timeout is None else times.seconds("timeout", timeout)
        )
        return await self._here.resolver.resolve(expected("unknown", unknown, OutcomeUnknown), seconds)

    async def orphans(self) -> list[OrderInfo | OrderError]:
        """The results of writes whose calling task was cancelled, and failures that no handle awaited. Each once.

        It waits for any that are still being looked up, and works after `close` too.
        """
        return await self._lasting.orphans.collect()

    # Reading

    async def get_order(
        self,
        symbol: str,
        *,
        order_id: int | None = None,
        client_order_id: str | None = None,
        conditional: bool | None = None,
        max_wait: Duration = DEFAULT_MAX_WAIT,
    ) -> OrderInfo:
        """One order from either book. Raises `OrderNotFound` if the exchange does not show it."""
        ids = values.order_ids(order_id, client_order_id)
        return await self._here.queries.get(
            self._symbol(symbol), *ids, values.book(conditional), times.max_wait(max_wait)
        )

    async def open_orders(
        self,
        symbol: str | None = None,
        *,
        conditional: bool | None = None,
        max_wait: Duration = DEFAULT_MAX_WAIT,
    ) -> list[OrderInfo]:
        """The open orders in both books. Each book costs 1 weight for a symbol, and 40 without."""
        name = None if symbol is None else self._symbol(symbol)
        return await self._here.queries.open(name, values.book(conditional), times.max_wait(max_wait))

    async def order_history(
        self,
        symbol: str,
        *,
        start_time: Time | None = None,
        end_time: Time | None = None,
        conditional: bool = False,
        max_wait: Duration = DEFAULT_MAX_WAIT,
    ) -> list[OrderInfo]:
        """Every order of one book created in a span (the last week by default), oldest first."""
        name, algo = self._symbol(symbol), bool(values.book(conditional)) and self._settings.algo_book
        return await self._here.history.orders(name, start_time, end_time, algo, times.max_wait(max_wait))

    async def trade_history(
        self,
        symbol: str,
        *,
        start_time: Time | None = None,
        end_time: Time | None = None,
        max_wait: Duration = DEFAULT_MAX_WAIT,
    ) -> list[Trade]:
        """Every fill in a span (the last week by default), oldest first."""
        return await self._here.history.trades(
            self._symbol(symbol), start_time, end_time, times.max_wait(max_wait)
        )

    async def income_history(
        self,
        symbol: str | None = None,
        *,
        income_type: str | None = None,
        start_time: Time | None = None,
        end_time: Time | None = None,
        max_wait: Duration = DEFAULT_MAX_WAIT,
    ) -> list[Income]:
        """Profit, fees, funding and transfers in a span (the last week by default), oldest first.

        Binance dates each row by the whole second, and that date decides whether it is in the span.
        """
        name = None if symbol is None else self._symbol(symbol)
        kind = None if income_type is None else expected("income_type", income_type, str).strip().upper()
        parts, wait = self._here, times.max_wait(max_wait)
        return await parts.history.income(name, kind, start_time, end_time, wait, parts.rulebook.symbols())

    async def funding_history(
        self,
        symbol: str | None = None,
        *,
        start_time: Time | None = None,
        end_time: Time | None = None,
        max_wait: Duration = DEFAULT_MAX_WAIT,
    ) -> list[Income]:
        """Funding paid and received in a span (the last week by default), oldest first."""
        return await self.income_history(
            symbol, income_type="FUNDING_FEE", start_time=start_time, end_time=end_time, max_wait=max_wait
        )

    async def account_totals(self, *, max_wait: Duration = DEFAULT_MAX_WAIT) -> AccountTotals:
        """Wallet, unrealised profit and margin, by asset and in total."""
        return await self._here.account.totals(times.max_wait(max_wait))

    async def leverage_brackets(
        self, symbol: str, *, max_wait: Duration = DEFAULT_MAX_WAIT
    ) -> list[LeverageBracket]:
        """The most leverage, and the maintenance margin, at each size of position."""
        return await self._here.account.leverage_brackets(self._symbol(symbol), times.max_wait(max_wait))

    async def commission_rates(
        self, symbol: str, *, max_wait: Duration = DEFAULT_MAX_WAIT
    ) -> CommissionRates:
        """The account's maker and taker fees."""
        return await self._here.account.commission_rates(self._symbol(symbol), times.max_wait(max_wait))

    async def positions(
        self, symbol: str | None = None, *, max_wait: Duration = DEFAULT_MAX_WAIT
    ) -> list[Position]:
        """The positions that are not flat."""
        name = None if symbol is None else self._symbol(symbol)
        return await self._here.account.positions(name, times.max_wait(max_wait))

    async def balances(self, *, max_wait: Duration = DEFAULT_MAX_WAIT) -> list[Balance]:
        """Every asset's wallet."""
        return await self._here.account.balances(times.max_wait(max_wait))

    async def book_ticker(self, symbol: str, *, max_wait: Duration = DEFAULT_MAX_WAIT) -> BookTicker:
        """The best bid and ask."""
        return await self._public.market_reads.book_ticker(self._symbol(symbol), times.max_wait(max_wait))

    async def trading_status(
        self, symbol: str | None = None, *, max_wait: Duration = DEFAULT_MAX_WAIT
    ) -> list[TradingIndicator]:
        """The exchange's own scores under its quantitative rules (USD-M), for a symbol (weight 1) or all (10)."""
        name = None if symbol is None else self._symbol(symbol)
        return await self._here.account.trading_status(name, times.max_wait(max_wait))

    async def position_mode(self, *, max_wait: Duration = DEFAULT_MAX_WAIT) -> Literal["one-way", "hedge"]:
        """Whether a symbol has one net position, or a long and a short side."""
        return "hedge" if await self._here.account.hedge_mode(times.max_wait(max_wait)) else "one-way"

    # Account settings. Asking for what is already so is no error.

    async def set_position_mode(
        self, mode: Literal["one-way", "hedge"], *, max_wait: Duration = DEFAULT_MAX_WAIT
    ) -> None:
        """Switch the position mode of both markets. Neither may have an order or a position."""
        hedge = values.choice("mode", mode, ("ONE-WAY", "HEDGE")) == "HEDGE"
        await self._here.account.set_hedge_mode(hedge, times.max_wait(max_wait))

    async def set_leverage(
        self, symbol: str, leverage: int, *, max_wait: Duration = DEFAULT_MAX_WAIT
    ) -> Leverage:
        """Change a symbol's leverage. Its maximum is the exchange's to judge."""
        multiple = values.whole("leverage", leverage)
        return await self._here.account.set_leverage(self._symbol(symbol), multiple, times.max_wait(max_wait))

    async def set_margin_type(
        self,
        symbol: str,
        margin_type: Literal["ISOLATED", "CROSSED"] | str,
        *,
        max_wait: Duration = DEFAULT_MAX_WAIT,
    ) -> None:
        """Set a symbol's margin to `"ISOLATED"` or `"CROSSED"`."""
        kind = values.choice("margin_type", margin_type, ("ISOLATED", "CROSSED"))
        await self._here.account.set_margin_type(self._symbol(symbol), kind, times.max_wait(max_wait))

    async def request(
        self,
        method: str,
        path: str,
        params: Mapping[str, object] | None = None,
        *,
        weight: int = 1,
        signed: bool | None = None,
        max_wait: Duration = DEFAULT_MAX_WAIT,
    ) -> Any:
        """The JSON, or the plain text, of any other endpoint, through the governor.

        Give the `weight` that Binance documents. By default it signs all but market data. It refuses to place or
        modify orders. Only a GET is ever repeated: a write whose reply is lost raises `OutcomeUnknown`.
        """
        return await any_endpoint.request(
            self._public.session, method, path, params, weight, signed, times.max_wait(max_wait)
        )

    # Local state

    def budget(self) -> Budget:
        """What is used, in flight and left of each limit; the queue's length; any pause."""
        return (self._latest or self._open).session.permits.snapshot()

    def order_ratios(self) -> dict[str, OrderRatios]:
        """By symbol, the ratios that Binance's quantitative rules score, over the current 10-minute cycle."""
        return {it.symbol: it for it in self._scores.ratios()}

    def rules(self, symbol: str) -> SymbolRules:
        """A symbol's filters as last loaded, with `round_price` and `round_quantity`."""
        return self._open.rulebook.rules(self._symbol(symbol))

    def symbols(self) -> dict[str, SymbolRules]:
        """The rules of every listed symbol as last loaded, by name."""
        rulebook = self._open.rulebook
        return {it: rulebook.rules(it) for it in rulebook.symbols() if rulebook.lists(it)}

    async def reload_rules(self, *, max_wait: Duration = DEFAULT_MAX_WAIT) -> None:
        """Load the symbols again now. Placing does so by itself when it has reason to."""
        await self._public.rulebook.load_symbols(times.max_wait(max_wait))

    def exchange_time(self) -> float:
        """The exchange's clock, in epoch seconds."""
        return self._open.session.clock.ms() / 1000

    def _symbol(self, symbol: object) -> str:
        name = values.symbol(symbol)
        self._open.rulebook.check_market(name)
        return name

    def _symbols(self, symbols: str | Iterable[str]) -> list[str]:
        names = [symbols] if isinstance(symbols, str) else listed("symbols", symbols, str, _MOST_SYMBOLS)
        if not names:
            raise InvalidOrder("symbols", "name at least one")
        return list(dict.fromkeys(map(self._symbol, names)))


def _wanted(orders: Iterable[Order], tolerance: Number, max_wait: Duration) -> Wanted:
    levels = listed("orders", orders, Order, _MOST_LEVELS)
    return Wanted(levels, values.not_negative("tolerance", tolerance), times.max_wait(max_wait))


def _interval(given: object) -> str:
    """Letter case matters only between a minute and a month."""
    text = given.strip() if isinstance(given, str) else ""
    if (name := text if text.endswith("M") else text.lower()) not in INTERVAL_MS:
        raise InvalidOrder("interval", f"expected one of {', '.join(INTERVAL_MS)}, got {values.shown(given)}")
    return name
