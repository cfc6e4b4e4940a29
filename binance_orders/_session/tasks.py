"""Background tasks that end with their owner."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Coroutine
from functools import partial
from typing import Any, TypeVar

from binance_orders._model.hooks import log

T = TypeVar("T")
_RESTART_AFTER = 0.05  # by when a loop that is shutting down has closed


class Tasks:
    """Keeps tasks alive, logs their crashes, and stops them all. A signal handler may cancel any of them."""

    def __init__(self) -> None:
        self.closed = False
        self._running: set[asyncio.Task[Any]] = set()

    def spawn(
        self, coroutine: Coroutine[Any, Any, T], on_cancel: Callable[[], None] | None = None
    ) -> asyncio.Task[T]:
        """Run a coroutine in the background. `on_cancel` is called if it is cancelled, even before its first step."""
        task = asyncio.create_task(coroutine)
        self._running.add(task)
        task.add_done_callback(
            self._ended if on_cancel is None else partial(self._ended, on_cancel=on_cancel)
        )
        return task

    def keep(self, start: Callable[[], Coroutine[Any, Any, Any]]) -> Kept:
        """Run a coroutine in the background, and start it again if anyone but its owner cancels it."""
        return Kept(self, start)

    async def close(self) -> None:
        """Cancel them, and any that they start on the way out."""
        self.closed = True
        while self._running:
            await asyncio.sleep(0)  # a task cancelled before its first step would skip its own clean-up
            await stop(*self._running)

    def _ended(self, task: asyncio.Task[Any], on_cancel: Callable[[], None] | None = None) -> None:
        self._running.discard(task)
        if task.cancelled():
            if on_cancel is not None:
                on_cancel()
        elif (error := task.exception()) is not None:
            log.error("a background task crashed", exc_info=error)


class Kept:
    """Work that goes on until it returns, its owner cancels it, or its `Tasks` are closed."""

    def __init__(self, tasks: Tasks, start: Callable[[], Coroutine[Any, Any, Any]]) -> None:
        self._tasks = tasks
        self._start = start
        self._wanted = True
        self._task = tasks.spawn(start(), self._on_cancel)

    def done(self) -> bool:
        """Whether it is over for good."""
        return self._task.done() and (self._tasks.closed or not (self._wanted and self._task.cancelled()))

    def cancel(self) -> None:
        """End it."""
        self._wanted = False
        self._task.cancel()

    def _on_cancel(self) -> None:
        if not self.done():
            self._task.get_loop().call_later(_RESTART_AFTER, self._restart)

    def _restart(self) -> None:
        if not self.done():
            self._task = self._tasks.spawn(self._start(), self._on_cancel)


async def stop(*tasks: asyncio.Task[Any] | Kept | None) -> None:
    """Cancel tasks and wait until they have ended."""
    for task in filter(None, tasks):
        task.cancel()
    each = (it._task if isinstance(it, Kept) else it for it in filter(None, tasks))
    if running := [it for it in each if not it.done()]:
        await asyncio.wait(running)


async def all_of(*coroutines: Coroutine[Any, Any, T]) -> list[T]:
    """Run all to their end, even if one fails; then raise the first error, if there was one."""
    tasks = [asyncio.create_task(coroutine) for coroutine in coroutines]
    await asyncio.gather(*tasks, return_exceptions=True)
    return [task.result() for task in tasks]
