"""Kills a real bot at seeded random moments, and checks what is left. From `tests/`: `python -m model.kills 200`."""

import asyncio
import contextlib
import random
import sys
from collections import Counter
from decimal import Decimal

import binance_orders as bo
from binance_orders import Order
from binance_orders.sim import SimLimits, Simulator

QUOTED, BRACKETED, LEVELS = "BTCUSDT", ["A0USDT", "A1USDT", "A2USDT"], 2


def connect(url, seed):
    return bo.Client(
        bo.Credentials(Simulator.api_key, Simulator.secret),
        base_url=url,
        name="bot",
        transport=("rest", "websocket")[seed % 2],
        governor=bo.Governor(),
        timeout=1,
        recv_window=1,
        resolve_timeout=1,
    )


def ladder(chance):
    return [
        Order.limit(QUOTED, "BUY", quantity=1, price=59000 - 100 * it + chance.randint(0, 50))
        for it in range(LEVELS)
    ]


async def bot(url, seed):
    """Quotes one symbol, and brackets three, until it is killed."""
    chance = random.Random(seed)

    async def bracket(symbol):
        while True:
            side, sign = chance.choice([("BUY", 1), ("SELL", -1)])
            entry = Order.limit(symbol, side, quantity=3, price=1000 - sign * chance.choice([-9, 1, 2]))
            with contextlib.suppress(bo.OrderError):
                await client.bracket(entry, stop_loss=1000 - 10 * sign, take_profit=1000 + 10 * sign)
            await asyncio.gather(
                asyncio.sleep(0.02), *(it.done() for it in client.brackets() if it.symbol == symbol)
            )

    async with connect(url, seed) as client, asyncio.TaskGroup() as tasks:
        print("open")
        for symbol in BRACKETED:
            tasks.create_task(bracket(symbol))
        while True:
            client.submit_quotes(QUOTED, ladder(chance)[: chance.choice([1, LEVELS, LEVELS])])
            await asyncio.sleep(0.05)


async def move(sim, chance):
    while True:
        await asyncio.sleep(0.03)
        symbol = chance.choice(BRACKETED)
        if chance.random() < 0.25:  # through every entry on that side, as a real market would go
            sim.set_price(symbol, chance.choice([990, 1010]))
        else:
            sim.set_price(symbol, chance.choice([998, 1002]), volume=1)
        sim.set_price(symbol, 1000, volume=0)
        if chance.random() < 0.1:
            sim.set_price(QUOTED, 59020, volume="0.5")
            sim.set_price(QUOTED, 60000, volume=0)


def unprotected(sim):
    def covered(symbol, size):
        stops = [
            it
            for it in sim.open_orders(symbol)
            if it.type == "STOP_MARKET" and (it.side == "SELL") == (size > 0)
        ]
        return sum((it.quantity for it in stops), Decimal(0)) >= abs(size)

    return [it for it in BRACKETED if not covered(it, sim.position(it))]


def stop_has_fired(sim, symbol):
    """The market can reach a stop while the entry is on its way, and so use it up."""
    return [it for it in sim.orders(symbol) if it.type == "STOP_MARKET"][-1].status in (
        "REJECTED",
        "FINISHED",
    )


async def persist(call):
    for _ in range(5):
        with contextlib.suppress(bo.NoReply, bo.NotSent, bo.Rejected):
            return await call()
    return await call()


async def kill_once(seed):
    chance, position_first = random.Random(seed), seed % 3 == 2
    options = {
        "limits": SimLimits.unlimited(),
        "latency": (0.002, 0.03),
        "stops_need_position": position_first,
    }
    async with Simulator(seed=seed, **options) as sim:
        for symbol in BRACKETED:
            sim.list_symbol(symbol, price=1000)
        process = await asyncio.create_subprocess_exec(
            sys.executable, "-u", __file__, "bot", sim.url, str(seed), stdout=asyncio.subprocess.PIPE
        )
        assert await process.stdout.readline() == b"open\n"
        sim.chaos(0.05, seconds=0.5)
        moving = asyncio.create_task(move(sim, chance))
        await asyncio.sleep(chance.uniform(0, 1.5))
        process.kill()
        await process.communicate()
        await asyncio.sleep(chance.uniform(0, 0.2))
        moving.cancel()
        bare = unprotected(sim)
        assert position_first or all(stop_has_fired(sim, it) for it in bare), "an entry had no stop"
        client = connect(sim.url, seed)
        await persist(client.open)
        try:
            sent_by_then = asyncio.create_task(names_after(sim, 1.9))
            handles = await persist(client.recover)
            assert await sent_by_then <= {it.client_order_id for it in handles}, "an order is unaccounted for"
            assert not unprotected(sim), "a position has no stop"
            await client.requote(QUOTED, ladder(chance))
            assert len(sim.open_orders(QUOTED)) <= LEVELS, "the quotes are doubled"
            await client.flatten()
            assert not sim.open_orders() and not any(map(sim.position, [QUOTED, *BRACKETED])), "not flat"
        finally:
            await client.close()
        reading = "position first" if position_first else "stop first"
        return Counter(
            {
                "kills": 1,
                reading: 1,
                "orders": len(handles),
                f"without a stop until recover, {reading}": len(bare),
            }
        )


async def names_after(sim, seconds):
    """Once the dead process's last request can have arrived, and before the new one sends any."""
    await asyncio.sleep(seconds)
    return {it.client_order_id for it in sim.orders()}


async def run(seeds, at_once):
    room = asyncio.Semaphore(at_once)

    async def one(seed):
        async with room:
            try:
                return await kill_once(seed)
            except Exception as error:
                error.add_note(f"with seed {seed}")
                raise

    return sum(await asyncio.gather(*map(one, seeds)), Counter())


if __name__ == "__main__":
    if sys.argv[1] == "bot":
        asyncio.run(bot(sys.argv[2], int(sys.argv[3])))
    else:
        print(dict(asyncio.run(run(range(int(sys.argv[1])), at_once=8))))
