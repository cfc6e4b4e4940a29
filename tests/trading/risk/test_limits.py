"""Risk limits: the worst case is counted, every way in is checked, and the way out never is."""

import asyncio
import pickle
import sys
from decimal import Decimal

import pytest
from helpers import bid, buy, sell, spend_the_window, stop, takes, until, writes
from prometheus_client import CollectorRegistry

import binance_orders as bo
from binance_orders import Modification, Order, Risk
from binance_orders.prometheus import Metrics
from binance_orders.sim import Fault, SimLimits

S = "BTCUSDT"
CEILING = Risk(max_position=6000)  # 0.1 at 60,000


def ask(price=61000, quantity="0.01", **options):
    return Order.limit(S, "SELL", quantity=quantity, price=price, **options)


async def limit_of(call):
    """The limit that refuses a call, or `None`."""
    try:
        await call
    except bo.RiskRefused as error:
        return error.limit
    return None


def limits(results):
    return [getattr(it, "limit", None) for it in results]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"max_order": 0}, "max_order: must be positive"),
        ({"max_position": float("nan")}, "max_position"),
        ({"max_daily_loss": -500}, "max_daily_loss: must be positive"),
        ({"max_total": True}, "max_total"),
        ({"max_open_orders": 2.5}, "max_open_orders"),
        ({"price_band": 5}, "1% is 0.01"),
        ({"symbols": [S]}, "mapping"),
        ({"symbols": {S: 100}}, "Risk"),
        ({"symbols": {"BTC/USDT": Risk()}}, "here BTCUSDT"),
        ({"symbols": {S: Risk(), "btcusdt": Risk()}}, "twice"),
        ({"symbols": {S: Risk(max_daily_loss=5)}}, "whole market"),
    ],
)
def test_a_nonsensical_limit(options, cause):
    with pytest.raises(bo.ConfigurationError, match=cause):
        Risk(**options)


def test_limits_are_values():
    risk = Risk(max_order="1e3", symbols={"btcusdt": Risk(price_band=0.01)})
    assert pickle.loads(pickle.dumps(risk)) == risk != Risk(max_order=1000)
    assert repr(risk) == "Risk(max_order=1000, symbols={'BTCUSDT': Risk(price_band=0.01)})"


async def test_an_unknown_symbol(connect):
    with pytest.raises(bo.ConfigurationError, match="NOPEUSDT is not listed"):
        await connect(risk=Risk(symbols={"NOPEUSDT": CEILING}))


async def test_a_refusal_names_the_limit_its_value_and_the_figure(connect, sim):
    client = await connect(risk=Risk(max_order=10_000))
    with pytest.raises(bo.NotSent, match="max_order is 10000, .* worth 6000000.00 USD") as caught:
        await client.place(buy(100))
    assert (caught.value.limit, caught.value.value, caught.value.figure) == ("max_order", 10_000, 6_000_000)
    assert pickle.loads(pickle.dumps(caught.value)).to_dict()["figure"] == 6e6
    assert not writes(sim) and not sim.requests(path="listenKey")


@pytest.mark.parametrize(
    ("risk", "order", "limit"),
    [
        (Risk(max_order=6000), buy("0.1"), None),
        (Risk(max_order=6000), bid(30000, "0.2"), None),
        (Risk(max_order=6000), ask(58000, "0.101"), "max_order"),
        (Risk(max_order=6000), Order.stop_market(S, "BUY", quantity="0.1", trigger_price=61000), "max_order"),
        (Risk(max_order=1, symbols={S: Risk(max_order=600)}), buy(), None),
        (Risk(max_order=1, symbols={S: CEILING}), buy(), "max_order"),
        (Risk(price_band="0.01"), bid(59400), None),
        (Risk(price_band="0.01"), bid("59399.9"), "price_band"),
        (Risk(price_band="0.01"), bid(60700), "price_band"),
        (Risk(price_band="0.01"), Order.stop(S, "BUY", quantity=1, trigger_price=62000, price=62100), None),
        (
            Risk(price_band="0.01"),
            Order.stop(S, "BUY", quantity=1, trigger_price=60100, price=62100),
            "price_band",
        ),
    ],
)
async def test_single_orders(connect, risk, order, limit):
    assert await limit_of((await connect(risk=risk)).place(order)) == limit


