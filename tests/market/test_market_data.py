import asyncio
import logging
from decimal import Decimal

import aiohttp
import pytest
from helpers import bid, buy, end, sell, takes, until

import binance_orders as bo
from binance_orders._market.depth import Depth
from binance_orders._session import streaming
from binance_orders._wire.market import DepthUpdate, Snapshot
from binance_orders.sim import Fault

MARKETS = [("usdm", "BTCUSDT"), ("coinm", "BTCUSD_PERP")]


@pytest.fixture
def transport():
    return "rest"


@pytest.fixture
async def public(sim):
    async with bo.Client(None, base_url=sim.url) as client:
        yield client


def peers(sim):
    return list(sim._server.sockets.stream_peers)


@pytest.mark.parametrize(("market", "symbol"), MARKETS)
async def test_every_stream_on_both_markets_without_a_key(sim, market, symbol):
    async with (
        bo.Client(None, base_url=sim.url, market=market) as client,
        client.book_tickers(symbol) as tickers,
        client.mark_prices(symbol) as marks,
        client.market_trades(symbol) as trades,
        client.order_book(symbol) as book,
    ):
        assert len(peers(sim)) == (2 if market == "usdm" else 1)
        sim.set_price(symbol, 61000, mark=61005, volume=3)
        ticker, trade, mark = await anext(tickers), await anext(trades), await anext(marks)
        assert (ticker.bid_price, ticker.ask_price) == (Decimal("60999.9"), Decimal("61000.1"))
        assert (trade.price, trade.qty, trade.buyer_is_maker) == (61000, 3, False)
        assert (mark.mark_price, mark.funding_rate) == (61005, Decimal("0.0001"))
        assert [it[0] for it in book.bids(2) + book.asks(1)] == [
            Decimal(it) for it in ("60999.9", "60999.8", "61000.1")
        ]
        with pytest.raises(bo.ConfigurationError, match="no credentials"):
            await client.place(bid())
    await until(lambda: not peers(sim))


async def test_a_slow_reader_gets_each_symbols_latest_with_its_age(sim, public):
    async with public.book_tickers(["BTCUSDT", "ETHUSDT", "币安人生USDT"]) as tickers:
        for step in range(1, 101):
            sim.set_price("BTCUSDT", 60000 + step)
        sim.set_price("币安人生USDT", "0.2")
        await asyncio.sleep(1.5)
        got = [await anext(tickers) for _ in range(2)]
        assert [it.bid_price for it in got] == [Decimal("60099.9"), Decimal("0.1999")]
        assert 1.45 < got[0].age < 1.55
        assert tickers.latest("ETHUSDT") is None


async def test_lost_trades_are_announced_and_memory_is_bounded(sim, public):
    async with public.market_trades("BTCUSDT", max_buffer=3) as trades:
        for step in range(10):
            sim.set_price("BTCUSDT", 60000 + step)
        await asyncio.sleep(0.1)
        got = [await anext(trades) for _ in range(4)]
        assert ([it.price for it in got[:3]], got[3].dropped) == ([60000, 60001, 60002], 7)
        sim.cut_sockets()
        for step in range(4):
            sim.set_price("BTCUSDT", 61000 + step)
        await until(lambda: not trades.live)
        await until(lambda: trades.live)
        sim.set_price("BTCUSDT", 62000)
        assert ((await anext(trades)).dropped, (await anext(trades)).price) == (4, 62000)


@pytest.mark.parametrize("trouble", ["cut", "silent", "mute", "late"])
async def test_a_dead_or_late_feed_says_so_and_comes_back(sim, public, trouble):
    told, walking = [], asyncio.create_task(sim.walk("BTCUSDT", volatility=1e-3))
    async with (
        public.book_tickers("BTCUSDT", on_status=told.append) as tickers,
        public.order_book("BTCUSDT") as book,
    ):
        await anext(tickers)
        {
            "cut": sim.cut_sockets,
            "silent": lambda: sim.cut_sockets(silently=True),
            "mute": sim.mute_streams,
            "late": lambda: sim.delay_streams(2.5),
        }[trouble]()
        with takes(0, 8):
            await until(lambda: not tickers.live and not book.synced)
        assert (tickers.latest("BTCUSDT"), book.bids(), told) == (None, [], [told[0]])
        sim.delay_streams(0)
        await until(lambda: tickers.live and book.synced)
        walking.cancel()
        await asyncio.sleep(0.1)
        assert book.bids(1)[0][0] == sim.price("BTCUSDT") - Decimal("0.1")
        assert told[-1] is None


