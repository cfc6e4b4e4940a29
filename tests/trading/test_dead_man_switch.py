import asyncio
import contextlib
import gc

import pytest
from helpers import bid, end, fleeting, takes

from binance_orders import ConfigurationError, NotOpen, OrderError, Rejected, SwitchLapsed
from binance_orders.sim import Fault


@pytest.mark.parametrize(
    ("market", "symbol", "size"), [("usdm", "BTCUSDT", "0.01"), ("coinm", "BTCUSD_PERP", 1)]
)
async def test_it_renews_itself_and_a_clean_exit_disarms_it(connect, sim, market, symbol, size):
    client = await connect(market=market)
    async with client.dead_man_switch(symbol, countdown=6) as switch:
        await client.place(bid(59000, size, symbol))
        await asyncio.sleep(60)
        assert switch.healthy
    await asyncio.sleep(60)
    assert (len(sim.open_orders()), switch.healthy) == (1, False)


async def test_an_exception_leaves_it_to_fire(client, sim):
    with contextlib.suppress(ZeroDivisionError):
        async with client.dead_man_switch(["BTCUSDT", "ETHUSDT"], countdown=6):
            await client.place_many([bid(), bid(2900, 1, "ETHUSDT")])
            raise ZeroDivisionError
    await asyncio.sleep(6.1)
    assert not sim.open_orders()


@pytest.mark.thorough
async def test_it_keeps_working_while_orders_reads_and_cancels_saturate_the_budget(connect, sim):
    sim.limits.weight_1m = 600
    sim.set_latency(0.02)
    client = await connect()

    async def forever(call):
        while True:
            with contextlib.suppress(NotOpen):
                await call()

    calls = [
        client.open_orders,
        lambda: client.place(fleeting()),
        lambda: client.cancel("BTCUSDT", order_id=1, conditional=False),
    ]
    async with client.dead_man_switch("BTCUSDT", countdown=9) as switch:
        ack = await client.place(bid())
        tasks = [asyncio.create_task(forever(call)) for call in calls * 5]
        await asyncio.sleep(125)
        assert switch.healthy
        assert client.budget().queued
        await end(tasks)
    assert ack.order_id in [order.order_id for order in sim.open_orders()]
    assert sim.stats.throttled == 0


@pytest.mark.parametrize("fault", [Fault.HANG_BEFORE, Fault.REGION])
async def test_a_failed_renewal_is_reported_before_it_fires(client, sim, fault):
    failures = []
    async with client.dead_man_switch("BTCUSDT", countdown=6, on_failure=failures.append) as switch:
        await client.place(bid())
        sim.inject(fault, path="countdownCancelAll")
        with takes(2, 4.1):
            assert [await switch.failed()] == failures
        await asyncio.sleep(10)
        assert switch.healthy
        assert sim.open_orders()


async def test_a_countdown_that_the_budget_cannot_renew_is_refused(client):
    with pytest.raises(ConfigurationError, match="longer countdown"):
        await client.dead_man_switch("BTCUSDT", countdown=0.5).__aenter__()


async def test_with_a_heartbeat_orders_go_a_countdown_after_the_last_beat(client, sim):
    failures = []
    async with client.dead_man_switch(
        "BTCUSDT", countdown=6, heartbeat=True, on_failure=failures.append
    ) as switch:
        await client.place(bid())
        for pause in [0.1] * 100 + [5.5] * 3 + [0.7]:
            await asyncio.sleep(pause)
            switch.beat()
        await asyncio.sleep(5.9)
        assert (switch.healthy, len(sim.open_orders()), failures) == (True, 1, [])
        await asyncio.sleep(0.2)
        assert (switch.healthy, sim.open_orders(), [type(it) for it in failures]) == (
            False,
            [],
            [SwitchLapsed],
        )
        await asyncio.sleep(30)
        switch.beat()
        await asyncio.sleep(0.1)
        assert (switch.healthy, switch.lapses, [await switch.failed()]) == (True, 1, failures)


async def test_a_lapse_while_the_loop_was_blocked_is_reported(client, sim, loop):
    failures = []
    async with client.dead_man_switch("BTCUSDT", countdown=6, on_failure=failures.append) as switch:
        loop.skip(7)
        assert not switch.healthy
        await asyncio.sleep(0.1)
        assert ([type(it) for it in failures], switch.healthy) == ([SwitchLapsed], True)


