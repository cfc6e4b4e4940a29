"""Tick to trade: from the server writing a best price to the order that answers it arriving there."""

from __future__ import annotations

import asyncio
import gc
import itertools
import json
import time
from collections import defaultdict
from functools import partial
from statistics import median

from binance_orders import BinanceOrdersError, Credentials, Risk
from binance_orders._bench import contenders, floor
from binance_orders._bench.harness import (
    FLOOR,
    TICKING,
    US,
    Bench,
    Row,
    Trader,
    check_none_refused,
    percentile,
    server,
    stop_contender,
)
from binance_orders.sim import Simulator

_BUSY = f"{US} (busy market)"
_PATIENCE = 60.0
_ALL_LIMITS = Risk(
    max_order=10**6,
    max_position=10**7,
    max_total=10**8,
    max_open_orders=100,
    price_band="0.5",
    max_daily_loss=10**6,
    symbols={TICKING: Risk()},
)


async def tick_to_trade(bench: Bench) -> list[Row]:
    """Contenders take turns, each on new connections. A ratio is the median of the rounds' own."""
    private_key, public_key = _ed25519()
    recording = None if bench.recording is None else str(bench.recording)
    followed = "BTCUSDT" if recording is None else Simulator().prepare_replay(recording)[0]
    traders: dict[str, Trader] = {it.name: it.trader for it in bench.contenders if it.trader is not None}
    traders |= {
        "bare picows": floor.trade_on_picows,
        f"{US} (Ed25519)": partial(contenders.trade, key=Credentials("ed25519", private_key)),
        f"{US} (submit_quotes)": partial(contenders.trade, quotes=True),
        f"{US} (all risk limits)": partial(contenders.trade, risk=_ALL_LIMITS),
    }
    if "USD_" not in followed:  # a client has one market
        traders[_BUSY] = partial(contenders.trade, following=followed)
    rounds, ticks = bench.scaled(9), max(5, min(200, bench.scaled(1000)))
    samples: defaultdict[str, list[list[int]]] = defaultdict(list)
    options = json.dumps([bench.certificate and str(bench.certificate), public_key, recording])
    async with server("binance_orders._bench.tick_server", options) as (url, process):
        for number, (name, trader) in itertools.product(range(rounds), traders.items()):
            bench.progress(f"round {number + 1} of {rounds}, {name}")
            # A full collection of what all the contenders have left behind takes over 0.1 s, and would hit one tick.
            gc.collect()
            gc.freeze()
            busy = name == _BUSY
            samples[name].append(await _round(trader, url, process, ticks * (4 if busy else 1), busy))
        await check_none_refused(url)
    rows = []
    for name, each in samples.items():
        times, row = list(itertools.chain.from_iterable(each)), partial(Row, "tick-to-trade", name)
        p50, medians = row("p50", median(times) / 1000, "us"), [median(it) for it in each]
        rows.append(p50 if name == FLOOR else p50.against(medians, [median(it) for it in samples[FLOOR]]))
        rows += [row(f"p{it}", percentile(times, it / 100) / 1000, "us") for it in (99, 99.9)]
        rows.append(row("max", max(times) / 1000, "us"))
    return rows


async def _round(
    trader: Trader, url: str, process: asyncio.subprocess.Process, ticks: int, busy: bool
) -> list[int]:
    assert process.stdin is not None and process.stdout is not None
    process.stdin.write(json.dumps([ticks, busy]).encode() + b"\n")
    others = asyncio.all_tasks()
    trading, answer = asyncio.create_task(trader(url)), asyncio.create_task(process.stdout.readline())
    give_up_at = time.monotonic() + _PATIENCE
    try:
        while not answer.done():  # spin, as the server does
            await asyncio.sleep(0)
            if trading.done() or time.monotonic() > give_up_at:
                cause = repr(trading.exception()) if trading.done() else "it is too slow"
                raise BinanceOrdersError(f"a contender stopped trading, so the figures are void: {cause}")
        times: list[int] = json.loads(answer.result())
    finally:
        await stop_contender(trading, others)
    process.stdin.write(b"\n")
    await process.stdout.readline()
    if not times:
        raise BinanceOrdersError("a tick went to two connections, so the figures are void")
    return times


def _ed25519() -> tuple[str, str]:
    from cryptography.hazmat.primitives import serialization as forms
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

    key = Ed25519PrivateKey.generate()
    return (
        key.private_bytes(forms.Encoding.PEM, forms.PrivateFormat.PKCS8, forms.NoEncryption()).decode(),
        key.public_key().public_bytes(forms.Encoding.PEM, forms.PublicFormat.SubjectPublicKeyInfo).decode(),
    )
