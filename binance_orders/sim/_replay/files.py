"""One file of market data, of whichever format, read a line at a time."""

from __future__ import annotations

import contextlib
import csv
import itertools
import re
from collections.abc import Generator
from pathlib import Path

from binance_orders.errors import ConfigurationError
from binance_orders.sim._replay.archives import Archive
from binance_orders.sim._replay.lines import Lines
from binance_orders.sim._replay.ordering import in_order
from binance_orders.sim._replay.recorded import Bar, BarEnd, Event
from binance_orders.sim._replay.recordings import Recording

_MOST_SKIPPED, _MOST_SKIPPED_LINES, _OPENING = 16_000_000, 100_000, 100
_BAD_LINE = (ValueError, LookupError, TypeError, ArithmeticError, AttributeError, csv.Error)
_ARCHIVE_NAME = re.compile(
    r"(\w+)-(?:bookTicker|aggTrades|fundingRate|klines|[0-9]{1,2}(?:mo|[mhdw])(?![a-z]))", re.IGNORECASE
)


class File:
    """Once its events have all been read, `cut_off` says where it broke off, if it did.

    With `as_matched`, events have the times at which the exchange matched them, and not those of their receipt.
    """

    def __init__(self, path: Path, symbol: str | None, *, as_matched: bool = False) -> None:
        self.cut_off: str | None = None
        self.lines = Lines(path)
        self._symbol = symbol
        self._as_matched = as_matched
        self._format: Recording | Archive | None = None
        self._read = self._given = 0  # events; those in between wait to be put in order

    @property
    def bytes_played(self) -> float:
        """About how much of the file the events given so far take up."""
        return self.lines.bytes_read * self._given / (self._read or 1)

    def opening(self) -> list[Event]:
        """The file's first few events, by time. It is closed again."""
        with contextlib.closing(
            File(self.lines.path, self._symbol, as_matched=self._as_matched)._numbered()
        ) as rest:
            return sorted((event for _, event in itertools.islice(rest, _OPENING)), key=lambda it: it.time)

    def events(self) -> Generator[Event, None, None]:
        """The file's events, by time. Each bar is followed by its end."""
        with contextlib.closing(self._numbered()) as rest:
            numbered = itertools.chain([next(rest)], rest)
            is_archive = isinstance(self._format, Archive)
            if is_archive or self._as_matched:
                events = in_order(self.lines.path, numbered, refuses_late_rows=is_archive)
            else:
                events = (event for _, event in numbered)
            for self._given, event in enumerate(events, 1):
                yield event
                if isinstance(event, Bar):
                    yield BarEnd(event.time + (event.length_ms - 1) / 1000, event.symbol, event)

    def _numbered(self) -> Generator[tuple[int, Event], None, None]:
        path, whole, latest, skipped, rest = self.lines.path, 0, 0, 0, ""
        with contextlib.closing(self.lines.read()) as lines:
            for index, line in enumerate(lines, 1):
                try:
                    event, whole = self._parse(line.strip()), index
                except ConfigurationError:
                    raise
                except _BAD_LINE as error:
                    cause = f"it lacks {error}" if isinstance(error, KeyError) else error
                    if line.endswith("\n") or not latest:
                        raise ConfigurationError(f"{path}, line {index}: {cause}") from None
                    self.lines.cut_off, rest = True, f"; line {index} has no end, and {cause}"
                    break
                if event is not None:
                    latest, skipped, self._read = index, 0, self._read + 1
                    yield index, event
                elif (skipped := skipped + len(line)) > _MOST_SKIPPED or index - latest > _MOST_SKIPPED_LINES:
                    raise ConfigurationError(
                        f"{path} has no market data from line {latest + 1} to {index}; the limit is "
                        f"{_MOST_SKIPPED_LINES:,} lines in a row, or {_MOST_SKIPPED:,} characters"
                    )
        if not latest:
            raise ConfigurationError(f"{path} holds no market data")
        if self.lines.cut_off:
            self.cut_off = f"{path} is cut off after line {whole}{rest}"

    def _parse(self, text: str) -> Event | None:
        if not text.strip(',;" \t\x1a') or text.startswith(("#", "sep=")):
            return None
        self._format = self._format or (
            Recording(as_matched=self._as_matched) if "{" in text else self._archive()
        )
        return self._format.parse(text)

    def _archive(self) -> Archive:
        named = _ARCHIVE_NAME.search(self.lines.path.name) or _ARCHIVE_NAME.search(self.lines.name)
        # A backtest may mix symbols, so there the one that is given is only for the files that name none.
        if not (symbol := named[1] if named and (self._as_matched or not self._symbol) else self._symbol):
            raise ConfigurationError(
                f"{self.lines.path} is no recording, and its name is not an archive's, "
                "such as BTCUSDT-1m-2024-08.zip; if it is an archive, give its symbol with `symbol=` or --symbol"
            )
        return Archive(symbol.strip().upper(), as_matched=self._as_matched)