@pytest.mark.parametrize("same_client", [True, False])
async def test_switches_on_one_symbol_do_not_disarm_each_other(connect, sim, same_client):
    client = await connect()
    other = client if same_client else await connect()
    with contextlib.suppress(ZeroDivisionError):
        async with client.dead_man_switch("BTCUSDT", countdown=6):
            await client.place(bid())
            async with other.dead_man_switch("BTCUSDT", countdown=60):
                pass
            raise ZeroDivisionError
    await asyncio.sleep(6.1)
    assert not sim.open_orders()


@pytest.mark.parametrize("inner", ["stuck", "crashed"])
async def test_a_healthy_switch_does_not_cover_for_another(client, sim, inner):
    async with client.dead_man_switch("BTCUSDT", countdown=9) as outer:
        await client.place(bid())
        with contextlib.suppress(ZeroDivisionError):
            async with client.dead_man_switch("BTCUSDT", countdown=6, heartbeat=True):
                await asyncio.sleep(7 if inner == "stuck" else 1 / 0)
        await asyncio.sleep(15)
        assert (sim.open_orders(), outer.lapses > 0, outer.healthy) == ([], True, True)


@pytest.mark.parametrize("fault", [Fault.LATE, Fault.UNKNOWN_LATE])
async def test_a_renewal_that_arrives_after_a_clean_exit_does_not_leave_it_armed(client, sim, fault):
    await client.place(bid())
    async with client.dead_man_switch("BTCUSDT", countdown=3):
        sim.inject(fault, path="countdownCancelAll", seconds=1.5)
        await asyncio.sleep(1.1)
    await asyncio.sleep(30)
    assert sim.open_orders()


async def test_switches_that_would_leave_cancels_no_weight_are_refused_with_the_numbers(connect, sim):
    symbols = [f"S{number}USDT" for number in range(35)]
    for symbol in symbols:
        sim.list_symbol(symbol, price=100)
    client = await connect()
    async with client.dead_man_switch(symbols[:30]) as switch:
        with (
            takes(0, 0),
            pytest.raises(ConfigurationError, match="up to 350 .* take 2100, .* need 105, of 2400"),
        ):
            await client.dead_man_switch(symbols[30:]).__aenter__()
        for _ in range(7):
            await asyncio.sleep(10)
            weight = client.budget().weight_1m
            assert weight.used + weight.in_flight + weight.remaining + weight.set_aside == 2400
            assert weight.set_aside >= 300
            with takes(0, 0.01):
                await client.cancel_all("S0USDT")
        assert (switch.healthy, sim.stats.throttled) == (True, 0)


async def test_a_disarm_that_arrives_late_does_not_turn_the_next_switch_off(client, sim):
    await client.place(bid())
    async with client.dead_man_switch("BTCUSDT", countdown=30):
        sim.inject(Fault.UNKNOWN_LATE, path="countdownCancelAll", seconds=2)
    with contextlib.suppress(ZeroDivisionError):
        async with client.dead_man_switch("BTCUSDT", countdown=30):
            await asyncio.sleep(3)
            raise ZeroDivisionError
    await asyncio.sleep(31)
    assert not sim.open_orders()


@pytest.mark.parametrize("how", ["a refused entry", "an exit after reopening"])
async def test_nothing_stays_armed_after(client, sim, how):
    await client.place(bid())
    if how == "a refused entry":
        with pytest.raises(Rejected):
            await client.dead_man_switch(["BTCUSDT", "NOPEUSDT"], countdown=6).__aenter__()
    else:
        async with client.dead_man_switch("BTCUSDT", countdown=6):
            await client.close()
            await client.open()
    await asyncio.sleep(10)
    assert sim.open_orders()


async def test_switches_that_exit_together_do_not_wait_for_each_other(client, sim):
    async def hold(seconds):
        async with client.dead_man_switch("BTCUSDT", countdown=30):
            await asyncio.sleep(seconds)

    sim.set_latency(0.2)
    await client.place(bid())
    async with asyncio.timeout(3):
        await asyncio.gather(hold(1), hold(1.03), hold(1.1))
    await asyncio.sleep(60)
    assert sim.open_orders()


async def test_a_failed_entry_that_arrives_late_is_disarmed_by_the_next_switch(client, sim):
    await client.place(bid())
    sim.inject(Fault.UNKNOWN_LATE, path="countdownCancelAll", seconds=3)
    with contextlib.suppress(OrderError, TimeoutError):
        async with asyncio.timeout(0.001), client.dead_man_switch("BTCUSDT", countdown=6):
            pytest.fail("it was armed")
    await asyncio.sleep(0.1)
    gc.collect()
    async with client.dead_man_switch("BTCUSDT", countdown=6):
        pass
    await asyncio.sleep(30)
    assert sim.open_orders()
