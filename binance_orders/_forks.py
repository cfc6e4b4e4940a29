"""After a fork, the child starts afresh, and can do nothing to the parent's connections."""

from __future__ import annotations

import contextlib
import os
import socket
from collections.abc import Callable
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

T = TypeVar("T")
_actions: WeakKeyDictionary[Any, Callable[[Any], object]] = WeakKeyDictionary()
_inherited: list[object] = []
_pid = os.getpid()


def in_child(owner: T, action: Callable[[T], object]) -> None:
    """Call `action(owner)` in the child of each fork, for as long as `owner` lives. `action` must not refer to it."""
    notice()
    _actions[owner] = action


def notice() -> None:
    """Run those actions if the process has forked. Some web servers fork without telling Python."""
    global _pid
    if _pid != os.getpid():
        _pid = os.getpid()
        for owner, action in list(_actions.items()):
            action(owner)


def set_aside(*things: object) -> None:
    """Keep what is the parent's from being collected, and so from closing itself."""
    _inherited.extend(things)


def sever(descriptor: int) -> None:
    """Put a dead socket in a descriptor's place.

    Parent and child share its connection, and the event loop's interest in it. Closing it in the usual way, as the
    interpreter does at exit, would end both for the parent.
    """
    with contextlib.suppress(OSError, ValueError), socket.socket() as dead:
        os.dup2(dead.fileno(), descriptor, inheritable=False)


def sever_transport(transport: Any) -> None:
    """`sever` the socket of an asyncio transport, if it still has one."""
    with contextlib.suppress(AttributeError, OSError):  # some drop their insides as they close
        sever(transport.get_extra_info("socket").fileno())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=notice)
