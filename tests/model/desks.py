"""Whole desks, drawn from a seed, and the scheduler's guarantees checked on each: `python -m model.desks 2000`.

Each class of work is absent, modest (under its floor) or greedy. The simulator's own counts are the judge.
"""

import asyncio
import contextlib
import itertools
import logging
import random
import sys
import tempfile
from collections import Counter, defaultdict
from dataclasses import dataclass
from decimal import Decimal

import fake_time
from fake_time import now
from helpers import end
from redis_server import RedisServer, on_fake_time

from binance_orders import Client, Credentials, Governor, NotOpen, NotSent, Order, OrderError
from binance_orders.sim import SimLimits, Simulator

PROMPT = 2.0
_SETTLING = 11.0  # by when a new tracker has had its last look
UPKEEP = {"bookTicker": 5, "price": 2, "depth": 20, "positionRisk": 5, "allOrders": 5, "userTrades": 5}
LISTS = ("openOrders", "openAlgoOrders")


@dataclass
class Plan:
    seed: int
    symbols: int
    members: int
    redis: bool
    share: float
    times: int  # the standard limits
    hedge_mode: bool
    auto_batch: bool
    transport: str
    quotes: str
    entries: str
    exits: str
    reads: str
    resting: bool  # a burst of limit orders, one on each symbol
    switches: int
    books: int
    tracker: str
    reconnects: bool
    recovers: str
    second: float
    seconds: float
    ending: str

    @classmethod
    def draw(cls, seed):
        chance = random.Random(seed)

        def pick(*weighted):
            return chance.choices(weighted[::2], weighted[1::2])[0]

        members, tempers = pick(1, 12, 2, 3, 3, 1, 4, 1), ("absent", 1, "modest", 3, "greedy", 2)
        share, times = pick((1.0, 1), 20, (0.5, 1), 4, (0.1, 1), 5, (1.0, 10), 1)
        entries = pick(*tempers)
        whole_minute = times == 1 and chance.random() < (0.15 if entries == "greedy" else 0.02)
        return cls(
            seed,
            symbols=min(pick(1, 8, 3, 8, 10, 9, 30, 4, 100, 2, 300, 1), int(400 * share)),
            members=members,
            redis=chance.random() < (0.8 if members > 1 else 0.15),
            share=share,
            times=times,
            hedge_mode=chance.random() < 0.25,
            auto_batch=chance.random() < 0.8,
            transport=pick("websocket", 3, "rest", 1),
            quotes=pick(*tempers),
            entries=entries,
            exits=pick("absent", 2, "modest", 4, "greedy", 1, "chasing", 1),
            reads=pick(*tempers),
            resting=chance.random() < 0.25,
            switches=pick(0, 3, 1, 1, 8, 1) * (share == 1),
            books=pick(0, 4, 3, 2, 40, 1),
            tracker=pick("none", 2, "named", 2, "all", 1),
            reconnects=chance.random() < 0.3,
            recovers=pick("", 17, "all", 2, "one", 1),
            second=chance.uniform(55, 58) if whole_minute else chance.uniform(0, 60),
            seconds=66 if whole_minute else chance.uniform(2, 14 if times == 1 else 4),
            ending=pick("flatten", 2, "cancel_all", 1, "empty ladders", 1),
        )


