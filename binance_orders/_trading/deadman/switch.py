"""A dead-man switch: the exchange cancels a symbol's orders unless it keeps hearing from us."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from types import TracebackType
from typing import Self

from binance_orders._model.hooks import fire, log
from binance_orders._session.session import Session
from binance_orders._session.tasks import Kept, stop
from binance_orders._trading.deadman.countdown import Countdown
from binance_orders._wire.endpoints import WEIGHT
from binance_orders.errors import (
    BudgetTimeout,
    ConfigurationError,
    NoReply,
    NotSent,
    OrderError,
    SwitchLapsed,
)

_RENEWALS_PER_COUNTDOWN = 3


class DeadManSwitch:
    """Arms `countdownCancelAll` on entry and keeps renewing it. Get one from `Client.dead_man_switch`.

    A clean exit disarms it. An exit by exception or cancellation leaves it to fire.
    """

    def __init__(
        self,
        open_session: Callable[[], Session],
        symbols: Sequence[str],
        countdown: float,
        heartbeat: bool,
        on_failure: Callable[[OrderError], object] | None,
    ) -> None:
        self._open_session = open_session
        self._session = session = open_session()
        self._countdowns = [Countdown.of(session, symbol) for symbol in symbols]
        self._length = countdown
        self._interval = countdown / _RENEWALS_PER_COUNTDOWN
        self._weight = session.api.countdown.cost.worst[WEIGHT] * len(symbols)
        self._heartbeat = heartbeat
        self._on_failure = on_failure
        self._beat_at = 0.0
        self._beaten = asyncio.Event()
        self._error: OrderError | None = None  # since the last renewal that succeeded
        self._unseen_lapse: OrderError | None = None
        self._lapses = 0
        self._failed = asyncio.Event()
        self._entered = False
        self._task: Kept | None = None

    @property
    def healthy(self) -> bool:
        """Whether the switch is armed, its last renewal succeeded, and no countdown has run out since."""
        now = self._session.now()
        running = self._task is not None and not self._task.done() and self._error is None
        return running and all(now < it.fires_at for it in self._countdowns)

    @property
    def lapses(self) -> int:
        """How often a countdown has run out, so that the exchange will have cancelled the orders."""
        return self._lapses

    def beat(self) -> None:
        """Show that the strategy is alive. With `heartbeat`, orders are cancelled a countdown after the last beat."""
        self._beat_at = self._session.now()
        self._beaten.set()

    async def failed(self) -> OrderError:
        """Wait until a renewal fails or a countdown runs out, and return why. Renewals go on regardless.

        A `SwitchLapsed` is returned once even if the switch has been armed again since.
        """
        while (error := self._unseen_lapse or self._error) is None:
            self._failed.clear()
            await self._failed.wait()
        self._unseen_lapse = None
        return error

    async def __aenter__(self) -> Self:
        if self._entered:
            raise ConfigurationError("this dead-man switch is already armed")
        self._session.permits.set_aside(self._weight, self._interval, len(self._countdowns))
        self._entered, self._error = True, None
        self.beat()
        began = self._session.now()
        armed: list[Countdown] = []

        async def arm(countdown: Countdown) -> None:
            await countdown.renew(self._session, self._session.settings.timeout)
            armed.append(countdown)

        for countdown in self._countdowns:
            countdown.join(self._fire_at, self._on_lapse)
        try:
            await self._on_each(arm, "armed")
        except BaseException as error:
            self._leave(clean=True)
            if isinstance(error, OrderError):  # the caller will take it that nothing is armed
                await self._on_each(lambda it: it.release(self._session, self._interval), "disarmed", armed)
            raise
        self._task = self._session.tasks.keep(lambda: self._keep_renewing(began))
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        task, self._task = self._task, None
        self._leave(clean=kind is None)
        await stop(task)
        if kind is None:
            session = self._open_session()  # the client may have been closed and opened again meanwhile
            await self._on_each(lambda it: it.release(session, self._interval), "disarmed")

    def _leave(self, *, clean: bool) -> None:
        if self._entered:
            self._entered = False
            self._session.permits.set_aside(-self._weight, self._interval, 0)
            for countdown in self._countdowns:
                countdown.leave(self._fire_at, clean=clean)

    def _fire_at(self) -> float:
        """When this switch would have the orders cancelled, if nothing more were heard of it."""
        return (self._beat_at if self._heartbeat else self._session.now()) + self._length

    async def _keep_renewing(self, due: float) -> None:
        session = self._session
        while True:
            due = max(due + self._interval, session.now())
            await asyncio.sleep(due - session.now())
            if (self._heartbeat and self._error is None) or self._fire_at() <= session.now():
                await self._beaten.wait()
                due = session.now()
            self._beaten.clear()
            error: OrderError | None = None
            try:
                async with asyncio.timeout(self._interval):
                    await self._on_each(lambda it: it.renew(session, self._interval / 2), "renewed")
            except TimeoutError:
                session.rest.pool.discredit()
                error = NoReply(f"no reply to the renewal within {self._interval:g} s")
            except OrderError as refusal:
                error = refusal
                # Ask early, so that it is already waiting at the refill.
                due -= self._interval / 2 * isinstance(refusal, BudgetTimeout)
            self._error = error
            if error is not None:
                self._report(error, "was not renewed, and may fire")

    def _on_lapse(self, symbol: str) -> None:
        if not isinstance(self._error, SwitchLapsed):  # one report stands for all symbols
            stuck = self._fire_at() <= self._session.now() + self._interval / 2
            cause = "there was no beat" if stuck else "it was not renewed in time"
            self._error = self._unseen_lapse = SwitchLapsed(
                f"the countdown on {symbol} ran out, as {cause}; the exchange has likely cancelled the orders"
            )
            self._lapses += 1
            self._report(self._error, "lapsed")

    def _report(self, error: OrderError, what: str) -> None:
        log.error("the dead-man switch %s: %s", what, error)
        self._failed.set()
        fire(self._on_failure, error)

    async def _on_each(
        self, action: Callable[[Countdown], Awaitable[object]], done: str, only: list[Countdown] | None = None
    ) -> None:
        countdowns = self._countdowns if only is None else only
        results = await asyncio.gather(*map(action, countdowns), return_exceptions=True)
        errors = {
            it.symbol: e for it, e in zip(countdowns, results, strict=True) if isinstance(e, BaseException)
        }
        if not errors:
            return
        error = next((it for it in errors.values() if not isinstance(it, NotSent)), None)
        if error is None and len(errors) < len(results):
            cause = str(next(iter(errors.values()))).removeprefix("not sent: ")
            raise NoReply(f"it was not {done} on {', '.join(errors)}: {cause}")
        raise error or next(iter(errors.values()))
