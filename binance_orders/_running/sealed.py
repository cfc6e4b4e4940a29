"""The event loop of a backtest. It runs in virtual time, so nothing that takes real time may be awaited on it."""

from __future__ import annotations

import asyncio
import concurrent.futures
import contextlib
import contextvars
import selectors
import threading
from collections.abc import Callable, Coroutine
from typing import Any, NoReturn, TypeVar, TypeVarTuple

from binance_orders._running.signals import run_on
from binance_orders._virtual_time import VirtualTime
from binance_orders.errors import ConfigurationError

T = TypeVar("T")
Ts = TypeVarTuple("Ts")
_START = 1_000.0  # the same for every run, so that times round alike
_THREAD_NAME = "binance_orders backtest"


class SealedLoop(asyncio.SelectorEventLoop):
    """The first thing that would have it wait for the world outside becomes its `failure`, and sets `failed`."""

    def __init__(self) -> None:
        self.failure: Exception | None = None
        self.failed = asyncio.Event()
        super().__init__(selector := selectors.DefaultSelector())
        selector.register = lambda *_, **__: self._refuse("a socket or a pipe")  # type: ignore[method-assign]
        self.set_default_executor(_Threads())
        self._time = VirtualTime(self, start=_START, sockets=False).__enter__()
        self._time._on_stuck = self._on_stuck
        self._maker = threading.current_thread()

    def fail(self, error: Exception) -> None:
        """End the backtest with this error, unless it has one."""
        self.failure = self.failure or error
        self.failed.set()

    def call_soon_threadsafe(
        self, callback: Callable[[*Ts], object], *args: *Ts, context: Any = None
    ) -> asyncio.Handle:
        thread = threading.current_thread()
        if not (self._time._holds or thread is self._maker or thread.name == _THREAD_NAME):
            super().call_soon_threadsafe(self.fail, _outside("a thread of its own"))
        return super().call_soon_threadsafe(callback, *args, context=context)

    async def sock_connect(self, *_: Any, **__: Any) -> NoReturn:
        self._refuse("the network")

    async def getaddrinfo(self, *_: Any, **__: Any) -> NoReturn:
        self._refuse("the network")

    async def subprocess_exec(self, *_: Any, **__: Any) -> NoReturn:
        self._refuse("another process")

    async def subprocess_shell(self, *_: Any, **__: Any) -> NoReturn:
        self._refuse("another process")

    def _refuse(self, what: str) -> NoReturn:
        self.fail(error := _outside(what))
        raise error

    def _on_stuck(self, error: ConfigurationError) -> None:
        if self.failure is not None:  # and cancelling the bot has not helped
            raise self.failure
        self.fail(ConfigurationError(f"the bot waits for something outside the backtest: {error}"))


def _outside(what: str) -> ConfigurationError:
    return ConfigurationError(
        f"the bot waits for something outside the backtest: {what}. A backtest runs in virtual time, which "
        "cannot wait for that. Fetch what the bot needs beforehand, or use paper trading"
    )


class _Threads(concurrent.futures.ThreadPoolExecutor):
    """Runs each call on a thread of its own, which nothing waits for at the end: it may be blocked for good."""

    def submit(self, call: Callable[..., T], /, *args: Any, **kwargs: Any) -> concurrent.futures.Future[T]:
        return _in_thread(lambda: call(*args, **kwargs))


def _in_thread(call: Callable[[], T]) -> concurrent.futures.Future[T]:
    future = concurrent.futures.Future[T]()
    future.set_running_or_notify_cancel()

    def work() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, name=_THREAD_NAME, daemon=True).start()
    return future


def run_sealed(main: Callable[[SealedLoop], Coroutine[Any, Any, T]]) -> T:
    """Run a coroutine on a new one. If this thread has a running loop, as in Jupyter, another thread does it."""
    loop, context = SealedLoop(), contextvars.copy_context()
    tasks: list[asyncio.Task[Any] | None] = []

    async def noted() -> T:
        tasks.append(asyncio.current_task())
        return await main(loop)

    def run() -> T:
        try:
            return run_on(loop, noted())
        finally:
            _close(loop)

    if asyncio._get_running_loop() is None:
        return context.run(run)
    result = _in_thread(lambda: context.run(run))
    try:
        return result.result()
    except KeyboardInterrupt:
        with contextlib.suppress(RuntimeError):  # the loop has closed
            loop.call_soon_threadsafe(lambda: [it.cancel() for it in tasks if it is not None])
        concurrent.futures.wait([result])
        raise


def _close(loop: SealedLoop) -> None:
    """Close a loop as `asyncio.run` does, but leave behind a task that will not end."""
    try:
        if left := asyncio.all_tasks(loop):
            for task in left:
                task.cancel()
            loop.run_until_complete(asyncio.wait(left, timeout=1))
        loop.run_until_complete(loop.shutdown_asyncgens())
    finally:
        loop.close()
