"""Watches the example market maker: a live table, and a plot afterwards."""

from __future__ import annotations

import asyncio
import importlib
from collections import deque
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

from rich.console import Console, Group
from rich.live import Live
from rich.table import Column, Table
from rich.text import Text

from binance_orders import BookTickers, Client, Tracker
from binance_orders._cli.terminal import cell, width_of
from binance_orders._plots import set_title

_SAMPLE_EVERY, _MOST_SAMPLES, _SAMPLES_PER_REDRAW = 0.1, 36_000, 3
_HEADINGS = (
    "Market\nbid",
    "Market\nask",
    "Our\nbid",
    "Our\nask",
    "Position",
    "Fills",
    "Profit\nafter fees",
    "Feed\nage",
)


class _Sample(NamedTuple):
    time: float
    bid: Decimal | None
    ask: Decimal | None
    our_bid: Decimal | None
    our_ask: Decimal | None
    position: Decimal


class Monitor:
    """Keeps the last hour."""

    def __init__(self, client: Client, symbols: list[str], tracker: Tracker, prices: BookTickers) -> None:
        self._client = client
        self._tracker = tracker
        self._prices = prices
        self._began = client.exchange_time()
        self._samples: dict[str, deque[_Sample]] = {it: deque(maxlen=_MOST_SAMPLES) for it in symbols}

    async def watch(self) -> None:
        """Show the table until cancelled. Where the output is no terminal, only the last one is printed."""
        console = Console()
        try:
            with Live(console=console, auto_refresh=False, transient=True) as live:
                while True:
                    for _ in range(_SAMPLES_PER_REDRAW):
                        self._sample()
                        await asyncio.sleep(_SAMPLE_EVERY)
                    if console.is_terminal:
                        live.update(self._tables(console.width), refresh=True)
        finally:
            console.print(self._tables(console.width))

    def plot(self, path: Path) -> None:
        """For each symbol, its market with the best quotes and the fills, above its position."""
        size = (13, 5 * len(self._samples))
        figure: Any = importlib.import_module("matplotlib.figure").Figure(figsize=size, layout="constrained")
        axes = figure.subplots(2 * len(self._samples), sharex=True, height_ratios=[3, 1] * len(self._samples))
        for (symbol, samples), prices, positions in zip(
            self._samples.items(), axes[::2], axes[1::2], strict=True
        ):
            times, bids, asks, our_bids, our_asks, held = (
                [float("nan") if it is None else float(it) for it in column]
                for column in zip(*samples, strict=True)
            )
            mids = [(bid + ask) / 2 for bid, ask in zip(bids, asks, strict=True)]
            prices.step(times, mids, where="post", color="0.25", linewidth=0.8, label="market")
            for side, quotes, colour, marker in (
                ("BUY", our_bids, "tab:blue", "^"),
                ("SELL", our_asks, "tab:orange", "v"),
            ):
                prices.step(
                    times,
                    quotes,
                    where="post",
                    color=colour,
                    linewidth=0.8,
                    label=f"best {side.lower()} quote",
                )
                fills = [it for it in self._tracker.fills(symbol) if it.side == side]
                at = [it.time / 1000 - self._began for it in fills], [float(it.price) for it in fills]
                prices.scatter(*at, color=colour, marker=marker, s=22, zorder=3, label=f"{side.lower()} fill")
            set_title(prices, symbol)
            prices.set(ylabel="price")
            prices.ticklabel_format(axis="y", useOffset=False)
            prices.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
            positions.fill_between(times, held, step="post", color="0.6")
            positions.set(ylabel="position")
        axes[-1].set(xlabel="seconds")
        figure.savefig(path, dpi=110)

    def _sample(self) -> None:
        now, tracker = self._client.exchange_time() - self._began, self._tracker
        for symbol, samples in self._samples.items():
            ticker, orders = self._prices.latest(symbol), tracker.open_orders(symbol)
            bids, asks = (
                [it.price for it in orders if it.side == side and it.price] for side in ("BUY", "SELL")
            )
            bid, ask = (ticker.bid_price, ticker.ask_price) if ticker else (None, None)
            ours = max(bids, default=None), min(asks, default=None)
            samples.append(_Sample(now, bid, ask, *ours, tracker.position(symbol)))

    def _tables(self, width: int) -> Group:
        """Its columns go on in another table where they do not fit, as no digit may be cut."""
        rows, tables, first = {it: self._row(it) for it in self._samples}, [], 0
        while first < len(_HEADINGS):
            last = len(_HEADINGS)
            while last > first + 1 and width_of(_table(rows, first, last)) > width:
                last -= 1
            tables.append(_table(rows, first, last))
            first = last
        budget, seconds = self._client.budget(), self._client.exchange_time() - self._began
        ten, weight = budget.orders_10s, budget.weight_1m
        caption = (
            f"{seconds:.0f} s; orders {ten.used}/{ten.limit} in 10 s; weight {weight.used}/{weight.limit}"
        )
        return Group(*tables, Text(f" {caption}", style="dim"))

    def _row(self, symbol: str) -> list[Text]:
        profit, ticker, rules = (
            self._tracker.profit(symbol),
            self._prices.latest(symbol),
            self._client.rules(symbol),
        )
        sample, tick = self._samples[symbol][-1], rules.tick_size.normalize()
        net = (
            None
            if profit.unrealized is None
            else profit.realized + profit.unrealized - sum(profit.fees.values())
        )
        return [
            *(cell(None if it is None else it.quantize(tick)) for it in sample[1:5]),
            cell(sample.position.normalize()),
            cell(len(self._tracker.fills(symbol))),
            cell(None if net is None else f"{net:+.{8 if rules.contract_size else 2}f}"),
            Text("stale", style="red") if ticker is None else cell(f"{ticker.age or 0:.2f} s"),
        ]


def _table(rows: dict[str, list[Text]], first: int, last: int) -> Table:
    columns = (Column(it, justify="right", overflow="fold") for it in _HEADINGS[first:last])
    table = Table(Column("Symbol", overflow="fold"), *columns, box=None, padding=(0, 0, 0, 1))
    for symbol, cells in rows.items():
        table.add_row(cell(symbol), *cells[first:last])
    return table
