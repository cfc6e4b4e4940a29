"""A progress bar."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from typing import Self

from rich import progress
from rich.console import Console


class Progress:
    """A bar on standard error, inside `with`. Where that is no terminal, a line is printed now and then."""

    def __init__(self) -> None:
        columns = progress.BarColumn(20), progress.TextColumn("{task.description}", markup=False)
        console = Console(stderr=True, emoji=False)
        # It draws only when told to: a thread of its own would disturb a benchmark.
        self._bar = progress.Progress(
            *columns, console=console, transient=True, auto_refresh=False, disable=not console.is_terminal
        )
        self._task = self._bar.add_task("", total=None)
        self._shown_at = 0.0

    def __enter__(self) -> Self:
        self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if not self._bar.disable:
            self._bar.stop()

    def show(self, text: str, done: float | None = None) -> None:
        """`done` is the fraction, if it is known."""
        total = None if done is None else 1.0
        self._bar.update(self._task, description=text, completed=done, total=total, refresh=True)
        if self._bar.disable and time.monotonic() - self._shown_at >= 2:
            self._shown_at = time.monotonic()
            print(text, file=sys.stderr, flush=True)

    def titled(self, title: str, done: float) -> Callable[[str], None]:
        """A `show` that puts `title` first."""
        return lambda text: self.show(f"{title}: {text}", done)
