import asyncio
import bisect
import gzip
import json
import math
import os
import random
import zipfile
from decimal import Decimal
from pathlib import Path

import pytest
from helpers import bid, buy, stop, until

import binance_orders as bo
from binance_orders import Order
from binance_orders._bench.strategy import RISK, make_market
from binance_orders.sim._state import feed

START = 1_723_161_255_000
TICKERS = "update_id,best_bid_price,best_bid_qty,best_ask_price,best_ask_qty,transaction_time,event_time"
TRADES = "agg_trade_id,price,quantity,first_trade_id,last_trade_id,transact_time,is_buyer_maker"
ROWS = [f"{n},{61000 + n}.5,0.{n + 1},{n},{n},{START + 100 * n},{str(n % 2 == 0).lower()}" for n in range(8)]
RECORDINGS = {
    "btcusdt_20240808.gz": ("usdm", "BTCUSDT", 5123135475514, "61659.70 1.486 61659.80 0.981"),
    "btcusd_perp_20240808.gz": ("coinm", "BTCUSD_PERP", 1007202248021, "61668.6 1380 61668.7 871"),
}


@pytest.fixture
def transport():
    return "websocket"


@pytest.fixture
def recordings(captures):
    return Path(os.environ["BINANCE_ORDERS_CAPTURES"]) / "recordings"


def recording(path, *trades):
    """A book of three levels a side, and then a trade each second: its price, its quantity, and who made it."""
    bids, asks = (
        [["59999.9", "1"], ["59999.8", "2"], ["59999.0", "3"]],
        [["60000.0", "1"], ["60000.5", "2"], ["60001.0", "3"]],
    )
    messages = [{"symbol": "BTCUSDT", "lastUpdateId": 5, "bids": bids, "asks": asks}]
    for number, (price, quantity, maker) in enumerate(trades):
        data = {
            "e": "aggTrade",
            "s": "BTCUSDT",
            "a": number,
            "p": price,
            "q": quantity,
            "m": maker == "buyer",
        }
        messages.append({"stream": "btcusdt@aggTrade", "data": data})
    path.write_text(
        "".join(f"{(START + 1000 * n) * 10**6} {json.dumps(it)}\n" for n, it in enumerate(messages))
    )
    return path


async def trades_of(sim, client, path, **options):
    got = []
    async with client.market_trades("BTCUSDT", on_update=got.append):
        played = await sim.replay(path, **options)
        await asyncio.sleep(0.1)
    return [(it.price, it.qty, it.buyer_is_maker) for it in got], played


@pytest.mark.parametrize("name", RECORDINGS)
@pytest.mark.parametrize("dropping", [False, pytest.param(True, marks=pytest.mark.thorough)])
@pytest.mark.thorough
async def test_the_book_follows_a_recorded_market_and_is_never_wrong(
    sim, connect, recordings, monkeypatch, name, dropping
):
    market, symbol, last_id, end = RECORDINGS[name]
    client, chance, send, tops = await connect(market=market), random.Random(1), feed.Feed._send, []
    with gzip.open(recordings / name) as lines:
        tickers = [json.loads(it[20:])["data"] for it in lines if b"@bookTicker" in it]
    ids = [it["u"] for it in tickers]

    def lossy(self, instrument, kind, fields):
        if not (dropping and kind == "depthUpdate" and chance.random() < 0.002):
            send(self, instrument, kind, fields)

    monkeypatch.setattr(feed.Feed, "_send", lossy)
    sim.prepare_replay(recordings / name)
    async with client.order_book(
        symbol, on_update=lambda it: tops.append((it.last_update_id, *it.bids(1)[0], *it.asks(1)[0]))
    ) as book:
        await sim.replay(recordings / name, speed=4 if dropping else math.inf)
        await until(lambda: book.synced and book.last_update_id == last_id)
    assert tops[-1] == (last_id, *map(Decimal, end.split()))
    assert len(tops) > (3000 if dropping else 6500) and (len(sim.requests(path="depth")) > 5) == dropping
    for update_id, *top in tops:
        ticker = tickers[bisect.bisect_right(ids, update_id) - 1]
        assert top == [Decimal(ticker[it]) for it in "bBaA"]


