"""Replies as Binance sends them: income in whole seconds, each market's reach, bare words and five-minute quotas."""

import asyncio
import logging
from decimal import Decimal

import pytest
from helpers import bid, buy, takes

import binance_orders as bo
from binance_orders._wire import decode
from binance_orders._wire.outcome import Failure, Verdict, classify
from binance_orders.sim import SimTrade, Simulator

DAY_MS = 86_400_000


@pytest.fixture
def transport():
    return "rest"


def book_fills(sim, count, time, symbol="BTCUSDT"):
    """Each with a profit and a fee."""
    trades, one = sim._exchange.account("main").trades, Decimal(1)
    for number in range(len(trades) + 1, len(trades) + count + 1):
        trades.append(
            SimTrade(
                trade_id=number,
                order_id=number,
                symbol=symbol,
                side="SELL",
                position_side="BOTH",
                price=one,
                quantity=one,
                fee=one,
                realized_pnl=one,
                maker=False,
                time=time + number % 1000,
            )
        )


@pytest.mark.parametrize("fills", [{"BTCUSDT": 520}, {"BTCUSDT": 700, "ETHUSDT": 700}])
async def test_a_busy_second_is_read_whole(client, sim, fills):
    second = (int(sim.time()) - 3600) * 1000
    for offset in (-1000, 1000):
        book_fills(sim, 3, second + offset)
    for symbol, count in fills.items():
        book_fills(sim, count, second, symbol)
    rows = await client.income_history()
    assert len(rows) == len(set(rows)) == 2 * (sum(fills.values()) + 6)
    before, after = (
        await client.income_history(end_time=second + 500),
        await client.income_history(start_time=second + 501),
    )
    assert before + after == rows and len(after) == 6


async def test_a_second_that_cannot_be_read_is_named_and_stops_no_tracker(connect, sim):
    client, other = await connect(market="coinm"), await connect(market="coinm")
    async with client.tracker() as tracker:
        sim.mute_streams()
        await other.place(buy(1, "ETHUSD_PERP"))
        sim._exchange.account("main").funding.extend(
            (int(sim.time() * 1000), it, "BTCUSD_PERP", Decimal(1)) for it in range(1000)
        )
        sim.cut_sockets()
        await asyncio.sleep(5)
        assert tracker.synced and len(tracker.fills()) == 1
    with pytest.raises(bo.NoReply, match=r"dated 20\d\d-.* UTC.*BTCUSD_PERP"):
        await client.income_history()


