"""The weight that is set aside to cancel what rests. An order pays it as it leaves, and only its book can spend it."""

from __future__ import annotations

import asyncio
from collections import Counter
from collections.abc import Callable, Sequence

from binance_orders._governor.budget import AccountBudget, Need
from binance_orders._governor.lanes import EXIT, PULL
from binance_orders._wire.endpoints import WEIGHT, Cost

Book = tuple[str, bool]  # a symbol, and whether it is the algo book
_FREE = Cost((0, 0, 0), (0, 0, 0))
_CANCELS_PER_REQUEST = 10
# Of the weight limit: until the first is set aside, orders pay to be cancelled one by one; at the second, no new book.
_AMPLE, _MOST = 0.25, 0.75
_TOP_UP_AFTER = 1.0


class Deposits:
    """The weight kept for cancelling one client's orders. `on_release` is called when some comes free."""

    def __init__(self, budget: AccountBudget, on_release: Callable[[], None]) -> None:
        self._budget = budget
        self._on_release = on_release
        self._orders: Counter[Book] = Counter()
        self._funds: Counter[Book] = Counter()
        self._short: set[Book] = set()  # those that are to be topped up
        self._timer: asyncio.TimerHandle | None = None
        self._closed = False

    def needed(self, books: Sequence[Book]) -> int:
        """What one more order in each of these books would set aside."""
        if not books:
            return 0
        rule, orders = _to_empty if self._is_over(_AMPLE) else _to_cancel_singly, self._orders
        return sum(rule(orders[it] + books.count(it)) - rule(orders[it]) for it in set(books))

    def crowding(self) -> list[Book]:
        """The books that have deposits, if those have grown large."""
        return sorted(self._orders) if self._orders and self._is_over(_AMPLE) else []

    def can_hold(self, books: Sequence[Book]) -> bool:
        """Whether the weight limit could cover orders in these books too."""
        return all(map(self._orders.__contains__, books)) or not self._is_over(_MOST)

    def add(self, book: Book, *, paid: bool) -> None:
        """An order may rest. Unless its request has `paid`, it is covered from the exits' weight as that allows."""
        if not self._closed:
            weight = self.needed((book,))
            self._orders[book] += 1
            self._fund(book, self._funds[book] + weight * (paid or self._exits_spare(weight)))

    def remove(self, book: Book) -> None:
        """An order has left the book, or never reached it."""
        if not self._closed:
            self._orders[book] -= 1
            self._fund(book, min(self._funds[book], _to_cancel_singly(self._orders[book])))

    def draw(self, book: Book, orders: int = 1, *, sweeps: bool = False) -> int:
        """The lane in which to cancel this many of a book's orders, or with `sweeps` all of them in one request.

        For `PULL`, it spends one weight for each. The rest stays until they are gone, as a cancel can miss or be lost.
        """
        funds, resting = self._funds[book], self._orders[book]
        leaves_some = orders < resting and not sweeps
        if not funds or (leaves_some and funds - orders < _to_empty(resting)):
            return EXIT
        self._fund(book, max(0, funds - orders))
        return PULL

    def close(self) -> None:
        """Give everything back."""
        self._budget.weight.set_aside.pulls -= self._funds.total()
        self._closed, self._funds = True, Counter()
        if self._timer is not None:
            self._timer.cancel()

    def _is_over(self, fraction: float) -> bool:
        measures = (it.measure() for it in self._budget.floors[WEIGHT].scopes)
        return any(aside.pulls >= fraction * size for size, _, aside in measures)

    def _exits_spare(self, weight: int) -> bool:
        now, budget, need = asyncio.get_running_loop().time(), self._budget, Need(_FREE, EXIT, weight)
        budget.turn(now)
        if self._is_over(_MOST) or budget.lacking(now, need, False):
            return False
        budget.charge(now, need)
        return True

    def _fund(self, book: Book, funds: int) -> None:
        change, orders = funds - self._funds[book], self._orders[book]
        self._budget.weight.set_aside.pulls += change
        self._funds[book] = funds
        if not orders:
            del self._orders[book], self._funds[book]
        if funds >= orders + _to_empty(orders) or funds >= self._least(orders):
            self._short.discard(book)
        else:
            self._short.add(book)
            self._timer = self._timer or asyncio.get_running_loop().call_later(_TOP_UP_AFTER, self._top_up)
        if change < 0:
            self._on_release()

    def _top_up(self) -> None:
        self._timer = None
        for book in sorted(self._short):
            funds, orders = self._funds[book], self._orders[book]
            aims = (it for it in (self._least(orders), _to_empty(orders)) if it > funds)
            self._fund(book, next((it for it in aims if self._exits_spare(it - funds)), funds))

    def _least(self, orders: int) -> int:
        """What a book is topped up to, as after cancels that took several requests."""
        return _to_empty(orders) + (0 if self._is_over(_AMPLE) else orders)


def _to_empty(orders: int) -> int:
    """The weight of a sweep, or of cancels that are merged."""
    return -(-orders // _CANCELS_PER_REQUEST)


def _to_cancel_singly(orders: int) -> int:
    """The weight of a cancel for each order, and then of a whole `cancel_all`."""
    return orders and orders + _to_empty(orders) + 2
