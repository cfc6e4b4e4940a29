"""How the simulator says no."""

from __future__ import annotations

from typing import Any


class Refusal(Exception):
    """An error reply, raised wherever its cause is found."""

    def __init__(self, code: int, message: str, status: int = 400, retry_after: int | None = None) -> None:
        super().__init__(code, message)
        self.body: dict[str, Any] = {"code": code, "msg": message}
        self.status = status
        self.retry_after = retry_after


def missing(name: str) -> Refusal:
    """The refusal for a parameter that is absent or unreadable."""
    return Refusal(-1102, f"Mandatory parameter '{name}' was not sent, was empty/null, or malformed.")


def unwanted(name: str) -> Refusal:
    """The refusal for a parameter that this order does not take."""
    return Refusal(-1106, f"Parameter '{name}' sent when not required.")


def invalid(name: str) -> Refusal:
    """The refusal for a value that is out of range."""
    return Refusal(-1130, f"Data sent for parameter '{name}' is not valid.")
