"""The terminal shows text as text, and numbers whole."""

import asyncio
import warnings

import fake_time
import pytest
from helpers import bid, buy
from matplotlib.figure import Figure

import binance_orders as bo
from binance_orders import Order, _cli, _plots
from binance_orders.sim import Simulator


@pytest.fixture
def transport():
    return "rest"


@pytest.mark.real_time
async def test_status_says_what_each_order_is(client, sim, capsys, monkeypatch):
    for name, value in (
        ("BINANCE_API_KEY", sim.api_key),
        ("BINANCE_API_SECRET", sim.secret),
        ("COLUMNS", "40"),
    ):
        monkeypatch.setenv(name, value)
    await client.place(buy())
    await client.place_many(
        [
            bid(client_order_id="grid:100:buy:x:1"),
            bid(58000),
            Order.stop_market(
                "BTCUSDT", "SELL", trigger_price=58000, close_position=True, working_type="MARK_PRICE"
            ),
            Order.trailing_stop_market(
                "BTCUSDT", "SELL", quantity=1, callback_rate="1.7", activate_price=61234
            ),
        ]
    )
    odd = next(it for it in sim.open_orders() if it.price == 58000)
    odd.client_order_id, odd.price = "[red]\x1b[2J\n" + "x" * 300, type(odd.price)("4E-7")
    assert await asyncio.to_thread(_cli.main, ["status", "BTCUSDT", "--base-url", sim.url]) == 0
    rows = [" ".join(it.split()) for it in capsys.readouterr().out.splitlines()]
    for text in (
        "grid:100:buy:x:1",
        " 0.0000004 - - [red]\\x1b[2J\\n" + "x" * 300,
        "STOP_MARKET all - - 58000 (mark) closes",
        "trails 1.7% from 61234",
    ):
        assert any(text in it for it in rows), (text, rows)


@pytest.mark.parametrize("columns", ["40", "80", "200"])
def test_the_market_makers_table_cuts_no_digit(capsys, monkeypatch, columns):
    run = _cli._run

    async def faked(arguments):
        fake_time.install(asyncio.get_running_loop())
        return await run(arguments)

    monkeypatch.setattr(_cli, "_run", faked)
    monkeypatch.setenv("COLUMNS", columns)
    assert _cli.main(["market-maker", "--symbols", "1000SATSUSDT", "--seconds", "5", "--ticks", "10"]) == 0
    shown = capsys.readouterr().out
    prices = [it for it in shown.split() if it.startswith("0.0000")]
    assert "…" not in shown and [len(it) for it in prices] == [10] * 4


@pytest.mark.parametrize("installed", [True, False])
def test_a_chinese_symbol_is_not_drawn_as_boxes(tmp_path, monkeypatch, installed):
    if not installed:
        monkeypatch.setattr("matplotlib.font_manager.findSystemFonts", list)
    axes = (figure := Figure()).subplots()
    _plots.set_title(axes, "币安人生USDT")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        figure.savefig(tmp_path / "it.png")
    assert not [it for it in caught if "Glyph" in str(it.message)]
    assert axes.get_title() in ["\\u5e01\\u5b89\\u4eba\\u751fUSDT"] + ["币安人生USDT"] * installed


async def test_the_simulator_on_another_address(loop):
    async with (
        Simulator(host="127.0.0.2", tls=True) as sim,
        bo.Client(None, base_url=sim.url, ssl=sim.ssl) as client,
    ):
        assert sim.url.startswith("https://127.0.0.2:")
        sim.ban(500)
        with pytest.raises(bo.Banned):
            await client.book_ticker("BTCUSDT")
    await asyncio.sleep(0.1)
    with pytest.raises(bo.ConfigurationError, match="must be an IP address"):
        Simulator(host="")
