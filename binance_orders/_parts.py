"""Everything that an open client consists of, wired together."""

from __future__ import annotations

from binance_orders._account.account import Account
from binance_orders._account.feed import Feed
from binance_orders._account.history import History
from binance_orders._model.replies import OrderInfo
from binance_orders._orders.cancelling import Cancelling
from binance_orders._orders.dispatcher import Dispatcher
from binance_orders._orders.memory import Memory
from binance_orders._orders.placing import Placing
from binance_orders._orders.queries import Queries
from binance_orders._orders.register import Register
from binance_orders._orders.resolver import Claim, Resolver
from binance_orders._session.rulebook import Rulebook
from binance_orders._session.session import Session
from binance_orders._session.settings import DEFAULT_MAX_WAIT, Settings
from binance_orders._session.sockets import SocketKeeper
from binance_orders._session.tasks import all_of
from binance_orders._trading.quoting import Quoting
from binance_orders.errors import InvalidOrder, OutcomeUnknown


class Parts:
    """The parts of one client, from `open` to `close`."""

    def __init__(self, settings: Settings) -> None:
        self.session = session = Session(settings)
        self._memory = memory = Memory()
        self._resolver = resolver = Resolver(session, memory)
        self.rulebook = Rulebook(session)
        self.register = Register(session, memory, resolver)
        dispatcher = Dispatcher(session, self.register, resolver, self.rulebook)
        self.placing = Placing(session, dispatcher, self.rulebook, memory)
        self.queries = Queries(session, memory)
        self.cancelling = Cancelling(session, dispatcher, self.register, self.queries, memory)
        self.history = History(session)
        self.account = Account(session)
        self.feed = Feed(session, self.register, resolver)
        self.quoting = Quoting(session, self.register, self.feed, self.placing, self.cancelling, self.queries)

    async def open(self) -> None:
        """Set the clock, load rules and limits, and warm the pool."""
        session = self.session
        await session.permits.join()
        await session.timekeeper.sync(DEFAULT_MAX_WAIT)  # alone, so that a ban meets only one request
        await all_of(self.rulebook.load_symbols(DEFAULT_MAX_WAIT), session.timekeeper.warm())
        await self.rulebook.load_limits(DEFAULT_MAX_WAIT)
        if session.settings.websocket:
            await SocketKeeper(session).start()
        session.tasks.spawn(session.timekeeper.run())
        session.tasks.spawn(self.rulebook.run())

    async def close(self, grace: float) -> None:
        """Account for every write, then release every task and connection."""
        try:
            await self.register.close(grace)
        finally:
            self.feed.close()
            await self.session.close()

    async def resolve(self, unknown: OutcomeUnknown, timeout: float) -> OrderInfo:
        """Look again for the effect of an unsettled write."""
        claim = unknown._claim
        if not isinstance(claim, Claim):
            raise InvalidOrder("unknown", "this OutcomeUnknown was not raised by a client")
        if claim.market != self.session.settings.market:
            raise InvalidOrder("unknown", f"it needs a {claim.market} client")
        found = await self._resolver.resolve(claim, timeout)
        if isinstance(found, str):
            raise claim.unknown(found)
        if claim.action == "place":
            self._memory.note(found, own_id=False)
        return found
