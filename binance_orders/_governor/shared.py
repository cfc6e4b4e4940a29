"""Permits that Redis must confirm.

The local budget mirrors the shared one, and the usual queue runs on it to order and pack requests. What it
grants is then put to Redis, and goes back into the queue if Redis refuses. Without Redis, the same budget
carries on alone, held to a share of each limit.
"""

from __future__ import annotations

import asyncio
import contextlib
import os
from collections.abc import Coroutine
from typing import Any

import msgspec

from binance_orders._governor import store
from binance_orders._governor.bucket import LearningBucket
from binance_orders._governor.budget import NO_READINGS, AccountBudget, Permit, Readings
from binance_orders._governor.fifo import Fifo, QueuedRequest
from binance_orders._governor.permits import Permits
from binance_orders._governor.queue import Queue
from binance_orders._governor.store import Address, Ended, Store, StoreDown, Sync, Verdict, Wish
from binance_orders._model.hooks import log
from binance_orders._model.limits import Budget
from binance_orders._wire.endpoints import COUNTER_NAMES, TEN, WEIGHT, Endpoint
from binance_orders.errors import ClientClosed, ConfigurationError

_HEARTBEAT = 1.0
_JOIN_TIMEOUT = 2.0
_PROBATION = 3.0  # after rejoining, the fallback share holds until the others have surely rejoined too
_FALLBACK_LAG = 0.9  # alone, turn late: the first header then shows what connected members have spent
_UNKNOWN_MEMBERS = 9
_FIRST_HOLD, _LONGEST_HOLD = 0.01, 0.16
_CONCURRENT_CALLS = 8

_Proposal = tuple[list[QueuedRequest], Permit]


class Sharing(msgspec.Struct, frozen=True):
    """The settings of a shared governor."""

    address: Address
    timeout: float
    fallback_share: float | None


class MirrorBucket(LearningBucket):
    """Confirms refills, but leaves learning to Redis: here, other members would look like foreign programs."""

    def roll(self, now: float) -> int:
        windows = super().roll(now)
        self.foreign, self.prior_seen = 0.0, 0
        return windows