@pytest.mark.parametrize(
    ("market", "symbol", "rows", "requests"), [("usdm", "BTCUSDT", 2, 1), ("coinm", "BTCUSD_PERP", 4, 1)]
)
async def test_each_markets_income_has_its_own_reach_and_span(connect, sim, market, symbol, rows, requests):
    client, now = await connect(market=market), int(sim.time()) * 1000
    for days in (500, 200, 80):
        book_fills(sim, 1, now - days * DAY_MS, symbol)
    assert len(await client.income_history(start_time=now - 300 * DAY_MS)) == rows
    assert len(sim.requests(path="/income")) == requests
    if market == "coinm":
        assert (
            len(await client.income_history(start_time=now - 700 * DAY_MS, end_time=now - 100 * DAY_MS)) == 4
        )
    for call in (client.income_history, lambda **span: client.trade_history(symbol, **span)):
        with pytest.raises(bo.InvalidOrder, match="counts milliseconds"):
            await call(start_time=now // 1000)


async def test_no_span_of_no_length_is_asked_for(client, sim):
    await client.place(buy())
    time = sim.trades()[0].time
    assert len(await client.trade_history("BTCUSDT", start_time=time, end_time=time)) == 1
    assert await client.trade_history("BTCUSDT", start_time=time - 1, end_time=time - 1) == []
    assert all(it.params["startTime"] < it.params["endTime"] for it in sim.requests(path="userTrades"))


async def test_the_tradfi_agreement_is_signed_with_request(client, sim):
    sim.list_symbol("XAUUSDT", price=60000, step="0.01", tradfi=True)
    with pytest.raises(bo.Rejected, match="-4411.*stock/contract"):
        await client.place(bid(symbol="XAUUSDT"))
    assert await client.request("POST", "/fapi/v1/stock/contract") == "SUCCESS"
    assert (await client.place(bid(symbol="XAUUSDT"))).is_open


@pytest.mark.parametrize("body", [b"<html>Sign in</html>", b'{"code": 2', b"[1,", b"\xff\xfe\x00"])
def test_a_page_or_half_a_reply_is_still_no_success(body):
    assert decode.anything(body).verdict is Verdict.UNKNOWN


@pytest.mark.parametrize(
    "path",
    [
        "/fapi/v1/tradingSchedule",
        "/fapi/v1/symbolAdlRisk",
        "/fapi/v1/convert/exchangeInfo",
        "/futures/data/basis",
    ],
)
async def test_public_paths_need_no_key(sim, path):
    async with bo.Client(None, base_url=sim.url) as client:
        with pytest.raises(bo.Rejected, match="-5000"):
            await client.request("GET", path)


@pytest.mark.parametrize(("store", "members", "each"), [("memory", 1, 500), ("redis", 2, 250)])
@pytest.mark.sampled
async def test_the_five_minute_quota_is_kept(connect, sim, members, each):
    clients = [await connect() for _ in range(members)]
    await asyncio.sleep(2)
    sim.pay_funding("BTCUSDT", "0.0002")
    paths = ["/fapi/v1/fundingRate", "/fapi/v1/fundingInfo"] * (each // 2)
    for client in clients:
        rates, *_ = await asyncio.gather(*(client.request("GET", it) for it in paths))
    assert Decimal(rates[0]["fundingRate"]) == Decimal("0.0002")
    with takes(0, 0.1), pytest.raises(bo.BudgetTimeout, match="five minutes") as caught:
        await client.request("GET", paths[0])
    assert 290 < caught.value.retry_after <= 300
    assert await client.request("GET", "/fapi/v1/ping") == {}
    with takes(290, 301):
        await client.request("GET", paths[0], max_wait=400)
    assert not sim.stats.throttled


async def test_a_quotas_429_is_not_taken_for_a_lower_weight_limit(client, sim):
    for _ in range(500):
        sim._exchange.meter.check_quota(sim.time(), "127.0.0.1", "/fapi/v1/fundingInfo")
    with pytest.raises(bo.RateLimited):
        await client.request("GET", "/fapi/v1/fundingInfo", max_wait=0)
    assert client.budget().weight_1m.limit == 2400


def test_the_exchanges_words_are_shown_as_text(caplog):
    words = "no\n\x1b[2J\u202e:100: 币"
    shown = "no\\n\\x1b[2J\\u202e:100: 币"
    error = bo.Rejected(-1, words)
    assert (str(error), error.message) == (f"-1: {shown}", words)
    assert Failure(Verdict.REFUSED, words).describe() == shown
    logging.getLogger("binance_orders").warning("%s", words)
    assert caplog.messages == [shown]
    assert classify(400, b'{"code":-1,"msg":"a\\nb"}').message == "a\nb"


async def test_a_refused_key_may_be_a_portfolio_margin_one(connect):
    with pytest.raises(bo.AuthenticationFailed, match="Portfolio Margin"):
        await connect(credentials=bo.Credentials("x" * 64, "y" * 64))


async def test_the_full_listing(loop, captures, monkeypatch):
    captured = captures("replies/usdm-exchange-info-full.json")
    whole = captured.get("body", captured)
    monkeypatch.setattr("binance_orders.sim._api.account_routes._exchange_info", lambda call: whole)
    async with (
        Simulator() as sim,
        bo.Client(None, base_url=sim.url) as client,
    ):
        symbols = client.symbols()
    assert list(symbols) == [it["symbol"] for it in whole["symbols"]] and len(symbols) > 800
    for entry in whole["symbols"]:
        rules, filters = symbols[entry["symbol"]], {it["filterType"]: it for it in entry["filters"]}
        assert (rules.status, rules.tick_size, rules.step_size, rules.market_max_qty) == (
            entry["status"],
            Decimal(filters["PRICE_FILTER"]["tickSize"]),
            Decimal(filters["LOT_SIZE"]["stepSize"]),
            Decimal(filters["MARKET_LOT_SIZE"]["maxQty"]),
        )
        assert bo.Order.market(rules.symbol, "BUY", quantity=1).symbol == rules.symbol
