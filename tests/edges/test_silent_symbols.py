"""Streams are judged symbol by symbol, and by the clock."""

import asyncio
from decimal import Decimal
from unittest import mock

import aiohttp
import pytest
from helpers import end, takes, until

import binance_orders as bo
from binance_orders.sim import Fault
from binance_orders.sim._api import gateway

BOTH = ["BTCUSDT", "ETHUSDT"]


@pytest.fixture
async def public(sim):
    async with bo.Client(None, base_url=sim.url) as client:
        yield client


@pytest.fixture
async def moving(sim):
    async def climb():
        while True:
            await asyncio.sleep(0.5)
            for symbol in BOTH:
                sim.set_price(symbol, sim.price(symbol) + 1)

    task = asyncio.create_task(climb())
    yield
    await end([task])


@pytest.fixture(params=["with ids", "without ids"])
def ids(request, monkeypatch):
    execute = gateway.Gateway._execute

    def without(self, inbound, *arguments):
        body = execute(self, inbound, *arguments)
        for row in (body if isinstance(body, list) else [body]) if "bookTicker" in inbound.path else ():
            del row["lastUpdateId"]
        return body

    if request.param == "without ids":
        monkeypatch.setattr(gateway.Gateway, "_execute", without)


def of(events, symbol):
    return [it for it in events if getattr(it, "symbol", symbol) == symbol]


@pytest.mark.parametrize("kind", ["book_tickers", "mark_prices"])
@pytest.mark.sampled
async def test_a_frozen_symbol_is_stale_and_its_neighbour_is_not(ids, sim, public, moving, kind):
    told = []
    async with getattr(public, kind)(BOTH, on_status=told.append) as feed:
        await asyncio.sleep(2)
        sim.mute_streams(symbol="BTCUSDT", new_ones=True)
        with takes(3, 8):
            await until(lambda: feed.latest("BTCUSDT") is None)
        for _ in range(600):
            await asyncio.sleep(0.1)
            assert feed.latest("BTCUSDT") is None and feed.latest("ETHUSDT").age < 1.1
        assert not feed.live and len(told) == 1 and told[0].startswith("BTCUSDT: ")
        assert len(sim.requests(path="/stream")) < 10
        sim.mute_streams(symbol="BTCUSDT")
        await until(lambda: feed.live and feed.latest("BTCUSDT"), 40)
        assert told[1:] == [None]


async def test_a_frozen_symbol_mends_and_its_neighbours_lose_nothing(ids, sim, public, moving):
    events = []
    async with (
        public.market_trades(BOTH, on_update=events.append) as trades,
        public.order_book("BTCUSDT") as frozen,
        public.order_book("ETHUSDT", on_status=events.append),
    ):
        await asyncio.sleep(2)
        sim.mute_streams(symbol="BTCUSDT")
        await until(lambda: not (trades.live or frozen.synced), 11)
        await until(lambda: trades.live and frozen.synced, 5)
    [gap] = [it for it in events if not isinstance(it, bo.MarketTrade)]
    assert "BTCUSDT" in gap.reason and len(of(events, "ETHUSDT")) - len(of(events, "BTCUSDT")) == gap.dropped


@pytest.mark.parametrize(
    "symbols", [["ETHUSDT"], ["ETHUSDT", "1000SATSUSDT"]], ids=["read by name", "read together"]
)
@pytest.mark.sampled
async def test_a_delisted_symbol_is_stale_and_cuts_no_other(sim, public, symbols):
    told = []
    async with (
        public.market_trades("BTCUSDT", on_status=told.append),  # which is quiet
        public.book_tickers("BTCUSDT", on_status=told.append),
        public.mark_prices(symbols) as marks,
        public.book_tickers(symbols) as prices,
    ):
        await asyncio.sleep(7)
        sim.delist("ETHUSDT")
        await asyncio.sleep(300)
        assert (told, marks.latest("ETHUSDT"), prices.latest("ETHUSDT")) == ([], None, None)
        assert all(marks.latest(it) and prices.latest(it) for it in symbols[1:])
        assert "no longer shows" in prices.problem and len(sim.requests(path="/stream")) < 20


async def test_trouble_is_reported_although_one_symbol_is_dead_already(sim, public):
    told = []
    async with public.mark_prices(BOTH, on_status=told.append):
        sim.delist("ETHUSDT")
        await asyncio.sleep(20)
        sim.cut_sockets()
        await asyncio.sleep(0.1)
    assert len(told) == 2 and "closed" in told[1]


@pytest.mark.parametrize("market", ["moving", "quiet", "unreachable"])
async def test_after_a_stall_nothing_is_live_until_there_is_evidence(loop, sim, public, market):
    async with (
        public.book_tickers(BOTH) as prices,
        public.mark_prices(BOTH) as marks,
        public.market_trades(BOTH) as trades,
        public.order_book("BTCUSDT") as book,
    ):
        await asyncio.sleep(7)
        assert prices.latest("BTCUSDT") and marks.latest("BTCUSDT")
        loop.skip(10)
        assert (prices.latest("BTCUSDT"), marks.latest("BTCUSDT"), book.bids(), trades.live) == (
            None,
            None,
            [],
            False,
        )
        if market == "unreachable":
            sim.inject(Fault.HANG_BEFORE, path="bookTicker", times=1000)
            sim.set_price("ETHUSDT", 3100)
            await asyncio.sleep(1)
            assert prices.latest("ETHUSDT") and not (prices.latest("BTCUSDT") or book.synced)
            return
        if market == "moving":
            sim.set_price("BTCUSDT", 61000)
        with takes(0, 0.1 if market == "moving" else 4):
            await book.wait_synced()
        await until(lambda: prices.live and marks.live and trades.live, 4)


