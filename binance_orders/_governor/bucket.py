"""Fixed-window token buckets. Synchronous; time is a parameter. The theory is in docs/governor.md."""

from __future__ import annotations

import math

from msgspec.structs import replace

from binance_orders._model.limits import Usage

# Lanes, in order of priority. A lane cannot touch the reserve of those before it.
VITAL, EXIT, QUOTE, ENTRY = LANES = range(4)

RESERVE_DIVISOR = 60  # exits keep a sixtieth of each limit to themselves
LOST_FLIGHT_TIME = 1.0  # how long after it was given up a request might still arrive
PROBE_INTERVAL = 1.0
PHASE_RESOLUTION = 0.2
MAX_FOREIGN_SHARE = 0.6
MAX_QUOTE_SHARE = 0.5  # of a limit, that entries leave for quotes
FRESH_FOR, SLOWEST_READING = 0.1, 1.0
_RECHECK = 0.2
_QUOTES_WEIGHT_SHARE = 0.125


class Bucket:
    """One limit. It refills whole when its window turns on the exchange's clock.

    `count` bounds the exchange's counter from above, leaving out what is `flying`. `own` is our part of it.
    """

    fresh, confirmed = False, True
    foreign = 0.0

    def __init__(self, limit: int, length: float) -> None:
        self.length = length
        self.count = self.own = self.flying = 0
        self.carry = 0  # spent so near the turn that it may count in the next window too
        self.began = self.turn_at = 0.0
        self.offset = self.guard = 0.0
        self.aligned = False
        self.queued = [0] * len(LANES)  # per lane, the cost of what waits
        self.elsewhere = 0.0  # what other members of a shared budget have in flight or waiting
        self.quote_rate = self.quote_until = 0.0  # how fast quotes want to spend, and until when that holds
        self.quote_rate_elsewhere = 0.0
        self.rivals = 0  # members of a shared budget that may be spending where we cannot see it
        self.heard_at = self.asked_at = -math.inf  # when a reading last came, and a request last left
        self.restrictions: dict[object, tuple[float, float]] = {}  # by whom: the shares of entries and exits
        self.resize(limit, 1.0)

    def resize(self, limit: int, share: float) -> None:
        """Set the exchange's limit, and the fraction of it that we may spend."""
        self.limit, self._share = limit, share
        shares = zip((share, share), *self.restrictions.values(), strict=True)
        entries, exits = (max(1, int(limit * min(each))) for each in shares)
        self.ceiling = (limit, limit, *[limit - _reserve(limit)] * 2)
        self.allowance = (exits, exits, *[entries - _reserve(entries)] * 2)

    def restrict(self, by: object, share: float, rivals: int, *, exits_too: bool) -> None:
        """Keep to a smaller fraction for now, which in this window is a fraction of what is left."""
        if not self.restrictions:
            self.own = int(self.count * share)
        self.restrictions[by], self.rivals = (share, share if exits_too else 1.0), rivals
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
        return windows

    def free(self, lane: int) -> int:
        """What `lane` could spend if nothing were in flight."""
        total, ours = self.ceiling[lane] - self.count, self.allowance[lane] - self.own
        return total if total < ours else ours

    def admits(self, now: float, worst: int, lane: int, may_probe: bool) -> bool:
        """Whether a request may leave now."""
        room = self.free(lane)
        if lane == ENTRY and now < self.quote_until:
            room -= int(self.kept_for_quotes(now))
        return worst + self.flying <= room and (not self.rivals or self._is_safe(now, worst, lane, may_probe))

    def kept_for_quotes(self, now: float) -> float:
        """What entries must leave, so that a flood of them does not stop the quotes until the window turns."""
        rate = min(self.quote_rate, MAX_QUOTE_SHARE * self.allowance[QUOTE] / self.length)
        return rate * (self.turn_at - now) if now < self.quote_until else 0.0

    def _is_safe(self, now: float, worst: int, lane: int, may_probe: bool) -> bool:
        """With rivals, only headers tell the count. So risk a small part of a fresh one's room, or one probe."""
        if (
            now - self.heard_at <= FRESH_FOR
            and 2 * self.rivals * (worst + self.flying) <= self.ceiling[lane] - self.count
        ):
            return True
        return may_probe and (not self.flying or now >= self.asked_at + PROBE_INTERVAL)

    def charge(self, now: float, worst: int, lane: int) -> None:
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
        changing = now < self.quote_until or (self.rivals and self.flying)
        return min(self.turn_at, now + _RECHECK) if changing else self.turn_at

    def usage(self, now: float) -> Usage:
        """The bucket as callers see it."""
        remaining = max(0, self.free(EXIT) - self.flying)
        reserve = min(self.limit - self.ceiling[ENTRY], self.allowance[EXIT] - self.allowance[ENTRY])
        return Usage(self.limit, self.count, self.flying, remaining, reserve, self.turn_at - now)