@pytest.mark.parametrize(("market", "order"), [("usdm", buy("0.01")), ("coinm", buy(6, "BTCUSD_PERP"))])
@pytest.mark.parametrize("way", ["submit", "place", "place_many", "place_batch"])
async def test_a_burst_stops_at_the_ceiling(connect, sim, market, order, way):
    sim.set_latency((0.02, 0.03))
    client = await connect(market=market, risk=CEILING)
    for _ in range(2):
        calls = {
            "submit": lambda: [client.submit(order).accepted() for _ in range(100)],
            "place": lambda: [client.place(order) for _ in range(100)],
            "place_many": lambda: [client.place_many([order] * 100)],
            "place_batch": lambda: [client.place_batch([order] * 4) for _ in range(25)],
        }[way]()
        await asyncio.gather(*calls, return_exceptions=True)
        assert sim.position(order.symbol) == 10 * order.quantity


async def test_everything_on_a_side_counts(connect, sim):
    client, other = await connect(risk=CEILING, resolve_timeout=0), await connect()
    async with client.tracker(S) as tracker:
        await other.place_many([buy("0.02"), bid(quantity="0.02"), ask(quantity="0.05")])
        await client.place(Order.stop_market(S, "BUY", quantity="0.02", trigger_price=60001))
        sim.inject(Fault.DROP_BEFORE)
        with pytest.raises(bo.OutcomeUnknown):
            await client.place(buy("0.02"))
        await asyncio.sleep(20)
        assert tracker.exposure(S) == (Decimal("0.08"), Decimal("-0.03"))
        assert limits(await client.place_many([bid(quantity="0.021"), bid(quantity="0.02")])) == [
            "max_position",
            None,
        ]
        await asyncio.sleep(90)  # by when the lost order is known never to have come
        assert tracker.exposure(S).longest == Decimal("0.08")
        assert await limit_of(client.place(bid(quantity="0.02"))) is None


async def test_exposure_needs_no_limits_and_counts_what_is_queued(client, sim):
    async with client.tracker(S) as tracker:
        await client.place_many([buy("0.1"), stop(reduce_only=True), ask(quantity="0.3")])
        await client.requote(S, [])
        await spend_the_window(client)
        client.submit(bid(quantity=1))
        client.submit_quotes(S, [bid(quantity=2)])
        assert tracker.exposure(S) == (Decimal("3.1"), Decimal("-0.21"))


async def test_hedge_modes_sides_are_judged_apart_and_summed(connect, sim):
    client = await connect(risk=Risk(max_position=6000, max_total=9000))
    await client.set_position_mode("hedge")
    orders = [buy("0.1", position_side="LONG"), buy(position_side="LONG")]
    orders += [
        sell("0.05", position_side="SHORT"),
        sell(position_side="SHORT"),
        sell("0.1", position_side="LONG"),
    ]
    assert [await limit_of(client.place(it)) for it in orders] == [
        None,
        "max_position",
        None,
        "max_total",
        None,
    ]


async def test_the_total_and_the_open_orders_span_symbols(connect, sim):
    sim.list_symbol("SOLUSDT", price=100)
    client = await connect(
        risk=Risk(max_total=9000, max_open_orders=2, symbols={"SOLUSDT": Risk(max_open_orders=1)})
    )
    await (await connect()).place(buy(1, "ETHUSDT"))
    await asyncio.sleep(0.1)
    orders = [
        bid(quantity="0.11"),
        bid(quantity="0.09"),
        ask(),
        ask(),
        sell("0.01"),
        *[bid(99, 1, "SOLUSDT")] * 2,
    ]
    assert [await limit_of(client.place(it)) for it in orders] == [
        *("max_total", None, None, "max_open_orders", None, None, "max_open_orders")
    ]


async def test_modifications(connect, sim):
    client = await connect(risk=Risk(max_position=6000, price_band="0.05"))
    first, second = await client.place_many([bid(quantity="0.05"), bid(quantity="0.03")])

    def change(order, quantity, price=59000):
        return Modification(S, "BUY", order_id=order.order_id, quantity=quantity, price=price)

    assert limits(await client.modify_many([change(first, "0.07"), change(second, "0.04")])) == [
        None,
        "max_position",
    ]
    sim.set_price(S, 70000)
    await asyncio.sleep(1.1)
    assert limits(
        await client.modify_many([change(first, "0.07", 69000), change(second, "0.03", 58000)])
    ) == [None, "price_band"]
    await client.halt("it is time")
    assert not sim.open_orders()


