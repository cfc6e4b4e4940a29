"""How many times faster than real time a backtest runs."""

from __future__ import annotations

import asyncio
import math
import random
import tempfile
import time
from collections.abc import Awaitable, Callable
from decimal import Decimal
from pathlib import Path
from typing import Any

from binance_orders import Client, Order, WouldTrigger, backtest
from binance_orders._bench.harness import US, Bench, Row
from binance_orders._bench.strategy import RISK, make_market

_SYMBOL, _JANUARY_2026_MS = "BTCUSDT", 1_767_225_600_000
_STOP, _TARGET = Decimal("0.004"), Decimal("0.006")
_VOLATILITY = 0.0003  # of each quarter of a minute, which is about 45% a year


async def backtests(bench: Bench) -> list[Row]:
    """The example market maker, if there is a recording, and two bots on generated candles."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        candles = write_candles(Path(folder), days=bench.scaled(30))
        runs: list[tuple[str, Callable[[Client], Awaitable[None]], Path, dict[str, Any]]] = [
            ("brackets on candles", trade_brackets, candles, {}),
            ("brackets on candles, with risk limits", trade_brackets, candles, {"risk": RISK}),
        ]
        if bench.recording is not None:
            runs.append(
                (
                    "market maker on the recording",
                    _quote,
                    bench.recording,
                    {"risk": RISK, "transport": "websocket"},
                )
            )
        for name, bot, file, options in runs:
            bench.progress(name)
            began = time.perf_counter()
            result = backtest(bot, file, progress=False, **options)
            speed = (result.end_time - result.start_time) / 1000 / (time.perf_counter() - began)
            rows += [
                Row("backtest", f"{US} ({name})", "speed", speed, "times real"),
                Row("backtest", f"{US} ({name})", "fills", len(result.fills), "count"),
            ]
    return rows


def write_candles(folder: Path, days: int) -> Path:
    """An archive of one-minute candles of a random walk, which is the same each time."""
    path, chance, price = folder / f"{_SYMBOL}-1m-2026-01.csv", random.Random(1), 60_000.0
    with path.open("w") as file:
        for opens in range(_JANUARY_2026_MS, _JANUARY_2026_MS + days * 86_400_000, 60_000):
            walk = [price, *(price := price * math.exp(chance.gauss(0, _VOLATILITY)) for _ in range(4))]
            prices = ",".join(f"{it:.1f}" for it in (walk[0], max(walk), min(walk), walk[-1]))
            file.write(
                f"{opens},{prices},100.000,{opens + 59_999},{100 * price:.1f},1000,50.000,{50 * price:.1f},0\n"
            )
    return path


async def trade_brackets(client: Client) -> None:
    """Whenever it has no trade, it opens one in the direction of the last candle."""
    rules = client.rules(_SYMBOL)
    async with client.candles(_SYMBOL, "1m") as candles:
        async for candle in candles:
            if client.brackets():
                continue
            side, sign = ("BUY", 1) if candle.close >= candle.open else ("SELL", -1)
            try:
                await client.bracket(
                    Order.market(_SYMBOL, side, quantity="0.01"),
                    stop_loss=rules.round_price(candle.close * (1 - sign * _STOP)),
                    take_profit=rules.round_price(candle.close * (1 + sign * _TARGET)),
                )
            except WouldTrigger:
                continue


async def _quote(client: Client) -> None:
    async with make_market(client, list(client.symbols())):
        await asyncio.Event().wait()