async def test_a_quiet_market_is_not_a_dead_one(sim, public):
    told = []
    async with public.book_tickers("BTCUSDT", on_status=told.append), public.order_book("BTCUSDT") as book:
        await asyncio.sleep(60)
        assert (told, book.synced) == ([], True)


async def test_many_symbols_stay_within_the_limits_on_streams_and_messages(sim):
    names = [f"S{it}USDT" for it in range(450)]
    for name in names:
        sim.list_symbol(name, price=10)
    async with bo.Client(None, base_url=sim.url) as client, client.book_tickers(names[:400]) as tickers:
        streams = [client.book_tickers(it) for it in names[400:]]
        for stream in streams[:25]:
            await stream.__aenter__()
        await asyncio.gather(*(it.__aenter__() for it in streams[25:]))
        sim.set_price(names[399], 11)
        sim.set_price(names[-1], 12)
        assert [(await anext(it)).symbol for it in (tickers, streams[-1])] == [names[399], names[-1]]
        assert len(sim.requests(path="/stream")) == 3


async def test_the_daily_reconnect_has_no_gap(sim, public, monkeypatch):
    monkeypatch.setattr(streaming, "MAX_AGE", 5.0)
    got, told = [], []
    sim.set_latency((0.02, 0.03))
    async with public.market_trades("BTCUSDT", on_update=got.append, on_status=told.append):
        for step in range(400):
            sim.set_price("BTCUSDT", 60000 + step)
            await asyncio.sleep(0.05)
    assert ([it.price for it in got], told) == ([60000 + it for it in range(400)], [])
    assert len(sim.requests(path="/stream")) >= 3


async def test_a_callback_that_raises_or_a_bad_frame_breaks_nothing(sim, public, caplog):
    async with (
        public.book_tickers("BTCUSDT", on_update=lambda it: 1 / 0) as tickers,
        public.order_book("BTCUSDT") as book,
    ):
        for frame in (
            b"<html>",
            b"[]",
            b'{"stream":"btcusdt@bookTicker","data":{"b":"x"}}',
            b'{"stream":"btcusdt@depth@100ms","data":1}',
        ):
            peers(sim)[0].send(frame)
        sim.set_price("BTCUSDT", 61000)
        assert (await anext(tickers)).bid_price == Decimal("60999.9")
        await book.wait_synced()
        assert book.asks(1)[0][0] == Decimal("61000.1")
    assert "ZeroDivisionError" in caplog.text
    assert any(it.levelno == logging.WARNING and "could not be read" in it.message for it in caplog.records)


async def test_a_book_mends_although_snapshots_fail_at_first(sim, public):
    async with public.order_book("BTCUSDT") as book:
        sim.inject(Fault.UNAVAILABLE, times=12, path="depth")
        peers(sim)[0].mute = True
        sim.set_price("BTCUSDT", 60001)
        peers(sim)[0].mute = False
        sim.set_price("BTCUSDT", 60002)
        await until(lambda: not book.synced)
        await book.wait_synced()
        assert [it[0] for it in book.bids(100)] == [
            Decimal(60002) - Decimal("0.1") * it for it in range(1, 21)
        ]


async def test_a_symbol_that_is_not_listed_is_refused_as_its_stream_would_be_silent(public):
    with pytest.raises(bo.BinanceOrdersError, match="NOPEUSDT"):
        await public.book_tickers("NOPEUSDT").__aenter__()


async def test_on_the_simulator_a_wrong_route_is_silent_and_a_chatty_client_is_cut_off(sim):
    async with (
        aiohttp.ClientSession() as session,
        session.ws_connect(f"{sim.url}/market/ws/btcusdt@bookTicker") as wrong,
        session.ws_connect(f"{sim.url}/public/ws/btcusdt@bookTicker") as right,
    ):
        sim.set_price("BTCUSDT", 61000)
        assert (await right.receive_json())["b"] == "60999.90"
        for number in range(11):
            await wrong.send_json({"method": "LIST_SUBSCRIPTIONS", "id": number})
        assert all(
            "result" in it.json() for it in [it async for it in wrong] if it.type is aiohttp.WSMsgType.TEXT
        )


