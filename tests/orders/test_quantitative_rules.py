import asyncio

import pytest
from helpers import bid, buy, fleeting

import binance_orders as bo
from binance_orders._orders import quantitative_rules
from binance_orders._wire import decode
from binance_orders.sim import SimLimits


@pytest.fixture
def transport():
    return "rest"


@pytest.fixture
async def cycle(sim):
    sim.step_clock(601 - sim.time() % 600)


async def test_each_ratio_is_kept_by_symbol_over_the_cycle(cycle, client, sim):
    async with client.user_stream():
        quick, slow, *_ = await client.place_many(
            [bid(), bid(), fleeting(), buy(), bid(2900, "0.01", "ETHUSDT")]
        )
        await client.cancel("BTCUSDT", order_id=quick.order_id)
        await asyncio.sleep(6)
        await client.cancel("BTCUSDT", order_id=slow.order_id)
        ends_in = pytest.approx(593, abs=0.1)
        assert client.order_ratios() == {
            "BTCUSDT": bo.OrderRatios("BTCUSDT", 4, 2, 1, 0.75, 0.5, 1.0, 0.0, ends_in),
            "ETHUSDT": bo.OrderRatios("ETHUSDT", 1, 1, 0, None, 0.0, None, 1.0, ends_in),
        }
    await asyncio.sleep(600)
    assert client.order_ratios() == {}
    await client.place(bid())
    assert client.order_ratios()["BTCUSDT"].orders == 1


@pytest.mark.parametrize("sim_options", [{"limits": SimLimits.unlimited()}])
async def test_cancel_and_place_is_warned_of_once_before_the_threshold_and_never_blocked(
    cycle, connect, sim, caplog
):
    warnings = []
    client = await connect(hooks=bo.Hooks(ratio_warning=warnings.append))
    for _ in range(quantitative_rules._RULES["quickly_cancelled"][3] // 200 + 1):
        await client.place_many([bid()] * 200)
        await client.cancel_all("BTCUSDT")
    [warning] = warnings
    assert (warning.symbol, warning.ratio, warning.orders_threshold) == ("BTCUSDT", "quickly_cancelled", 5000)
    assert (3000 <= warning.orders < 4100, sim.stats.accepted, caplog.text.count("-4400")) == (True, 5200, 1)


async def test_the_exchanges_own_status_is_read(connect, sim):
    client = await connect()
    assert await client.trading_status("BTCUSDT") == []
    sim.restrict()
    [lock] = await client.trading_status()
    assert (lock.symbol, lock.is_locked, lock.value) == ("ACCOUNT", True, 10)
    with pytest.raises(bo.InvalidOrder, match="COIN-M"):
        await (await connect(market="coinm")).trading_status()


def test_a_score_with_a_fraction_is_decoded():
    body = (
        b'{"indicators":{"BTCUSDT":[{"isLocked":false,"indicator":"UFR","value":0.05,"triggerValue":0.995}]}}'
    )
    assert decode.indicators(body) == [bo.TradingIndicator("BTCUSDT", "UFR", 0.05, 0.995)]


async def test_an_order_that_filled_just_before_a_sweep_counts_as_filled(client, sim):
    async with client.tracker("BTCUSDT"):
        await client.place(bid())
        sim.delay_streams(0.2)
        sim.set_price("BTCUSDT", 59000)
        await client.cancel_all("BTCUSDT")
        await asyncio.sleep(1)
        ratios = client.order_ratios()["BTCUSDT"]
    assert (ratios.unfilled, ratios.quickly_cancelled) == (0, 0)
