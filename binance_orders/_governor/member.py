"""One governor's membership of an account's shared budget.

The local budget mirrors the shared one, and the usual queue runs on it to order and pack requests. What it grants is
then put to Redis, and goes back into the queue if Redis refuses. Without Redis, the same budget carries on alone,
held to a share of each limit.
"""

from __future__ import annotations

import asyncio
import contextlib
import itertools
import os
from collections.abc import Callable, Collection, Coroutine, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import msgspec

from binance_orders._governor import redis_calls
from binance_orders._governor.bucket import LearningBucket, SetAside
from binance_orders._governor.budget import AccountBudget, Permit, Readings, Receipt
from binance_orders._governor.fifo import QueuedRequest
from binance_orders._governor.floors import SharedFloors
from binance_orders._governor.lanes import EXIT, ORDER_FLOORS, QUOTE
from binance_orders._governor.queue import Queue
from binance_orders._governor.redis_calls import Address, Ended, Store, StoreDown, Sync, Verdict, Wish
from binance_orders._model.hooks import log
from binance_orders._wire.endpoints import TEN, WEIGHT, Cost
from binance_orders.errors import ConfigurationError

_HEARTBEAT = 1.0
_JOIN_TIMEOUT = 2.0
_NOTICED_AFTER = 1.5  # of silence from a member, by when the script has told the others to be careful
_PERMIT_LIFE = 4.0  # the script forgets a silent member, and its permits, after 5 s
_RESTART_AFTER = 0.05
_PROBATION = 3.0  # after rejoining, the fallback share holds until the others have surely rejoined too
_UNKNOWN_MEMBERS = 9
_FIRST_HOLD, _LONGEST_HOLD = 0.01, 0.16
_CONCURRENT_CALLS = 8
_QUOTES_TOLD = 10  # of the stalest that wait


class Sharing(msgspec.Struct, frozen=True):
    """The settings of a shared governor."""

    address: Address
    timeout: float
    fallback_share: float | None


class Proposal(msgspec.Struct):
    """What the queue has granted. `on_verdict` also gets the answer and, if that is no refusal, the receipt."""

    group: list[QueuedRequest]
    permit: Permit
    on_verdict: Callable[[list[QueuedRequest], Permit, int, Receipt | None], None]

    def refuse(self) -> None:
        """Put it back in the queue."""
        self.on_verdict(self.group, self.permit, redis_calls.REFUSED, None)


class MirrorBucket(LearningBucket):
    """Confirms refills, but leaves learning to Redis: here, other members would look like foreign programs."""

    def roll(self, now: float) -> int:
        windows = super().roll(now)
        self.foreign, self.prior_seen = 0.0, 0
        return windows