@pytest.mark.parametrize(
    ("market", "symbol", "size", "asset"),
    [("usdm", "BTCUSDT", 1, "USDT"), ("coinm", "BTCUSD_PERP", 100, "BTC")],
)
async def test_the_tracker_gives_profit_at_the_live_mark(sim, connect, market, symbol, size, asset):
    client = await connect(market=market)
    async with client.tracker(symbol) as tracker:
        await client.place(buy(2 * size, symbol))
        sim.set_price(symbol, 61000, mark=61500)
        await tracker.wait_done(await client.place(sell(size, symbol)))
        assert tracker.profit(symbol).unrealized is None
        async with client.mark_prices(symbol) as marks:
            await anext(marks)
            (position,), trades = await client.positions(symbol), sim.trades()
            fees = {asset: sum(it.fee for it in trades)}
            assert tracker.profit(symbol) == bo.Profit(
                symbol, trades[1].realized_pnl, position.unrealized_profit, fees
            )


async def climb(sim, symbol="BTCUSDT"):
    while True:
        await asyncio.sleep(0.5)
        sim.set_price(symbol, sim.price(symbol) + 1)


@pytest.fixture
async def moving(sim):
    task = asyncio.create_task(climb(sim))
    yield
    await end([task])


@pytest.mark.parametrize("kind", ["book_tickers", "mark_prices", "market_trades", "order_book"])
@pytest.mark.parametrize("trouble", ["mute", "late", "mute and unanswered"])
@pytest.mark.sampled
async def test_a_bad_feed_stays_stale_through_reconnects_until_it_is_well(sim, public, moving, kind, trouble):
    told = []
    async with getattr(public, kind)("BTCUSDT", on_status=told.append) as feed:
        await asyncio.sleep(1.2)
        sim.delay_streams(10) if trouble == "late" else sim.mute_streams(new_ones=True)
        for path in ("bookTicker", "depth", "price") if "unanswered" in trouble else ():
            sim.inject(Fault.UNAVAILABLE, path=path, times=1000)
        with takes(0, 9):
            await until(lambda: not feed.live)
        await asyncio.sleep(30)
        assert len(told) == 1 and not feed.live
        sim._exchange.faults.injections.clear()
        sim.delay_streams(0)
        sim.mute_streams()
        await until(lambda: feed.problem is None, 60)
        assert told[1:] == [None]


@pytest.mark.parametrize("quiet", [30, 200])
async def test_other_symbols_hide_no_mute_connection(sim, public, moving, quiet):
    names = [f"S{it}USDT" for it in range(quiet)]
    for name in names:
        sim.list_symbol(name, price=10)
    async with public.book_tickers([*names, "BTCUSDT"]) as prices:
        busy = [asyncio.create_task(climb(sim, names[0]))] if quiet == 200 else []
        await asyncio.sleep(4)
        max(peers(sim), key=lambda it: "btcusdt" in it._request.query["streams"]).mute = True
        with takes(0, 8):
            await until(lambda: not prices.live)
        await end(busy)


async def test_a_symbol_that_never_ticks_gets_its_price(sim, public):
    async with public.book_tickers(["BTCUSDT", "ETHUSDT"]) as prices:
        for _ in range(2):
            await asyncio.sleep(7)
            assert prices.latest("ETHUSDT").bid_price == Decimal("2999.99")
            sim.cut_sockets()


def test_a_book_is_not_trusted_beyond_its_snapshot():
    depth = Depth(Snapshot(5, [("10", "1"), ("9", "1")], [("11", "1")]), limit=2)
    assert depth.apply(DepthUpdate(5, 6, 4, 0, [("10", "0"), ("5", "1")], [])) is None
    assert "beyond" in depth.apply(DepthUpdate(7, 7, 6, 0, [("9", "0")], []))


async def test_a_working_connection_is_not_handed_over_to_a_mute_one(sim, public, moving, monkeypatch):
    monkeypatch.setattr(streaming, "MAX_AGE", 5)
    got = []
    async with public.market_trades("BTCUSDT", on_update=got.append):
        sim._server.sockets.streams_mute = True
        await asyncio.sleep(30.2)
    assert len(got) == 60


async def test_a_recording_rides_out_a_mute_route(sim, public, moving, tmp_path):
    recording = asyncio.create_task(public.record("BTCUSDT", tmp_path / "it", seconds=40))
    await asyncio.sleep(5)
    next(it for it in peers(sim) if it._request.path.startswith("/market")).mute = True
    await recording
    assert (tmp_path / "it").read_text().count("@aggTrade") > 60