async def test_in_a_ladder_only_the_offending_level_is_refused(connect, sim):
    client = await connect(risk=CEILING)
    for price in (59000, 59500):
        report = await client.requote(S, [*(bid(price - it, "0.04") for it in range(3)), ask()])
        assert limits(report.errors) == ["max_position"]
        assert sorted(it.price for it in sim.open_orders()) == [price - 1, price, 61000]


async def test_a_refused_bracket_sends_nothing(connect, sim):
    client = await connect(risk=CEILING)
    assert await limit_of(client.bracket(buy(1), stop_loss=58000)) == "max_position"
    assert not writes(sim)
    trade = await client.bracket(buy("0.1"), stop_loss=58000, take_profit=62000)
    assert await trade.close() == "closed"


@pytest.mark.parametrize("wait", ["budget", "connection"])
@pytest.mark.parametrize("transport", ["rest"])
async def test_an_order_is_judged_again_after_a_wait(connect, sim, wait, loop, monkeypatch):
    client, other = (
        await connect(risk=Risk(max_position=10**6, symbols={S: Risk()})),
        await connect(account="other"),
    )
    await other.place(buy("0.001"))
    if wait == "budget":
        await spend_the_window(client)
        sim.limits.orders_10s = 1000
    else:
        connect_now = loop.sock_connect

        async def slowly(*arguments):
            await asyncio.sleep(1)
            await connect_now(*arguments)

        client._open.session.rest.pool.discredit()
        monkeypatch.setattr(loop, "sock_connect", slowly)
    waiting = client.submit(buy(10))
    await other.place(buy(10))
    assert await limit_of(waiting.accepted()) == "max_position" and sim.position(S) == Decimal("10.001")


async def test_the_way_out_is_open_whatever_the_state(connect, sim):
    await (await connect()).place(buy(1))
    client = await connect(risk=Risk(max_order=10, max_position=10, max_open_orders=1, price_band="0.0001"))
    sim.mute_streams(new_ones=True)
    await client.halt("to be sure")
    with takes(0, 0.1):
        resting, *_ = exits = await client.place_many(
            [ask(reduce_only=True), sell("0.1", reduce_only=True), stop(reduce_only=True), stop()]
        )
        assert limits(exits) == [None] * 4
        await client.modify(S, "SELL", order_id=resting.order_id, quantity="0.2", price=62000)
        assert limits(await client.place_batch([buy(), sell(reduce_only=True)])) == ["halted", None]
    await client.flatten()
    assert sim.position(S) == 0


async def test_a_batchs_exit_does_not_wait_with_its_entry(connect, sim):
    client = await connect(risk=CEILING)
    await (await connect()).place(buy(1, "ETHUSDT"))
    sim.mute_streams(symbol=S, new_ones=True)
    results = await client.place_batch([buy(), sell(1, "ETHUSDT", reduce_only=True)], max_wait=5)
    assert limits(results) == ["max_position", None] and results[1].queue_time < 0.01


async def test_an_ordinary_order_may_bring_an_oversized_position_down(connect, sim):
    await (await connect()).place_many([buy(1), stop(reduce_only=True)])
    client = await connect(risk=CEILING)
    orders = [buy("0.001"), sell("1.2"), sell("0.3"), ask(quantity="0.3")]
    assert [await limit_of(client.place(it)) for it in orders] == ["max_position", "max_position", None, None]


async def test_an_order_that_a_position_made_room_for_goes_with_that_position(connect, sim):
    client = await connect(risk=Risk(max_position=6200))
    await client.place(buy("0.1"))
    await asyncio.sleep(0.1)
    assert limits(await client.place_many([ask(quantity="0.08")] * 2)) == [None, None]
    await client.place(sell("0.1", reduce_only=True))
    await asyncio.sleep(0.1)
    sim.set_price(S, 61000)
    assert sim.position(S) == Decimal("-0.08")


@pytest.mark.parametrize(
    ("trouble", "cause"), [("marks", "fresh mark price of BTCUSDT"), ("account", "not synced")]
)
async def test_without_evidence_an_entry_waits_and_is_then_refused(connect, sim, trouble, cause):
    client = await connect(risk=CEILING)
    await client.place(buy())
    if trouble == "marks":
        sim.mute_streams(symbol=S, new_ones=True)
    else:
        sim.inject(Fault.UNAVAILABLE, path="listenKey", times=10**6)
        sim.cut_sockets(api=False)
    await asyncio.sleep(3.5)
    with takes(2, 2.1), pytest.raises(bo.RiskRefused, match=f"max_position is 6000, .*{cause}") as caught:
        await client.place(buy(), max_wait=2)
    assert caught.value.figure is None
    withdrawn, patient = client.submit(bid()), client.submit(buy())
    await withdrawn.cancel()
    sim._exchange.faults.injections.clear()
    sim.mute_streams(symbol=S)
    await patient.accepted()
    assert (sim.position(S), sim.open_orders()) == (Decimal("0.02"), [])


