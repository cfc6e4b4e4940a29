"""The retry policy, run by tenacity. First attempts are made directly, and pay nothing for it."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable
from typing import TypeVar

import tenacity

from binance_orders import _host
from binance_orders._wire.outcome import Failure, Verdict

T = TypeVar("T")
ATTEMPTS = 5
_LONGEST_PAUSE = 30.0
_STEADY = 10.0


def worth_repeating(failure: Failure, *, harmless: bool) -> bool:
    """Whether to send again. A `harmless` request is one that may execute twice."""
    if failure.repeatable:
        return True
    hopeless = 300 <= failure.status < 500 and failure.status != 408
    return harmless and failure.verdict is not Verdict.REFUSED and not hopeless


def backoff(attempt: int) -> float:
    """200 ms, doubling with each failed attempt, with some jitter."""
    return min(0.2 * 2.0 ** min(attempt - 1, 16), _LONGEST_PAUSE) * _host.current.get().chance.uniform(
        1.0, 1.2
    )


class Pacer:
    """Paces something that is tried for ever, such as reconnecting: prompt after a steady spell, then slower."""

    def __init__(self) -> None:
        self._failures = 0
        self._tried_at = asyncio.get_running_loop().time()

    async def wait(self) -> None:
        """Sleep until the next try is due."""
        now = asyncio.get_running_loop().time
        self._failures = 1 if now() - self._tried_at > _STEADY else self._failures + 1
        await asyncio.sleep(backoff(self._failures))
        self._tried_at = now()


async def persist(
    first: Failure, again: Callable[[Failure], Awaitable[T | Failure]], deadline: float, *, harmless: bool
) -> T | Failure:
    """Follow a failed attempt with more, while they are safe and can start before `deadline`."""
    now = asyncio.get_running_loop().time
    last: T | Failure | None = None

    async def attempt() -> T | Failure:
        nonlocal last
        last = await again(last) if isinstance(last, Failure) else first
        return last

    def wait(state: tenacity.RetryCallState) -> float:
        # After these two, the governor or the clock sync does the waiting.
        prompt = isinstance(last, Failure) and last.verdict in (Verdict.THROTTLED, Verdict.RESYNC)
        return 0.0 if prompt else backoff(state.attempt_number)

    retrying = tenacity.AsyncRetrying(
        retry=tenacity.retry_if_result(
            lambda it: isinstance(it, Failure) and worth_repeating(it, harmless=harmless)
        ),
        wait=wait,
        stop=lambda state: state.attempt_number >= ATTEMPTS or now() + state.upcoming_sleep > deadline,
        retry_error_callback=lambda state: last,
        sleep=asyncio.sleep,
    )
    return await retrying(attempt)
