"""One side of one symbol's position: its fills in order, and the size that the exchange last reported. Synchronous.

The fills and the report arrive apart, and either may be late or missing. They balance if the fills up to the
report's time add up to its size. Only then is it known how the position came to be what it is.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Container
from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple

from binance_orders._model.replies import Position, Trade
from binance_orders._model.values import exact
from binance_orders._orders.lag import LONG_LAG, LONGEST_LAG, LONGEST_LAG_MS, USUAL_LAG_MS
from binance_orders._orders.record import ZERO

_SLACK_MS = 20  # by which a fill and its report may disagree on the time
_MOST_PASSED = 20
serials = itertools.count(1)  # they order events where the clock cannot


class Asked(NamedTuple):
    """When a read was asked for: by serial, by the event loop's clock, and by the exchange's."""

    serial: int
    at: float
    ms: int


class _Passed(NamedTuple):
    """A report that a newer one overtook unexplained. It was true at some time between these two.

    Without a `size`, it balanced, and only the history can tell whether fills that cancel out are missing.
    """

    since_ms: int
    until_ms: float
    size: Decimal | None


@dataclass(slots=True, eq=False)
class Move:
    """A change of size between two times. `name` is its order's client id, or `None` until that is known.

    Without a `trade_id`, it stands in for fills that an order is known to have had. Without an `order_id` either, it
    is whatever the known fills leave unexplained until then, as the first move always is.
    """

    change: Decimal
    earliest: int
    latest: int
    order_id: int = 0
    trade_id: int = 0
    name: str | None = ""
    realised: bool = False  # it made a profit or a loss, so it reduced a position
    after: Decimal = ZERO
    reached: int = 0  # the latest time of any move up to it, as the exchange's clock can step back


class Holding:
    """Every fill since `begins_ms` belongs in it."""

    def __init__(self, symbol: str, side: str, begins_ms: int) -> None:
        self.symbol = symbol
        self.side = side
        self.begins_ms = self.agreed_ms = begins_ms
        self.report = Position(symbol, side, ZERO)
        self.read_at = -math.inf  # when a read that agreed was last asked for
        self.kept_from: int | None = None  # when its oldest bracket began
        self.rewritten_from = 0  # the first move that has changed since its reader set this
        self.unnamed: dict[int, list[Move]] = {}  # by order id
        self._moves = [Move(ZERO, 0, 0)]
        self._summed = 0  # how many moves have a true `after`
        self._unexplained = self._moves[:]
        self._fills: dict[int, Move] = {}
        self._stand_ins: dict[int, Move] = {}
        self._counted: dict[int, Decimal] = {}  # by order id: how much of it needs no stand-in
        self._older: set[int] = set()  # open orders from before `begins_ms`
        self._report_ms = self._peak_ms = self._explained_ms = 0
        # The history will not tell how the stand-ins until then lie among the fills.
        self._unordered_until_ms = 0
        self._flat_by_ms = 0  # when its first read was asked for, if that had no time
        self._streamed = False  # the report came on the stream's present connection
        self._gap_serial = 0  # when the stream came back, until a read or the history has covered its absence
        self._passed: list[_Passed] = []
        self._tested = False  # a later report has borne out the first move
        self._revised = 0  # the serial at which the past last changed, until a later read agrees
        self._denial: Position | None = None  # a read that disagrees, and may only be old
        self._read_agrees = False

    # What it knows

    @property
    def moves(self) -> list[Move]:
        """Oldest first."""
        if self._summed < len(self._moves):
            self._sum()
        return self._moves

    @property
    @exact
    def size(self) -> Decimal:
        """The reported size, and the fills since."""
        if self._cut() is not None:
            return self.moves[-1].after
        later = itertools.takewhile(lambda it: it.earliest > self._report_ms, reversed(self._moves))
        return sum((it.change for it in later), self.report.position_amt)

    @property
    def is_true(self) -> bool:
        """Whether the fills and the report balance, and no read has cast doubt on them."""
        unexplained = self._report_ms > max(self._peak_ms + _SLACK_MS, self._explained_ms)
        return not (unexplained or self._revised or self._denial) and self._cut() is not None

    @property
    def is_settled(self) -> bool:
        """Whether, in addition, the report includes the latest fill. A fill that went missing would then show."""
        return self.is_true and self._cut() == len(self._moves)

    @property
    def is_complete(self) -> bool:
        """Whether no fill can be missing either, which may take a read of the history.

        Fills can cancel out between two reads, and who owns what depends on the order in which they came.
        """
        if not self.is_settled or not all(map(self._is_borne_out, self._passed)):
            return False
        if self.kept_from is None:
            return True
        return self._report_ms <= self._explained_ms and all(
            map(self._has_its_place, self._stand_ins.values())
        )

    def has_fill(self, trade_id: int) -> bool:
        """Whether it has counted one."""
        return trade_id in self._fills

    def nameless(self) -> list[int]:
        """The orders with no known client id that have traded during a bracket."""
        since = math.inf if self.kept_from is None else self.kept_from
        return [order_id for order_id, moves in self.unnamed.items() if moves[-1].latest >= since]

    def unsure_since(self) -> int:
        """The time from which fills may be missing."""
        times = [
            self.agreed_ms - LONGEST_LAG_MS,
            *(it.earliest - _SLACK_MS for it in self._stand_ins.values()),
        ]
        return max(self.begins_ms, min(times))

    # Fills

    @exact
    def add_fill(self, trade: Trade, name: str | None) -> None:
        """Count a fill once."""
        if (move := self._fills.get(trade.id)) is None:
            change = trade.qty if trade.side == "BUY" else -trade.qty
            move = self._fills[trade.id] = Move(
                change, trade.time, trade.time, trade.order_id, trade.id, name
            )
            self._counted[trade.order_id] = self._counted.get(trade.order_id, ZERO) + trade.qty
            if (stand_in := self._stand_ins.get(trade.order_id)) is not None:
                rest = stand_in.change - change
                self._stand_in(stand_in, rest if rest * change > 0 else ZERO)
            self._insert(move)
            if name is None:
                self.unnamed.setdefault(trade.order_id, []).append(move)
        move.realised |= bool(trade.realized_pnl)

    @exact
    def note_order(self, whole: Move, *, is_open: bool) -> None:
        """`whole` is all that an order has traded, from its creation (0 if unknown) until its last change."""
        order_id, traded = whole.order_id, abs(whole.change)
        if whole.earliest < self.begins_ms:  # only what it trades from now on can be dated
            if order_id not in self._older and not is_open:
                return
            if order_id not in self._older:
                self._older.add(order_id)
                self._counted[order_id] = max(traded, self._counted.get(order_id, ZERO))
            whole.earliest = min(whole.latest, max(self._peak_ms, self.agreed_ms))
        missing = max(ZERO, traded - self._counted.get(order_id, ZERO)).copy_sign(whole.change)
        old = self._stand_ins.get(order_id)
        if missing != (old.change if old else 0):
            self._stand_in(whole, missing)
        if not (is_open or missing):
            self._older.discard(order_id)

    def name(self, order_id: int, name: str) -> None:
        """An order's client id is now known, or with "" never will be."""
        for move in self.unnamed.pop(order_id, ()):
            move.name = name
            self._rewrite(self._index(move))

    @exact
    def reach_back(self, begins_ms: int) -> None:
        """The fills since an earlier time are about to be added."""
        self.begins_ms, self._counted, self._older = min(self.begins_ms, begins_ms), {}, set()
        for fill in self._fills.values():
            self._counted[fill.order_id] = self._counted.get(fill.order_id, ZERO) + abs(fill.change)

    def forget_until(self, time: int) -> None:
        """Merge older moves into the first. Under a bracket, that goes only as far as the position was last flat."""
        moves, limit = self.moves, min(time, math.inf if self.kept_from is None else self.kept_from)
        old = enumerate(itertools.takewhile(lambda it: it.latest < limit, moves))
        last = max((index for index, it in old if self.kept_from is None or not it.after), default=0)
        if last and self.is_settled:
            first, self._moves = moves[0], [moves[0], *moves[last + 1 :]]
            first.change, first.latest = moves[last].after, max(first.latest, moves[last].latest)
            self.begins_ms, orders = moves[last].latest + 1, {it.order_id for it in self._moves}
            self._unexplained = [it for it in self._moves if not it.order_id]
            self._fills = {it.trade_id: it for it in self._moves if it.trade_id}
            self._stand_ins = {it.order_id: it for it in self._moves if it.order_id and not it.trade_id}
            self._counted = {
                key: it for key, it in self._counted.items() if key in orders or key in self._older
            }
            self.unnamed = {key: it for key, it in self.unnamed.items() if it[0].trade_id in self._fills}
            self._rewrite(0)

    # Reports

    def reconnect(self) -> None:
        """The stream may have missed changes."""
        self._streamed, self._gap_serial = False, next(serials)

    def stream(self, report: Position, step_back_ms: float) -> None:
        """Take in an event. It is behind only if a read has overtaken it."""
        time = report.update_time or 0
        if self._streamed or time >= self._report_ms - step_back_ms:
            self._pass_the_report()
            self._adopt(report, time)
            self._streamed, self._explained_ms = True, time

    def read(self, row: Position, asked: Asked) -> bool:
        """Take in a read, which has no time if it is flat. Returns false if it may lag behind what is known."""
        time, last = row.update_time or 0, self.moves[-1]
        if not self._report_ms:
            self._flat_by_ms = 0 if time else asked.ms
            self._adopt(row, time or asked.ms - USUAL_LAG_MS)
        elif time > self._report_ms or (time == self._report_ms and not self._streamed):
            self._adopt(row, time)
        elif last.latest <= asked.ms + _SLACK_MS and self._bears_out(row, last):
            self._adopt(row, last.latest)
        last = self.moves[-1]
        self._read_agrees = row.position_amt == self.size and not 0 < time < last.earliest - _SLACK_MS
        if not self._read_agrees:
            if max(self._peak_ms, self._report_ms) < asked.ms - USUAL_LAG_MS:
                self._denial = row
            return self._streamed
        self._denial = None
        self._tested |= asked.ms > self.begins_ms + 2 * LONGEST_LAG_MS and self.is_settled and bool(time)
        if not time and self._may_be_unread(last, asked):
            self._revised = next(serials)
        elif asked.serial > self._revised:
            self._revised = 0
        if self.is_settled:
            self.read_at, self._gap_serial = asked.at, self._gap_serial * (asked.serial < self._gap_serial)
            self._passed = [it for it in self._passed if not self._is_borne_out(it)]
            self.agreed_ms = self.agreed_ms if self._passed else asked.ms
        return True

    def conclude(self, listed: Container[int], since_ms: int, asked: Asked, waited: float) -> None:
        """The history since then, which had these trade ids, is in. It has been unsettled for `waited` seconds."""
        last, denial = self.moves[-1], self._denial
        until = asked.ms - 1000 * waited * (denial is None)
        if waited >= LONGEST_LAG:
            self._unordered_until_ms, self._passed = self._peak_ms, []
        # A fill that never shows must not stop it for good.
        since_ms = max(since_ms, asked.ms - 5 * LONGEST_LAG_MS)
        recent = itertools.takewhile(lambda it: it.latest >= since_ms, reversed(self._moves))
        if any(it.order_id and it.latest <= until and it.trade_id not in listed for it in recent):
            self._denial = None  # reads lag, so they prove nothing
        elif denial is not None:
            dated = (denial.update_time or 0) >= last.earliest - _SLACK_MS
            closed = not denial.update_time and last.realised and not self._tested
            if closed or waited >= (LONG_LAG * self._tested if dated else LONGEST_LAG):
                self._adopt(denial, max(self._peak_ms, self._report_ms))
                self._rebase()
        elif self._cut() is not None:
            self._explained_ms = self._report_ms
            self._passed = [it for it in self._passed if it.size is not None]
        elif not self._tested or (self._read_agrees and waited >= LONG_LAG):
            self._rebase()

    def do_without_history(self) -> None:
        """Go on without the fills, which could not be read. The orders will do, if they explain the report."""
        if self.is_settled:
            self._explained_ms, self._unordered_until_ms = self._report_ms, self._peak_ms
            self._passed = []

    def _pass_the_report(self) -> None:
        """A newer one is about to replace it, and may balance although fills that cancel out are missing."""
        self._passed = [it for it in self._passed[-_MOST_PASSED:] if not self._is_borne_out(it)]
        is_unheard = self._gap_serial or self._report_ms > self._explained_ms
        if self._report_ms and self._cut() is None:
            # A flat read has no time of its own.
            until = self._report_ms if self.report.update_time else math.inf
            self._passed.append(_Passed(self._report_ms, until, self.report.position_amt))
        elif self._report_ms and is_unheard and self.kept_from is not None:
            self._passed.append(_Passed(self._report_ms, self._report_ms, None))
        self._gap_serial = 0

    def _is_borne_out(self, report: _Passed) -> bool:
        time, until, size = report
        since = itertools.takewhile(lambda it: it.reached >= time - _SLACK_MS, reversed(self.moves))
        return any(it.after == size and it.earliest <= until + _SLACK_MS for it in since)

    def _has_its_place(self, stand_in: Move) -> bool:
        """Whether no fill of the other side can have come between those that it stands in for, or in their instant."""
        if stand_in.latest <= self._unordered_until_ms:
            return True
        recent = itertools.takewhile(lambda it: it.reached >= stand_in.earliest, reversed(self._moves))
        return not any(
            it.order_id and it.earliest <= stand_in.latest and it.change * stand_in.change < 0
            for it in recent
        )

    def _bears_out(self, row: Position, last: Move) -> bool:
        """Whether a read that cannot be shown to be newer than the report agrees with the fills since."""
        on_time = not row.update_time or abs(row.update_time - last.latest) <= _SLACK_MS
        explained = bool(last.order_id) and self._report_ms <= self._peak_ms + _SLACK_MS
        contradicts = abs(self._report_ms - last.latest) <= _SLACK_MS and self._cut() is None
        return on_time and explained and not contradicts and row.position_amt == last.after

    def _may_be_unread(self, last: Move, asked: Asked) -> bool:
        """Whether a fill that is taken to have closed the position could have opened one that reads lack as yet."""
        counted = asked.ms - LONGEST_LAG_MS < last.latest <= self._moves[0].latest
        return counted and bool(last.order_id) and not last.realised

    def _adopt(self, report: Position, time: int) -> None:
        first = not self._report_ms
        self.report, self._report_ms, self._denial, self._streamed = report, time, None, False
        if first:
            self._rebase()
        elif not self._tested and (cut := self._cut()) is not None:
            origin = self._moves[0]
            by_chance = any(it.size is not None and not self._is_borne_out(it) for it in self._passed)
            later = [it.earliest for it in self._moves[1:cut] if it.reached > origin.latest]
            if later and not by_chance:
                # A flat read has no time, so until now it was a guess which older fills it included.
                self._tested, origin.latest = True, max(origin.latest, min(*later, self._flat_by_ms + 1) - 1)

    @exact
    def _rebase(self) -> None:
        """Accept that no fill will explain the difference. If the first move is untested, that is where it lies."""
        moves, time = self.moves, self._report_ms
        cut = len(moves)
        while cut > 1 and moves[cut - 1].earliest > time:
            cut -= 1
        difference, self._explained_ms = self.report.position_amt - moves[cut - 1].after, time
        if self._tested:
            moves.insert(cut, move := Move(difference, time, time, reached=time))
            self._unexplained.append(move)
            self._rewrite(cut)
        else:
            moves[0].change, moves[0].latest = moves[0].change + difference, time
            self._rewrite(0)

    def _cut(self) -> int | None:
        """How many moves the report includes, if any number of them adds up to it."""
        moves, time, size = self.moves, self._report_ms, self.report.position_amt
        for cut in range(len(moves) if time else 0, 0, -1):
            move = moves[cut - 1]
            # A report is made by a fill, so it leaves out one of its own time only if it includes another.
            is_dated = cut == len(moves) or moves[cut].earliest > time or move.latest >= time - _SLACK_MS
            if move.after == size and move.earliest <= time + _SLACK_MS and is_dated:
                return cut
            if move.earliest < time - _SLACK_MS:
                break
        return None

    # The list

    def _stand_in(self, like: Move, change: Decimal) -> None:
        if (old := self._stand_ins.pop(like.order_id, None)) is not None:
            self._explain(old, index := self._index(old), -old.change)
            del self._moves[index]
        if change:
            move = Move(change, like.earliest, like.latest, like.order_id, 0, like.name)
            self._stand_ins[like.order_id] = move
            self._insert(move)

    def _insert(self, move: Move) -> None:
        moves, index = self._moves, len(self._moves)
        for place in range(len(moves) - 1, 0, -1):
            if _follows(other := moves[place], move):
                index = place
            elif other.trade_id or not move.trade_id or other.latest < move.latest:
                break  # but a stand-in of the same instant says nothing of the fills before it
        moves.insert(index, move)
        move.reached, self._peak_ms = (
            max(move.latest, moves[index - 1].reached),
            max(self._peak_ms, move.latest),
        )
        self._explain(move, index, move.change)

    def _explain(self, move: Move, index: int, change: Decimal) -> None:
        """A fill from a time that is already counted takes the place of what was unexplained."""
        self._rewrite(index)
        if (gap := next((it for it in self._unexplained if move.reached <= it.latest), None)) is not None:
            gap.change, self._revised = gap.change - change, next(serials)
            self._rewrite(0 if gap is self._moves[0] else min(index, self._index(gap)))

    def _index(self, move: Move) -> int:
        return next(index for index in range(len(self._moves) - 1, -1, -1) if self._moves[index] is move)

    def _rewrite(self, index: int) -> None:
        self._summed, self.rewritten_from = min(self._summed, index), min(self.rewritten_from, index)

    @exact
    def _sum(self) -> None:
        size = self._moves[self._summed - 1].after if self._summed else ZERO
        for move in self._moves[self._summed :]:
            size = move.after = size + move.change
        self._summed = len(self._moves)


def _follows(move: Move, other: Move) -> bool:
    if move.trade_id and other.trade_id:
        return move.trade_id > other.trade_id
    return move.latest > other.latest