async def test_checking_hundreds_of_symbols_stays_within_the_bound_on_upkeep(sim, public, moving):
    names = [f"S{it}USDT" for it in range(300)]
    for name in names:
        sim.list_symbol(name, price=10)
    async with public.book_tickers(BOTH + names) as prices, public.market_trades(BOTH + names) as trades:
        await asyncio.sleep(58)
        assert prices.live and trades.live and public.budget().weight_1m.used < 160


@pytest.mark.parametrize("stem", ["A", "币安人生", "1000000" + "LONG" * 8])
async def test_long_subscriptions_are_split(sim, stem):
    names = [f"{stem}{it:03}USD_PERP" for it in range(199)]
    for name in names:
        sim.list_symbol(name, price=10, contract_size=10)
    told = []
    async with (
        bo.Client(None, base_url=sim.url, market="coinm") as client,
        client.mark_prices("BTCUSD_PERP", on_status=told.append),
    ):
        with takes(0, 1):
            marks = await client.mark_prices(names).__aenter__()
        assert told == []
        sim.cut_sockets()
        await asyncio.sleep(3)
        assert all(map(marks.latest, names))


async def test_a_close_frames_code_and_reason_are_kept_as_text(sim, public):
    told = []
    async with public.book_tickers("BTCUSDT", on_status=told.append):
        next(iter(sim._server.sockets.stream_peers)).refuse("Too many\n\x1b[2Jrequests")
        await until(lambda: told)
    assert told[0] == r"the connection closed with code 1008: Too many\n\x1b[2Jrequests"


async def test_the_simulator_closes_as_binance_does(sim):
    async with aiohttp.ClientSession() as session, session.ws_connect(f"{sim.url}/public/stream") as socket:
        await socket.send_json(
            {"method": "SUBSCRIBE", "params": [f"s{it}@trade" for it in range(1025)], "id": 1}
        )
        assert await socket.receive_json() == {"result": None, "id": 1}
        assert tuple(await socket.receive())[1:] == (1008, "Too many streams")


async def test_a_frozen_ticker_is_found_by_its_sizes_alone(sim, public):
    async with public.book_tickers("BTCUSDT") as prices:
        await asyncio.sleep(7)
        sim.mute_streams(symbol="BTCUSDT", new_ones=True)
        sim.set_price("BTCUSDT", 60001)
        sim.set_price("BTCUSDT", 60000)
        book = sim._instrument("BTCUSDT").book
        with mock.patch.object(
            type(sim._instrument("BTCUSDT")), "best", lambda it, side: (book().sorted(side)[0][0], Decimal(7))
        ):
            await until(lambda: not prices.live, 8)


async def test_a_thin_symbol_that_has_lost_trades_stays_stale(sim, public):
    told = []
    async with public.market_trades("BTCUSDT", on_status=told.append) as trades:
        await asyncio.sleep(7)
        sim.mute_streams(symbol="BTCUSDT", new_ones=True)
        sim.set_price("BTCUSDT", 60001)
        await asyncio.sleep(60)
        assert len(told) == 1 and not trades.live


async def test_silent_books_take_no_snapshots(sim, public, moving):
    async with public.order_book("BTCUSDT") as book:
        sim.mute_streams(symbol="BTCUSDT", new_ones=True)
        await asyncio.sleep(120)
        assert not book.synced and len(sim.requests(path="depth")) == 1
        sim.mute_streams(symbol="BTCUSDT")
        await until(lambda: book.synced, 40)


async def test_a_stream_can_be_entered_again_as_it_is_being_moved(sim, public, moving):
    async with public.book_tickers("ETHUSDT"):
        async with public.book_tickers("BTCUSDT"):
            public._open.market.hub.move(["btcusdt@bookTicker"], 0.0, "it is silent")
        with takes(0, 1):
            async with public.book_tickers("BTCUSDT") as prices:
                assert await anext(prices)


@pytest.mark.parametrize("step", [-20, 10])
async def test_a_step_of_the_exchanges_clock_is_soon_followed(sim, public, moving, step):
    async with public.book_tickers("BTCUSDT") as prices:
        await asyncio.sleep(2)
        sim.step_clock(step)
        await asyncio.sleep(1.1)
        assert prices.live and public.exchange_time() == pytest.approx(sim.time(), abs=0.01)


async def test_a_connection_that_dies_during_its_handover_is_down_at_once(sim, public, moving, monkeypatch):
    monkeypatch.setattr("binance_orders._session.streaming.MAX_AGE", 5.0)
    async with public.book_tickers("BTCUSDT") as prices:
        sim.inject(Fault.HANG_BEFORE, path="/stream")
        await asyncio.sleep(6)
        sim.cut_sockets()
        await asyncio.sleep(0.01)
        assert "closed" in prices.problem
        await until(lambda: prices.live, 1)
