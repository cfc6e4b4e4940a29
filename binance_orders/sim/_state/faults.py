"""Things that go wrong between a client and the exchange, on demand or at random."""

from __future__ import annotations

import enum
import random
from collections.abc import Sequence
from dataclasses import dataclass

from binance_orders.sim._state.records import SimRequest
from binance_orders.sim._state.refusal import Refusal


class Fault(enum.Enum):
    """What happens to a request. Those named `*_AFTER` execute it first; docs/simulator.md lists them all."""

    DROP_BEFORE = "drop-before"
    DROP_AFTER = "drop-after"
    HANG_BEFORE = "hang-before"
    HANG_AFTER = "hang-after"
    UNAVAILABLE = "unavailable"
    INTERNAL_ERROR = "internal-error"
    OVERLOADED = "overloaded"
    UNKNOWN_BEFORE = "unknown-before"
    UNKNOWN_AFTER = "unknown-after"
    TIMEOUT_AFTER = "timeout-after"
    HTML_AFTER = "html-after"
    CUT_OFF_AFTER = "cut-off-after"
    OVERSIZED_AFTER = "oversized-after"
    INVISIBLE_AFTER = "invisible-after"
    SLOW_AFTER = "slow-after"
    FIREWALL = "firewall"
    REGION = "region"
    LATE = "late"
    UNKNOWN_LATE = "unknown-late"


def executes(fault: Fault | None) -> bool:
    """Whether the request reaches the engine before it is answered."""
    return fault in (None, Fault.LATE) or (fault is not None and fault.name.endswith("_AFTER"))


_UNKNOWN = (0, "Unknown error, please check your request or try again later.", 503)
_REPLIES = {
    Fault.UNAVAILABLE: (0, "Service Unavailable.", 503),
    Fault.INTERNAL_ERROR: (-1001, "Internal error; unable to process your request. Please try again.", 503),
    Fault.OVERLOADED: (-1008, "Request throttled by system-level protection.", 503),
    Fault.UNKNOWN_BEFORE: _UNKNOWN,
    Fault.UNKNOWN_AFTER: _UNKNOWN,
    Fault.UNKNOWN_LATE: _UNKNOWN,
    Fault.INVISIBLE_AFTER: _UNKNOWN,
    Fault.TIMEOUT_AFTER: (
        -1007,
        "Timeout waiting for response from backend server. Execution status unknown.",
        408,
    ),
    Fault.FIREWALL: (0, "Forbidden", 403),
    Fault.REGION: (0, "Service unavailable from a restricted location.", 451),
}
# What chaos leaves out by default: what does not pass by itself, is huge, or reorders requests.
_ON_REQUEST = (Fault.FIREWALL, Fault.REGION, Fault.OVERSIZED_AFTER, Fault.LATE, Fault.UNKNOWN_LATE)
TRANSIENT = tuple(fault for fault in Fault if fault not in _ON_REQUEST)


def reply_for(fault: Fault | None) -> Refusal | None:
    """The error that replaces the true reply, if the fault is of that kind."""
    if fault is None or fault not in _REPLIES:
        return None
    refusal = Refusal(*_REPLIES[fault])
    if refusal.status == 503 and not refusal.body["code"]:
        del refusal.body["code"]  # as it has been seen from Binance
    return refusal


@dataclass(slots=True)
class Injection:
    """A fault that waits for the next `times` requests that match."""

    fault: Fault
    times: int
    method: str | None
    path: str | None
    seconds: float

    def matches(self, request: SimRequest) -> bool:
        if self.method is None and self.path is None:
            return request.method != "GET" and "order" in request.path.lower()
        return self.method in (None, request.method) and request.path.endswith(self.path or "")


class Faults:
    """Decides which fault, if any, befalls each request."""

    def __init__(self, chance: random.Random) -> None:
        self.injections: list[Injection] = []
        self.rate = 0.0
        self.kinds: Sequence[Fault] = TRANSIENT
        self.seconds = 1.0
        self._chance = chance

    def draw(self, request: SimRequest) -> tuple[Fault | None, float]:
        """The fault, and how long it lasts if it has a duration."""
        for injection in self.injections:
            if injection.matches(request):
                injection.times -= 1
                if not injection.times:
                    self.injections.remove(injection)
                return injection.fault, injection.seconds
        if self.rate and self._chance.random() < self.rate:
            return self._chance.choice(self.kinds), self._chance.uniform(0, self.seconds)
        return None, 0.0
