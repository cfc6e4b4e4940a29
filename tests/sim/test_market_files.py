"""Files of market data as Binance publishes them, and as they arrive damaged."""

import gzip
import io
import json
import math
import random
import tracemalloc
import zipfile
from decimal import Decimal

import pytest
from helpers import bid
from hypothesis import given
from hypothesis import strategies as st

import binance_orders as bo
from binance_orders._orders.ids import Ids
from binance_orders.sim._replay import ordering
from binance_orders.sim._replay.files import File

START, HOURS = 1_705_276_800_000, 20 * 3_600_000
NAME = "SOLUSDT-aggTrades-2024-01-15.csv"
MESSAGES = [
    {"symbol": "BTCUSDT", "lastUpdateId": 5, "bids": [["1.0", "2"]], "asks": [["1.1", "2"]]},
    {"e": "bookTicker", "s": "BTCUSDT", "u": 6, "b": "1.0", "B": "1", "a": "1.1", "A": "1"},
    {"e": "depthUpdate", "s": "BTCUSDT", "pu": 5, "U": 6, "u": 7, "b": [["1.0", "0"]], "a": []},
    {"e": "aggTrade", "s": "BTCUSDT", "a": 1, "p": "1.0", "q": "1", "m": True},
    {"e": "markPriceUpdate", "s": "BTCUSDT", "p": "1.0", "r": "-0.0001", "E": START, "T": START + 1},
]


@pytest.fixture
def transport():
    return "rest"


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("files") / NAME


def trade(number, time, quantity="1.5", price="94.71"):
    return f"{number},{price},{quantity},{number},{number},{time},true\n"


def read(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode(errors="replace"))
    return list(File(path, None, as_matched=len(content) % 2 == 1).events())


