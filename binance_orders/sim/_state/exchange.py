"""The state of the simulated exchange: its accounts, engine, counters, faults and timers."""

from __future__ import annotations

import asyncio
import random
from collections import deque
from collections.abc import Callable
from decimal import Decimal

from binance_orders.sim._state import signatures
from binance_orders.sim._state.account import Account
from binance_orders.sim._state.clock import ExchangeClock
from binance_orders.sim._state.depth import Depth
from binance_orders.sim._state.engine import Engine
from binance_orders.sim._state.faults import Faults
from binance_orders.sim._state.feed import Feed
from binance_orders.sim._state.listen_keys import Streams
from binance_orders.sim._state.meter import Meter, SimLimits
from binance_orders.sim._state.records import SimRequest, Stats
from binance_orders.sim._state.refusal import Refusal
from binance_orders.sim._state.render import Json
from binance_orders.sim._state.replica import Replica
from binance_orders.sim._state.symbols import Instrument

_LOGGED_REQUESTS = 2000


class Exchange:
    """All of the simulator's state."""

    def __init__(self, limits: SimLimits, clock_offset: float, history: int, seed: int | None) -> None:
        self.limits = limits
        self.latency = (0.0, 0.0)
        self.legacy_conditionals = self.countdown_cancels_stops = self.lookups_miss_stops = False
        self.replicas: dict[str, Replica] = {}
        self.random = random.Random(seed)
        self.clock = ExchangeClock(clock_offset)
        self.stats = Stats()
        self.meter = Meter(limits)
        self.faults = Faults(self.random)
        self.engine = Engine(self.clock, limits, self.stats)
        self.streams = Streams(self.clock, self.set_timer)
        self.feed = Feed(self.clock, self.stats, self.engine.instruments, self.set_timer)
        self.on_mark: Callable[[Instrument], None] = lambda _: None
        self.keys: dict[str, signatures.Key] = {}
        self.requests: deque[SimRequest] = deque(maxlen=_LOGGED_REQUESTS)
        self._history = history
        self._timers: dict[object, asyncio.TimerHandle] = {}

    def account(self, name: str) -> Account:
        """An account, opened on first use."""
        if name not in self.engine.accounts:
            self.engine.accounts[name] = Account(name, self._history)
        return self.engine.accounts[name]

    def readable(self, account: Account) -> Account:
        """An account as queries see it."""
        return replica.read() if (replica := self.replicas.get(account.name)) else account

    def revalue(self, instrument: Instrument) -> None:
        """Market data has moved a mark, or paid funding."""
        self.engine.liquidate_if_due(instrument)
        self.on_mark(instrument)

    def centre_book(self, instrument: Instrument, last: Decimal) -> None:
        """Make up a book around a new last price, and tell the streams."""
        if last != instrument.last or instrument.depth is not None:
            self.replace_book(instrument, None, last)
            self.feed.ticker(instrument, instrument.depth_id)

    def replace_book(self, instrument: Instrument, depth: Depth | None, last: Decimal) -> None:
        """Swap a symbol's book for another, and send the difference as one depth event."""
        old = instrument.book() if self.feed.wants_depth(instrument) else None
        instrument.depth, instrument.last = depth, last
        bids, asks = (old.changes_to(instrument.book(), side) if old else [] for side in ("BUY", "SELL"))
        update_id = max(instrument.depth_id, instrument.ticker_id) + 1
        self.feed.depth(instrument, (instrument.depth_id, update_id, update_id), bids, asks)

    def set_timer(self, key: object, seconds: float | None, action: Callable[[], None]) -> None:
        """Replace the timer of this key; `None` just stops it."""
        if (old := self._timers.pop(key, None)) is not None:
            old.cancel()
        if seconds is not None:
            self._timers[key] = asyncio.get_running_loop().call_later(seconds, self._ring, key, action)

    def _ring(self, key: object, action: Callable[[], None]) -> None:
        del self._timers[key]
        action()

    def stop_timers(self) -> None:
        self.feed.stop()
        while self._timers:
            self._timers.popitem()[1].cancel()

    def refused(self, refusal: Refusal) -> Json:
        """Count a refusal, and return its body."""
        self.stats.refusals[refusal.body.get("code", 0)] += 1
        self.stats.throttled += refusal.status == 429
        self.stats.banned += refusal.status == 418
        return refusal.body
