"""Results as a table, as JSON and as a picture."""

from __future__ import annotations

import importlib
import os
import platform
from collections.abc import Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import msgspec

from binance_orders._bench.harness import US, Row
from binance_orders._bench.lag import Ladder, Quoted

FORMAT_VERSION = 1
TITLES = {
    "codec": "Encode, sign and decode",
    "cpu": "Client CPU per call, one at a time",
    "cpu-64": "Client CPU per call, 64 at once",
    "cpu-uvloop": "Client CPU per call, one at a time, on uvloop",
    "counts": "Python calls and memory blocks for each call",
    "tick-to-trade": "Tick to trade, on the socket API",
    "call-to-wire": "From the call to the bytes leaving",
    "round-trip": "From the call to its result",
    "limits": "One clock minute under the real limits",
    "freshness": "Quote freshness: ten symbols with two quotes each",
    "desk": "A mixed desk on one budget",
    "market-data": "Client CPU per market message; in brackets, times ours",
    "backtest": "Backtests",
    "cancel": "Time to cancel",
    "memory": "Memory",
    "startup": "Start-up",
}
_TRACED_SECONDS = 30
_PANELS = (
    ("limits", "accepted", "Accepted in one minute (more is better)"),
    ("freshness", "p99 lag", "Quote lag, p99, ms"),
    ("tick-to-trade", "p50", "Tick to trade, p50"),
    ("cpu", "single", "CPU per single order"),
    ("cpu", "batch", "CPU per batch of five"),
    ("cpu", "socket", "CPU per order on the socket"),
)


def table(rows: Sequence[Row]) -> str:
    """A Markdown table for each scenario, with ratios to the baseline in brackets."""
    blocks = []
    for scenario in dict.fromkeys(row.scenario for row in rows):
        cells = {
            (row.contender, f"{row.metric} ({row.unit})"): _cell(row)
            for row in rows
            if row.scenario == scenario
        }
        names, metrics = (list(dict.fromkeys(keys)) for keys in zip(*cells, strict=True))
        grid = [["", *metrics], *([name, *(cells.get((name, it), "") for it in metrics)] for name in names)]
        widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
        grid.insert(1, ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])])
        lines = [
            " | ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]) for line in grid
        ]
        blocks.append(f"{TITLES[scenario]}\n\n" + "".join(f"| {line} |\n" for line in lines))
    return "\n".join(blocks)


def _cell(row: Row, *, with_spread: bool = True) -> str:
    value = (
        f"{row.value:,.0f}"
        if (abs(row.value) >= 20 and row.unit != "%") or row.value == int(row.value)
        else f"{row.value:.1f}"
    )
    spread = f", {row.spread[0]:.2f} to {row.spread[1]:.2f}" if row.spread and with_spread else ""
    return value if row.ratio is None else f"{value} ({row.ratio:.2f}x{spread})"


def as_json(rows: Sequence[Row], scale: float, tls: bool) -> bytes:
    """The rows, with what they were measured on."""
    machine = {"python": platform.python_version(), "system": platform.system(), "cpus": os.cpu_count()}
    packages = {name: metadata.version(name) for name in ("binance-orders", "aiohttp", "msgspec", "picows")}
    document = {
        "version": FORMAT_VERSION,
        "scale": scale,
        "tls": tls,
        "machine": machine,
        "packages": packages,
        "rows": rows,
    }
    return msgspec.json.format(msgspec.json.encode(document)) + b"\n"


def plot(rows: Sequence[Row], traces: Mapping[str, Quoted], path: Path) -> bool:
    """Draw the headline figures, and any traced quotes. Returns false if the run has none of them."""
    panels = [
        (
            title,
            [
                it
                for it in rows
                if (it.scenario, it.metric) == (scenario, metric) and not it.contender.startswith(f"{US} (")
            ],
        )
        for scenario, metric, title in _PANELS
    ]
    panels = [panel for panel in panels if panel[1]]
    if not panels:
        return False
    columns = 3 if traces else min(3, len(panels))
    lines = -(-len(panels) // columns) + bool(traces)
    figure: Any = importlib.import_module("matplotlib.figure").Figure(
        figsize=(4.6 * columns, 3.0 * lines), layout="constrained"
    )
    grid = figure.add_gridspec(lines, columns)
    for number, (title, bars) in enumerate(panels):
        axes = figure.add_subplot(grid[divmod(number, columns)])
        colours = [
            "#d98e04"
            if it.contender.startswith(US)
            else "#c8ccd0"
            if "aiohttp" in it.contender or "bare" in it.contender
            else "#5b7083"
            for it in bars
        ]
        drawn = axes.barh([it.contender for it in bars], [it.value for it in bars], color=colours)
        axes.bar_label(drawn, [_cell(it, with_spread=False) for it in bars], padding=3, fontsize=9)
        axes.set_title(title + (", \N{MICRO SIGN}s" if bars[0].unit == "us" else ""), fontsize=11, loc="left")
        axes.set_xlim(0, 1.4 * max(1, *(it.value for it in bars)))
        axes.invert_yaxis()
        axes.set_xticks([])
        axes.tick_params(length=0)
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    if traces:
        _draw_quotes(figure.add_subplot(grid[-1, :]), traces)
    figure.savefig(path, dpi=100)
    return True


def _draw_quotes(axes: Any, traces: Mapping[str, Quoted]) -> None:
    def draw(points: list[tuple[float, Ladder]], began: float, **style: object) -> None:
        bids = [(time - began, float(it[1])) for time, ladder in points for it in ladder if it[0] == "BUY"]
        shown = [it for it in bids if it[0] <= _TRACED_SECONDS]
        axes.step([it[0] for it in shown], [it[1] for it in shown], where="post", **style)

    wanted = next(iter(traces.values())).wanted
    draw(wanted, wanted[0][0], label="wanted", color="#c8ccd0", linewidth=5)
    for name, trace in traces.items():
        draw(
            trace.resting,
            trace.wanted[0][0],
            label=name,
            color="#d98e04" if name == US else "#5b7083",
            linewidth=1.3,
        )
    axes.set_title("One symbol's bid: the price wanted, and the price that rested", fontsize=11, loc="left")
    axes.set_xlabel("seconds")
    axes.ticklabel_format(useOffset=False)
    axes.legend(frameon=False)
    axes.spines[["top", "right"]].set_visible(False)