def _reserve(limit: int) -> int:
    return max(1, limit // RESERVE_DIVISOR) if limit >= 10 else 0


class WeightBucket(Bucket):
    """The weight limit. It sets aside what dead-man switches need, and keeps for cancels what they would."""

    vital_rate = 0.0  # weight per second
    vital_burst = 0
    vital_elsewhere = 0.0  # what other members' switches need in a whole window
    pull_cost = 0  # of cancelling every order that rests
    most_kept = overdrawn = 0  # in this window: for cancels, and by them out of what was set aside
    reporter: object = None  # of a shared budget's accounts, the one that tells Redis of all this

    def set_aside(self, now: float) -> int:
        """The weight that only the vital lane may still spend in this window."""
        return int(self.vital_burst + self.vital_rate * (self.turn_at - now)) if self.vital_burst else 0

    def kept_for_cancels(self) -> int:
        """What entries must leave, beyond the reserve."""
        return min(self.pull_cost, self.allowance[ENTRY] // 4)

    def is_owed_to_exits(self, worst: int) -> bool:
        """Whether an exit is within what is kept for it, which it gets even if the switches then go short."""
        return worst <= self._owed_to_exits()

    def _owed_to_exits(self) -> int:
        kept = max(self.most_kept, self.kept_for_cancels())
        return self.limit - self.ceiling[ENTRY] + kept - self.overdrawn

    def spare(self, now: float, lane: int) -> int:
        """What `lane` may spend now."""
        kept = (self.set_aside(now) if lane > VITAL else 0) + (self.kept_for_cancels() if lane > EXIT else 0)
        if lane == ENTRY and now < self.quote_until:  # or reads would leave none for the quotes' cancels
            kept += int(_QUOTES_WEIGHT_SHARE * self.allowance[QUOTE] * (self.turn_at - now) / self.length)
        return self.free(lane) - self.flying - kept

    def admits(self, now: float, worst: int, lane: int, may_probe: bool) -> bool:
        if lane <= EXIT:
            return worst <= self.spare(now, VITAL if self.is_owed_to_exits(worst) else lane)
        return worst <= self.spare(now, lane) and (
            not self.rivals or self._is_safe(now, worst, lane, may_probe)
        )

    def charge(self, now: float, worst: int, lane: int) -> None:
        if lane == EXIT and self.vital_burst:
            self.most_kept = max(self.most_kept, self.kept_for_cancels())
            self.overdrawn += worst * (worst > self.spare(now, EXIT))
        super().charge(now, worst, lane)

    def roll(self, now: float) -> int:
        self.most_kept = self.overdrawn = 0
        return super().roll(now)

    def retry_at(self, now: float) -> float:
        # What is set aside shrinks with the window, and what is kept for cancels as orders end.
        return min(
            super().retry_at(now), now + PROBE_INTERVAL if self.vital_burst or self.pull_cost else math.inf
        )

    def usage(self, now: float) -> Usage:
        usage, owed = super().usage(now), self._owed_to_exits()
        remaining = max(0, self.spare(now, EXIT), min(owed, usage.remaining))
        reserve = usage.reserve + self.kept_for_cancels()
        return replace(usage, remaining=remaining, reserve=reserve, set_aside=usage.remaining - remaining)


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
        self.foreign = 0.0  # orders per second from other programs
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

    def charge(self, now: float, worst: int, lane: int) -> None:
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
