"""A dead-man switch: the exchange cancels a symbol's orders unless it keeps hearing from us."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Callable, Sequence
from types import TracebackType
from typing import Self

from binance_orders._governor.bucket import VITAL
from binance_orders._model.hooks import fire, log
from binance_orders._session.session import Session
from binance_orders._session.tasks import all_of, stop
from binance_orders._wire import decode
from binance_orders._wire.encode import Params
from binance_orders._wire.endpoints import WEIGHT
from binance_orders.errors import ConfigurationError, NoReply, OrderError

_RENEWALS_PER_COUNTDOWN = 3


class DeadManSwitch:
    """Arms `countdownCancelAll` on entry and keeps renewing it. Get one from `Client.dead_man_switch`.

    A clean exit disarms it. An exit by exception or cancellation leaves it to fire.
    """

    def __init__(
        self,
        session: Session,
        symbols: Sequence[str],
        countdown: float,
        on_failure: Callable[[OrderError], object] | None,
    ) -> None:
        self._session = session
        self._symbols = symbols
        self._countdown = countdown
        self._interval = countdown / _RENEWALS_PER_COUNTDOWN
        self._weight = session.api.countdown.cost.worst[WEIGHT] * len(symbols)
        self._on_failure = on_failure
        self._error: OrderError | None = None
        self._failed = asyncio.Event()
        self._task: asyncio.Task[None] | None = None

    @property
    def healthy(self) -> bool:
        """Whether the switch is armed and its last renewal succeeded."""
        return self._task is not None and not self._task.done() and self._error is None

    async def failed(self) -> OrderError:
        """Wait until a renewal fails, and return why. Renewals go on regardless."""
        while self._error is None:
            self._failed.clear()
            await self._failed.wait()
        return self._error

    async def __aenter__(self) -> Self:
        if self._task is not None:
            raise ConfigurationError("this dead-man switch is already armed")
        per_minute = self._weight * 60 / self._interval
        if per_minute > self._session.permits.budget.buckets[WEIGHT].allowance[VITAL]:
            raise ConfigurationError(
                f"renewals would cost {per_minute:.0f} weight a minute; use a longer countdown"
            )
        self._session.permits.set_aside(self._weight, self._interval)
        try:
            await self._set(self._countdown, self._session.settings.timeout)
        except BaseException:
            self._session.permits.set_aside(-self._weight, self._interval)
            raise
        self._error = None
        self._task = self._session.tasks.spawn(self._renew())
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        task, self._task = self._task, None
        try:
            await stop(task)
            if kind is None:
                await self._set(0, self._session.settings.timeout)
        finally:
            self._session.permits.set_aside(-self._weight, self._interval)

    async def _renew(self) -> None:
        due = self._session.now()
        while True:
            due = max(due + self._interval, self._session.now())
            await asyncio.sleep(due - self._session.now())
            error: OrderError | None = NoReply(f"no reply to the renewal within {self._interval:g} s")
            try:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(self._interval):
                        await self._set(self._countdown, self._interval / 2)
                    error = None
            except OrderError as refusal:
                error = refusal
            self._error = error
            if error is not None:
                log.error("the dead-man switch was not renewed, and may fire: %s", error)
                self._failed.set()
                fire(self._on_failure, error)

    async def _set(self, countdown: float, max_wait: float) -> None:
        session = self._session
        calls: list[Params] = [
            {"symbol": name, "countdownTime": round(countdown * 1000)} for name in self._symbols
        ]
        await all_of(
            *(
                session.call(session.api.countdown, params, decode.done, max_wait=max_wait, lane=VITAL)
                for params in calls
            )
        )
