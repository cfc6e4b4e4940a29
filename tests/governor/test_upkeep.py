"""The SDK's own checks and deposits, where they meet other clients and a full store."""

import asyncio

import pytest
from helpers import bid, buy, fleeting, until

import binance_orders as bo
from binance_orders.sim import Fault, SimLimits


@pytest.fixture
def transport():
    return "websocket"


async def test_idle_clients_neither_slow_the_checks_nor_remove_the_cover_for_others_orders(connect, sim):
    governor = bo.Governor(share=0.25)
    client, *_ = [await connect(governor=governor) for _ in range(6)]
    other = await connect(governor=bo.Governor())
    async with client.tracker("BTCUSDT") as tracker:
        reserve = client.budget().weight_1m.reserve
        await other.place(bid(59900))
        await asyncio.sleep(15)
        assert client.budget().weight_1m.reserve > reserve
        sim.mute_streams()
        sim.set_price("BTCUSDT", 59900)
        await until(lambda: not tracker.synced, 5.1)


async def test_deposits_come_back_for_orders_that_filled_unheard_or_never_arrived(connect, sim):
    client = await connect(governor=bo.Governor(share=0.1), resolve_timeout=0)
    reserve = client.budget().weight_1m.reserve
    await client.place_many([bid(59900)] * 70)
    sim.set_price("BTCUSDT", 59900)
    sim.inject(Fault.DROP_BEFORE)
    with pytest.raises(bo.OutcomeUnknown):
        await client.place(bid(2900, 1, "ETHUSDT"))
    assert client.budget().weight_1m.reserve > reserve + 50
    await asyncio.sleep(40)
    assert client.budget().weight_1m.reserve < reserve + 25
    await client.open_orders("BTCUSDT")
    assert client.budget().weight_1m.reserve == reserve


@pytest.mark.parametrize("sim_options", [{"limits": SimLimits.unlimited()}])
async def test_a_gap_with_more_orders_than_the_store_keeps_is_mended(connect, sim, monkeypatch):
    monkeypatch.setattr("binance_orders._orders.store._KEPT", 50)
    client, other = await connect(), await connect()
    async with client.tracker(history=10) as tracker:
        await asyncio.sleep(15)
        sim.mute_streams()
        await other.place(buy())
        await other.place_many([fleeting()] * 100)
        sim.cut_sockets()
        await asyncio.sleep(0.1)
        await until(lambda: tracker.synced, 3)
        assert len(tracker.fills()) == 1
