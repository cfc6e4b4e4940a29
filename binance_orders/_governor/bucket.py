"""Fixed-window token buckets. Synchronous; time is a parameter. The theory is in docs/internals.md."""

from __future__ import annotations

import math

import msgspec

from binance_orders._governor.lanes import EXIT, LANES, READ
from binance_orders._model.limits import Usage

RESERVE_DIVISOR = 60  # exits keep a sixtieth of each limit to themselves
LOST_FLIGHT_TIME = 1.0  # how long after it was given up a request might still arrive
PROBE_INTERVAL = 1.0
PHASE_RESOLUTION = 0.2
MAX_FOREIGN_SHARE = 0.6
FRESH_FOR, SLOWEST_READING = 0.1, 1.0
_RECHECK = 0.2


class SetAside(msgspec.Struct, array_like=True):
    """Weight that is promised: to dead-man switches, as a burst and a rate a second; and to pull what rests."""

    burst: int = 0
    rate: float = 0.0
    pulls: int = 0

    def __add__(self, other: SetAside) -> SetAside:
        return SetAside(self.burst + other.burst, self.rate + other.rate, self.pulls + other.pulls)

    def total(self, seconds: float) -> float:
        """All the weight that is promised for this many seconds."""
        return self.pulls + self.burst + self.rate * seconds


