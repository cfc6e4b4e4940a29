"""What a backtest gives."""

from __future__ import annotations

from datetime import UTC, datetime
from decimal import Decimal
from os import PathLike
from typing import NamedTuple

import msgspec

from binance_orders._model.plain import Plain
from binance_orders._model.replies import Trade
from binance_orders._running import plot
from binance_orders._text import printable

_USUAL_GAP = 600  # seconds, in a quiet market


class EquityPoint(NamedTuple):
    """The wallet plus unrealised profit, at a time in epoch milliseconds."""

    time: int
    value: Decimal


class Backtest(Plain, msgspec.Struct, frozen=True, kw_only=True):
    """The result of `backtest`. Print it for a summary. Times are epoch milliseconds.

    Amounts are in `asset`: the margin asset, or USD at the marks if the symbols have several. `profit` is after `fees`
    and `funding`, which is negative when paid, and includes the open `positions` at their last marks; in hedge mode
    their names end in the side. `equity` has at most a few thousand points, and `max_drawdown` is its largest fall from
    a peak, taken at every mark.

    `delayed` counts the requests that waited for the rate limit, and `longest_delay` is in seconds. `timed_out` counts
    the orders that it held for longer than their `max_wait`, and `throttled` the 429s. `cut_off` says where a file
    broke off, if one did. With `from_candles`, the path within each bar was assumed. `longest_gap` is the most
    seconds for which a symbol had no data.
    """

    fills: list[Trade]
    profit: Decimal
    fees: Decimal
    funding: Decimal
    max_drawdown: Decimal
    equity: list[EquityPoint]
    asset: str
    positions: dict[str, Decimal]
    liquidations: int
    requests: int
    delayed: int
    longest_delay: float
    timed_out: int
    throttled: int
    start_time: int
    end_time: int
    from_candles: bool
    longest_gap: int
    cut_off: str | None
    _prices: dict[str, list[tuple[int, Decimal]]]

    def __repr__(self) -> str:
        return f"<Backtest: {len(self.fills):,} fills, profit {self._amount(self.profit, '+')}>"

    def __str__(self) -> str:
        begins, ends = (
            f"{datetime.fromtimestamp(it / 1000, UTC):%Y-%m-%d %H:%M:%S}"
            for it in (self.start_time, self.end_time)
        )
        held = ", ".join(f"{size.normalize():+f} {symbol}" for symbol, size in self.positions.items())
        makers = sum(bool(it.maker) for it in self.fills)
        limit = f"delayed {self.delayed:,} of {self.requests:,} requests"
        limit += f", by at most {self.longest_delay:.2f} s" * bool(self.delayed)
        limit += f"; {self.timed_out:,} orders timed out unsent" * bool(self.timed_out)
        rows = {
            "Period": f"{begins} to {ends} UTC",
            "Fills": f"{len(self.fills):,}, of which {makers:,} as maker",
            "Profit": self._amount(self.profit, "+"),
            "Fees": self._amount(self.fees),
            "Funding": self._amount(self.funding, "+"),
            "Max drawdown": self._amount(self.max_drawdown),
            "Position": held or "flat",
            "Rate limit": limit + f"; {self.throttled:,} drew a 429" * bool(self.throttled),
            "Liquidations": str(self.liquidations or ""),
            "Assumed": "within each candle, the path that is worse for the bot" * self.from_candles,
            "Longest gap": f"{self.longest_gap / 60:,.0f} minutes with no data"
            * (self.longest_gap > _USUAL_GAP),
            "Cut off": self.cut_off or "",
        }
        return "\n".join(f"{name:<13} {printable(text)}" for name, text in rows.items() if text)

    def plot(self, path: str | PathLike[str]) -> None:
        """Draw the prices, fills, positions and equity, as PNG, SVG or PDF, with the extra `plot`."""
        plot.draw(path, self._prices, self.fills, self.equity, self.asset)

    def _amount(self, value: Decimal, sign: str = "") -> str:
        return f"{value:{sign},.{2 if 'USD' in self.asset else 8}f} {self.asset}"
