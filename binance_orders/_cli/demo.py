"""Place signed orders on the built-in simulator, burst past its rate limit, make a market, and run a backtest.

Nothing leaves this machine, and no API key is needed.
"""

from __future__ import annotations

import argparse
import asyncio
import tempfile
import textwrap
from pathlib import Path

from binance_orders import Client, Credentials, Governor, Order, OrderError, OrderInfo, backtest
from binance_orders._bench.backtests import trade_brackets, write_candles
from binance_orders._bench.strategy import RISK
from binance_orders._cli.market_maker import generate, quote_while, report
from binance_orders._progress import Progress
from binance_orders.sim import Simulator

_BURST = 450


def configure(parser: argparse.ArgumentParser) -> None:
    """This command has no options."""


async def run(arguments: argparse.Namespace) -> int:
    """Run the demo. It fails if the simulator's books disagree with what the client was told."""
    async with Simulator(latency=(0.02, 0.03)) as sim:
        sim.step_clock(12 - sim.time() % 10)  # 2 s into a window, so that the burst always has to wait
        print(f"Simulator on {sim.url}: 300 orders per 10 s, 1,200 a minute, 20-30 ms away")
        credentials, governor = Credentials(sim.api_key, sim.secret), Governor()
        async with (
            Client(credentials, base_url=sim.url, governor=governor) as usdm,
            Client(credentials, base_url=sim.url, governor=governor, market="coinm") as coinm,
        ):
            results = [*await _tour(usdm, coinm), *await _burst(usdm)]
        told, stats = sum(isinstance(result, OrderInfo) for result in results), sim.stats
        print("\nThe simulator's books")
        print(f"  orders accepted  {stats.accepted} (the client was told of {told})")
        print(f"  still open       {len(sim.open_orders())}")
        print(f"  refused          {', '.join(f'{n} x {code}' for code, n in stats.refusals.items())}")
        print(f"  requests         {stats.requests}")
        print(f"  429s             {stats.throttled}")
        print(f"  bans             {stats.banned}")
    is_clean = await _make_market()
    _backtest()
    return 0 if is_clean and told == stats.accepted and not stats.throttled else 1


def _backtest() -> None:
    print("\nA backtest of a bracket bot, on two days of generated one-minute candles")
    with tempfile.TemporaryDirectory() as folder:
        print(textwrap.indent(str(backtest(trade_brackets, write_candles(Path(folder), days=2))), "  "))


async def _make_market() -> bool:
    print("\nThe example market maker, for 4 s on a generated market")
    async with (
        Simulator(latency=(0.02, 0.03)) as sim,
        Client(
            Credentials(sim.api_key, sim.secret), base_url=sim.url, transport="websocket", risk=RISK
        ) as client,
    ):
        symbols = ["BTCUSDT", "ETHUSDT"]
        await quote_while(client, symbols, lambda: generate(sim, symbols, 100), 4)
        return await report(sim.url)


async def _tour(usdm: Client, coinm: Client) -> list[OrderInfo | OrderError]:
    bid = Order.limit("BTCUSDT", "BUY", quantity="0.010", price="59900.1")
    ladder = [Order.limit("BTCUSDT", "BUY", quantity="0.010", price=59800 - 100 * step) for step in range(4)]
    ladder.insert(2, Order.market("BTCUSDT", "SELL", quantity="0.010", reduce_only=True))
    contracts = Order.limit("BTCUSD_PERP", "SELL", quantity=3, price="61000")
    stop = Order.stop_market("BTCUSDT", "SELL", quantity="0.010", trigger_price="58000")
    return [
        *_show("A single order", [await usdm.place(bid)]),
        *_show("A batch of five; the third has no position to reduce", await usdm.place_batch(ladder)),
        *_show("A COIN-M order, in contracts", [await coinm.place(contracts)]),
        *_show("A stop, which goes to the algo book", [await usdm.place(stop)]),
    ]


def _show(title: str, results: list[OrderInfo | OrderError]) -> list[OrderInfo | OrderError]:
    print(f"\n{title}")
    for it in results:
        if isinstance(it, OrderError):
            print(f"  {type(it).__name__}: {it}")
        else:
            price = it.price or it.trigger_price
            print(f"  {it.status} {it.type} {it.side} {it.orig_qty} {it.symbol} at {price}, id {it.order_id}")
    return results


async def _burst(client: Client) -> list[OrderInfo | OrderError]:
    print(f"\nA burst of {_BURST} concurrent calls to place(), beyond the 10 s limit")
    order = Order.limit("ETHUSDT", "BUY", quantity="0.1", price="2900", time_in_force="IOC")
    async with asyncio.TaskGroup() as group:
        calls = [group.create_task(client.place(order)) for _ in range(_BURST)]
        with Progress() as progress:
            while waiting := (await asyncio.wait(calls, timeout=0.25))[1]:
                budget, done = client.budget(), _BURST - len(waiting)
                ten = budget.orders_10s
                progress.show(
                    f"{done} done, {budget.queued} queued; "
                    f"{ten.used}/{ten.limit} used, refill in {ten.refill_in:.1f} s",
                    done / _BURST,
                )
    acks = [call.result() for call in calls]
    queued, wire = max(ack.queue_time or 0 for ack in acks), max(ack.wire_time or 0 for ack in acks)
    print(f"  all {len(acks)} accepted; at most {queued:.1f} s queued and {wire * 1000:.0f} ms on the wire")
    return list(acks)