class Desk:
    def __init__(self, plan, sim, stack):
        self.plan, self.sim, self.stack = plan, sim, stack
        self.chance = random.Random(plan.seed)
        self.names = [f"S{number}USDT" for number in range(plan.symbols)]
        self.scale = plan.share * plan.times
        self.clients, self.trackers, self.tasks = [], [], []
        self.waits = defaultdict(list)
        self.long = {"position_side": "LONG"} if plan.hedge_mode else {}
        self.closing = self.long or {"reduce_only": True}
        self.checked = Counter()

    def spawn(self, coroutine):
        self.tasks.append(asyncio.create_task(coroutine))

    def anyone(self):
        return self.chance.choice(self.clients)

    def owner(self, name):
        return self.clients[int(name[1:-4]) % len(self.clients)]

    def check(self, guarantee, holds, figure):
        self.checked[guarantee] += 1
        assert holds, f"{guarantee}: {figure}, on {self.plan}"

    # Setting up

    async def open(self, shared):
        plan, sim = self.plan, self.sim
        sim.set_balance("USDT", 10**12)
        for name in self.names:
            sim.list_symbol(name, price=60000, tick="0.1", step="0.001")
        governor = Governor(share=plan.share)
        for number in range(plan.members):
            client = Client(
                Credentials(sim.api_key, sim.secret),
                base_url=sim.url,
                transport=plan.transport,
                auto_batch=plan.auto_batch,
                governor=shared(share=plan.share) if plan.redis else governor,
                name=f"member{number}",
            )
            self.clients.append(await self.stack.enter_async_context(client))
        first = self.clients[0]
        if plan.hedge_mode:
            await first.set_position_mode("hedge")
        for name in ("BTCUSDT", *self.names[:3]):
            await first.place(Order.market(name, "BUY", quantity=50, **self.long))
        for name in self.names[: min(plan.books, int(50 * plan.share))]:
            await self.stack.enter_async_context(self.owner(name).order_book(name))
        if plan.tracker != "none":
            tracker = self.anyone().tracker(self.names if plan.tracker == "named" else None)
            self.trackers.append(await self.stack.enter_async_context(tracker))
        if plan.quotes != "absent":
            asked = (self.owner(it).requote(it, self.ladder(it, 0), max_wait=600) for it in self.names)
            assert not any(it.errors for it in await asyncio.gather(*asked))
        if plan.switches:
            await self.stack.enter_async_context(first.dead_man_switch(self.names[: plan.switches]))
        await asyncio.sleep(_SETTLING)
        if plan.seconds > 60:
            await asyncio.sleep((plan.second - sim.time()) % 60)
        if plan.exits != "absent":
            await self.exit()  # until then, exits are out of use and have only the reserve

    def ladder(self, name, tick, depth=1):
        asks = self.closing if name in self.names[:3] else self.long and {"position_side": "SHORT"}
        sides = [("BUY", 58000, -5, self.long)] + [("SELL", 62000, 5, asks)] * (self.plan.symbols <= 30)
        return [
            Order.limit(name, side, quantity="0.01", price=base + away * n + Decimal(tick % 40) / 10, **terms)
            for side, base, away, terms in sides
            for n in range(depth)
        ]

    # The work

    def exit(self, client=None):
        order = Order.market("BTCUSDT", "SELL", quantity="0.001", **self.closing)
        return (client or self.anyone()).place(order)

    def hedge(self):
        return self.anyone().place(Order.market("BTCUSDT", "BUY", quantity="0.01", **self.long))

    async def move(self):
        name = self.chance.choice(self.names)
        report = await self.owner(name).requote(name, self.ladder(name, self.chance.randrange(40)))
        assert not report.errors

    async def timed(self, kind, call):
        began = now()
        try:
            await call
        finally:
            self.waits[kind].append(now() - began)

    async def steadily(self, kind, rate, call):
        """At up to this many a second; now and then after a quiet spell."""
        rate *= self.scale * self.chance.uniform(0.2, 1)
        await asyncio.sleep(self.chance.choice([0, 0, self.plan.seconds / 2]))
        while True:
            self.spawn(self.timed(kind, call()))
            await asyncio.sleep(self.chance.uniform(0.8, 1.2) / rate)

    def greedily(self, tasks, call):
        async def loop(client):
            while True:
                with contextlib.suppress(NotSent, NotOpen):
                    await call(client)
                await asyncio.sleep(0.001)

        for client in self.chance.sample(self.clients, self.chance.randint(1, len(self.clients))):
            for _ in range(tasks):
                self.spawn(loop(client))

    async def quote_greedily(self):
        for tick in itertools.count():
            name = self.chance.choice(self.names)
            depth = self.chance.randint(1, 3) if self.plan.seed % 2 and self.plan.share == 1 else 1
            self.owner(name).submit_quotes(name, self.ladder(name, tick, depth))
            await asyncio.sleep(1 / (35 * self.scale))

    async def chase(self, client):
        ack = await client.place(Order.limit("BTCUSDT", "SELL", quantity="0.01", price=62000, **self.closing))
        await client.cancel("BTCUSDT", order_id=ack.order_id)

    async def rest(self):
        await asyncio.sleep(self.chance.uniform(0, self.plan.seconds))
        for name in self.names:
            self.owner(name).submit(Order.limit(name, "BUY", quantity="0.01", price=57000, **self.long))

    async def reconnect(self):
        await asyncio.sleep(self.chance.uniform(0, self.plan.seconds))
        self.sim.cut_sockets(api=self.chance.random() < 0.5)
        await asyncio.sleep(0.1)
        for tracker in self.trackers:
            await self.timed("tracker", tracker.wait_synced())

    def start(self):
        plan = self.plan
        flood = Order.limit("ETHUSDT", "BUY", quantity="0.01", price=2900, time_in_force="IOC", **self.long)
        if plan.quotes == "modest":
            self.spawn(self.steadily("quote", 3, self.move))
        elif plan.quotes == "greedy":
            self.spawn(self.quote_greedily())
        if plan.entries == "modest":
            self.spawn(self.steadily("hedge", 7, self.hedge))
        elif plan.entries == "greedy":
            self.greedily(20, lambda client: client.place(flood))
        if plan.exits == "modest":
            self.spawn(self.steadily("exit", 1.5, self.exit))
        elif plan.exits != "absent":
            self.greedily(5, self.exit if plan.exits == "greedy" else self.chase)
        if plan.reads == "modest":
            self.spawn(self.steadily("read", 0.5, lambda: self.anyone().balances()))
        elif plan.reads == "greedy":
            self.greedily(5, lambda client: client.balances())
        for wanted, work in ((plan.resting, self.rest), (plan.reconnects, self.reconnect)):
            if wanted:
                self.spawn(work())
        if plan.recovers:
            self.spawn(self.anyone().recover(None if plan.recovers == "all" else self.names[0]))

    # The judge

    async def run(self):
        plan, sim = self.plan, self.sim
        requests = sim._exchange.requests = []
        began, writes = sim.time(), {}
        self.start()
        if plan.seconds > 60:
            for mark in ("first", "last"):
                await asyncio.sleep(-sim.time() % 60 or 60)
                writes[mark] = sim.stats.accepted + sim.stats.modified
                await asyncio.sleep(0.001)
        await asyncio.sleep(began + plan.seconds - sim.time())
        ended = [it for it in self.tasks if it.done()]
        await end(self.tasks)
        for task in ended:
            task.result()
        self.judge_waits()
        if plan.entries == "greedy" and writes:
            self.judge_flood(writes["last"] - writes["first"])
        if plan.seconds > 10 and not (plan.reconnects or plan.recovers):
            self.judge_upkeep(requests)
        await self.pull()
        self.check("no 429", not sim.stats.throttled, sim.stats.throttled)

    def judge_waits(self):
        plan = self.plan
        burst = plan.resting and plan.symbols > 3 * self.scale  # which is more than the entries' floor
        held = plan.recovers == "all" or (plan.recovers and self.scale < 0.5)  # ladders wait for its upkeep
        for kind, is_modest in (("quote", not held), ("exit", True), ("read", True), ("hedge", not burst)):
            if is_modest and (waits := self.waits[kind]):
                # At a small share, one read weighs as much as several seconds of its floor.
                longest = max(PROMPT, 1.2 / self.scale * (kind == "read"))
                self.check(f"a modest {kind} is prompt", max(waits) <= longest, max(waits))
        # A resync weighs more than upkeep's floor brings in 5 s, so it needs weight that others leave unused.
        lent = plan.reads != "greedy" and plan.exits != "chasing" and plan.books < 10 and not plan.recovers
        if self.waits["tracker"] and self.scale >= 1 and lent:
            self.check("a tracker is soon synced", max(self.waits["tracker"]) <= 5, self.waits["tracker"])

    def judge_flood(self, writes):
        plan = self.plan
        alone = (plan.quotes, plan.exits, plan.reads) == ("absent",) * 3 and not (
            plan.resting or plan.recovers
        )
        least = (1770 if alone and plan.share == 1 else 1600) if plan.auto_batch else 1100
        self.check("nothing idles", writes >= int(least * plan.share), writes)

    def judge_upkeep(self, requests):
        weight = 0
        for request in requests:
            name = request.path.rpartition("/")[2]
            by_name = "symbol" in request.params
            if name in LISTS:
                weight += 1 if by_name else 40
            else:
                weight += 2 if by_name and name == "bookTicker" else UPKEEP.get(name, 0)
        whole = (
            40
            * self.plan.seconds
            * min(self.scale * (self.plan.members if self.plan.redis else 1), self.plan.times)
        )
        if self.trackers and (self.plan.seconds < 60 or self.scale < 0.5):  # looks come in lumps, or late
            weight = max(
                0, weight - 2 * min(85, 2 * self.plan.symbols + 5 if self.plan.tracker == "named" else 85)
            )
        weight -= (
            7 * self.plan.members * (self.plan.seconds < 60)
        )  # a round of checks more than the window's share
        self.check("upkeep is under a quarter", weight < whole / 4, weight / whole)

    async def pull(self):
        plan, sim = self.plan, self.sim
        if plan.ending == "flatten":
            calls = [it.flatten(max_wait=600) for it in self.clients]
        elif plan.ending == "cancel_all":
            calls = [self.owner(it).cancel_all(it, max_wait=600) for it in self.names]
        else:
            calls = [self.owner(it).requote(it, []) for it in self.names]
        pulling = asyncio.gather(*calls)
        await asyncio.sleep(PROMPT)
        left = [it for it in sim.open_orders() if it.symbol in self.names or plan.ending == "flatten"]
        left = [it for it in left if plan.ending != "empty ladders" or it.price != 57000]
        # Beyond a quarter of the weight, deposits cover only the emptying of a book, and other orders stay in these.
        covered = plan.ending != "empty ladders" or not plan.resting or plan.symbols < 60 * self.scale
        try:
            if covered:
                self.check("what rests can be pulled", not left, f"{len(left)} left")
        finally:
            await pulling
        if plan.ending != "flatten":
            await asyncio.gather(*(it.flatten(max_wait=600) for it in self.clients))
        held = [sim.position(it, "LONG" if self.long else "BOTH") for it in ("BTCUSDT", *self.names)]
        self.check("flatten leaves nothing", not (sim.open_orders() or any(held)), held)


