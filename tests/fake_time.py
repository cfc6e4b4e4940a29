"""The package's virtual time, as the tests use it: from a fixed start, and with an end to a test that hangs."""

import asyncio
import contextlib
import time

from binance_orders.testing import VirtualTime


class _Watched(VirtualTime):
    """A hung test would spin for ever on background timers."""

    give_up_at = patience = 0.0

    def _select(self, timeout=None):
        if time.process_time() > self.give_up_at:
            self.give_up_at += self.patience
            raise TimeoutError("the test hangs")
        return super()._select(timeout)


def install(loop, grace=True, patience=60.0):
    """For the rest of the loop's life. `patience` is in seconds of CPU time."""
    loop.virtual = _Watched(loop, start=1_000.0).__enter__()
    loop.virtual._grace *= bool(grace)  # the long runs do without the wait for a busy kernel
    loop.virtual.give_up_at, loop.virtual.patience = time.process_time() + patience, patience
    loop.skip = loop.virtual.skip


def paused():
    virtual = getattr(asyncio.get_running_loop(), "virtual", None)
    return virtual.paused() if virtual else contextlib.nullcontext()


def now():
    return asyncio.get_running_loop().time()