class Bucket:
    """One limit. It refills whole when its window turns on the exchange's clock.

    `count` bounds the exchange's counter from above, leaving out what is `flying`. `own` is our part of it.
    """

    fresh, confirmed = False, True

    def __init__(self, limit: int, length: float, *, counts_orders: bool = True) -> None:
        self.length = length
        self.counts_orders = counts_orders
        self.foreign = 0.0  # orders per second from other programs
        self.set_aside = SetAside()
        self.count = self.own = self.flying = 0
        self.carry = 0  # spent so near the turn that it may count in the next window too
        self.began = self.turn_at = 0.0
        self.offset = self.guard = 0.0
        self.aligned = False
        self.queued = [0] * len(LANES)  # per lane, the cost of what waits
        self.behind = [False] * len(LANES)  # per lane, whether anything waited when the window turned
        self.elsewhere = 0.0  # what other members of a shared budget have in flight or waiting
        self.rivals = 0  # members of a shared budget that may be spending where we cannot see it
        self.heard_at = self.asked_at = -math.inf  # when a reading last came, and a request last left
        self.restrictions: dict[object, tuple[float, float]] = {}  # by whom: the shares of entries and exits
        self.resize(limit, 1.0)

    def resize(self, limit: int, share: float) -> None:
        """Set the exchange's limit, and the fraction of it that we may spend."""
        self.limit, self._share = limit, share
        shares = zip((share, share), *self.restrictions.values(), strict=True)
        entries, exits = (max(1, int(limit * min(each))) for each in shares)
        self.ceiling = [limit if lane <= EXIT else limit - self.reserve(limit) for lane in LANES]
        self.allowance = [exits if lane <= EXIT else entries - self.reserve(entries) for lane in LANES]

    @staticmethod
    def reserve(size: int) -> int:
        """The part of a budget of this size that only exits may spend."""
        return max(1, size // RESERVE_DIVISOR) if size >= 10 else 0

    def restrict(self, by: object, share: float, rivals: int) -> None:
        """Keep to a smaller fraction for now, which in this window is a fraction of what is left. Cancels need not."""
        if not self.restrictions:
            self.own = int(self.count * share)
        self.restrictions[by], self.rivals = (share, share if self.counts_orders else 1.0), rivals
        self.resize(self.limit, self._share)

    def release(self, by: object) -> None:
        """End a restriction."""
        del self.restrictions[by]
        self.rivals = self.rivals if self.restrictions else 0
        self.resize(self.limit, self._share)

    def follow(self, count: int, turn_at: float, elsewhere: float) -> None:
        """Copy the state of the shared bucket."""
        if abs(turn_at - self.turn_at) < 1:  # the same window, of which we may have newer readings
            count = max(count, self.count)
        self.count, self.own = count, min(self.own, count)
        self.turn_at, self.elsewhere = turn_at, elsewhere

    def align(self, now: float, offset: float, guard: float) -> None:
        """Follow a clock that reads `now + offset`, give or take `guard`."""
        shift = (guard - offset) - (self.guard - self.offset)
        self.offset, self.guard = offset, guard
        if not self.aligned:
            self.began = now
        if self.aligned and abs(shift) < 1:
            self.turn_at += shift
        else:
            self.snap(now)
        self.aligned = True

    def snap(self, now: float) -> None:
        """Expect the next turn on the clock: a guard's width late, so that it has surely happened."""
        self.turn_at = now + self.length - (now + self.offset - self.guard) % self.length

    def roll(self, now: float) -> int:
        """Turn the window, which must be due. Returns how many windows have ended."""
        windows = int((now - self.turn_at) // self.length) + 1
        self.began = min(now, self.turn_at + (windows - 1) * self.length)
        self.turn_at += windows * self.length
        self.count = self.own = self.carry if windows == 1 else 0
        self.carry, self.heard_at = 0, -math.inf
        self.behind = [it > 0 for it in self.queued]
        return windows

    def free(self, lane: int) -> int:
        """What `lane` could spend if nothing were in flight."""
        total, ours = self.ceiling[lane] - self.count, self.allowance[lane] - self.own
        return total if total < ours else ours

    def admits(self, now: float, worst: int, lane: int, may_probe: bool) -> bool:
        """Whether the limit has room for a request now."""
        if worst + self.flying > self.free(lane):
            return False
        wary = self.rivals and (self.counts_orders or lane > EXIT)
        return not wary or self._is_safe(now, worst, lane, may_probe)

    def _is_safe(self, now: float, worst: int, lane: int, may_probe: bool) -> bool:
        """With rivals, only headers tell the count. So risk a small part of a fresh one's room, or one probe."""
        if (
            now - self.heard_at <= FRESH_FOR
            and 2 * self.rivals * (worst + self.flying) <= self.ceiling[lane] - self.count
        ):
            return True
        return may_probe and (not self.flying or now >= self.asked_at + PROBE_INTERVAL)

    def charge(self, now: float, worst: int) -> None:
        """A request leaves."""
        self.flying += worst
        self.asked_at = now

    def refund(self, worst: int) -> None:
        """A request did not leave after all."""
        self.flying -= worst

    def settle(
        self, now: float, left_at: float, documented: int, worst: int, reading: int, status: int
    ) -> None:
        """A request has ended. A negative `reading` is none; `status` is 0 if no reply came."""
        self.flying -= worst
        if now + 2 * self.guard + (0 if status else LOST_FLIGHT_TIME) >= self.turn_at:
            self.carry += worst
        self.own += documented
        if reading < 0 or left_at < self.began:  # a late reply's reading may be the last window's
            self.count += worst
        else:
            self.count = max(self.count, reading)
            if now - left_at <= SLOWEST_READING:
                self.heard_at = now
        if self.own > self.count:
            self.count = self.own

    def retry_at(self, now: float) -> float:
        """When time alone could next change a refusal."""
        return min(self.turn_at, now + _RECHECK) if self.rivals and self.flying else self.turn_at

    def usage(self, now: float) -> Usage:
        """The bucket as callers see it. Cancels come before the switches, so `remaining` has what is theirs."""
        aside, free = self.set_aside, max(0, self.free(EXIT) - self.flying)
        reserve = min(self.reserve(self.limit), self.allowance[EXIT] - self.allowance[READ]) + aside.pulls
        switches = min(int(aside.total(self.turn_at - now)) - aside.pulls, max(0, free - reserve))
        return Usage(
            self.limit, self.count, self.flying, free - switches, reserve, self.turn_at - now, switches
        )


class LearningBucket(Bucket):
    """The 10-second limit, whose alignment Binance does not document.

    It trusts a refill only once a header shows it, finds the real turn if that is not on the clock, and
    leaves room for another program that spends steadily. `shared.lua` repeats these rules for Redis.
    """

    def __init__(self, limit: int, length: float) -> None:
        super().__init__(limit, length)
        self.fresh = True  # no order has been answered yet
        self.confirmed = False
        self.probe_at = 0.0
        self.slack = 0.0  # the real turn may be up to this much earlier than `turn_at`
        self.seen = self.baseline = 0  # the highest reading, and the others' part of the first one
        self.opened = self.seen_at = self.read_at = 0.0  # when the first, highest and last readings came
        self.prior = self.prior_own = self.prior_seen = 0
        self.prior_began = self.prior_opened = 0.0

    def roll(self, now: float) -> int:
        watched = self.read_at - self.opened
        others = self.seen - self.own - self.flying - self.baseline
        rate = others / watched if self.confirmed and others > 0 and watched > 0 else 0.0
        before = self.count, self.own, self.seen, self.began, self.opened
        windows = super().roll(now)
        self.prior, self.prior_own, self.prior_seen, self.prior_began, self.prior_opened = (
            before if windows == 1 else (0, 0, 0, 0.0, 0.0)
        )
        self.foreign = min(rate, MAX_FOREIGN_SHARE * self.limit / self.length) if windows == 1 else 0.0
        self.confirmed = False
        self.seen = 0
        self.probe_at = 0.0
        self.read_at = self.began
        return windows

    def admits(self, now: float, worst: int, lane: int, may_probe: bool) -> bool:
        if not Bucket.admits(self, now, worst, lane, may_probe):
            return False
        if self.confirmed and not self.foreign:
            return True
        needed, room = worst + self.flying, self.ceiling[lane] - self.count
        expected = self.foreign if lane > EXIT else 0.0
        if not self.fresh:  # until then only a probe goes, which risks a single 429
            unproven = 0 if self.confirmed else self.prior
            forecast = (expected + 1 / PROBE_INTERVAL) * (self.turn_at - self.read_at) if expected else 0.0
            if needed + unproven + forecast <= room:
                return True
            if now < self._sure_at() and needed + unproven + self.count > self.limit:
                return False  # a guess at an early turn is not worth a 429
        return may_probe and now >= self.probe_at and needed + expected * (now - self.read_at) <= room

    def charge(self, now: float, worst: int) -> None:
        self.flying += worst
        self.asked_at, self.probe_at = now, now + PROBE_INTERVAL

    def refund(self, worst: int) -> None:
        self.flying -= worst
        if not self.flying:  # it may have been the probe
            self.probe_at = 0.0

    def settle(
        self, now: float, left_at: float, documented: int, worst: int, reading: int, status: int
    ) -> None:
        Bucket.settle(self, now, left_at, documented, worst, reading, status)
        if left_at < self.began:
            return
        if not self.confirmed:
            if reading < 0 and status != 200:
                self.probe_at = now  # that probe showed nothing; the next need not wait
                return
            self._confirm(now, left_at, reading)
        if reading < 0:
            return
        if reading > self.seen:
            self.seen, self.seen_at = reading, now
        elif left_at > self.seen_at:  # the count fell, so the real window has turned
            self.seen, self.seen_at, self.opened = reading, now, now
        self.read_at = now

    def _confirm(self, now: float, left_at: float, reading: int) -> None:
        self.fresh, self.confirmed = False, True
        self.opened = now
        still_counting = reading > self.prior_seen >= self.limit // 2
        if still_counting and now < self.prior_opened + self.length:
            # No refill. The window was open at its first reading, so it ends within a length of that.
            self.began, self.opened = self.prior_began, self.prior_opened
            self.own += self.prior_own
            self.turn_at = self.opened + self.length
            self.slack = self.turn_at - now
        elif still_counting and self.slack:  # it must have turned: others spent this, and misled us before
            self.slack = 0.0
            self.snap(now)
        elif self.slack > PHASE_RESOLUTION > left_at - self.began and 0 <= reading <= self.prior_seen:
            self.slack /= 2  # bisect towards the real turn
            self.turn_at -= self.slack
        self.baseline = max(0, reading - self.own)

    def follow(self, count: int, turn_at: float, elsewhere: float) -> None:
        super().follow(count, turn_at, elsewhere)
        self.fresh, self.confirmed = False, True  # those are the shared bucket's to judge

    def _sure_at(self) -> float:
        """While the turn is only guessed at, when the last window has certainly ended."""
        return self.prior_opened + self.length if self.slack and not self.confirmed else 0.0

    def retry_at(self, now: float) -> float:
        probe_at = self.probe_at if self.foreign or not self.confirmed else 0.0
        return min(when for when in (probe_at, self._sure_at(), super().retry_at(now)) if when > now)
