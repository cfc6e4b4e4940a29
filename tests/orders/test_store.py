"""The state machine alone, with no sockets and no event loop."""

import itertools
from decimal import Decimal

import msgspec
import pytest

from binance_orders import OrderInfo, Trade
from binance_orders._orders.record import Source, Terms, Write
from binance_orders._orders.store import OrderStore

REPLY, STREAM, READ = Source


def word(status="NEW", executed=0, price=10, at=1, order_id=1, name="c", quantity=5, **fields):
    return OrderInfo(
        order_id,
        name,
        "X",
        status,
        side="BUY",
        price=Decimal(price),
        orig_qty=Decimal(quantity),
        executed_qty=Decimal(executed),
        update_time=at,
        **fields,
    )


def fill(trade_id, quantity, fee=None):
    return Trade(trade_id, 1, "X", "BUY", Decimal(10), Decimal(quantity), 1, commission=fee)


def sent(store, action, at, order_id=None, name=None, price=10):
    record = (
        store.new("X", False, name or "own", unique=name is None)
        if action == "place"
        else store.target("X", False, order_id, name)
    )
    terms = Terms("BUY", Decimal(5), price and Decimal(price))
    write = Write(action, record, order_id, record.client_order_id, {}, 0, 0.0, terms)
    store.add(write)
    store.depart([write], at, at + 100, 9.0)
    return write


@pytest.fixture
def store():
    return OrderStore()


def test_any_order_of_acknowledgement_lite_trade_and_update_ends_the_same():
    def updates(store):
        yield store.apply(word(), STREAM)
        yield store.add_fill(fill(1, 2, fee=1), STREAM), store.apply(word("PARTIALLY_FILLED", 2), STREAM)
        yield store.add_fill(fill(2, 3, fee=1), STREAM), store.apply(word("FILLED", 5), STREAM)

    for arrival in set(itertools.permutations("uuulla")):
        store, executed = OrderStore(), []
        sources = {
            "u": updates(store),
            "l": (store.add_fill(it, STREAM) for it in (fill(1, 2), fill(2, 3))),
            "a": (store.apply(it, REPLY) for it in [word()]),
        }
        for source in arrival:
            next(sources[source])
            executed.append(((record := store.get("X", False, 1)).view() or word()).executed_qty)
        assert executed == sorted(executed)
        assert (record.view(), store.resting["X"]) == (word("FILLED", 5), {})
        assert [it.commission for it in record.fills.values()] == [1, 1]


@pytest.mark.parametrize("sources", list(itertools.product([REPLY, READ], repeat=2)))
def test_newer_word_wins_whatever_the_order_of_arrival(sources):
    words = [
        word(),
        word(price=11, at=2),
        word("PARTIALLY_FILLED", 1, 11, at=2),
        word("CANCELED", 1, 11, at=2),
    ]
    for count in range(2, 5):
        for arrival in itertools.permutations(words[:count]):
            store = OrderStore()
            for info, source in zip(arrival, itertools.cycle(sources)):
                record = store.apply(info, source)
            assert record.info == words[count - 1]


def test_within_one_millisecond_a_late_stream_never_takes_an_order_back(store):
    record = store.apply(word(), REPLY)
    for price in (11, 10):
        store.acknowledge(sent(store, "modify", 1, order_id=1, price=price), word(price=price))
    for event in (word(time=1), word(price=11), word()):
        assert store.apply(event, STREAM).info.price == 10
    assert (store.apply(word(price=11), READ).info.price, record.writes) == (10, ())
    assert store.apply(word(price=11), STREAM).info.price == 11  # that is a new change


def test_the_stream_and_replies_keep_their_order_when_the_exchanges_clock_steps_back(store):
    store.apply(word(at=900, time=900), STREAM)
    assert store.apply(word(price=11, at=500), STREAM).info.price == 11
    store.acknowledge(sent(store, "modify", 400, order_id=1, price=12), word(price=12, at=400))
    assert store.get("X", False, 1).info.price == 12


@pytest.mark.parametrize(
    ("evidence", "proved"),
    [
        (word(price=11, at=50), True),
        (word("FILLED", 5, at=50), True),
        (word(price=11, at=49), False),  # from before it left
        (word("PARTIALLY_FILLED", 1, at=60), False),  # only the time has moved
        (word(price=11, quantity=4, at=60), False),  # half of its effect
        (word(price=11, at=60, order_id=2), False),  # a namesake
    ],
)
def test_what_proves_a_modification(store, evidence, proved):
    store.apply(word(), REPLY)
    write = sent(store, "modify", 50, order_id=1, price=11)
    store.lose(write)
    store.apply(evidence, STREAM)
    assert store.settle(write) == proved


@pytest.mark.parametrize("price", [10, None], ids=["the same price", "a matched price"])
def test_a_fill_does_not_prove_a_modification_that_the_order_already_resembles(store, price):
    store.apply(word(), REPLY)
    store.lose(write := sent(store, "modify", 50, order_id=1, price=price))
    store.apply(word("PARTIALLY_FILLED", 1, at=60), READ)
    assert not store.settle(write)


@pytest.mark.parametrize(
    ("evidence", "proved"),
    [
        (word(order_id=2, at=60, time=60), True),
        (word(order_id=2, at=60), False),  # no telling when it was created
        (word(order_id=2, at=60, time=49), False),
        (word(order_id=2, at=160, time=151), False),
        (word(order_id=2, at=60, time=60, price=11), False),
        (word(order_id=1, at=60, time=60), False),  # the order that had the id before
    ],
)
def test_what_proves_a_placement_under_a_reused_id(store, evidence, proved):
    store.apply(word(), REPLY)
    store.lose(write := sent(store, "place", 50, name="c"))
    store.apply(evidence, READ)
    assert store.settle(write) == proved


def test_one_order_settles_only_one_of_two_placements_alike(store):
    first, second = sent(store, "place", 50, name="c"), sent(store, "place", 55, name="c")
    store.lose(first)
    store.lose(second)
    store.apply(word(at=60, time=60), READ)
    assert [store.settle(it) for it in (first, second, first)] == [False, True, False]


def test_memory_is_bounded_but_nothing_pending_or_followed_is_forgotten(store):
    store.streaming, pending = True, sent(store, "place", 1)
    resting = store.apply(word(), STREAM)
    for number in range(2, 10_000):
        store.apply(word("FILLED", 5, order_id=number, name=f"n{number % 3000}"), STREAM)
    assert max(map(len, (store._records, store._by_id, store._by_name))) <= 2040
    assert (store.get("X", False, 1), list(store.writes)) == (resting, [pending])


@pytest.mark.parametrize("status", ["NEW", "FILLED"])
def test_the_short_way_for_a_first_acknowledgement_ends_as_the_long_one_does(monkeypatch, status):
    def acknowledged():
        store, told = OrderStore(), []
        store.observers.append(lambda it: told.append(("changed", it.info, it.writes)))
        store.on_result = lambda it: told.append(("result", it.result))
        store.on_unstreamed = lambda *it: told.append(("unstreamed", it[1]))
        write = sent(store, "place", 1000)
        store.acknowledge(write, OrderInfo(1, "own", "X", status, type="LIMIT", update_time=1001))
        rest = store.serial, store.writes, len(store.resting["X"]), store.get("X", False, 1) is write.record
        return told, rest, write.arrives_by, msgspec.structs.asdict(write.record)

    short = acknowledged()
    monkeypatch.setattr(OrderStore, "_take_first", lambda *_: False)
    assert short == acknowledged()
