"""What the commands share: argument types and a progress line."""

from __future__ import annotations

import argparse
import math
import sys
import time
from collections.abc import Callable


def positive(text: str) -> float:
    """An argument that is a number above zero."""
    try:
        if 0 < (number := float(text)) < math.inf:
            return number
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected a number above zero, got {text!r}")


def count(text: str) -> int:
    """An argument that is a whole number above zero."""
    if text.isascii() and text.isdigit() and int(text) > 0:
        return int(text)
    raise argparse.ArgumentTypeError(f"expected a whole number above zero, got {text!r}")


class Progress:
    """A line on standard error: rewritten in place on a terminal, and printed now and then elsewhere."""

    def __init__(self) -> None:
        self._live = sys.stderr.isatty()
        self._shown_at = 0.0

    def show(self, text: str) -> None:
        """Replace the line."""
        if self._live:
            print(f"\r\x1b[K{text}", end="", file=sys.stderr, flush=True)
        elif time.monotonic() - self._shown_at >= 2:
            self._shown_at = time.monotonic()
            print(text, file=sys.stderr, flush=True)

    def titled(self, title: str) -> Callable[[str], None]:
        """A `show` that puts `title` first."""
        return lambda text: self.show(f"{title}: {text}")

    def clear(self) -> None:
        """Make way for other output."""
        if self._live:
            self.show("")
