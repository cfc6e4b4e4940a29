"""A live view of the account: the store's orders and fills, and the positions, for some symbols."""

from __future__ import annotations

from collections import OrderedDict, defaultdict
from collections.abc import Callable
from decimal import Decimal, localcontext
from functools import partial
from typing import Self

from msgspec.structs import replace

from binance_orders._account.exposure import Claim, Sides, claim_of, may_take_effect
from binance_orders._account.reconciler import Reconciler, Scope
from binance_orders._model import values
from binance_orders._model.market import Profit
from binance_orders._model.order import Order
from binance_orders._model.replies import OrderInfo, Position, Trade
from binance_orders._model.risk import Exposure
from binance_orders._model.words import PositionSide
from binance_orders._orders.record import OrderRecord, Source
from binance_orders._orders.store import OrderStore
from binance_orders._session.rulebook import Rulebook
from binance_orders._session.session import Session
from binance_orders.errors import ClientClosed, ConfigurationError

_SIDES = ("BOTH", "LONG", "SHORT")


class Tracker:
    """Open orders, fills and positions, kept current inside `async with`. Get one from `Client.tracker`.

    It sees the whole account, other programs' orders included. Reading it makes no request. Asked about a
    symbol that it does not follow, it raises `ConfigurationError`.
    """

    def __init__(
        self,
        session: Session,
        store: OrderStore,
        reconciler: Reconciler,
        rulebook: Rulebook,
        mark: Callable[[str], Decimal | None],
        symbols: list[str] | None,
        history: int,
        unsent_quotes: Callable[[str], list[tuple[Order, OrderRecord | None]]],
    ) -> None:
        self._clock = session.clock
        self._store = store
        self._reconciler = reconciler
        self._rulebook = rulebook
        self._mark = mark
        self._unsent_quotes = unsent_quotes
        self._realized: defaultdict[str, Decimal] = defaultdict(Decimal)
        self._fees: defaultdict[str, dict[str, Decimal]] = defaultdict(dict)
        self._unpriced: set[tuple[str, int]] = set()  # fills whose fee and profit are yet to come
        self._scope: Scope = None if symbols is None else frozenset(symbols)
        self._history = history
        self._fills: OrderedDict[tuple[str, int], OrderRecord] = OrderedDict()  # where each one is
        self._since_ms = 0  # an older fill from history is from before the tracker, or has been forgotten
        self._live = False

    async def __aenter__(self) -> Self:
        if self._since_ms:
            raise ConfigurationError("a tracker can be entered once; ask the client for another")
        self._since_ms = self._clock.ms()
        self._store.fill_observers.append(self._on_fill)
        try:
            await self._reconciler.follow(self._scope)
        except BaseException:
            self._store.fill_observers.remove(self._on_fill)
            raise
        self._store.extra_room += self._history
        self._live = True
        for symbol in self._scope or ():
            if (refusal := self._reconciler.reader.refused.get(symbol)) and not self._rulebook.lists(symbol):
                await self.__aexit__()
                raise refusal
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._live:
            self._live = False
            self._store.extra_room -= self._history
            self._store.fill_observers.remove(self._on_fill)
            self._reconciler.changed.set()
            await self._reconciler.unfollow(self._scope)

    @property
    def synced(self) -> bool:
        """False while the stream is lost, late or mute, or a position disagrees with its fills or goes unchecked."""
        return self._live and self._reconciler.is_synced(self._scope)

    def open_orders(self, symbol: str | None = None) -> list[OrderInfo]:
        """The open orders of both books. A triggered stop shows as the order it created."""
        resting = self._store.resting
        names = filter(self._follows, list(resting)) if symbol is None else [self._followed(symbol)]
        views = (record.view() for name in names for record in resting[name])
        return [it for it in views if it is not None and it.status != "TRIGGERED"]

    def order(self, order: OrderInfo) -> OrderInfo:
        """The latest state of an acknowledged order; the argument itself if the tracker has none.

        For a stop, `executed_qty` and `avg_price` are those of the order that its trigger created.
        """
        record = self._store.get(self._followed(order.symbol), order.algo_id is not None, order.order_id)
        return (record.view() if record else None) or order

    def fills(self, symbol: str | None = None) -> list[Trade]:
        """The fills since the tracker began, each once, as far back as its history reaches."""
        name = None if symbol is None else self._followed(symbol)
        found = (it.fills[key[1]] for key, it in self._fills.items() if it.fills and name in (None, key[0]))
        return sorted(found, key=lambda it: (it.time, it.id))

    def position(self, symbol: str, side: PositionSide | str = "BOTH") -> Decimal:
        """The size of a position, negative when short. In hedge mode it is the net, unless a `side` is named."""
        name, side = self._followed(symbol), values.choice("side", side, _SIDES)
        sizes = dict.fromkeys(_SIDES, Decimal(0)) | {
            it.side: it.size for it in self._reconciler.ledger.holdings(name)
        }
        if side != "BOTH":
            net = sizes["BOTH"]  # in one-way mode, it is on the side that its sign says
            return sizes[side] or (net if (net > 0) == (side == "LONG") else Decimal(0))
        add = values.EXACT.add
        return add(sizes["BOTH"], add(sizes["LONG"], sizes["SHORT"]))

    def exposure(self, symbol: str) -> Exposure:
        """The longest and the shortest that a position could become, if everything on one side traded.

        That is every order that rests, waits for a trigger, is queued, is in flight or has an unknown outcome.
        In hedge mode, they are the most that the long side and the short side could each become.
        """
        name, store, reconciler, sides = self._followed(symbol), self._store, self._reconciler, Sides()
        counts = partial(may_take_effect, store=store, looked_at=reconciler.looked_at)
        records = {*store.resting[name], *reconciler.in_doubt(), *(it.record for it in store.writes)}
        claims: dict[object, Claim | None] = {it: claim_of(it, counts) for it in records if it.symbol == name}
        for level, record in self._unsent_quotes(name):
            resting = claims.get(record)
            size = max(level.quantity or Decimal(0), resting.quantity if resting else Decimal(0))
            claims[record or object()] = Claim.like(level, size)
        sides.hold(reconciler.ledger.holdings(name))
        for claim in filter(None, claims.values()):
            sides.add(claim)
        return sides.exposure()

    def positions(self) -> list[Position]:
        """The positions that are not flat. They have a mark price and profit only while `mark_prices` is live."""
        return [self._valued(it) for it in self._reconciler.ledger.open() if self._follows(it.symbol)]

    def profit(self, symbol: str) -> Profit:
        """A symbol's realised profit and fees since the tracker began, and its unrealised profit now."""
        name = self._followed(symbol)
        sides = [it.unrealized_profit for it in self.positions() if it.symbol == name]
        with localcontext(values.EXACT):
            known = [it for it in sides if it is not None]
            unrealized = sum(known, Decimal(0)) if self.synced and len(known) == len(sides) else None
        return Profit(name, self._realized[name], unrealized, dict(self._fees[name]))

    async def wait_done(self, order: OrderInfo) -> OrderInfo:
        """Wait until an order has filled, expired or been cancelled, and return its final state, as `order` does."""
        self._followed(order.symbol)
        if order.order_id is None:  # it was cancelled before it was sent
            return order
        record = self._store.remember(order)
        if not record.is_complete(fills=False):
            if not self._live:
                raise ClientClosed("the tracker is closed")
            await self._reconciler.until_done(record, fills=False, live=lambda: self._live)
        return record.view() or order

    async def wait_synced(self) -> None:
        """Wait until `synced` is true."""
        reconciler = self._reconciler
        while not self.synced:
            if not self._live or reconciler.closed:
                raise ClientClosed("the tracker is closed")
            reconciler.changed.clear()
            await reconciler.changed.wait()

    def _follows(self, symbol: str) -> bool:
        return self._scope is None or symbol in self._scope

    def _followed(self, symbol: str) -> str:
        name = values.symbol(symbol)
        if not self._since_ms:
            raise ConfigurationError("enter the tracker first: `async with client.tracker() as tracker`")
        if not self._follows(name):
            raise ConfigurationError(f"this tracker does not follow {name}")
        if self._scope is None and not (self._rulebook.lists(name) or self._reconciler.has_seen(name)):
            raise ConfigurationError(f"this tracker does not follow {name}, which its market does not list")
        return name

    def _count(self, trade: Trade, realized: Decimal) -> None:
        add, fees, asset = values.EXACT.add, self._fees[trade.symbol], trade.commission_asset
        self._realized[trade.symbol] = add(self._realized[trade.symbol], realized)
        if asset and trade.commission is not None:
            fees[asset] = add(fees.get(asset, Decimal(0)), trade.commission)

    def _valued(self, position: Position) -> Position:
        mark, entry = self._mark(position.symbol), position.entry_price
        if not mark or not entry or not self.synced:
            return position
        with localcontext(values.EXACT):
            size = self._rulebook.rules(position.symbol).contract_size  # COIN-M's contracts are inverse
            gain = size * (1 / entry - 1 / mark) if size else mark - entry
            return replace(
                position, mark_price=mark, unrealized_profit=round(gain * position.position_amt, 8)
            )

    def _on_fill(self, record: OrderRecord, trade: Trade, source: Source) -> None:
        key = trade.symbol, trade.id
        since_ms = self._since_ms - 1000 * self._clock.step_back * (len(self._fills) < self._history)
        if self._follows(trade.symbol) and (source is Source.STREAM or trade.time >= since_ms):
            if key not in self._fills:
                self._unpriced.add(key)
            if key in self._unpriced and trade.realized_pnl is not None:
                self._unpriced.remove(key)
                self._count(trade, trade.realized_pnl)
            self._fills[key] = record
            if len(self._fills) > self._history:
                (symbol, oldest), holder = self._fills.popitem(last=False)
                self._unpriced.discard((symbol, oldest))
                self._since_ms = max(self._since_ms, (holder.fills or {})[oldest].time + 1)