async def run(seed, shared):
    """Run one desk, and count the checks that it passed. `shared` makes a governor on an empty Redis."""
    plan = Plan.draw(seed)
    limits = SimLimits(300 * plan.times, 1200 * plan.times, 2400 * plan.times)
    async with (
        Simulator(seed=seed, latency=(0.02, 0.03), limits=limits) as sim,
        contextlib.AsyncExitStack() as stack,
    ):
        sim.step_clock(plan.second - _SETTLING - 1 - sim.time() % 60)
        desk = Desk(plan, sim, stack)
        try:
            await desk.open(shared)
            await desk.run()
        finally:
            await end(desk.tasks)
    return desk.checked


def main(count, first=0):
    async def one(seed):
        fake_time.install(asyncio.get_running_loop(), grace=0, patience=600)
        server.command("FLUSHALL")
        return await run(seed, lambda **options: Governor.shared(server.url, **options))

    checked, failed = Counter(), []
    logging.getLogger("binance_orders").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as folder, RedisServer(folder) as server, on_fake_time():
        for seed in range(first, first + count):
            try:
                checked += asyncio.run(one(seed))
            except (AssertionError, OrderError, TimeoutError) as error:
                failed.append(seed)
                print(f"seed {seed}: {error!r}", flush=True)
    print(f"seeds {first} to {first + count - 1}: {len(failed)} failed; checks passed: {dict(checked)}")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
