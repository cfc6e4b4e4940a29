"""What the client remembers of its recent orders, within fixed bounds."""

from __future__ import annotations

import itertools
import os
from collections import OrderedDict
from typing import TypeVar

from binance_orders._model.replies import OrderInfo

K = TypeVar("K")
V = TypeVar("V")
_REMEMBERED = 10_000
_STOP_IDS = 2_000  # two for each; Binance allows 200 to be open, and a forgotten one is looked up


class Recent(OrderedDict[K, V]):
    """A mapping that forgets its oldest entries."""

    def __init__(self, size: int = _REMEMBERED) -> None:
        super().__init__()
        self._size = size

    def put(self, key: K, value: V) -> V | None:
        """Store an entry as the newest. Returns the value that made room for it, if one had to."""
        self[key] = value
        self.move_to_end(key)
        return self.popitem(last=False)[1] if len(self) > self._size else None


class Memory:
    """Makes client order ids, and knows which book an order is in and which order last had an id."""

    def __init__(self) -> None:
        # 72 random bits per client. No `:` or `/`, whose signature on the socket is in doubt.
        self._prefix = os.urandom(9).hex()
        self._serial = itertools.count(1)
        self._stops: Recent[tuple[str, int | str], OrderInfo] = Recent(_STOP_IDS)
        self._holders: Recent[tuple[str, str], int | None] = Recent()

    def new_id(self, algo: bool) -> str:
        """A client order id that has never been used, and that shows which book it is for."""
        return f"{self._prefix}{'a' if algo else 'o'}-{next(self._serial)}"

    def note(self, info: OrderInfo, *, own_id: bool) -> None:
        """Remember an order. `own_id` means that the caller chose its client id, and so may reuse it."""
        if info.algo_id is not None:
            self._stops.put((info.symbol, info.algo_id), info)
            self._stops.put((info.symbol, info.client_order_id), info)
        elif own_id:
            self._stops.pop((info.symbol, info.client_order_id), None)
        if own_id:
            self._holders.put((info.symbol, info.client_order_id), info.order_id)

    def holder(self, symbol: str, client_order_id: str) -> int | None:
        """The last order known to have had this client id."""
        return self._holders.get((symbol, client_order_id))

    def stop(self, symbol: str, order_id: int | None, client_order_id: str | None) -> OrderInfo | None:
        """The conditional order with this id, if it is known."""
        return self._stops.get((symbol, order_id or client_order_id or ""))

    def made(self, client_order_id: str | None) -> bool:
        """Whether this client made the id, so that no other order has it."""
        return client_order_id is not None and client_order_id.startswith(self._prefix)

    def is_ordinary(self, client_order_id: str | None) -> bool:
        """Whether this client made the id for the ordinary book."""
        return client_order_id is not None and client_order_id.startswith(f"{self._prefix}o-")
