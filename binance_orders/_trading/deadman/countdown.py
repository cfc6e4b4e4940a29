"""The exchange keeps one countdown for an account and symbol, however many switches are on it."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Callable
from weakref import WeakValueDictionary

from binance_orders._governor.lanes import RENEWAL
from binance_orders._session.session import Session
from binance_orders._transport.request import Request
from binance_orders._wire import decode

_POLL, _REMEMBERED = 0.05, 50
_FIRING = 0.5  # a time that has only just passed may not have come at the exchange yet
_in_use: WeakValueDictionary[object, Countdown] = WeakValueDictionary()


class Countdown:
    """It is set to the earliest time at which any of its switches would have it fire, and off without any."""

    def __init__(self, symbol: str) -> None:
        self.symbol = symbol
        self.fires_at = math.inf  # not before then, by the requests that the exchange has confirmed
        self._loop = asyncio.get_running_loop()
        self._switches: dict[Callable[[], float], Callable[[str], None]] = {}
        self._crashed_at: list[float] = []  # when switches that ended by an exception are due to fire
        self._requests: list[tuple[Request, float]] = []  # that may yet arrive, and until when
        self._may_fire: list[
            tuple[Request, float]
        ] = []  # the times that were asked for, and not surely replaced
        self._confirmed_at = 0.0
        self._timer: asyncio.TimerHandle | None = None

    @staticmethod
    def of(session: Session, symbol: str) -> Countdown:
        """The one that all clients on this event loop share, if they trade one account on one exchange."""
        key = asyncio.get_running_loop(), session.settings.addresses.rest, session.permits.budget.key, symbol
        return _in_use.setdefault(key, Countdown(symbol))

    def may_have_fired(self, at: float, delay: float) -> bool:
        """Whether it could be what cancelled an order then, if its request took up to `delay` to arrive."""
        return any(wanted - 2 * _FIRING <= at <= wanted + delay for _, wanted in self._may_fire)

    def join(self, fire_at: Callable[[], float], on_lapse: Callable[[str], None]) -> None:
        """A switch is entered. It takes over from any that have crashed."""
        if not self._switches:
            self._expect(math.inf)
        self._switches[fire_at] = on_lapse
        self._crashed_at.clear()

    def leave(self, fire_at: Callable[[], float], *, clean: bool) -> None:
        """A switch is left. Unless that is `clean`, the others do not keep it from firing."""
        del self._switches[fire_at]
        if not clean:
            self._crashed_at.append(fire_at())
        if not self._switches:
            self._expect(math.inf)

    async def renew(self, session: Session, max_wait: float) -> list[Request]:
        """Tell the exchange what the switches want at the moment of writing, so that no retry is out of date."""
        wanted, attempts = math.inf, []

        def prepare(request: Request) -> bool:
            nonlocal wanted
            now = session.now()
            times = (*self._crashed_at, *(fire_at() for fire_at in self._switches))
            wanted = min((it for it in times if it > now - _FIRING), default=math.inf)
            ms = 0 if wanted == math.inf else max(1, round((wanted - now) * 1000))
            request.payload = {"symbol": self.symbol, "countdownTime": ms}
            self._requests = [*self._unsettled(now), (request, now + session.stamp_life)]
            # `_in_use` is weak, and the next switch must know of this request for as long as it may arrive.
            self._loop.call_later(session.stamp_life, lambda: self)
            attempts.append(request)
            self._may_fire = [*self._may_fire[-_REMEMBERED:], (request, wanted)]
            return True

        await session.call(
            session.api.countdown, {}, decode.done, max_wait=max_wait, lane=RENEWAL, prepare=prepare
        )
        replaced = [it for it, _ in self._may_fire if it.settled and it.sent_at < attempts[-1].sent_at]
        self._may_fire = [
            (it, due) for it, due in self._may_fire if due <= session.now() or it not in replaced
        ]
        if session.now() >= self.fires_at:  # it may have run out while the request was on its way
            self._lapse()
        if attempts and attempts[-1].sent_at >= self._confirmed_at and self._switches:
            self._confirmed_at = attempts[-1].sent_at
            self._expect(wanted)
        return attempts

    async def release(self, session: Session, interval: float) -> None:
        """After a clean exit. A request that had no reply may arrive later still, so repeat this until none can.

        Others' requests from now on already leave that switch out. Two releases that waited for those would never end.
        """
        with session.operation():
            doubtful = self._unsettled(session.now())
            while True:
                attempts = await self.renew(session, session.settings.timeout)
                doubtful += [it for it in self._unsettled(session.now()) if it[0] in attempts]
                if not doubtful:
                    return
                until = session.now() + interval
                while session.now() < until and any(it in doubtful for it in self._unsettled(session.now())):
                    await asyncio.sleep(_POLL)
                doubtful = [it for it in self._unsettled(session.now()) if it in doubtful]

    def _unsettled(self, now: float) -> list[tuple[Request, float]]:
        return [(request, until) for request, until in self._requests if not request.settled and now < until]

    def _expect(self, fires_at: float) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self.fires_at = fires_at
        self._timer = None if fires_at == math.inf else self._loop.call_at(fires_at, self._lapse)

    def _lapse(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
            for on_lapse in list(self._switches.values()):
                on_lapse(self.symbol)
