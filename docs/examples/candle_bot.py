"""Follows the trend of one-minute candles. Each trade has a stop on the exchange, which trails the closes."""

import tempfile
from collections import deque
from decimal import Decimal
from pathlib import Path
from statistics import mean
from typing import Any

from binance_orders import Bracket, Client, Order, OrderError, Risk, backtest

SYMBOL, SIZE_USD = "BTCUSDT", Decimal(1000)
FAST, SLOW = 20, 100  # candles in each average
STOP = Decimal("0.005")  # the stop's distance, as a fraction of the price
CLIENT_OPTIONS: dict[str, Any] = {"name": "trend", "risk": Risk(max_position=1500, max_daily_loss=50)}


async def main(client: Client) -> None:
    await client.recover(SYMBOL)  # takes up the trade that an earlier run may have left
    closes: deque[Decimal] = deque(maxlen=SLOW)
    was_rising = None
    async with client.candles(SYMBOL, "1m", history=SLOW) as candles:
        print(f"Following {SYMBOL}")
        async for candle in candles:
            closes.append(candle.close)
            if len(closes) < SLOW:
                continue
            is_rising = mean(list(closes)[-FAST:]) > mean(closes)
            has_turned, was_rising = was_rising == (not is_rising), is_rising
            if candle.age > 10:  # it is history, which only warms the averages up
                continue
            try:
                if trades := client.brackets():
                    await trail(client, trades[0], candle.close)
                elif has_turned and not client.halted:
                    await enter(client, candle.close, long=is_rising)
            except OrderError as error:  # whatever is open keeps its stop
                print(f"Failed: {error}")


async def enter(client: Client, price: Decimal, *, long: bool) -> None:
    rules, sign = client.rules(SYMBOL), 1 if long else -1
    await client.bracket(
        Order.market(SYMBOL, "BUY" if long else "SELL", quantity=rules.round_quantity(SIZE_USD / price)),
        stop_loss=rules.round_price(price * (1 - sign * STOP)),
    )


async def trail(client: Client, trade: Bracket, price: Decimal) -> None:
    """Move the stop after the price, and never back."""
    stop = trade.stop_loss.info if trade.stop_loss else None
    if trade.held and stop and stop.is_open and stop.trigger_price:
        sign = 1 if stop.side == "SELL" else -1
        wanted = client.rules(SYMBOL).round_price(price * (1 - sign * STOP))
        if sign * (wanted - stop.trigger_price) > 0:
            await trade.move_stop(wanted)


if __name__ == "__main__":
    import make_candles  # from the tutorial

    with tempfile.TemporaryDirectory() as folder:
        print(backtest(main, [make_candles.write(Path(folder, make_candles.FILE))], **CLIENT_OPTIONS))
