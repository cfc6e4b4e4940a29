"""Did it happen? The one table that turns a failed request into a verdict."""

from __future__ import annotations

import enum
import re

import msgspec

from binance_orders._text import printable

# What decoding and converting untrusted JSON can raise.
UNREADABLE = (msgspec.MsgspecError, ValueError, TypeError, LookupError, ArithmeticError, RecursionError)


class Verdict(enum.Enum):
    """What a failure proves, and so what may follow it."""

    UNSENT = enum.auto()  # no byte left: try again
    RETRY = enum.auto()  # not executed: try again after a pause
    RESYNC = enum.auto()  # not executed: set the clock, then try again
    THROTTLED = enum.auto()  # not executed: try again when the governor allows
    REFUSED = enum.auto()  # final
    SHED = enum.auto()  # documented as not executed, but once reported to have been: never resend
    UNKNOWN = enum.auto()  # may have executed: never resend


class Failure(msgspec.Struct, frozen=True):
    """A request, or one member of a batch, that brought no result."""

    verdict: Verdict
    message: str
    code: int = 0
    status: int = 0

    @property
    def repeatable(self) -> bool:
        """Whether even a placement may be sent again."""
        return self.verdict in (Verdict.UNSENT, Verdict.RETRY, Verdict.RESYNC, Verdict.THROTTLED)

    @property
    def may_have_run(self) -> bool:
        """Whether it is in doubt that the request executed."""
        return self.verdict in (Verdict.UNKNOWN, Verdict.SHED)

    def describe(self) -> str:
        """The cause, for an error message."""
        label = f"{f'HTTP {self.status}' if self.status else ''} {self.code or ''}".strip()
        return printable(f"{label}: {self.message}" if label else self.message)


TOO_MANY_REQUESTS, TOO_MANY_ORDERS = -1003, -1015
_FATE_UNKNOWN = frozenset({-1000, -1001, -1006, -1007})
_STALE_TIMESTAMP = frozenset({-1021, -5028, -4188})
_NOT_EXECUTED_503 = (
    "service unavailable",
    "internal error; unable to process your request. please try again",
)


class _ErrorBody(msgspec.Struct):
    msg: str | None
    code: int = 0  # the unknown-outcome 503 has been seen without one


_error_body = msgspec.json.Decoder(_ErrorBody, strict=False).decode


def classify(status: int, body: bytes | msgspec.Raw) -> Failure:
    """The verdict on a reply that is not a result. A member of a batch has its reply's status, 200."""
    try:
        error = _error_body(body)
        code, message, binance = error.code, (error.msg or "no reason was given")[:500], True
    except UNREADABLE:
        code, message, binance = 0, _describe(status, bytes(body)), False
    # A batch has been seen to refuse a member with an HTTP status for its code.
    if status == 200 and code == 400:
        return Failure(Verdict.REFUSED, message, code, status)
    return Failure(_verdict(status, code, message, binance), message, code, status)


def _verdict(status: int, code: int, message: str, binance: bool) -> Verdict:
    if code in _FATE_UNKNOWN and not (code == -1001 and status == 503):
        return Verdict.UNKNOWN
    if status in (418, 429):
        return Verdict.THROTTLED
    if status in (401, 451):
        return Verdict.REFUSED
    if code == -1008:
        return Verdict.SHED
    if status == 503 and binance and message.strip().rstrip(".").lower() in _NOT_EXECUTED_503:
        return Verdict.RETRY
    if code >= 0 or status == 408 or not (status == 200 or 400 <= status < 500):
        return Verdict.UNKNOWN
    if code in (TOO_MANY_REQUESTS, TOO_MANY_ORDERS):
        return Verdict.THROTTLED
    return Verdict.RESYNC if code in _STALE_TIMESTAMP else Verdict.REFUSED


def _describe(status: int, body: bytes) -> str:
    """Names a body that is not Binance's without quoting it: a proxy's page may echo the request."""
    start = body[:200].lstrip()
    if 300 <= status < 400:
        return "a redirect, which is never followed"
    if not start:
        kind = "an empty reply"
    elif start.startswith(b"<"):
        kind = "an HTML page instead of JSON"
    else:
        kind = "a reply that is cut off or unreadable"
    return f"blocked by a firewall rule, with {kind}" if status == 403 else kind


def ban_ends_ms(failure: Failure) -> int | None:
    """When the ban ends on the exchange's clock, if the message says."""
    match = re.search(r"banned until ([0-9]{13})\b", failure.message)
    return int(match[1]) if match else None


def names_the_minute(failure: Failure) -> bool:
    """Whether a -1015 is about the minute's orders, not the ten seconds'."""
    return "MINUTE" in failure.message.upper()


def quoted_limit(failure: Failure) -> int | None:
    """The limit that a 429 quotes."""
    match = re.search(r"\bis ([1-9][0-9]{0,9}) (?:orders|requests) per\b", failure.message)
    return int(match[1]) if match else None
