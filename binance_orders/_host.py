"""What the SDK takes from its host: the date, chance, and the need to check on connections. A backtest has its own."""

from __future__ import annotations

import random
import time
from collections.abc import Callable
from contextvars import ContextVar
from typing import NamedTuple


class Host(NamedTuple):
    """`calm` multiplies the time between routine checks. Where nothing can fail, they would only cost time."""

    time: Callable[[], float]
    chance: random.Random
    calm: float = 1.0
    on_callback_error: Callable[[Exception], None] = lambda _: None


_REAL = Host(lambda: time.time(), random.SystemRandom())
current: ContextVar[Host] = ContextVar("host", default=_REAL)


def routine(seconds: float) -> float:
    """The time between two checks that find nothing unless something has failed."""
    return seconds * current.get().calm
