"""Where Binance has been seen to differ from its documents, and the way to it: TLS, proxies and names."""

import asyncio
import json
import ssl

import aiohttp
import pytest
from helpers import bid, buy, members, stop
from test_http import relay, reply  # noqa: F401

import binance_orders as bo
from binance_orders.sim import Fault, Simulator

DAY = 86_400_000


@pytest.fixture
def transport():
    return "rest"


async def test_every_value_in_a_batch_is_text_and_the_simulator_reads_no_other(client, sim, monkeypatch):
    until = int(sim.time() + 3600) * 1000
    acks = await client.place_batch([bid(time_in_force="GTD", good_till_date=until)] * 5)
    changes = [
        bo.Modification("BTCUSDT", "BUY", quantity=1, price=58000, order_id=it.order_id, modify_id=1)
        for it in acks
    ]
    assert [it.price for it in await client.modify_many(changes)] == [58000] * 5
    sent = [
        it
        for request in sim.requests(path="batchOrders")
        for member in members(request)
        for it in member.values()
    ]
    assert {type(it) for it in sent} == {str}
    monkeypatch.setattr("binance_orders._wire.encode._INTEGERS", frozenset())
    assert {it.code for it in await client.modify_many(changes)} == {-1102}


async def test_a_member_with_a_status_for_its_code_and_no_text_is_refused(relay, connect):  # noqa: F811
    client = await connect(base_url=relay.url)
    relay.answers.append(reply(200, b'[{"code":400,"msg":null}]'))
    [result] = await client.place_batch([bid()])
    assert (type(result), result.code) == (bo.Rejected, 400)


async def test_the_user_stream_is_silent_with_its_key_in_the_path(client, sim):
    key = (await client.request("POST", "/fapi/v1/listenKey"))["listenKey"]
    async with (
        aiohttp.ClientSession(sim.url) as http,
        http.ws_connect(f"/private/ws/{key}") as path,
        http.ws_connect(f"/private/ws?listenKey={key}") as query,
    ):
        await client.place(bid())
        assert (await query.receive_json())["e"] == "ORDER_TRADE_UPDATE"
        with pytest.raises(TimeoutError):
            await path.receive(timeout=5)


@pytest.mark.parametrize("sim_options", [{"lookups_miss_stops": True}])
async def test_a_stop_that_lookups_miss_is_resolved_and_cancelled(client, connect, sim):
    sim.inject(Fault.UNKNOWN_AFTER)
    placed = await client.place(stop())
    assert (await (await connect()).cancel("BTCUSDT", order_id=placed.order_id)).status == "CANCELED"


async def test_a_halted_coinm_contracts_position_is_seen(connect, sim):
    client = await connect(market="coinm")
    await client.place(buy(3, "BTCUSD_PERP"))
    sim.list_symbol("BTCUSD_PERP", price=60000, tick="0.1", contract_size=100, status="TRADING_HALT")
    assert "BTCUSD_PERP" not in json.dumps(await client.request("GET", "/dapi/v1/positionRisk"))
    for symbol in ("BTCUSD_PERP", None):
        assert [it.position_amt for it in await client.positions(symbol)] == [3]


@pytest.mark.parametrize(("market", "symbol"), [("usdm", "BTCUSDT"), ("coinm", "BTCUSD_PERP")])
async def test_a_margin_type_that_is_already_right_is_no_error_with_orders_open(connect, sim, market, symbol):
    client = await connect(market=market)
    await client.place(bid(quantity=1, symbol=symbol))
    await client.set_margin_type(symbol, "CROSSED")
    with pytest.raises(bo.Rejected, match="-4047"):
        await client.set_margin_type(symbol, "ISOLATED")
    assert sim.stats.refusals[-4067] == 1


async def test_history_is_asked_for_only_as_far_back_as_it_goes(client, sim, caplog):
    await client.place(buy())
    now = int(sim.time() * 1000)
    for call in (client.trade_history, client.order_history, client.income_history):
        assert len(await call("BTCUSDT", start_time=now - 120 * DAY)) == 1
    assert not sim.stats.refusals and "history begins there" in caplog.text


async def test_history_includes_the_hour_in_which_the_machine_slept(client, connect, sim):
    sim.step_clock(3600)
    await (await connect()).place(buy())
    assert len(await client.trade_history("BTCUSDT")) == 1


async def test_a_broken_aiodns_is_not_used(connect, sim, monkeypatch):
    monkeypatch.setattr(aiohttp.connector, "DefaultResolver", None)
    assert (await (await connect()).place(bid())).is_open


@pytest.mark.parametrize("sim_options", [{"tls": True}])
@pytest.mark.parametrize("transport", ["rest", "websocket"])
class TestTls:
    async def test_a_private_authority_is_trusted_only_when_it_is_given(self, connect, sim, transport):
        with pytest.raises(bo.ConnectionFailed, match="not trusted"):
            await connect()
        client = await connect(ssl=sim.ssl)
        assert (await client.submit(buy()).done()).status == "FILLED"
        assert sim.requests("POST", "/order")[0].transport == transport

    async def test_the_key_is_hidden_from_a_proxy(self, relay, connect, sim):  # noqa: F811
        client = await connect(ssl=sim.ssl, proxy=relay.url)
        await client.submit(buy()).done()
        assert relay.heads and all(it.startswith("CONNECT") and sim.api_key not in it for it in relay.heads)


async def test_a_certificate_in_a_file_is_made_once(loop, tmp_path):
    for _ in range(2):
        async with (
            Simulator(tls=tmp_path / "it.pem") as sim,
            bo.Client(None, base_url=sim.url, ssl=tmp_path / "it.pem"),
        ):
            assert isinstance(sim.ssl, ssl.SSLContext)
    await asyncio.sleep(0.1)


@pytest.mark.parametrize(
    ("given", "cause"), [(False, "must be"), ("missing.pem", "No such"), (__file__, "no certificate")]
)
def test_a_bad_ssl_option(given, cause):
    with pytest.raises(bo.ConfigurationError, match=cause):
        bo.Client(None, base_url="https://127.0.0.1:1", ssl=given)
