"""What is particular to the WebSocket API. The behaviour tests run over it too."""

import asyncio
import json

import aiohttp
import pytest
from helpers import bid, fleeting, stop, takes, until, writes
from hypothesis import given
from test_replies import BYTES

import binance_orders as bo
from binance_orders._session import sockets
from binance_orders._transport import channel
from binance_orders._wire import decode, frames, outcome
from binance_orders.sim import Fault


@pytest.fixture
def transport():
    return "websocket"


def routes(sim):
    return [request.transport for request in writes(sim)]


@pytest.mark.parametrize(("key", "logons"), [("hmac", 0), ("rsa", 0), ("ed25519", 1)])
async def test_only_ed25519_logs_on_and_all_keys_trade(connect, sim, key, logons):
    client = await connect(key)
    for order in (bid(), stop()):
        await client.cancel("BTCUSDT", order_id=(await client.place(order)).order_id)
    assert routes(sim) == ["websocket"] * 4
    assert len(sim.requests(path="session.logon")) == logons


@pytest.mark.parametrize(("key", "route"), [("hmac", "rest"), ("ed25519", "websocket")])
async def test_text_whose_socket_signature_is_in_doubt_goes_by_rest(connect, sim, key, route):
    await (await connect(key)).place_many([bid(client_order_id="a:b"), bid("0.14", 100, "币安人生USDT")])
    assert (routes(sim), len(sim.orders())) == ([route] * 2, 2)


async def test_what_the_socket_lacks_goes_by_rest(connect, sim):
    client = await connect(market="coinm")
    await client.place(bid(59000, 1, "BTCUSD_PERP"))
    await client.place(bo.Order.stop_market("BTCUSD_PERP", "SELL", quantity=1, trigger_price=58000))
    await client.place_batch([bid(59000, 1, "BTCUSD_PERP")])
    assert routes(sim) == ["websocket", "rest", "rest"]


async def test_batches_are_used_only_when_the_budget_needs_them(client, sim):
    await client.place_many([fleeting()] * 20)
    assert routes(sim) == ["websocket"] * 20
    await client.place_many([fleeting()] * 200)
    assert routes(sim)[20:] == ["rest"] * 40


async def test_rate_limits_in_replies_feed_the_buckets(client, sim):
    sim.spend(orders=40, weight=500)
    await client.cancel("BTCUSDT", order_id=(await client.place(bid())).order_id)
    budget = client.budget()
    assert (budget.orders_10s.used, budget.orders_1m.used) == (41, 41)
    assert budget.weight_1m.used > 500


async def test_a_cut_resolves_what_was_in_flight_and_sends_the_rest_by_rest_until_it_reconnects(client, sim):
    await client.place(bid())
    sim.set_latency(0.1)
    flying = asyncio.gather(*(client.place(bid()) for _ in range(3)))
    await asyncio.sleep(0.02)
    sim.cut_sockets()
    await asyncio.sleep(0.04)
    await client.place(bid())
    assert len(await flying) == 3
    await asyncio.sleep(2)
    await client.place(bid())
    assert (routes(sim), len(sim.orders())) == (["websocket"] * 4 + ["rest", "websocket"], 6)


async def test_a_silent_socket_is_noticed_when_idle_and_sooner_when_a_reply_is_due(connect, sim):
    client = await connect(resolve_timeout=0)
    sim.cut_sockets(silently=True)
    await asyncio.sleep(17)
    await client.place(bid())
    await asyncio.sleep(2)
    sim.cut_sockets(silently=True)
    with takes(3, 5.1), pytest.raises(bo.OutcomeUnknown, match="went silent"):
        await client.place(bid())
    assert routes(sim) == ["websocket"]


async def test_a_slow_reply_on_a_live_socket_is_awaited(client, sim):
    sim.inject(Fault.SLOW_AFTER, seconds=8)
    await client.place(bid())
    assert not sim.requests("GET", "/v1/order")


async def test_a_revoked_key_is_a_null_id_and_nothing_hangs(connect, sim):
    client = await connect("ed25519", resolve_timeout=1)
    sim.revoke_key("ed25519")
    with takes(0, 2.1), pytest.raises(bo.OutcomeUnknown, match="401 came that names no request"):
        await client.place(bid())
    with pytest.raises(bo.AuthenticationFailed):
        await client.place(bid())


async def test_the_socket_is_replaced_in_time_without_losing_an_order(connect, sim, monkeypatch):
    assert channel.MAX_AGE < 24 * 3600
    monkeypatch.setattr(sockets, "MAX_AGE", 700)  # long enough for the server to insist on pongs
    client = await connect("ed25519")
    await asyncio.sleep(699)
    sim.set_latency(0.1)
    sim.inject(Fault.SLOW_AFTER, seconds=3)
    slow = asyncio.create_task(client.place(bid()))
    for _ in range(30):
        await client.place(bid())
    await slow
    await until(lambda: len(sim._server.sockets.api_peers) == 1)
    assert (routes(sim), sim.requests("GET", "/v1/order")) == (["websocket"] * 31, [])
    assert len(sim.requests(path="session.logon")) == 2


async def test_a_client_opens_on_rest_if_the_socket_is_refused(connect, sim):
    sim.inject(Fault.REGION, path="/ws-fapi/v1")
    await (await connect()).place(bid())
    assert routes(sim) == ["rest"]


async def test_reconnecting_keeps_silent_during_a_ban(client, sim):
    sim.ban(100)
    sim.cut_sockets()
    await asyncio.sleep(99)
    assert sim.stats.banned == 1
    await until(lambda: sim._server.sockets.api_peers, 60)


async def test_the_simulator_answers_an_unparsable_frame_with_a_null_id(sim):
    async with aiohttp.ClientSession() as session, session.ws_connect(f"{sim.url}/ws-fapi/v1") as socket:
        await socket.send_str("{")
        assert (await socket.receive_json())["id"] is None


def test_captured_frames(captures):
    def reply(name):
        return frames.reply(json.dumps(captures(f"replies/ws-{name}.json")["body"]))

    placed, modified = reply("usdm-order-place"), reply("coinm-order-modify")
    assert (decode.order(placed.result).order_id, placed.readings()) == (851546367626, (1, 2, -1))
    assert (decode.order(modified.result).pair, modified.readings()) == ("BTCUSD", (-1, 1, -1))
    assert decode.done(reply("session-logon").result)["returnRateLimits"]
    for name, code, readings in (
        ("usdm-order-rejected", -2027, (1, 1, -1)),
        ("usdm-cancel-unknown", -2011, (-1, -1, 19)),
    ):
        assert (outcome.classify(400, reply(name).error).code, reply(name).readings()) == (code, readings)
    assert reply("error-null-id").id is None


@given(BYTES)
def test_any_frame_gives_a_typed_outcome(data):
    assert isinstance(frames.reply(b'{"status":200,"result":%s}' % data), frames.Reply | None)
    for name in frames.EVENTS:
        assert isinstance(frames.event(b'{"e":"%s","o":%s,"a":%s}' % (name.encode(), data, data)), bo.Event)
    assert isinstance(frames.event(data), bo.Event)


async def test_once_a_write_has_failed_the_other_orders_of_that_turn_go_by_rest(connect, sim):
    client = await connect(resolve_timeout=0)
    await client.place(bid())
    for connection in sim._server.connections:
        connection.get_extra_info("socket").shutdown(2)
    handles = [client.submit(bid()) for _ in range(8)]
    results = await asyncio.gather(*(it.accepted() for it in handles), return_exceptions=True)
    # The first write draws the reset, and the second meets it.
    assert [it.status for it in results[2:]] == ["NEW"] * 6
