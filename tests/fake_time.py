"""Fake time for an event loop that also serves real loopback sockets."""

import asyncio
import time

waiting_on_another_process = set()  # while it holds anything, time stands still
_GRACE = 0.0001  # real seconds for the kernel to deliver what was just written


def install(loop, start=1_000.0, grace=_GRACE, patience=60.0):
    """Make the loop's clock jump to its next timer whenever no socket is ready.

    A hung test would spin for ever on background timers, so it fails after `patience` real seconds.
    """
    now, give_up_at = start, time.process_time() + patience
    poll = loop._selector.select

    def select(timeout=None):
        nonlocal now, give_up_at
        if time.process_time() > give_up_at:
            give_up_at += patience
            raise TimeoutError("the test hangs")
        if timeout is None:
            if events := poll(5.0):
                return events
            raise TimeoutError("the loop has nothing left to wait for")
        events = poll(0)
        if events or timeout <= 0:
            return events
        if waiting_on_another_process:
            return poll(0.01)
        if grace and timeout > 0.05 and (events := poll(grace)):
            return events
        now += timeout + 1e-7
        return []

    def skip(seconds):
        """Let time pass as it does while the loop is blocked."""
        nonlocal now
        now += seconds

    loop._selector.select, loop.skip = select, skip
    loop.time = lambda: now


def now():
    return asyncio.get_running_loop().time()
