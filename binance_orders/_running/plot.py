"""Draws a backtest."""

from __future__ import annotations

import importlib
import itertools
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from decimal import Decimal
from os import PathLike
from typing import Any

from binance_orders._model.replies import Trade
from binance_orders._plots import check_file, set_title
from binance_orders.errors import ConfigurationError

Series = Sequence[tuple[int, Decimal]]
_MOST_SYMBOLS = 6


def draw(
    path: str | PathLike[str],
    prices: Mapping[str, Series],
    fills: Sequence[Trade],
    equity: Series,
    asset: str,
) -> None:
    """Plot a backtest. Of many symbols, those with the most fills are shown."""
    check_file(path)
    own = {symbol: [it for it in fills if it.symbol == symbol] for symbol in prices}
    symbols = sorted(own, key=lambda it: -len(own[it]))[:_MOST_SYMBOLS]
    size, dates = (13, 2.5 + 4.5 * len(symbols)), importlib.import_module("matplotlib.dates")
    figure: Any = importlib.import_module("matplotlib.figure").Figure(figsize=size, layout="constrained")
    axes = figure.subplots(2 * len(symbols) + 1, sharex=True, height_ratios=[3, 1] * len(symbols) + [2])
    for symbol, above, below in zip(symbols, axes[::2], axes[1::2], strict=False):
        _draw_prices(above, prices[symbol], own[symbol])
        set_title(above, symbol)
        changes = (it.qty if it.side == "BUY" else -it.qty for it in own[symbol])
        sizes = list(itertools.accumulate(changes, initial=Decimal(0)))
        times = [equity[0][0], *(it.time for it in own[symbol]), equity[-1][0]]
        below.fill_between(
            *_columns(list(zip(times, [*sizes, sizes[-1]], strict=True))), step="post", color="0.6"
        )
        below.set(ylabel="position")
    times, values = _columns(equity)
    axes[-1].fill_between(
        times,
        values,
        list(itertools.accumulate(values, max)),
        color="tab:red",
        alpha=0.15,
        lw=0,
        label="drawdown",
    )
    axes[-1].plot(times, values, color="tab:green", linewidth=1, label="equity")
    axes[-1].set(ylabel=asset, xlabel="UTC")
    axes[-1].legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    axes[-1].xaxis.set_major_formatter(dates.ConciseDateFormatter(axes[-1].xaxis.get_major_locator(), tz=UTC))
    for it in axes:
        it.ticklabel_format(axis="y", useOffset=False, style="plain")
    try:
        figure.savefig(path, dpi=110)
    except OSError as error:
        raise ConfigurationError(f"cannot write {path}: {error.strerror}") from None


def _draw_prices(axes: Any, prices: Series, fills: Sequence[Trade]) -> None:
    axes.plot(*_columns(prices), color="0.25", linewidth=0.8, label="price")
    for side, colour, marker in (("BUY", "tab:blue", "^"), ("SELL", "tab:orange", "v")):
        points = _columns([(it.time, it.price) for it in fills if it.side == side])
        axes.scatter(*points, color=colour, marker=marker, s=22, zorder=3, label=side.lower())
    axes.set(ylabel="price")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def _columns(series: Series) -> tuple[list[Any], list[float]]:
    return [datetime.fromtimestamp(it[0] / 1000, UTC) for it in series], [float(it[1]) for it in series]
