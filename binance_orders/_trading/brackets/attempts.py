"""Paces a bracket's steps. One that has failed, or has changed nothing, is due again after a pause."""

from __future__ import annotations

from collections.abc import Callable, Coroutine
from typing import Any

from binance_orders._session import retry
from binance_orders._session.session import Session
from binance_orders.errors import OrderError

_LONGEST_PAUSE, _FORGOTTEN_AFTER = 4.0, 60.0


class Attempts:
    """Paces a bracket's steps that have failed, while its client is open. Each step is known by a key."""

    def __init__(
        self, session: Session, on_error: Callable[[OrderError], None], on_done: Callable[[], None]
    ) -> None:
        self._session = session
        self._on_error = on_error
        self._on_done = on_done
        self._running: set[object] = set()
        self._pauses: dict[object, tuple[int, float]] = {}  # how many in a row, and until when

    def start(self, key: object, errand: Callable[[], Coroutine[Any, Any, bool | None]]) -> None:
        """Run an errand in the background, unless it runs or is paused. It is then paused, unless it returns true."""
        if key in self._running or self.is_paused(key):
            return
        worked = False

        async def run() -> None:
            nonlocal worked
            try:
                worked = bool(await errand())
            except OrderError as error:
                self._on_error(error)

        def on_done(_: object) -> None:
            self._running.discard(key)
            self.note(key, worked=worked)
            self._on_done()

        self._running.add(key)
        self._session.tasks.spawn(run()).add_done_callback(on_done)

    def note(self, key: object, *, worked: bool) -> None:
        """A step has been tried."""
        now = self._session.now()
        self._pauses = {step: it for step, it in self._pauses.items() if now < it[1] + _FORGOTTEN_AFTER}
        count, until = self._pauses.pop(key, (0, 0.0))
        if not worked:
            count += now >= until  # the parts of a split order fail together
            self._pauses[key] = count, now + min(retry.backoff(count), _LONGEST_PAUSE)

    def has_failed(self, key: object) -> bool:
        """Whether its last try did."""
        return key in self._pauses

    def is_paused(self, key: object) -> bool:
        """Whether it must wait."""
        return key in self._pauses and self._session.now() < self._pauses[key][1]
