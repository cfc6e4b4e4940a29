"""`request`, and the typed reads of an account's money."""

from datetime import UTC, datetime
from decimal import Decimal

import pytest
from helpers import buy, sell, takes

import binance_orders as bo
from binance_orders.sim import Fault

LEVERAGE = "POST", "/fapi/v1/leverage", {"symbol": "BTCUSDT", "leverage": 5}


@pytest.fixture
def transport():
    return "rest"


async def test_values_are_sent_as_binance_spells_them_and_text_stays_text(client, sim):
    when, text = datetime(2026, 1, 1, tzinfo=UTC), "a&b=币 #%"
    params = {
        "a": True,
        "b": 1e-7,
        "c": Decimal("1E+1"),
        "d": when,
        "e": None,
        "f": [1, Decimal("1E-8")],
        "g": text,
    }
    assert (await client.request("get", "/fapi/v1/accountConfig", params))["canTrade"]
    sent = sim.requests()[-1].params
    assert [sent.get(it) for it in params] == [
        "true",
        "0.0000001",
        "10",
        "1767225600000",
        None,
        '[1,"0.00000001"]',
        text,
    ]


async def test_market_data_needs_no_key_and_spends_the_weight_that_is_given(sim):
    async with bo.Client(None, base_url=sim.url) as client:
        mark = await client.request("GET", "/fapi/v1/premiumIndex", {"symbol": "BTCUSDT"}, weight=2000)
        assert Decimal(mark["markPrice"]) == 60000
        with takes(50, 60):
            await client.request("GET", "/fapi/v1/ping", weight=2000)
        with pytest.raises(bo.ConfigurationError, match="no credentials"):
            await client.request("GET", "/fapi/v1/income")


@pytest.mark.parametrize(
    "arguments",
    [
        *(
            ("POST", f"/{it}")
            for it in ("fapi/v1/order", "dapi/v1/batchOrders", "fapi/v1/ALGOORDER", "fapi/v1/order/test")
        ),
        *(
            ("POST", it)
            for it in (
                "/fapi/v1/%6Frder",
                "/fapi/v1/x/../order",
                "//127.0.0.1/x",
                "@127.0.0.1/x",
                "/a?b=c",
                None,
            )
        ),
        ("PUT", "/fapi/v1/order"),
        ("PATCH", "/fapi/v1/ping"),
        *(
            ("GET", "/fapi/v1/ping", it)
            for it in ({"a&b": 1}, {"timestamp": 1}, {"a": object()}, {"a": "x" * 9000}, [1])
        ),
    ],
)
async def test_what_is_refused_unsent(client, sim, arguments):
    before = sim.stats.requests
    with pytest.raises(bo.InvalidOrder):
        await client.request(*arguments)
    assert sim.stats.requests == before


@pytest.mark.parametrize(
    ("fault", "error"), [(Fault.DROP_AFTER, bo.OutcomeUnknown), (Fault.UNAVAILABLE, bo.Rejected)]
)
async def test_a_write_is_never_repeated_but_a_read_is(client, sim, fault, error):
    sim.inject(fault, path="leverage")
    sim.inject(fault, path="ping")
    with pytest.raises(error):
        await client.request(*LEVERAGE)
    assert (await client.request("GET", "/fapi/v1/ping"), len(sim.requests(path="leverage"))) == ({}, 1)
    assert (await client.request(*LEVERAGE))["leverage"] == 5


@pytest.mark.parametrize(
    ("market", "symbol", "asset"), [("usdm", "BTCUSDT", "USDT"), ("coinm", "BTCUSD_PERP", "BTC")]
)
async def test_income_adds_up_to_the_change_in_the_wallet(connect, sim, market, symbol, asset):
    client = await connect(market=market)

    async def totals():
        return next(it for it in (await client.account_totals()).assets if it.asset == asset)

    before = await totals()
    await client.place(buy(2, symbol))
    sim.set_price(symbol, 61000)
    sim.pay_funding(symbol, "0.0001")
    await client.place(sell(1, symbol))
    income, after = await client.income_history(), await totals()
    assert sorted(it.income_type for it in income) == [
        "COMMISSION",
        "COMMISSION",
        "FUNDING_FEE",
        "REALIZED_PNL",
    ]
    assert sum(it.income for it in income) == after.wallet_balance - before.wallet_balance
    assert [it.income < 0 for it in await client.funding_history(symbol)] == [True]
    assert after.unrealized_profit == (await client.positions(symbol))[0].unrealized_profit
    assert ((await client.account_totals()).total_wallet_balance is None) == (market == "coinm")
    assert (await client.commission_rates(symbol)).taker_commission_rate == Decimal("0.0005")
    first, second, _ = await client.leverage_brackets(symbol)
    assert (first.initial_leverage, first.maint_margin_ratio) == (150, Decimal("0.004"))
    assert (second.notional_floor or second.qty_floor) == (first.notional_cap or first.qty_cap) > 0
