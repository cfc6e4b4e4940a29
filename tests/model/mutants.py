"""Faults that the SDK has had or could have, each put back by one edit to a function. The model must catch them."""

import inspect
import sys
import textwrap
from unittest import mock

from binance_orders._account.feed import Feed
from binance_orders._orders import proof
from binance_orders._orders.record import OrderRecord
from binance_orders._orders.sender import Sender
from binance_orders._orders.sweeping import Sweep
from binance_orders._trading.deadman.countdown import Countdown

MUTANTS = {
    "updates are ordered by arrival": (
        OrderRecord,
        "take",
        "old is None or self._is_later(",
        "True or self._is_later(",
    ),
    "another order with its id proves a placement": (
        proof,
        "proves",
        " and _was_created_by(write, info)",
        "",
    ),
    "any update proves a modification": (proof, "proves", " and since and _was_changed_by(write, info)", ""),
    "a withdrawn write still leaves": (Sender, "_depart", " if write.result is None]", "]"),
    "a modification overtakes another": (
        Sender,
        "_lets_through",
        "blocked or self._in_the_way(write) is not None",
        "False",
    ),
    "cancel_all ignores what is on its way": (Sweep, "_withdraw", "racers.append(write)", "pass"),
    "a stop escapes between the sweeps": (
        Sweep,
        "_sweep_each",
        "again = await self._sweep(False)",
        "again = await first",
    ),
    "pongs show that the stream is live": (Feed, "_await_echo", "if due and not echoed", "if False"),
    "a gap starts when it is noticed": (
        Feed,
        "on_down",
        "self._complete_until_ms",
        "self._session.clock.ms()",
    ),
    "a late renewal rearms the switch": (Countdown, "release", "if not doubtful:", "if True:"),
}


def put_back(name):
    """A context in which the function has the fault."""
    owner, function, sound, faulty = MUTANTS[name]
    original = getattr(owner, function)
    source = textwrap.dedent(inspect.getsource(original))
    assert sound in source, f"{function} has changed; update this mutant"
    scope = {}
    exec(
        "from __future__ import annotations\n" + source.replace(sound, faulty),
        vars(sys.modules[original.__module__]),
        scope,
    )
    return mock.patch.object(owner, function, scope[function])