@pytest.mark.thorough
async def test_the_market_maker_runs_a_whole_recording_and_its_tracker_equals_the_books(
    sim, connect, recordings
):
    sim.set_latency((0.02, 0.03))
    sim.prepare_replay(path := recordings / "btcusdt_20240808.gz")
    client = await connect(risk=RISK)
    async with make_market(client, ["BTCUSDT"]) as (tracker, _):
        await sim.replay(path)
        await asyncio.sleep(2)
        profit, position = tracker.profit("BTCUSDT"), (await client.positions("BTCUSDT"))[0]
    trades = sim.trades()
    assert (sim.stats.throttled, sim.open_orders(), len(trades) > 50) == (0, [], True)
    assert tracker.position("BTCUSDT") == sim.position("BTCUSDT")
    fees = {"USDT": sum(it.fee for it in trades)}
    assert profit == bo.Profit(
        "BTCUSDT", sum(it.realized_pnl for it in trades), position.unrealized_profit, fees
    )


async def test_takers_walk_the_recorded_book(sim, client, tmp_path):
    sim.prepare_replay(recording(tmp_path / "book"))
    await client.place(buy("2.5"))
    limit = await client.place(Order.limit("BTCUSDT", "SELL", quantity="4", price="59999.8"))
    assert [(it.price, it.quantity) for it in sim.trades()] == [
        (Decimal(price), Decimal(size))
        for price, size in (("60000", "1"), ("60000.5", "1.5"), ("59999.9", "1"), ("59999.8", "2"))
    ]
    assert [it.order_id for it in sim.open_orders()] == [limit.order_id]
    with pytest.raises(bo.Rejected, match="FOK"):
        await client.place(bid("60000.5", "3.001", time_in_force="FOK"))


async def test_a_resting_order_fills_once_trades_use_up_its_queue_or_pass_its_price(sim, client, tmp_path):
    trades = [
        ("59999.8", "1.5", "buyer"),
        ("59999.8", "9", "seller"),
        ("59999.8", "0.8", "buyer"),
        ("59999.7", "0.001", "buyer"),
        ("57000", "1", "buyer"),
    ]
    sim.prepare_replay(path := recording(tmp_path / "book", *trades))
    await client.place(bid("59999.8", "1"))
    await client.place(stop())
    began = sim.time()
    await sim.replay(path)
    fills = [(round(it.time / 1000 - began), it.quantity, it.maker) for it in sim.trades()]
    assert fills == [(3, Decimal("0.3"), True), (4, Decimal("0.7"), True), (5, Decimal("0.01"), False)]


@pytest.mark.parametrize(
    "form",
    [
        lambda text: text.encode(),
        lambda text: text.partition("\n")[2].encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace(",", "\t").upper().encode("utf-16"),
        lambda text: ("Trades\n\n" + text.replace(",", ";").replace(".", ",") + ";;;\n").encode(),
        lambda text: gzip.compress(text.strip().encode()),
    ],
)
async def test_an_archive_gives_the_same_however_it_was_saved(sim, client, tmp_path, form):
    (path := tmp_path / "BTCUSDT-aggTrades-2024-08-08.csv").write_bytes(form("\n".join([TRADES, *ROWS, ""])))
    got, played = await trades_of(sim, client, path, speed=2)
    assert got == [(Decimal(f"{61000 + n}.5"), Decimal(f"0.{n + 1}"), n % 2 == 0) for n in range(8)]
    assert (played.events, round(played.seconds, 3), played.cut_off) == (8, 0.7, None)