def zipped(content, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", method) as archive:
        archive.writestr(zipfile.ZipInfo(NAME), content, method)
    return buffer.getvalue()


@pytest.mark.parametrize("zeros", ["", "000000"])
async def test_padding_does_not_change_the_tick(sim, connect, tmp_path, zeros):
    rows = (
        f"{n},94.{n}{zeros},6.{n % 10}{zeros},94.{n + 1}{zeros},0.0{zeros},{START},{START + n}\n"
        for n in range(70, 90)
    )
    (path := tmp_path / "SOLUSDT-bookTicker.csv").write_text("".join(rows))
    sim.prepare_replay(path)
    client = await connect()
    assert (client.rules("SOLUSDT").tick_size, client.rules("SOLUSDT").step_size) == (
        Decimal("0.01"),
        Decimal("0.1"),
    )
    assert (await client.place(bid("94.69", 2, "SOLUSDT"))).status == "NEW"


async def test_a_symbol_that_begins_late_and_on_a_round_price_gets_its_tick(sim, connect, tmp_path):
    (early := tmp_path / "BTCUSDT-aggTrades.csv").write_text(
        "".join(trade(n, START + n) for n in range(5001))
    )
    (late := tmp_path / NAME).write_text(trade(1, START + 6000, price="95.00") + trade(2, START + 6001))
    await sim.replay(early, late, speed=math.inf)
    assert (await connect()).rules("SOLUSDT").tick_size == Decimal("0.01")


async def test_a_trade_of_nothing_fills_nothing(sim, client, tmp_path):
    rows = trade(1, START, 1, 60000) + trade(2, START + 1, "0.00000000", 58000) + trade(3, START + 2, 0, 0)
    (path := tmp_path / "BTCUSDT-aggTrades.csv").write_text(rows)
    await client.place(bid())
    assert ((await sim.replay(path)).events, sim.position("BTCUSDT")) == (1, 0)


def test_two_interleaved_runs_come_in_order_and_in_bounded_memory(scratch, monkeypatch):
    for name, value in (("_WINDOW", 50), ("_MOST_HELD", 150), ("_PAGE", 50)):
        monkeypatch.setattr(ordering, name, value)
    half = 3000
    scratch.write_text(
        "".join(trade(half + n, START + HOURS + n // 3) + trade(n, START + n // 3) for n in range(half))
    )
    tracemalloc.start()
    try:
        count = sum(index == it.id for index, it in enumerate(File(scratch, None).events()))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert count == 2 * half
    assert peak < 1_000_000


def test_any_order_within_the_window_is_mended(scratch):
    rows = [trade(n, START + 1000 * n) for n in range(3000)]
    random.Random(1).shuffle(rows)
    assert [it.id for it in read(scratch, "".join(rows))] == list(range(3000))


@pytest.mark.parametrize(
    ("content", "limit"),
    [
        (lambda: zipped(b"\n" * 2**24), "100,000 lines"),
        (lambda: zipped((b" " * 2**20 + b"\n") * 20), "16,000,000 characters"),
        (lambda: trade(1, START) + "# note\n" * 100_001, "line 2 to 100002"),
        (lambda: zipped(b"1" * 2**23), "4,194,304 characters"),
        (lambda: f'{START} {{"data":{"[" * 100_000}\n', "200 levels"),
        (lambda: "".join(trade(n, START + HOURS) for n in range(5000)) + trade(1, START), "line 5001.*5,000"),
    ],
)
def test_a_file_beyond_a_limit_is_refused_by_that_limit(scratch, content, limit):
    with pytest.raises(bo.ConfigurationError, match=limit):
        read(scratch, content())


def check(path, content):
    try:
        events = read(path, content)
    except bo.ConfigurationError as error:
        assert str(path) in str(error)
    else:
        assert events
        numbers = (getattr(it, name, 0) for it in events for name in ("price", "quantity", "funding_rate"))
        assert all(map(math.isfinite, numbers))


ODD = st.sampled_from(
    ["NaN", "-Infinity", "sNaN", "1e999999", "-1", "0", "²", "٣", "9" * 5000, "", "\0", '"']
)
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5) | ODD,
    lambda it: st.lists(it, max_size=3) | st.dictionaries(st.sampled_from("esbp"), it, max_size=3),
    max_leaves=4,
)


@given(st.sampled_from(MESSAGES), st.data())
def test_a_recording_with_any_field_gives_events_or_an_error(scratch, message, data):
    message = message | {data.draw(st.sampled_from([*message, "data"])): data.draw(VALUES)}
    check(scratch, f"{START}000000 {json.dumps(message)}\n")


ROWS = [
    trade(1, START),
    f"1,1.0,1,1.1,1,{START},{START}",
    f"{START},2,3,1,2,5,{START + 59_999},10,3,1,2,0",
    f"{START},8,-0.0001",
]


@given(st.sampled_from(ROWS), st.integers(0, 11), ODD | st.text())
def test_an_archive_with_any_cell_gives_events_or_an_error(scratch, row, column, text):
    cells = row.strip().split(",")
    check(scratch, ",".join([*cells[:column], text, *cells[column + 1 :]]) + "\n")


@given(
    st.sampled_from(
        [bytes, lambda it: gzip.compress(it, mtime=0), zipped, lambda it: zipped(it, zipfile.ZIP_LZMA)]
    ),
    st.lists(st.tuples(st.integers(0, 400), st.integers(0, 255)), max_size=4),
    st.integers(0, 600),
)
def test_damaged_bytes_give_events_or_an_error(scratch, pack, changes, size):
    content = bytearray(pack("".join(trade(n, START + n) for n in range(4)).encode()))
    for place, byte in changes:
        content[place % len(content)] = byte
    check(scratch, bytes(content[:size]))


@given(st.text() | st.from_regex(r"bot\.1\w{10}[oaqestx]\w{1,7}(-?\w{1,3})?\n?", fullmatch=True))
def test_any_client_id_is_parsed_or_taken_for_anothers(text):
    parsed = Ids("bot").parse(text)
    assert parsed is None or (text.isascii() and text.startswith("bot.1") and text == text.strip())


@pytest.mark.parametrize(
    ("market", "path", "symbol"), [("usdm", "fapi", "BTCUSDT"), ("coinm", "dapi", "BTCUSD_PERP")]
)
async def test_the_premium_index_has_the_funding_of_the_replayed_market(
    sim, connect, tmp_path, market, path, symbol
):
    lines = (f"{START}000000 {json.dumps(it | {'s': symbol})}\n" for it in MESSAGES[3:])
    (file := tmp_path / "market").write_text("".join(lines))
    await sim.replay(file)
    reply = await (await connect(market=market)).request(
        "GET", f"/{path}/v1/premiumIndex", {"symbol": symbol}
    )
    [row] = reply if market == "coinm" else [reply]
    assert (Decimal(row["lastFundingRate"]), Decimal(row["indexPrice"])) == (Decimal("-0.0001"), 1)
    assert 0 < row["nextFundingTime"] - row["time"] <= 8 * 3_600_000
