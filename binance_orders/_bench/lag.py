"""How stale quotes are: a market's best bid is replayed on several symbols, and the book is sampled."""

from __future__ import annotations

import asyncio
import bisect
import contextlib
import itertools
import random
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path

import msgspec

from binance_orders import ConfigurationError
from binance_orders.sim._replay.lines import Lines

Moves = list[tuple[float, Decimal]]  # each change of the best bid, in seconds from the first
Ladder = list[tuple[str, Decimal]]  # side and price
SIZE, TICK = Decimal("0.002"), Decimal("0.1")
_SAMPLE_EVERY, _LEVEL_SPACING = 0.05, Decimal(600)


def generated(seconds: float = 345.0, seed: int = 1) -> Moves:
    """A market that is quiet, with about two changes a second, except for short bursts in one direction."""
    chance, time, price, moves = random.Random(seed), 0.0, Decimal(60_000), []
    while time < seconds:
        time += chance.expovariate(2)
        direction = chance.choice((-1, 1))
        for _ in range(chance.choice((1, 1, 1, 1, 1, 2, 3, 12))):
            time += chance.expovariate(100)
            price += direction * TICK * chance.randint(1, 20)
            moves.append((time, price))
    return moves


def recorded(path: Path) -> Moves:
    """The best bids of a recording's first symbol."""
    moves: Moves = []
    symbol = None
    try:
        with contextlib.closing(Lines(path).read()) as lines:
            for line in lines:
                if "bookTicker" in line:
                    stamp, _, message = line.partition(" ")
                    event = msgspec.json.decode(message)["data"]
                    symbol = symbol or event["s"]
                    if event["s"] == symbol and (not moves or moves[-1][1] != Decimal(event["b"])):
                        moves.append((int(stamp) / 1e9, Decimal(event["b"])))
    except (ValueError, LookupError, ArithmeticError) as error:
        raise ConfigurationError(f"cannot read {path} as a recording: {error}") from None
    if len(moves) < 2:
        raise ConfigurationError(f"{path} has no changes of the best bid")
    return [(time - moves[0][0], (price * 60_000 / moves[0][1]).quantize(TICK)) for time, price in moves]


@dataclass
class Quoted:
    """What was wanted on one symbol and when, and what rested."""

    wanted: list[tuple[float, Ladder]] = field(default_factory=list)
    resting: list[tuple[float, Ladder]] = field(default_factory=list)


@dataclass
class Freshness:
    """Lag is the time since a resting price was last wanted. `quoted` is the share of levels that had a quote."""

    lags: list[float]
    quoted: float


async def replay(
    moves: Moves, part: float, quotes: int, seconds: float, log: Quoted, want: Callable[[Ladder], object]
) -> None:
    """Call `want` at every change, starting `part` of the way into the market. Quotes stay clear of the price."""
    now, length = asyncio.get_running_loop().time, moves[-1][0] + 0.1
    began, first = now(), bisect.bisect_left(moves, (part * length,)) % len(moves)
    for number in itertools.count(first):
        time, price = moves[number % len(moves)]
        due = time + number // len(moves) * length - moves[first][0]
        await asyncio.sleep(began + min(due, seconds) - now())
        if due >= seconds:
            return
        ladder = [
            (side, price + sign * _LEVEL_SPACING * (1 + level // 2))
            for level, (side, sign) in zip(range(quotes), itertools.cycle((("BUY", -1), ("SELL", 1))))
        ]
        log.wanted.append((now(), ladder))
        want(ladder)


async def sample(logs: dict[str, Quoted], seconds: float, book: Callable[[str], Ladder]) -> None:
    """Note each symbol's resting quotes every 50 ms."""
    now = asyncio.get_running_loop().time
    began = now()
    for number in range(1, int(seconds / _SAMPLE_EVERY)):
        await asyncio.sleep(began + number * _SAMPLE_EVERY - now())
        for symbol, log in logs.items():
            log.resting.append((now(), book(symbol)))


def judge(logs: Iterable[Quoted]) -> Freshness:
    """The lag of every resting quote at every sample."""
    lags, levels = [], 0
    for log in logs:
        dropped: dict[tuple[str, Decimal], float] = {}
        changes, current = iter(log.wanted), list[tuple[str, Decimal]]()
        change = next(changes, None)
        for time, resting in log.resting:
            while change is not None and change[0] <= time:
                dropped.update(dict.fromkeys(current, change[0]))
                current, change = change[1], next(changes, None)
            lags += [0.0 if quote in current else time - dropped[quote] for quote in resting]
            levels += len(current)
    return Freshness(lags, len(lags) / max(levels, 1))
