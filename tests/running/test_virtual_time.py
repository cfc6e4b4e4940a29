"""Virtual time, as the pytest plugin gives it to users."""

import asyncio
import time

import pytest

from binance_orders import ConfigurationError, Order, _virtual_time
from binance_orders.testing import VirtualTime


@pytest.fixture
async def began(binance_client):
    return binance_client.exchange_time()


async def test_the_clients_clock_and_the_rate_limit_follow_it(began, binance_client, binance_virtual_time):
    await asyncio.sleep(3600)
    assert binance_client.exchange_time() - began == pytest.approx(3600, abs=0.01)
    order = Order.limit("BTCUSDT", "BUY", quantity="0.01", price=59000, time_in_force="IOC")
    results = await binance_client.place_many([order] * 650)
    assert max(it.queue_time for it in results) > 10


async def test_it_stands_still_for_a_thread_or_when_paused(binance_virtual_time):
    before, sleeper = binance_virtual_time.now(), asyncio.ensure_future(asyncio.sleep(1))
    await asyncio.to_thread(time.sleep, 0.05)
    with binance_virtual_time.paused():
        process = await asyncio.create_subprocess_exec("sleep", "0.05")
        await process.wait()
    assert (binance_virtual_time.now(), sleeper.done()) == (before, False)
    await sleeper


async def test_afterwards_the_loops_clock_runs_on_from_there():
    loop = asyncio.get_running_loop()
    with VirtualTime(loop):
        await asyncio.sleep(1000)
        left_at = loop.time()
    await asyncio.sleep(0.01)
    assert 0.01 <= loop.time() - left_at < 100


def test_a_wait_that_no_timer_can_end_is_an_error(monkeypatch):
    monkeypatch.setattr(_virtual_time, "_IDLE_FOR", 0.05)

    async def main():
        with VirtualTime(asyncio.get_running_loop()):
            await asyncio.Event().wait()

    with pytest.raises(ConfigurationError, match="no timer"):
        asyncio.run(main())