class SharedPermits(Permits):
    """One member of a shared budget."""

    def __init__(self, queue: Queue, budget: AccountBudget, sharing: Sharing) -> None:
        super().__init__(queue, budget)
        self._sharing = sharing
        self._store = Store(sharing.address, budget.key)
        self._member: str | None = None  # our name in Redis, while we are a member
        self._former: str | None = None
        self._degraded = False
        self._members = [_UNKNOWN_MEMBERS] * 3
        self._others_flying = [0, 0, 0]
        self._clock: tuple[float, float] | None = None
        self._proposals: list[_Proposal] = []
        self._ended: list[Ended] = []
        self._told_wants = [0, 0, 0]
        self._told_pauses = [0.0, 0.0]
        # By lane and "is an order": until when it is held, and for how long.
        self._holds: dict[tuple[int, bool], tuple[float, float]] = {}
        self._verdict_time = 0.0
        self._calls = 0
        self._call_due = False
        self._tasks: set[asyncio.Task[None]] = set()

    async def join(self) -> None:
        try:
            await self._join()
        except StoreDown as down:
            if down.refused:
                raise ConfigurationError(f"cannot use Redis: {down}") from None
            self._fall_back(down)
        self._spawn(self._beat())

    async def leave(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        if self._member is not None:
            sync, self._member = self._sync(self._member, []), None
            sync.leaving = True
            with contextlib.suppress(StoreDown):
                await self._store.call(sync, self._sharing.timeout)
        self._requeue_all()
        await self._store.close()

    def try_take(self, endpoint: Endpoint, lane: int, packable: bool) -> Permit | None:
        return super().try_take(endpoint, lane, packable) if self._member is None else None

    def enqueue(self, request: QueuedRequest) -> None:
        super().enqueue(request)
        if any(
            cost and not told
            for cost, told in zip(request.endpoint.cost.worst, self._told_wants, strict=True)
        ):
            self._call_soon()  # even if it cannot go yet, it has a claim on the next refill

    def held_until(self, fifo: Fifo) -> float:
        is_order = bool(fifo.cost.worst[TEN])
        return max(self._holds.get((lane, is_order), (0.0, 0.0))[0] for lane in range(fifo.lane + 1))

    def _hand_over(self, group: list[QueuedRequest], permit: Permit) -> None:
        if self._member is None:
            super()._hand_over(group, permit)
        else:
            self._proposals.append((group, permit))
            self._call_soon()

    def settle(self, permit: Permit, readings: Readings, status: int) -> None:
        super().settle(permit, readings, status)
        self._report(permit, readings, status)

    def refund(self, permit: Permit) -> None:
        super().refund(permit)
        self._report(permit, NO_READINGS, store.NEVER_LEFT)

    def pause(self, until: float, reason: str, *, orders_only: bool) -> None:
        super().pause(until, reason, orders_only=orders_only)
        self._call_soon()

    def align(self, offset: float, guard: float) -> None:
        super().align(offset, guard)
        self._clock = offset, guard
        self._call_soon()

    def snapshot(self) -> Budget:
        snapshot, replace = super().snapshot(), msgspec.structs.replace
        usages = {}
        for name, others in zip(COUNTER_NAMES, self._others_flying, strict=True):
            ours = getattr(snapshot, name)
            usages[name] = replace(
                ours, in_flight=ours.in_flight + others, remaining=max(0, ours.remaining - others)
            )
        return replace(snapshot, degraded=self._degraded, **usages)

    # Talking to Redis

    def _spawn(self, coroutine: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(coroutine)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    def _report(self, permit: Permit, readings: Readings, status: int) -> None:
        if permit.receipt is not None and permit.receipt[0] == self._member:
            self._ended.append(Ended(permit.cost, permit.receipt[1], readings, status))
            self._call_soon()

    def _call_soon(self) -> None:
        if self._member is not None and not self._closed and not self._call_due:
            self._call_due = True
            if self._calls < _CONCURRENT_CALLS:
                self._start_call()

    def _start_call(self) -> None:
        self._calls += 1
        self._spawn(self._call())

    async def _call(self) -> None:
        """Send everything that has gathered, in one round trip."""
        proposals: list[_Proposal] = []
        member = None
        try:
            if not self._proposals:
                await asyncio.sleep(0)  # the caller whose request just ended may be about to make another
            self._call_due = False
            if (member := self._member) is None:
                return
            proposals, self._proposals = self._proposals, []
            sync = self._sync(member, proposals)
            verdict = await self._store.call(sync, self._sharing.timeout)
            if member == self._member:
                self._mirror(verdict)
                if sync.ended:  # our own replies may be what a refused request was waiting for
                    self._holds.clear()
                self._conclude(member, proposals, verdict)
                proposals = []
        except StoreDown as down:
            if member == self._member:
                self._fall_back(down)
        finally:
            waited_for_a_slot = self._call_due and self._calls == _CONCURRENT_CALLS
            self._calls -= 1
            for group, permit in proposals:
                self._requeue(group, permit)
            if waited_for_a_slot and not self._closed:
                self._start_call()

    def _sync(self, member: str, proposals: list[_Proposal]) -> Sync:
        now, budget = self.now(), self.budget
        self._told_wants = [
            sum(bucket.queued) + sum(permit.cost.documented[index] for _, permit in proposals)
            for index, bucket in enumerate(budget.buckets)
        ]
        pauses = []
        for index, pause in enumerate((budget.order_pause, budget.silence)):
            pauses.append(
                (pause.until - now, pause.reason) if pause.until > self._told_pauses[index] else (0.0, "")
            )
            self._told_pauses[index] = pause.until
        wishes = [
            Wish(permit.cost, group[0].lane, group[0].endpoint.cost if group[1:] else None)
            for group, permit in proposals
        ]
        ended, self._ended = self._ended, []
        ceilings = [bucket.ceiling for bucket in budget.buckets]
        sync = Sync(member, ceilings, self._told_wants, self._vital, pauses, ended, wishes)
        if self._clock is not None:
            sync.exchange_time, sync.guard = now + self._clock[0], self._clock[1]
        return sync

    def _mirror(self, verdict: Verdict) -> None:
        if 0 < self._verdict_time - verdict.time < _JOIN_TIMEOUT:  # overtaken by a later one
            return
        self._verdict_time = verdict.time
        now, budget = self.now(), self.budget
        budget.turn(now)
        for index, (bucket, state) in enumerate(zip(budget.buckets, verdict.buckets, strict=True)):
            bucket.follow(state.count, now + state.turn_in, state.flying + state.wanted)
            self._members[index], self._others_flying[index] = state.members, state.flying
        for index, (pause, (seconds, reason)) in enumerate(
            zip((budget.order_pause, budget.silence), verdict.pauses, strict=True)
        ):
            if seconds and pause.until <= self._told_pauses[index]:
                pause.extend(now + seconds, reason)
                self._told_pauses[index] = pause.until
        if self.queue.size:
            self.queue.wake()

    def _conclude(self, member: str, proposals: list[_Proposal], verdict: Verdict) -> None:
        now, refused = self.now(), set()
        for (group, permit), answer in zip(proposals, verdict.granted, strict=True):
            kind = group[0].lane, bool(permit.cost.worst[TEN])
            if answer == store.REFUSED:
                refused.add(kind)
                self._requeue(group, permit)
                continue
            if answer == store.SINGLE_ONLY:
                self._requeue(group[1:], permit)
                group, permit = group[:1], self.budget.charge(now, group[0].endpoint.cost)
                self._in_flight += 1
            self._holds.pop(kind, None)
            permit.receipt = member, verdict.time
            if all(request.active for request in group):
                super()._hand_over(group, permit)
            else:  # one was withdrawn meanwhile; any others keep their places and are packed anew
                self._requeue(group, permit)
        for kind in refused:  # by others' requests in flight or claims, which end without our hearing of it
            until, length = self._holds.get(kind, (0.0, 0.0))
            length = min(2 * length, _LONGEST_HOLD) if now < until + _LONGEST_HOLD else _FIRST_HOLD
            self._holds[kind] = now + length, length

    def _requeue(self, group: list[QueuedRequest], permit: Permit) -> None:
        self.refund(permit)
        for request in group:
            if request.active and self._closed:
                request.active = False
                request.refused(ClientClosed("not sent: the client was closed"))
            elif request.active:
                self.queue.restore(self, request)

    def _requeue_all(self) -> None:
        proposals, self._proposals = self._proposals, []
        for group, permit in proposals:
            self._requeue(group, permit)

    # Membership

    async def _join(self) -> None:
        member, now = os.urandom(8).hex(), self.now()
        self.budget.turn(now)
        self._told_pauses = [0.0, 0.0]
        sync = self._sync(member, [])
        sync.joining = [
            (bucket.count + bucket.flying, bucket.turn_at - now) for bucket in self.budget.buckets
        ]
        sync.former, self._former = self._former, member
        verdict = await self._store.call(sync, max(self._sharing.timeout, _JOIN_TIMEOUT))
        self._member = member
        self._mirror(verdict)

    def _fall_back(self, down: StoreDown) -> None:
        self._member, self._ended, self._others_flying = None, [], [0, 0, 0]
        self._holds.clear()
        self._requeue_all()
        self.budget.turn(self.now())
        self.budget.buckets[TEN].turn_at += _FALLBACK_LAG
        if not self._degraded:
            self._degraded = True
            shares = [self._sharing.fallback_share or 1 / (members + 1) for members in self._members]
            for index, bucket in enumerate(self.budget.buckets):
                bucket.restrict(shares[index], exits_too=index != WEIGHT)  # cancels always go
            log.warning(
                "Redis is unusable (%s); keeping to %.0f%% of the order budget", down, 100 * shares[TEN]
            )
        self.queue.wake()

    async def _beat(self) -> None:
        """Stay known to Redis, or find the way back to it."""
        joined_at = self.now()
        while True:
            await asyncio.sleep(_HEARTBEAT)
            if self._member is None:
                await self._store.close()  # or each dead connection in the pool would cost an attempt
                with contextlib.suppress(StoreDown):
                    await self._join()
                joined_at = self.now()
            elif self._degraded and self.now() - joined_at >= _PROBATION:
                self._degraded = False
                for bucket in self.budget.buckets:
                    bucket.restrict(1.0, exits_too=True)
                self.queue.wake()
                log.warning("Redis is back; using the shared budget again")
            self._call_soon()
