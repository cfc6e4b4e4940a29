"""A trading desk that makes every kind of call, and checks each answer against the truth."""

import asyncio
import contextlib
import itertools
from collections import Counter
from decimal import Decimal

from fake_time import now

import binance_orders as bo
from binance_orders import Modification, Order, OrderInfo
from binance_orders.sim import Fault

S = "BTCUSDT"
BIDS = (59900, 59950, 59980)  # few, so that an order often returns to an earlier price
QUOTE, LEVELS = Decimal("0.002"), 2
NAMES = ("a", "b", "c")
STALE_AFTER = 20.0  # by when a tracker that says `synced` must know of a change


class Placement:
    """An order, known by a quantity that no other has."""

    def __init__(self, order, serial):
        self.order, self.serial, self.tag = order, serial, order.quantity
        self.made_at = now()
        self.result = self.handle = None
        self.seen = {}  # by order id: how far into its history the handle has shown it
        self.over = None  # why nothing of it may be open any more
        self.absent = False  # it had not arrived when cancel_all returned


class Desk:
    def __init__(self, sim, truth, client):
        self.sim, self.truth, self.client = sim, truth, client
        self.serials = itertools.count(1)
        self.placements, self.calls, self.orphans = [], [], []
        self.refused_modifies = set()
        self.tally = Counter()
        self.ladder_serial = self.swept_serial = 0
        self.tracker, self.tracker_began, self.tracker_seen = None, 0.0, {}
        self.switches, self.disarmed, self.crashed = [], False, False
        self.reordered = (
            False  # a request was held up on its way, so an older countdown can replace a newer one
        )

    def call(self, coroutine):
        self.calls.append(asyncio.create_task(coroutine))

    def said(self, result):
        """Count an answer, and check that a state is one that the order has had."""
        if isinstance(result, OrderInfo):
            self.tally["states"] += 1
            return self.truth.places(result) if result.order_id else None
        kinds = (bo.OutcomeUnknown, bo.NotSent, bo.Rejected, bo.NoReply)
        self.tally[next(it for it in kinds if isinstance(result, it)).__name__] += 1

    def move_market(self, price, volume):
        self.sim.set_price(S, price, volume=volume)
        self.sim.set_price(S, 60000, volume=0)

    # Placing

    def placement(self, chance, *, stops=True):
        serial = next(self.serials)
        options = {"quantity": Decimal(serial + 10) / 1000}
        if chance.random() < 0.4:
            options["client_order_id"] = chance.choice(NAMES)
        kinds = [
            lambda: Order.limit(S, "BUY", price=chance.choice(BIDS), **options),
            lambda: Order.limit(S, "BUY", price=chance.choice(BIDS), time_in_force="GTX", **options),
            lambda: Order.market(S, chance.choice(["BUY", "SELL"]), response_type="RESULT", **options),
            lambda: Order.market(S, chance.choice(["BUY", "SELL"]), **options),
            lambda: Order.stop(S, "BUY", trigger_price=60030, price=59990, **options),
            lambda: Order.stop_market(S, "SELL", trigger_price=59960, **options),
        ]
        self.placements.append(Placement(chance.choice(kinds if stops else kinds[:4])(), serial))
        return self.placements[-1]

    def placed(self, placement, result):
        placement.result = result
        self.said(result)
        if isinstance(result, OrderInfo):
            assert [result.order_id] == [it.order_id for it in self.truth.by_tag[placement.tag]], result

    async def place(self, chance):
        placement = self.placement(chance)
        self.placed(placement, await answer(self.client.place(placement.order, max_wait=patience(chance))))

    async def place_several(self, chance):
        batch = chance.random() < 0.5
        placements = [self.placement(chance, stops=not batch) for _ in range(chance.randint(1, 5))]
        call = self.client.place_batch if batch else self.client.place_many
        results = await answer(call([it.order for it in placements], max_wait=patience(chance)))
        for index, placement in enumerate(placements):
            self.placed(placement, results[index] if isinstance(results, list) else results)

    async def submit(self, chance):
        placement = self.placement(chance)
        try:
            handle = placement.handle = self.client.submit(placement.order, max_wait=patience(chance))
        except bo.ClientClosed as error:
            return self.placed(placement, error)
        self.placed(placement, await answer(handle.accepted()))
        if chance.random() < 0.5 and isinstance(done := await answer(handle.done()), OrderInfo):
            order = self.truth.last(self.truth.by_tag[placement.tag][0])
            assert (done.order_id, done.status, handle.filled_qty) == (
                order.order_id,
                order.status,
                order.executed_qty,
            )
            assert [it.id for it in handle.fills] == [
                it.trade_id for _, it in self.truth.fills if it.order_id == order.order_id
            ]
            assert handle.avg_price == (order.avg_price or None)
            self.tally["followed to the end"] += 1

    async def resolve(self, chance):
        if unknown := [it for it in self.placements if isinstance(it.result, bo.OutcomeUnknown)]:
            placement = chance.choice(unknown)
            if isinstance(found := await answer(self.client.resolve(placement.result, timeout=1)), OrderInfo):
                self.placed(placement, found)

    # Changing and cancelling

    def target(self, chance):
        """The ids by which to name one of the latest orders."""
        placement = chance.choice(self.placements[-6:]) if self.placements else None
        if placement and isinstance(placement.result, OrderInfo):
            field = chance.choice(["order_id", "client_order_id"])
            return {field: getattr(placement.result, field)}
        handle = placement and placement.handle
        return {"client_order_id": handle.client_order_id if handle else chance.choice(NAMES)}

    async def modify(self, chance):
        resting = [
            it for it in self.placements if isinstance(it.result, OrderInfo) and it.order.type == "LIMIT"
        ]
        if not resting:
            return
        placement, serial, began = chance.choice(resting[-2:]), next(self.serials), now()
        field = chance.choice(["order_id", "client_order_id"])
        ids = {field: getattr(placement.result, field)}
        change = Modification(
            S, "BUY", quantity=placement.tag, price=chance.choice(BIDS), modify_id=serial, **ids
        )
        results = await answer(self.client.modify_many([change], max_wait=patience(chance)))
        result = results[0] if isinstance(results, list) else results
        places = self.said(result)
        if isinstance(result, bo.NotSent | bo.Rejected):
            self.refused_modifies.add(serial)
        elif isinstance(result, OrderInfo) and result.is_open:
            states = self.truth.states[result.order_id]
            # Its terms are those of some time since the call, give or take the clock's error.
            assert any(it + 1 == len(states) or states[it + 1][0] >= began - 0.05 for it in places), result
            assert serial in self.truth.modified[result.order_id] or any(
                states[it][0] >= began - 0.05 for it in places
            ), result

    def named(self, ids, serial):
        """The placements so far that these ids name."""
        for placement in self.placements:
            name = placement.handle.client_order_id if placement.handle else placement.order.client_order_id
            acked = placement.result if isinstance(placement.result, OrderInfo) else None
            if placement.serial < serial and ids in (
                {"client_order_id": name or (acked and acked.client_order_id)},
                {"order_id": acked and acked.order_id},
            ):
                yield placement

    async def cancel(self, chance):
        ids, serial = self.target(chance), next(self.serials)
        meant = list(self.named(ids, serial))
        if chance.random() < 0.5:
            result = await answer(self.client.cancel(S, **ids, max_wait=patience(chance)))
        else:
            result = await answer(self.client.cancel_many(S, **{f"{key}s": [it] for key, it in ids.items()}))
            result = result[0] if isinstance(result, list) else result
        self.said(result)
        if isinstance(result, OrderInfo):
            assert not result.is_open, result
        if isinstance(result, OrderInfo | bo.NotOpen):
            # A client id can be on one order in each book, and an algo id does not name the stop's child.
            books = {it.order.is_conditional for it in meant}
            for placement in meant if books == {False} or (len(meant) == 1 and "order_id" not in ids) else ():
                if not (placement.order.is_conditional and placement.order.client_order_id):
                    placement.over = f"cancel({ids}) gave {result!r}"

    async def cancel_handle(self, chance):
        if handled := [it for it in self.placements if it.handle]:
            placement = chance.choice(handled[-3:])
            result = await answer(placement.handle.cancel())
            self.said(result)
            if isinstance(result, OrderInfo) and result.order_id:
                [order] = self.truth.by_tag[placement.tag]
                assert result.order_id in (order.order_id, self.truth.last(order).order_id), result
            if isinstance(result, OrderInfo | bo.NotOpen):
                placement.over = f"its handle's cancel gave {result!r}"

    async def cancel_all(self, chance):
        serial = next(self.serials)
        if chance.random() < 0.5:  # as when it is a move of the market that sets off the kill switch
            asyncio.get_running_loop().call_later(chance.uniform(0, 0.03), self.move_market, 60030, 0)
        result = await answer(self.client.cancel_all(S, max_wait=patience(chance)))
        if result is None:
            self.tally["sweeps"] += 1
            self.swept(serial)
        else:
            self.said(result)

    def swept(self, serial):
        self.swept_serial = max(self.swept_serial, serial)
        for placement in self.placements:
            if placement.serial < serial:
                placement.over = "cancel_all or flatten returned"
                placement.absent = not self.truth.by_tag[placement.tag]

    async def requote(self, chance):
        self.ladder_serial, began = next(self.serials), now()
        prices = [("BUY", it) for it in chance.sample(BIDS, chance.randint(0, LEVELS))]
        prices += [("SELL", it) for it in chance.sample([60020, 60050, 60100], chance.randint(0, LEVELS))]
        orders = [Order.limit(S, side, quantity=QUOTE, price=price) for side, price in prices]
        report = await answer(self.client.requote(S, orders, max_wait=patience(chance)))
        if isinstance(report, bo.OrderError):
            return self.said(report)
        for result in [*report.kept, *report.modified, *report.placed, *report.cancelled, *report.errors]:
            self.said(result)
        for info in report.modified:
            assert any(it[0] >= began and it[2] == info.price for it in self.truth.states[info.order_id]), (
                info
            )
        assert not any(it.is_open for it in report.cancelled)

    async def read(self, chance):
        if chance.random() < 0.5:
            results = await answer(self.client.open_orders(S))
        else:
            results = await answer(self.client.get_order(S, **self.target(chance)))
        for result in results if isinstance(results, list) else [results]:
            self.said(result)

    async def switch(self, chance):
        """Hold a dead-man switch for a while. A beating strategy may get stuck."""
        heartbeat, failures = chance.random() < 0.5, []
        with contextlib.suppress(bo.OrderError):
            switch = self.client.dead_man_switch(
                S, countdown=6, heartbeat=heartbeat, on_failure=failures.append
            )
            self.switches.append(switch)
            self.disarmed, self.crashed = False, False
            try:
                async with switch:
                    began = now()
                    for _ in range(chance.randint(0, 4)):
                        switch.beat()
                        await asyncio.sleep(chance.choice([0.5, 2, 2, 8]))
                    if chance.random() < 0.3:  # leave just after a renewal that is held up on its way
                        self.sim.inject(Fault.UNKNOWN_LATE, path="countdownCancelAll", seconds=1.5)
                        await self.next_renewal(switch)
                    fired = [it for it in self.truth.countdowns_fired if it > began]
                    assert failures or not fired or self.reordered, "a lapse was not reported"
                self.disarmed = self.switches == [switch] and not self.crashed
                self.tally["clean exits"] += 1
            except BaseException:
                self.crashed = True
                raise
            finally:
                self.switches.remove(switch)

    async def next_renewal(self, switch):
        injections, until = self.sim._exchange.faults.injections, now() + 3
        injected = injections[-1]
        while any(it is injected for it in injections) and now() < until:
            switch.beat()
            await asyncio.sleep(0.25)

    async def follow(self):
        tracker = self.client.tracker(S)
        with contextlib.suppress(bo.OrderError):
            async with tracker:
                self.tracker, self.tracker_began, self.tracker_seen = tracker, now(), {}
                try:
                    await asyncio.Event().wait()
                finally:
                    self.tracker = None

    # What must hold after every step

    def check(self):
        for task in [it for it in self.calls if it.done()]:
            self.calls.remove(task)
            if not task.cancelled():
                task.result()
        for placement in self.placements:
            self.check_placement(placement)
        for order_id, serials in self.truth.modified.items():
            assert serials == sorted(set(serials)), (
                f"the modifications of {order_id} were reordered or doubled"
            )
            assert self.refused_modifies.isdisjoint(serials), "a modification ran that was said not to"
        sides = Counter(it.side for it in self.truth.by_tag[QUOTE] if it.is_open)
        assert max(sides.values(), default=0) <= LEVELS, "the quotes are doubled"
        assert not sides or self.ladder_serial > self.swept_serial, "a quote outlived cancel_all"
        assert not (self.disarmed and self.truth.armed(S)), "armed after a clean exit"
        if self.tracker is not None:
            self.check_tracker(self.tracker)
        assert not self.sim.stats.throttled

    def check_placement(self, placement):
        orders = self.truth.by_tag[placement.tag]
        assert len(orders) <= 1, "an order was doubled"
        if not orders:
            return
        assert not isinstance(placement.result, bo.NotSent | bo.Rejected), placement.result
        assert not placement.absent, "an order arrived after cancel_all returned"
        assert not (placement.over and self.truth.last(orders[0]).is_open), (
            f"{orders[0]} though {placement.over}"
        )
        if placement.handle is not None and (info := placement.handle.info) is not None:
            assert info.order_id in (orders[0].order_id, self.truth.last(orders[0]).order_id), info
            self.never_back(placement.seen, info)

    def never_back(self, seen, info):
        places = [it for it in self.said(info) if it >= seen.get(info.order_id, 0)]
        assert places, f"went back to {info}"
        seen[info.order_id] = places[0]

    def check_tracker(self, tracker):
        for info in tracker.open_orders():
            self.never_back(self.tracker_seen, info)
        fills = {it.id for it in tracker.fills()}
        assert fills <= {it.trade_id for _, it in self.truth.fills}
        if not tracker.synced:
            return
        old = {
            it.trade_id
            for when, it in self.truth.fills
            if it.symbol == S and self.tracker_began < when < now() - STALE_AFTER
        }
        assert old <= fills, "synced, with fills missing"
        if max(self.truth.changed_at, self.tracker_began) < now() - STALE_AFTER:
            self.tally["tracker equal to the books"] += 1
            assert tracker.position(S) == self.sim.position(S)
            said = {(it.order_id, it.price, it.orig_qty) for it in tracker.open_orders()}
            differences = said ^ {(it.order_id, it.price, it.quantity) for it in self.sim.open_orders(S)}
            assert not differences, differences

    def check_everything_was_told(self):
        """Each order in the books reached its caller, its handle or the orphans, if only as unknown."""
        names = {it.client_order_id for it in self.orphans}
        for placement in self.placements:
            for order in self.truth.by_tag[placement.tag]:
                assert placement.result or placement.handle or order.client_order_id in names, order


def patience(chance):
    return chance.choice([0.25, 70.0, 70.0])


async def answer(call):
    try:
        return await call
    except bo.OrderError as error:
        return error