class Member:
    """It is in Redis while any of its clients is open. Its fallback state outlives them, as the budget does."""

    def __init__(
        self, queue: Queue, budget: AccountBudget, sharing: Sharing, siblings: Collection[Member]
    ) -> None:
        self.budget = budget
        self.name: str | None = None  # in Redis, while it is a member
        self.degraded = False
        self.clock: tuple[float, float] | None = None
        self.others_flying = [0, 0, 0]
        self.stale_since: list[float] = []  # of other members' waiting quotes, in order
        self._siblings = siblings  # the governor's members, which have one weight bucket
        self._queue = queue
        self._sharing = sharing
        self._store = Store(sharing.address, budget.key)
        # The script knows a member that rejoins by the stem of its name.
        self._names = map(f"{os.urandom(8).hex()}:{{}}".format, itertools.count())
        self._clients: set[object] = set()
        self._locks: WeakKeyDictionary[asyncio.AbstractEventLoop, asyncio.Lock] = WeakKeyDictionary()
        self._members = [_UNKNOWN_MEMBERS] * 3
        self._proposals: list[Proposal] = []
        self._ended: list[Ended] = []
        self._learnt = [0, 0, 0]  # limits that Redis has yet to be told
        self._told_wants = [0, 0, 0]
        self._told_pauses = [0.0, 0.0]
        # By kind of request: until when it is held, and for how long.
        self._holds: dict[object, tuple[float, float]] = {}
        self._verdict_time = self._unnoticed_until = 0.0
        self._calls = 0
        self._call_due = False
        self._tasks: set[asyncio.Task[None]] = set()
        self._beating: asyncio.Task[None] | None = None

    @property
    def others(self) -> int:
        """How many members of other processes were last seen on this address."""
        return max(0, self._members[WEIGHT] - len(self._siblings)) if self.name else 0

    async def attach(self, client: object) -> None:
        """A client opens. Raises `ConfigurationError` for a fault that will not pass."""
        async with self._lock():
            self._clients.add(client)
            if self._tasks:
                return
            try:
                await self._join()
            except StoreDown as down:
                if down.lasting:
                    raise ConfigurationError(f"cannot use Redis: {down}") from None
                self._fall_back(down)
            self._keep_beating()

    async def detach(self, client: object) -> None:
        """A client has closed."""
        async with self._lock():
            self._clients.discard(client)
            if self._clients:
                return
            for task in self._tasks:
                task.cancel()
            await asyncio.gather(*self._tasks, return_exceptions=True)
            self._tasks.clear()
            self._calls, self._call_due = 0, False
            if self.name is not None:
                sync, self.name = self._sync(self.name, []), None
                sync.leaving = True
                with contextlib.suppress(StoreDown):
                    await self._store.call(sync, self._sharing.timeout)
            self._unshare()
            await self._store.close()

    def disown(self) -> None:
        """In the child of a fork: never speak for the parent."""
        self.name = None
        self._clients.clear()

    def propose(self, proposal: Proposal) -> None:
        """Put what the queue has granted to Redis."""
        self._proposals.append(proposal)
        self.call_soon()

    def announce(self, cost: Cost) -> None:
        """A request is queued. Even if it cannot go yet, it has a claim on the next refill."""
        if any(worst and not told for worst, told in zip(cost.worst, self._told_wants, strict=True)):
            self.call_soon()

    def report(self, permit: Permit, readings: Readings, status: int) -> None:
        """A request has ended."""
        if permit.receipt is not None and permit.receipt.member == self.name:
            self._ended.append(Ended(permit.cost, permit.receipt.time, readings, status))
            self.call_soon()

    def learn(self, limits: Sequence[int | None]) -> None:
        """The exchange has stated limits, which hold for every member."""
        self._learnt = [new or old for new, old in zip(limits, self._learnt, strict=True)]
        self.call_soon()

    def held_until(self, lane: int, cost: Cost) -> float:
        """When something other than the local budget lets such a request go."""
        if self.name is None:
            return self._unnoticed_until if lane > EXIT else 0.0
        return self._holds.get(_kind(lane, cost), (0.0, 0.0))[0]

    # Talking to Redis

    def call_soon(self) -> None:
        """Tell Redis what has gathered, in this turn of the event loop or the next."""
        if self.name is not None and self._clients and not self._call_due:
            self._call_due = True
            if self._calls < _CONCURRENT_CALLS:
                self._start_call()

    def _now(self) -> float:
        return asyncio.get_running_loop().time()

    def _lock(self) -> asyncio.Lock:
        return self._locks.setdefault(asyncio.get_running_loop(), asyncio.Lock())

    def _spawn(self, coroutine: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(coroutine)
        self._tasks.add(task)
        task.add_done_callback(self._on_task_done)
        return task

    def _on_task_done(self, task: asyncio.Task[None]) -> None:
        """A signal handler may have cancelled every task, and one before its first step."""
        self._tasks.discard(task)
        if task.cancelled() and self._clients:
            self._calls = sum(not it.done() and it is not self._beating for it in self._tasks)
            self._call_due = False
            task.get_loop().call_later(_RESTART_AFTER, self._keep_beating)

    def _keep_beating(self) -> None:
        if self._clients and (self._beating is None or self._beating.done()):
            self._beating = self._spawn(self._beat())
        if self._proposals:
            self.call_soon()

    def _start_call(self) -> None:
        self._calls += 1
        self._spawn(self._call())

    async def _call(self) -> None:
        """Send everything that has gathered, in one round trip."""
        proposals: list[Proposal] = []
        name = None
        try:
            if not self._proposals:
                await asyncio.sleep(0)  # the caller whose request just ended may be about to make another
            self._call_due = False
            if (name := self.name) is None:
                return
            proposals, self._proposals = self._proposals, []
            sync, began = self._sync(name, proposals), self._now()
            verdict = await self._store.call(sync, self._sharing.timeout)
            receipt = Receipt(name, verdict.time, began + max(self._sharing.timeout, _PERMIT_LIFE))
            if self._now() > receipt.until:
                raise StoreDown("this process was held up, so its answer is out of date")
            if name == self.name:
                self._mirror(verdict)
                if sync.ended:  # our own replies may be what a refused request was waiting for
                    self._holds.clear()
                proposals, answered = [], proposals
                self._conclude(answered, verdict, receipt)
        except StoreDown as down:
            if name == self.name:
                self._fall_back(down)
        finally:
            waited_for_a_slot = self._call_due and self._calls == _CONCURRENT_CALLS
            self._calls -= 1
            for proposal in proposals:
                proposal.refuse()
            if waited_for_a_slot and self._clients:
                self._start_call()

    def _sync(self, name: str, proposals: list[Proposal]) -> Sync:
        now, budget = self._now(), self.budget
        ten, weight = budget.buckets[TEN], budget.floors[WEIGHT].scopes[-1]
        self._told_wants = [
            sum(bucket.queued) + sum(it.permit.cost.documented[index] for it in proposals)
            for index, bucket in enumerate(budget.buckets)
        ]
        pauses = []
        for index, pause in enumerate((budget.order_pause, budget.silence)):
            pauses.append(
                (pause.until - now, pause.reason) if pause.until > self._told_pauses[index] else (0.0, "")
            )
            self._told_pauses[index] = pause.until
        sync = Sync(
            name,
            [(bucket.ceiling[EXIT], bucket.ceiling[QUOTE]) for bucket in budget.buckets],
            self._told_wants,
            [it.signs(now) for it in budget.floors],
            budget.weight.set_aside if self._speaks_for_weight() else SetAside(),
            weight.measure()[2].total(budget.weight.length),
            [now - it.seq[0] for it in self._queue.first(budget, QUOTE, _QUOTES_TOLD)],
            ORDER_FLOORS[QUOTE] * ten.limit / ten.length * (now < budget.floors[TEN].in_use_until[QUOTE]),
            self._learnt,
            pauses,
            self._ended,
            [self._wish(it, now) for it in proposals],
        )
        self._ended, self._learnt = [], [0, 0, 0]
        if self.clock is not None:
            sync.exchange_time, sync.guard = now + self.clock[0], self.clock[1]
        return sync

    def _speaks_for_weight(self) -> bool:
        """Whether this member tells Redis what is set aside. The governor's first with an open client does."""
        return self is next((it for it in self._siblings if it._clients), self)

    def _wish(self, proposal: Proposal, now: float) -> Wish:
        head, permit = proposal.group[0], proposal.permit
        wish = Wish(permit.cost, head.lane, [it or False for it in permit.claims])
        if proposal.group[1:] and (
            head.lane == QUOTE or not self.budget.batching.waits_for_room(now, head.lane)
        ):
            wish.single = head.endpoint.cost
        if head.lane == QUOTE and permit.cost.worst[TEN]:
            wish.age = now - head.seq[0]
        return wish

    def _mirror(self, verdict: Verdict) -> None:
        if 0 < self._verdict_time - verdict.time < _JOIN_TIMEOUT:  # overtaken by a later one
            return
        now, budget = self._now(), self.budget
        self._verdict_time, self._unnoticed_until = verdict.time, now + _NOTICED_AFTER
        budget.turn(now)
        limits = [0 if new else it.limit for it, new in zip(verdict.buckets, self._learnt, strict=True)]
        if any(limit and limit != known for limit, known in zip(limits, budget.stated, strict=True)):
            budget.adopt(limits, stated=True)
        for index, (floors, state) in enumerate(zip(budget.floors, verdict.buckets, strict=True)):
            floors.bucket.follow(state.count, now + state.turn_in, state.flying + state.wanted)
            floors.shared = floors.shared or SharedFloors(floors)
            floors.shared.follow(now, state.signs, state.left)
            if index == WEIGHT and self._speaks_for_weight():
                floors.shared.elsewhere = verdict.set_aside
            self._members[index], self.others_flying[index] = state.members, state.flying
        self.stale_since = sorted(now - age for age in verdict.quote_ages)
        for index, (pause, (seconds, reason)) in enumerate(
            zip((budget.order_pause, budget.silence), verdict.pauses, strict=True)
        ):
            if seconds and pause.until <= self._told_pauses[index]:
                pause.extend(now + seconds, reason)
                self._told_pauses[index] = pause.until
        if self._queue.size:
            self._queue.wake()

    def _conclude(self, proposals: list[Proposal], verdict: Verdict, receipt: Receipt) -> None:
        now, refused = self._now(), set()
        for proposal, answer in zip(proposals, verdict.granted, strict=True):
            kind = _kind(proposal.group[0].lane, proposal.group[0].endpoint.cost)
            if answer == redis_calls.REFUSED:
                refused.add(kind)
                proposal.refuse()
            else:
                self._holds.pop(kind, None)
                proposal.on_verdict(proposal.group, proposal.permit, answer, receipt)
        for kind in refused:  # by others' requests in flight or claims, which end without our hearing of it
            until, length = self._holds.get(kind, (0.0, 0.0))
            length = min(2 * length, _LONGEST_HOLD) if now < until + _LONGEST_HOLD else _FIRST_HOLD
            self._holds[kind] = now + length, length

    def _unshare(self) -> None:
        """Forget what Redis has told of the other members, and put back what waits for it."""
        for floors in self.budget.floors[: None if all(it.name is None for it in self._siblings) else WEIGHT]:
            floors.shared = None
        self.stale_since = []
        proposals, self._proposals = self._proposals, []
        for proposal in proposals:
            proposal.refuse()

    # Membership

    async def _join(self) -> None:
        name, now, budget = next(self._names), self._now(), self.budget
        budget.turn(now)
        self._told_pauses = [0.0, 0.0]
        sync = self._sync(name, [])
        sync.joining = [
            (bucket.count + bucket.flying, bucket.turn_at - now, stated)
            for bucket, stated in zip(budget.buckets, budget.stated, strict=True)
        ]
        verdict = await self._store.call(sync, max(self._sharing.timeout, _JOIN_TIMEOUT))
        self.name = name
        self._mirror(verdict)

    def _fall_back(self, down: StoreDown) -> None:
        self.name, self._ended, self.others_flying = None, [], [0, 0, 0]
        self._holds.clear()
        self._unshare()
        self.budget.turn(self._now())
        if not self.degraded:
            self.degraded = True
            shares = [self._sharing.fallback_share or 1 / (members + 1) for members in self._members]
            for index, bucket in enumerate(self.budget.buckets):
                bucket.restrict(self, shares[index], self._members[index])
            log.warning(
                "Redis is unusable (%s); keeping to %.0f%% of the order budget", down, 100 * shares[TEN]
            )
        self._queue.wake()

    async def _beat(self) -> None:
        """Stay known to Redis, or find the way back to it."""
        joined_at = self._now()
        while self._clients:
            await asyncio.sleep(_HEARTBEAT)
            if self.name is None:
                await self._store.close()  # or each dead connection in the pool would cost an attempt
                with contextlib.suppress(StoreDown):
                    await self._join()
                joined_at = self._now()
            elif self.degraded and self._now() - joined_at >= _PROBATION:
                self.degraded = False
                for bucket in self.budget.buckets:
                    bucket.release(self)
                self._queue.wake()
                log.warning("Redis is back; using the shared budget again")
            self.call_soon()


def _kind(lane: int, cost: Cost) -> object:
    """What a refusal holds back. A lane's orders and batches are held together, or they would overtake each other."""
    return lane if cost.worst[TEN] else (lane, cost)
