"""Runs a coroutine so that a signal stops it gently."""

from __future__ import annotations

import asyncio
import contextlib
import signal
import threading
import time
from collections.abc import Callable, Coroutine, Iterator
from typing import Any, TypeVar

from binance_orders.errors import ConfigurationError

T = TypeVar("T")
_SAME_PRESS = 1.0  # seconds; a wrapper such as `make` passes on the Ctrl-C that the terminal has also sent


def run(coroutine: Coroutine[Any, Any, T]) -> T:
    """As `asyncio.run`, but SIGTERM, SIGHUP and Ctrl-C cancel this coroutine and no other task.

    So its `finally` blocks still have a working client. Once they are done, Ctrl-C raises `KeyboardInterrupt`, and the
    others `SystemExit` with the shell's code for that signal, such as 143. A coroutine that catches the cancellation
    and returns gives its result. Further signals are ignored meanwhile, except that a second Ctrl-C stops it at once.
    """
    if not asyncio.iscoroutine(coroutine):
        raise ConfigurationError(
            f"run takes a coroutine, as in `run(main())`; got {type(coroutine).__name__}"
        )
    if asyncio._get_running_loop() is not None:
        coroutine.close()
        raise ConfigurationError(
            "an event loop is running already, as in Jupyter: await the coroutine instead"
        )
    with asyncio.Runner() as runner:
        return run_on(runner.get_loop(), coroutine)


def run_on(loop: asyncio.AbstractEventLoop, coroutine: Coroutine[Any, Any, T]) -> T:
    """`run`, on a loop that its caller closes."""
    task = loop.create_task(coroutine)
    caught: list[tuple[int, float]] = []

    def on_signal(number: int, _: object) -> None:
        if not caught:
            caught.append((number, time.monotonic()))
            loop.call_soon_threadsafe(task.cancel)
        elif number == signal.SIGINT and time.monotonic() > caught[0][1] + _SAME_PRESS:
            raise KeyboardInterrupt

    with _handling(on_signal):
        try:
            return loop.run_until_complete(task)
        except SystemExit:
            if not task.done():  # another task has called `sys.exit`
                task.cancel()
                with contextlib.suppress(asyncio.CancelledError):
                    loop.run_until_complete(task)
            raise
        except asyncio.CancelledError:
            if not caught:
                raise
    raise KeyboardInterrupt if caught[0][0] == signal.SIGINT else SystemExit(128 + caught[0][0])


@contextlib.contextmanager
def _handling(handler: Callable[[int, object], None]) -> Iterator[None]:
    """Only the main thread gets signals. One that is ignored, as under `nohup`, stays so."""
    names = ("SIGINT", "SIGTERM", "SIGHUP") if threading.current_thread() is threading.main_thread() else ()
    numbers = [getattr(signal, it) for it in names if hasattr(signal, it)]
    before = {it: signal.signal(it, handler) for it in numbers if signal.getsignal(it) is not signal.SIG_IGN}
    try:
        yield
    finally:
        for number, old in before.items():
            signal.signal(number, signal.SIG_DFL if old is None else old)
