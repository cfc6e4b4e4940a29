"""Puts a file's rows in order as they are read. Some of Binance's archives alternate between two parts of the day."""

from __future__ import annotations

import contextlib
import heapq
import io
import math
import pickle
import tempfile
from collections import deque
from collections.abc import Generator, Iterable
from pathlib import Path
from typing import IO

from binance_orders.errors import ConfigurationError
from binance_orders.sim._replay.recorded import Event, Ticker, Trade

_WINDOW = 5_000  # rows, within which the next in time is looked for
_MOST_HELD, _PAGE = 3 * _WINDOW, 500  # rows in memory, and in one piece of the temporary file
_DISORDER = 1.0  # seconds


# A time, an id, a line and an event. Or for a page of rows on disk, those of its first row and its offset.
_Row = tuple[float, int, int, Event | int]


class _Waiting:
    """Rows by time. Those that are furthest off wait in a temporary file."""

    def __init__(self, stack: contextlib.ExitStack) -> None:
        self._stack = stack
        self._heap: list[_Row] = []
        self._pages = 0
        self._file: IO[bytes] | None = None

    def add(self, row: _Row) -> None:
        heapq.heappush(self._heap, row)
        if len(self._heap) - self._pages > _MOST_HELD:
            self._put_away()

    def take_before(self, time: float) -> Generator[Event, None, None]:
        while self._heap and self._heap[0][0] < time:
            event = heapq.heappop(self._heap)[3]
            if isinstance(event, Event):
                yield event
            elif self._file is not None:
                self._pages -= 1
                self._file.seek(event)
                for row in pickle.load(self._file):
                    self.add(row)

    def _put_away(self) -> None:
        file = self._file = self._file or self._stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        rows = sorted(it for it in self._heap if isinstance(it[3], Event))
        pages = [it for it in self._heap if not isinstance(it[3], Event)]
        for start in range(_WINDOW, len(rows), _PAGE):
            pages.append((*rows[start][:3], file.seek(0, io.SEEK_END)))
            pickle.dump(rows[start : start + _PAGE], file)
        self._heap, self._pages = rows[:_WINDOW] + pages, len(pages)
        heapq.heapify(self._heap)


def in_order(
    path: Path, numbered: Iterable[tuple[int, Event]], *, refuses_late_rows: bool
) -> Generator[Event, None, None]:
    """The events of these lines, by time and then by id. One goes once no line in the window is as old.

    One that comes later still is refused, or else goes at once.
    """
    oldest: deque[tuple[int, float]] = deque()  # the window's, then the oldest of those after it, and so on
    reached = -math.inf
    with contextlib.ExitStack() as stack:
        waiting = _Waiting(stack)
        try:
            for count, (line, event) in enumerate(numbered):
                if refuses_late_rows and event.time < reached - _DISORDER:
                    raise ConfigurationError(
                        f"{path}, line {line}: it is {reached - event.time:.0f} s older than {_WINDOW:,} earlier "
                        "lines in a row, which is the limit; sort the file by time"
                    )
                waiting.add((event.time, _id_of(event), line, event))
                while oldest and oldest[-1][1] >= event.time:
                    oldest.pop()
                oldest.append((count, event.time))
                if oldest[0][0] <= count - _WINDOW:
                    oldest.popleft()
                if count + 1 >= _WINDOW and (oldest[0][1] > reached or event.time < reached):
                    reached = max(reached, oldest[0][1])
                    yield from waiting.take_before(reached)
            yield from waiting.take_before(math.inf)
        except OSError as error:
            raise ConfigurationError(f"cannot sort {path} in a temporary file: {error.strerror}") from None


def _id_of(event: Event) -> int:
    return event.id if isinstance(event, Trade) else event.update_id if isinstance(event, Ticker) else 0
