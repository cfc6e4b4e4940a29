"""Whose turn it is. Each client's symbols take turns, so that a long queue of one starves no other."""

from __future__ import annotations

import itertools

import msgspec

from binance_orders._governor.fifo import QueuedRequest, Spender
from binance_orders._wire.endpoints import TEN


class _Backlog(msgspec.Struct):
    last_turn: float
    cost: list[int]
    size: int = 0


class Turns:
    """Start-time fair queueing: a request's turn follows its own backlog, or the one now being served."""

    def __init__(self) -> None:
        self._backlogs: dict[object, _Backlog] = {}
        self._serving: dict[object, float] = {}
        self._arrivals = itertools.count(1)

    def ahead(self, spender: Spender, request: QueuedRequest) -> list[int]:
        """The cost of the requests in its lane that are sure to go first."""
        backlog = self._backlogs.get(_flow(spender, request))
        return [0, 0, 0] if backlog is None else backlog.cost

    def add(self, spender: Spender, request: QueuedRequest) -> None:
        """A request joins the queue, and gets a turn unless it has one."""
        backlog = self._backlogs.setdefault(_flow(spender, request), _Backlog(0, [0, 0, 0]))
        if not request.seq[1]:
            turn = max(backlog.last_turn, self._serving.get(_contest(spender, request), 0))
            request.seq, backlog.last_turn = (
                (turn, next(self._arrivals)),
                turn + max(1, *request.endpoint.cost.documented),
            )
        _count(backlog, request, 1)

    def remove(self, spender: Spender, request: QueuedRequest, *, served: bool) -> None:
        """A request leaves the queue."""
        backlog = self._backlogs[key := _flow(spender, request)]
        _count(backlog, request, -1)
        if not backlog.size:
            del self._backlogs[key]
        if served:
            contest = _contest(spender, request)
            self._serving[contest] = max(self._serving.get(contest, 0), request.seq[0] + 1)


def _contest(spender: Spender, request: QueuedRequest) -> object:
    """Orders contend within an account, and other requests within the address."""
    return request.lane, spender.budget if request.endpoint.cost.worst[TEN] else None


def _flow(spender: Spender, request: QueuedRequest) -> object:
    return spender, request.lane, bool(request.endpoint.cost.worst[TEN]), request.symbol


def _count(backlog: _Backlog, request: QueuedRequest, change: int) -> None:
    backlog.size += change
    for index, cost in enumerate(request.endpoint.cost.documented):
        backlog.cost[index] += change * cost
