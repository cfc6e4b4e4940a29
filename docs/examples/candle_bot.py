"""Follows the trend of one-minute candles. Each trade has a stop on the exchange before it has a position."""

from collections import deque
from decimal import Decimal
from statistics import mean

from binance_orders import Bracket, Client, NotSent, Order, OrderError, Rejected, Risk

SYMBOL, SIZE_USD = "BTCUSDT", Decimal(1000)
FAST, SLOW = 20, 100  # candles in each average
STOP, TARGET = Decimal("0.005"), Decimal("0.01")  # as fractions of the price
CLIENT_OPTIONS = {"name": "trend", "risk": Risk(max_position=1500, max_daily_loss=50)}


async def main(client: Client) -> None:
    await client.recover(SYMBOL)  # takes up the trade that an earlier run may have left
    closes: deque[Decimal] = deque(maxlen=SLOW)
    was_rising = None
    async with client.candles(SYMBOL, "1m", history=SLOW) as candles:
        print(f"Following {SYMBOL}")
        async for candle in candles:
            if client.halted:
                print(f"Halted: {client.halted}")
                return  # a trade that is open keeps its stop and its target
            closes.append(candle.close)
            if len(closes) < SLOW:
                continue
            is_rising = mean(list(closes)[-FAST:]) > mean(closes)
            has_turned, was_rising = was_rising == (not is_rising), is_rising
            if has_turned and candle.age < 10 and not client.brackets():
                try:
                    await enter(client, candle.close, long=is_rising)
                except (NotSent, Rejected) as error:
                    print(f"No trade: {error}")
                except OrderError as error:
                    print(f"The entry may have filled, and has its stop: {error}")


async def enter(client: Client, price: Decimal, *, long: bool) -> Bracket:
    rules, sign = client.rules(SYMBOL), 1 if long else -1
    return await client.bracket(
        Order.market(SYMBOL, "BUY" if long else "SELL", quantity=rules.round_quantity(SIZE_USD / price)),
        stop_loss=rules.round_price(price * (1 - sign * STOP)),
        take_profit=rules.round_price(price * (1 + sign * TARGET)),
    )
