"""On the socket, the most urgent move is written before the ladder is planned."""

import asyncio
import random
from unittest import mock

import pytest

from binance_orders import Order
from binance_orders._trading.quotes import plan
from binance_orders.sim import Fault

pytestmark = pytest.mark.parametrize("transport", ["websocket"])


def ladder(*prices, **options):
    """Negative prices are asks."""
    return [
        Order.limit("BTCUSDT", "BUY" if it > 0 else "SELL", quantity="0.01", price=abs(it), **options)
        for it in prices
    ]


def book(sim):
    """The prices of the open orders, from the oldest order to the newest."""
    return [it.price for it in sorted(sim.open_orders(), key=lambda it: (it.side, it.order_id))]


async def test_the_quote_that_the_market_nears_leaves_before_any_planning(client, sim):
    await client.requote("BTCUSDT", ladder(59900, -60100))
    left, assign = [], plan.assign

    def planning(quotes, *rest):
        left.extend(write.terms.price for it in quotes for write in it.record.writes if write.left)
        assign(quotes, *rest)

    with mock.patch.object(plan, "assign", planning):
        report = await client.requote("BTCUSDT", ladder(59950, -60150))
    assert (left, len(report.modified), report.kept, book(sim)) == ([60150], 2, [], [59950, 60150])


@pytest.mark.parametrize("tolerance", [0, 10])
async def test_the_outcome_is_that_of_planning_first(client, sim, tolerance):
    async def trade():
        chance, seen = random.Random(tolerance), []
        for _ in range(40):
            prices = [sign * 60000 - 10 * chance.randint(1, 6) for sign in (1, 1, -1, -1)]
            report = await client.requote("BTCUSDT", ladder(*prices), tolerance=tolerance)
            seen.append((len(report.kept), len(report.modified), report.errors, sorted(book(sim))))
        await client.requote("BTCUSDT", [])
        return seen

    found, most_urgent = [], plan.most_urgent
    with mock.patch.object(plan, "most_urgent", lambda *it: found.append(most_urgent(*it)) or found[-1]):
        early = await trade()
    with mock.patch.object(plan, "most_urgent", return_value=None):
        assert early == await trade()
    assert any(found)


@pytest.mark.parametrize("fault", [Fault.UNAVAILABLE, Fault.UNKNOWN_AFTER, Fault.DROP_BEFORE])
async def test_an_early_move_that_fails_still_ends_at_its_level(client, sim, fault):
    await client.requote("BTCUSDT", ladder(59900, -60100))
    sim.inject(fault)
    report = await client.requote("BTCUSDT", ladder(59850, -60050))
    assert (report.errors, book(sim)) == ([], [59850, 60050])


async def test_an_early_move_has_a_head_start_in_case_it_must_be_repeated(client):
    await client.requote("BTCUSDT", ladder(59900, -60100))
    began = asyncio.get_running_loop().time()
    client.submit_quotes("BTCUSDT", ladder(59800, -60100))
    quote = next(it for it in client._lasting.ladders["BTCUSDT"] if it.write)
    assert quote.write.queued.seq[0] == pytest.approx(began - 0.2, abs=0.001)
