"""What the commands show: tables and questions."""

from __future__ import annotations

import asyncio
import contextlib
import sys
import threading
from collections.abc import Iterable, Sequence
from decimal import Decimal

from rich.console import Console
from rich.table import Table
from rich.text import Text

from binance_orders._text import printable

_ANY_WIDTH = 100_000  # the terminal wraps a long line, where rich would cut it


def show_table(title: str, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table, with nothing in it cut short or taken for markup."""
    table = Table(*headings, box=None)
    for row in rows:
        table.add_row(*map(cell, row))
    print(f"{title}: {table.row_count or 'none'}")
    if table.row_count:
        Console(width=_ANY_WIDTH, height=_ANY_WIDTH).print(table)


def cell(value: object) -> Text:
    """A value as it is: no exponent in a number, and no markup, emoji or escape code in text."""
    return Text(
        "-" if value is None else f"{value:f}" if isinstance(value, Decimal) else printable(str(value))
    )


def width_of(table: Table) -> int:
    """How many columns of the terminal a table needs."""
    return Console(width=_ANY_WIDTH, height=_ANY_WIDTH).measure(table).maximum


async def confirm(question: str) -> bool:
    """Whether the user answers yes. The end of the input is a no."""
    loop = asyncio.get_running_loop()
    answer: asyncio.Future[str] = loop.create_future()

    def read() -> None:
        line = sys.stdin.readline() if sys.stdin else ""
        with contextlib.suppress(RuntimeError):  # the loop has closed
            loop.call_soon_threadsafe(lambda: None if answer.done() else answer.set_result(line))

    print(f"\n{question} [y/N] ", end="", flush=True)
    threading.Thread(target=read, daemon=True).start()  # so that Ctrl-C need not wait for it
    return (await answer).strip().lower() in ("y", "yes")


def say(verdict: str, check: str, text: str) -> None:
    """Print one line of a report."""
    print(f"{verdict:<5} {check:<20} {printable(text)}")