async def test_two_zips_are_merged_and_an_unlisted_symbol_is_listed(sim, client, tmp_path):
    tickers = [f"{n + 10},150.{n}10,5,150.{n}20,7,{START + 100 * n},{START + 100 * n}" for n in range(3)]
    for kind, rows in (
        ("bookTicker", [TICKERS, *tickers]),
        ("aggTrades", [f"1,150.010,2,1,1,{START + 50},true"]),
    ):
        with zipfile.ZipFile(tmp_path / f"{kind}.zip", "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr(f"SOLUSDT-{kind}-2024-08-08.csv", "\n".join(rows))
    paths = sorted(tmp_path.iterdir())
    assert sim.prepare_replay(*paths) == ["SOLUSDT"]
    async with client.order_book("SOLUSDT") as book:
        assert (await sim.replay(*paths)).events == 4
        await until(lambda: book.bids() == [(Decimal("150.21"), 5)])
    assert client.rules("SOLUSDT").tick_size == Decimal("0.01")


@pytest.mark.parametrize("packing", ["plain", "gzip", "zip"])
async def test_a_file_that_is_cut_off_plays_up_to_the_cut_and_says_so(sim, tmp_path, packing, caplog):
    text = "".join(f"{n},{61000 + n % 97}.5,1,{n},{n},{START + n},true\n" for n in range(4000)).encode()
    path = tmp_path / "BTCUSDT-aggTrades"
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("it.csv", text)
    whole = {"plain": text, "gzip": gzip.compress(text), "zip": path.read_bytes()}[packing]
    path.write_bytes(whole[: len(whole) // 2 + 3])
    played = await sim.replay(path, speed=math.inf)
    assert 1500 < played.events < 2500
    assert f"cut off after line {played.events}" in played.cut_off and played.cut_off in caplog.text


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        (
            "BTCUSDT-aggTrades",
            f"{TRADES}\n{ROWS[0]}\n1,abc,1,1,1,{START},true\n{ROWS[1]}\n",
            "line 3: 'abc' is not",
        ),
        ("BTCUSDT-aggTrades", f"{ROWS[0]}\n1,5,1\n", "line 2: it lacks"),
        ("BTCUSDT-aggTrades", "open,high,low,close\n", "line 1: expected the columns"),
        ("BTCUSDT-aggTrades", "", "no market data"),
        ("trades.csv", ROWS[0], "give its symbol"),
        ("market", f"{START}000000 {{}}\n{START}000000 {{\n", "line 2"),
        ("missing", None, "No such file"),
    ],
)
async def test_a_bad_file_is_refused_with_its_cause(sim, tmp_path, name, text, cause):
    if text is not None:
        (tmp_path / name).write_text(text)
    with pytest.raises(bo.ConfigurationError, match=cause):
        await sim.replay(tmp_path / name)


async def test_what_is_recorded_replays(sim, client, tmp_path):
    walking = [asyncio.create_task(sim.walk(it, volatility=1e-3)) for it in ("BTCUSDT", "ETHUSDT")]
    recorded = asyncio.create_task(
        client.record(["BTCUSDT", "ETHUSDT"], path := tmp_path / "market.gz", seconds=5)
    )
    await asyncio.sleep(4)
    for task in walking:
        task.cancel()
    messages, last = await recorded, sim.price("ETHUSDT")
    with pytest.raises(bo.ConfigurationError, match="exists"):
        await client.record("BTCUSDT", path, seconds=1)
    sim.set_price("ETHUSDT", 2000)
    async with client.order_book("ETHUSDT") as book:
        assert (await sim.replay(path)).events == messages
        assert (book.bids(1)[0][0], len(book.bids(99))) == (last - Decimal("0.01"), 20)


async def test_two_orders_at_one_price_share_what_passes_the_queue(sim, client, tmp_path):
    sim.prepare_replay(path := recording(tmp_path / "book", ("59999.9", "1.5", "buyer")))
    await client.place_many([bid("59999.9", 1)] * 2)
    await sim.replay(path)
    assert sim.position("BTCUSDT") == Decimal("0.5")
