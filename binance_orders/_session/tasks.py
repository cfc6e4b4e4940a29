"""Background tasks that end with their owner."""

from __future__ import annotations

import asyncio
from collections.abc import Coroutine
from typing import Any, TypeVar

from binance_orders._model.hooks import log

T = TypeVar("T")


class Tasks:
    """Keeps tasks alive, logs their crashes, and stops them all."""

    def __init__(self) -> None:
        self._running: set[asyncio.Task[Any]] = set()

    def spawn(self, coroutine: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """Run a coroutine in the background."""
        task = asyncio.create_task(coroutine)
        self._running.add(task)
        task.add_done_callback(self._ended)
        return task

    async def close(self) -> None:
        """Cancel them, and any that they start on the way out."""
        while self._running:
            await asyncio.sleep(0)  # a task cancelled before its first step would skip its own clean-up
            await stop(*self._running)

    def _ended(self, task: asyncio.Task[Any]) -> None:
        self._running.discard(task)
        if not task.cancelled() and (error := task.exception()) is not None:
            log.error("a background task crashed", exc_info=error)


async def stop(*tasks: asyncio.Task[Any] | None) -> None:
    """Cancel tasks and wait until they have ended."""
    running = [task for task in tasks if task is not None and task.cancel()]
    if running:
        await asyncio.wait(running)


async def all_of(*coroutines: Coroutine[Any, Any, T]) -> list[T]:
    """Run all to their end, even if one fails; then raise the first error, if there was one."""
    tasks = [asyncio.create_task(coroutine) for coroutine in coroutines]
    await asyncio.gather(*tasks, return_exceptions=True)
    return [task.result() for task in tasks]