async def test_after_a_stall_an_entry_waits_for_a_new_mark(connect, sim, loop):
    client = await connect(risk=Risk(max_order=1000, symbols={S: Risk()}))
    loop.skip(10)
    sim.set_price(S, 120_000)
    assert await limit_of(client.place(buy())) == "max_order"


async def test_a_contract_that_is_quoted_in_bitcoin_is_valued_in_dollars(connect, sim, monkeypatch):
    sim.list_symbol("ETHBTC", price="0.05", tick="0.00001", min_notional=0)
    monkeypatch.setattr(
        type(sim._instrument(S)),
        "quote_asset",
        property(lambda it: "BTC" if it.symbol == "ETHBTC" else "USDT"),
    )
    with pytest.raises(bo.RiskRefused, match="worth 3000.00 USD"):
        await (await connect(risk=Risk(max_order=1000))).place(buy(1, "ETHBTC"))


async def test_limits_and_refusals_appear_in_prometheus(connect, sim):
    metrics = Metrics(registry := CollectorRegistry())
    client = await connect(risk=Risk(max_position=6000, max_total=10**5), hooks=metrics.hooks())
    async with metrics.watching(client):
        await client.place_many([buy("0.05"), buy(1)])
        await client.halt("to look")
        await until(lambda: registry.get_sample_value("binance_orders_halted", {"client": "default"}))

    def sample(name, **labels):
        return registry.get_sample_value(f"binance_orders_risk_{name}", {"client": "default"} | labels)

    assert sample("refusals_total", limit="max_position") == 1
    assert [sample(it, limit="max_position", symbol=S) for it in ("used", "limit")] == [3000, 6000]
    assert sample("used", limit="max_total", symbol="") == 3000


@pytest.mark.parametrize("sim_options", [{"limits": SimLimits.unlimited()}])
@pytest.mark.parametrize("transport", ["websocket"])
async def test_an_order_costs_the_same_among_many_orders_and_symbols(connect, sim):
    names, much = [f"S{it}USDT" for it in range(50)], 10**9
    for name in names:
        sim.list_symbol(name, price=100)
    risk = Risk(
        **dict.fromkeys(("max_order", "max_position", "max_total", "max_open_orders", "max_daily_loss"), much)
    )
    client = await connect(risk=risk)

    async def steps():
        """How many lines and calls one `submit` takes."""
        await client.place(bid())
        seen = []

        def note(*_):
            seen.append(None)
            return note

        sys.settrace(note)
        handle = client.submit(bid())
        sys.settrace(None)
        await handle.accepted()
        return len(seen)

    alone = await steps()
    await client.place_many([bid(99, 1, it) for it in names for _ in range(10)])
    await asyncio.sleep(1.5)
    assert await steps() <= alone + 10


async def test_an_order_with_its_own_id_counts_once_while_its_reply_is_late(connect, sim):
    client = await connect(risk=Risk(max_position=6000, symbols={S: Risk()}))
    sim.inject(Fault.SLOW_AFTER, seconds=0.3)
    client.submit(bid(quantity="0.05", client_order_id="mine"))
    await asyncio.sleep(0.1)
    assert limits(await client.place_many([bid(quantity="0.05"), bid()])) == [None, "max_position"]


async def test_a_rejected_order_does_not_change_how_hedge_mode_is_summed(connect, sim):
    client = await connect(risk=Risk(max_total=12_100))
    await client.set_position_mode("hedge")
    await client.place_many(
        [bid(quantity="0.1", position_side="LONG"), ask(quantity="0.1", position_side="SHORT")]
    )
    await client.place_many([bid("59000", "0.001")])
    assert await limit_of(client.place(buy(1, "ETHUSDT", position_side="LONG"))) == "max_total"


@pytest.mark.parametrize("limit", ["max_position", "max_total"])
async def test_room_that_goes_after_a_reopening_takes_its_order_along(connect, sim, limit):
    client = await connect(risk=Risk(**{limit: 6200}))
    await client.place(buy("0.1"))
    await asyncio.sleep(0.1)
    await client.place(ask(quantity="0.2"))
    await client.close()
    await client.open()
    await client.place(sell("0.1", reduce_only=True))
    await until(lambda: not sim.open_orders(), 2)


