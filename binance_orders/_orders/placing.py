"""Placements and modifications: made into writes, checked against the listing, and sent singly or together."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

from binance_orders._governor.lanes import ENTRY, EXIT, QUOTE
from binance_orders._model import rules
from binance_orders._model.modification import Modification
from binance_orders._model.order import Order, only_reduces
from binance_orders._model.values import EXACT
from binance_orders._orders import ids
from binance_orders._orders.record import Listener, OrderRecord, Role, Terms, Write, can_rest
from binance_orders._orders.sender import QueuedWrites, Sender
from binance_orders._orders.store import OrderStore
from binance_orders._session.rulebook import Rulebook
from binance_orders._session.session import Session
from binance_orders._wire import decode, encode
from binance_orders._wire.endpoints import BATCH_SIZE
from binance_orders.errors import InvalidOrder

_SHORTEST_LIFE_MS = 600_000
STOPS_ARE_FIXED = (
    "a stop or any other conditional order cannot be modified. Place a new one, and then cancel this one; "
    "for a bracket's, use move_stop or move_target"
)


class Placing:
    """The writes that spend the order budget. Each is in the store when its method returns."""

    def __init__(self, session: Session, store: OrderStore, sender: Sender, rulebook: Rulebook) -> None:
        self._session = session
        self._api = session.api
        self._settings = session.settings
        self._store = store
        self._sender = sender
        self._rulebook = rulebook

    def start(self, terms: Order | Modification, max_wait: float, reports_to: Listener) -> Write:
        """Place or modify one order: with room, before returning."""
        ahead = self._write_ahead(terms, max_wait) if self._session.socket else None
        write = ahead or self.write(terms)
        write.reports_to = reports_to
        if ahead is None:
            self.one(write, max_wait)
        return write

    def _write_ahead(self, order: Order | Modification, max_wait: float) -> Write | None:
        """An ordinary order under a new id can meet no other write. So it is checked, written, and only then recorded.

        Nothing else runs in between. `None` means that it must take the longer way.
        """
        if (
            type(order) is not Order
            or order.client_order_id
            or order.is_conditional
            or self._sender.holds_orders_back()
        ):
            return None
        exits = only_reduces(order)
        try:
            self._check(order, exits)
        except InvalidOrder:
            return None
        if (gate := self._sender.gate) is not None and not gate.passes(order):
            return None
        name, rests = self._store.ids.new(ids.PLAIN), can_rest(order.type, order.time_in_force)
        books = ((order.symbol, False),) if rests and not exits else ()
        params, lane = encode.order_params(order, name, False), EXIT if exits else ENTRY
        sent = self._session.write_ahead(self._api.place, params, lane, self._settings.auto_batch, books)
        if sent is None:
            return None
        (permit, written), record = sent, self._store.new(order.symbol, False, name, unique=True)
        self._store.add(write := Write("place", record, None, name, params, lane, permit.at, order, rests))
        if gate is not None:
            gate.clear(write)
        queued = write.queued = self.queued(write, permit.at + max_wait)
        self._sender.send((queued,), permit, written)
        return write

    def move_ahead(self, record: OrderRecord, change: Modification, max_wait: float) -> Write | None:
        """Write the move of a quote that has no other write, and only then record it. `None` if it must wait."""
        if not record.unique or self._sender.gate is not None or self._sender.holds_orders_back():
            return None
        params = encode.modify_params(change)
        if (sent := self._session.write_ahead(self._api.modify, params, QUOTE, False, ())) is None:
            return None
        permit, written = sent
        write = Write(
            "modify", record, change.order_id, change.client_order_id, params, QUOTE, permit.at, change
        )
        self._store.add(write)
        queued = write.queued = self.queued(write, permit.at + max_wait)
        self._sender.send((queued,), permit, written)
        return write

    def write(
        self, terms: Order | Modification, lane: int = ENTRY, client_order_id: str | None = None
    ) -> Write:
        """Register a write, for one of the methods below to send. `client_order_id` is one that the client has made."""
        store, symbol, name, now = self._store, terms.symbol, terms.client_order_id, self._session.now()
        if isinstance(terms, Order):
            algo, unique = self._settings.algo_book and terms.is_conditional, name is None
            if name is None:
                name = client_order_id or store.ids.new(
                    ids.CONDITIONAL if algo else ids.QUOTE if lane == QUOTE else ids.PLAIN
                )
            record, exits = store.new(symbol, algo, name, unique=unique), only_reduces(terms)
            params, rests = encode.order_params(terms, name, algo), can_rest(terms.type, terms.time_in_force)
            write = Write("place", record, None, name, params, lane, now, terms, rests)
        else:
            record, exits = store.target(symbol, False, terms.order_id, name), terms.reduce_only
            write = Write(
                "modify", record, terms.order_id, name, encode.modify_params(terms), lane, now, terms
            )
        if exits and lane == ENTRY:  # every write of a ladder is a quote's
            write.lane = EXIT
        store.add(write)
        return write

    def one(self, write: Write, max_wait: float) -> None:
        """Send one write: with room, before returning."""
        deadline = write.asked_at + max_wait
        try:
            self._check(write.terms, write.lane == EXIT)
        except InvalidOrder:
            self._recheck([write], max_wait, partial(self.send, deadline=deadline))
        else:
            self._sender.dispatch(self.queued(write, deadline))

    def batch(self, orders: list[Order], max_wait: float) -> list[Write]:
        """Place orders in exactly one request."""
        if not 1 <= len(orders) <= BATCH_SIZE:
            raise InvalidOrder(
                "orders", f"a batch takes 1 to {BATCH_SIZE}, got {len(orders)}; place_many takes any number"
            )
        for order in orders:
            if order.close_position or (self._settings.algo_book and order.is_conditional):
                kind = "close-position" if order.close_position else order.type
                cause = f"a {kind} order cannot travel in a batch; use place or place_many"
                raise InvalidOrder("orders", cause, client_order_id=order.client_order_id)
        sender, deadline = self._sender, self._session.now() + max_wait
        return self._checked(
            orders,
            max_wait,
            lambda valid: sender.dispatch(sender.several(valid, self._api.place_batch, deadline)),
        )

    def many(self, all_terms: Sequence[Order | Modification], max_wait: float) -> list[Write]:
        """Place or modify any number of orders, packed as the budget favours."""
        return self._checked(all_terms, max_wait, partial(self.send, deadline=self._session.now() + max_wait))

    def closing(self, orders: list[Order], max_wait: float) -> list[Write]:
        """Send `flatten`'s own orders, which the exchange alone is to judge."""
        writes = [self.write(it) for it in orders]
        for write in writes:
            write.role = Role.FLATTENS
            self._sender.dispatch(self.queued(write, write.asked_at + max_wait))
        return writes

    def send(self, writes: list[Write], deadline: float) -> None:
        """Queue checked writes together. On the socket, they go singly until the budget needs batches."""
        for write in writes:
            if write.result is None:  # a later one of them may not have replaced it
                queued = self.queued(write, deadline)
                queued.eager = not self._settings.websocket
                self._sender.dispatch(queued, at_once=False)

    async def test(self, order: Order, max_wait: float) -> None:
        """Have the exchange check an order without placing it."""
        if self._api.test is None:
            raise InvalidOrder("order", "COIN-M offers no test orders")
        if order.is_conditional and self._settings.algo_book:
            raise InvalidOrder("type", "the algo book offers no test orders")
        await self.check_twice([order], max_wait)
        params = encode.order_params(order, order.client_order_id or self._store.ids.new(ids.PLAIN), False)
        await self._session.call(self._api.test, params, decode.done, max_wait=max_wait, lane=ENTRY)

    async def check_twice(self, orders: Sequence[Order], max_wait: float) -> None:
        """Raise `InvalidOrder` if the listing forbids any of them, also once it has been reloaded."""
        try:
            self.check(orders)
        except InvalidOrder:
            await self._rulebook.second_opinion(max_wait)
            self.check(orders)

    def check(self, orders: Sequence[Order]) -> None:
        """Raise `InvalidOrder` if the listing in hand forbids any of them."""
        for order in orders:
            self._check(order, only_reduces(order))

    def _checked(
        self, all_terms: Sequence[Order | Modification], max_wait: float, send: Callable[[list[Write]], None]
    ) -> list[Write]:
        writes = [self.write(terms) for terms in all_terms]
        try:
            for write in writes:
                self._check(write.terms, write.lane == EXIT)
        except InvalidOrder:
            self._recheck(writes, max_wait, send)
        else:
            send(list(writes))
        return writes

    def _recheck(self, writes: list[Write], max_wait: float, send: Callable[[list[Write]], None]) -> None:
        """Refuse the writes that a current listing forbids too, and send the others."""

        async def recheck() -> None:
            await self._rulebook.second_opinion(max_wait)
            for write in writes:
                if (error := self._objection(write)) is not None:
                    self._store.finish(write, error)
            if valid := [write for write in writes if write.result is None]:
                send(valid)

        self._session.tasks.keep(recheck)

    def _objection(self, write: Write) -> InvalidOrder | None:
        try:
            self._check(write.terms, write.lane == EXIT)
        except InvalidOrder as error:
            return error
        return None

    def _check(self, terms: Order | Modification | Terms | None, reduces: bool) -> None:
        if isinstance(terms, Order):
            rules.check_order(self._rulebook.rules(terms.symbol), terms, reduces)
            if (expiry := terms.good_till_date) is not None:
                clock = self._session.clock
                if expiry + clock.error * 1000 <= clock.ms() + _SHORTEST_LIFE_MS:
                    raise InvalidOrder("good_till_date", "must be over 600 s ahead, in epoch milliseconds")
            return
        assert isinstance(terms, Modification)
        if self._is_a_stop(terms):
            raise InvalidOrder("order", STOPS_ARE_FIXED)
        listing = self._rulebook.rules(terms.symbol)
        if reduces and self._settings.market != "usdm":
            raise InvalidOrder("reduce_only", "only USD-M takes it in a modification")
        # The notional minimum depends on the resting order, which only the exchange knows.
        rules.check_terms(listing, terms.quantity, terms.price, True)

    def is_below_the_minimum(self, change: Modification) -> bool:
        """Whether it needs the waiver of the notional minimum that a reduce-only order may have."""
        return EXACT.multiply(change.quantity, change.price or 0) < self._rulebook.least_notional(
            change.symbol
        )

    def _is_a_stop(self, change: Modification) -> bool:
        """Whether the only order known by that id waits for a trigger."""
        store, symbol = self._store, change.symbol
        for algo in (False, True):
            record = store.get(symbol, algo, change.order_id) or store.holder(
                symbol, algo, change.client_order_id
            )
            if record is not None and record.info is not None and record.rests:
                return record.info.type not in (None, "LIMIT", "MARKET")
        return False

    def queued(self, write: Write, deadline: float) -> QueuedWrites:
        """A write as the governor takes it."""
        api = self._api
        if write.record.algo:
            return self._sender.single(write, api.place_algo, None, deadline)
        if write.action == "place":
            endpoint, batch, alone = api.place, api.place_batch, "closePosition" in write.params
        else:
            endpoint, batch, alone = api.modify, api.modify_batch, "reduceOnly" in write.params
        return self._sender.single(
            write, endpoint, None if alone or not self._settings.auto_batch else batch, deadline
        )