async def test_closing_twice_does_not_reverse_an_oversized_position(connect, sim):
    await (await connect()).place(buy(1))
    client = await connect(risk=Risk(max_position=6000, symbols={S: Risk()}))
    sim.set_latency(0.05)
    client.submit(sell(1, reduce_only=True))
    assert await limit_of(client.place(sell(1))) == "max_position"


async def test_a_contract_that_another_program_trades_first_is_valued_rightly(connect, sim):
    client = await connect(market="coinm", risk=Risk(max_position=1000))
    sim.list_symbol("DOGEUSD_PERP", price="0.1", tick="0.0001", contract_size=10)
    await (await connect(market="coinm")).place(bid("0.09", 1, "DOGEUSD_PERP"))
    await asyncio.sleep(0.1)
    assert await limit_of(client.place(buy(900, "DOGEUSD_PERP"))) == "max_position"


async def test_a_delisting_holds_up_other_symbols_only_briefly(connect, sim):
    client = await connect(risk=Risk(max_total=10**5))
    await client.place(buy(1, "ETHUSDT"))
    sim.delist("ETHUSDT")
    await asyncio.sleep(4)
    with takes(0, 5):
        await client.place(buy())


@pytest.mark.parametrize("by", ["order_id", "client_order_id"])
async def test_an_exit_that_the_client_has_never_seen_can_be_moved(connect, sim, by):
    await (earlier := await connect()).place(buy("0.1"))
    target = await earlier.place(ask(quantity="0.1", reduce_only=True))
    client = await connect(risk=Risk(max_order=1000))
    assert await client.modify(S, "SELL", quantity="0.1", price=62000, **{by: getattr(target, by)})


async def test_a_symbol_without_marks_holds_up_no_other_member_of_a_batch(connect, sim):
    sim.mute_streams(symbol="ETHUSDT", new_ones=True)
    client = await connect(risk=Risk(max_order=10**4))
    assert limits(await client.place_batch([buy(1, "ETHUSDT"), buy()], max_wait=3)) == ["max_order", None]


async def test_a_brackets_own_exits_count_as_open_orders_before_they_are_sent(connect, sim):
    client = await connect(risk=Risk(max_open_orders=2))
    assert await limit_of(client.bracket(bid(), stop_loss=58000, take_profit=62000)) == "max_open_orders"
    assert not writes(sim)


async def test_an_entry_cannot_be_enlarged_under_the_id_of_the_exit_that_it_replaces(connect, sim):
    client = await connect(risk=CEILING)
    await client.place(buy())
    await client.place(ask(client_order_id="x", reduce_only=True))
    *_, limit = await asyncio.gather(
        client.cancel(S, client_order_id="x", conditional=False),
        client.place(ask(client_order_id="x")),
        limit_of(client.modify(S, "SELL", quantity=1, price=60_900, client_order_id="x")),
    )
    assert limit == "max_position"


@pytest.mark.parametrize("when", ["long before", "just then"])
async def test_an_order_whose_cancel_failed_is_still_shed(connect, sim, when):
    client, other = await connect(risk=Risk(max_position=6500)), await connect()
    await client.place(buy("0.1"))
    await client.place(ask(60_100, "0.1"))
    second = await client.place(ask(60_200, "0.1"))
    sim.inject(Fault.UNAVAILABLE, method="DELETE")
    cancel = asyncio.create_task(client.cancel(S, order_id=second.order_id, conditional=False, max_wait=0))
    await asyncio.sleep(120 if when == "long before" else 0)
    await other.place(sell("0.1", reduce_only=True))
    with pytest.raises(bo.Rejected):
        await cancel
    await until(lambda: len(sim.open_orders()) == 1, 5)


async def test_a_stop_that_fired_unheard_costs_no_order_that_fits(connect, sim):
    client = await connect(risk=Risk(max_position=6500))
    await client.place(buy("0.1"))
    await client.place(Order.stop_market(S, "SELL", quantity="0.1", trigger_price=59_000))
    await client.place(ask(60_500, "0.1"))
    await asyncio.sleep(20)
    sim.drop_events(3, event="ALGO_UPDATE")
    sim.set_price(S, 58_990)
    await asyncio.sleep(10)
    assert (sim.position(S), [it.type for it in sim.open_orders()]) == (0, ["LIMIT"])
