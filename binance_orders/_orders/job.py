"""One order-level write, from the call until its result, and the parcel it travels in."""

from __future__ import annotations

import asyncio
from collections.abc import Sequence
from typing import Literal, Protocol, Self, TypeAlias

import msgspec

from binance_orders._governor.budget import Permit
from binance_orders._governor.fifo import QueuedRequest
from binance_orders._model.modification import Modification
from binance_orders._model.order import Order
from binance_orders._model.replies import OrderInfo
from binance_orders._transport.request import Request
from binance_orders._wire.encode import Params
from binance_orders._wire.outcome import Failure
from binance_orders.errors import NotSent, OrderError

Result: TypeAlias = OrderInfo | OrderError
Action: TypeAlias = Literal["place", "modify", "cancel"]


class Job(msgspec.Struct, eq=False):
    """A placement, modification or cancel. `request` is set exactly while it may have executed."""

    action: Action
    params: Params
    symbol: str
    client_order_id: str | None
    order_id: int | None
    algo: bool
    lane: int
    terms: Order | Modification | None = None
    asked_at: float = 0.0
    parcel: Parcel | None = None
    request: Request | None = None
    result: Result | None = None
    doomed: bool = False  # no longer wanted, so never to be sent again
    orphaned: bool = False  # its caller is gone
    sighting: OrderInfo | None = None  # what the user stream has shown of it
    listeners: list[asyncio.Future[None]] | None = None

    def signal(self) -> asyncio.Future[None]:
        """A future that is done when the job next has news."""
        future = asyncio.get_running_loop().create_future()
        self.listeners = [*(old for old in self.listeners or () if not old.done()), future]
        return future

    def notify(self) -> None:
        """Wake whoever waits for news."""
        for future in self.listeners or ():
            if not future.done():
                future.set_result(None)
        self.listeners = None

    async def finished(self) -> Result:
        """The result, once there is one."""
        while self.result is None:
            await self.signal()
        return self.result


class Courier(Protocol):
    """Whoever acts on the governor's answer to a parcel."""

    def granted(self, group: Sequence[Parcel], permit: Permit) -> None: ...

    def refused(self, parcel: Parcel, error: NotSent) -> None: ...


class Parcel(QueuedRequest, kw_only=True, eq=False):
    """The jobs of one request. `several` means that `endpoint` takes a list."""

    jobs: list[Job]
    courier: Courier
    several: bool = False
    retrying: asyncio.Future[Failure | None] | None = None  # gets what became of the current retry

    def granted(self, group: Sequence[Self], permit: Permit) -> None:
        self.courier.granted(group, permit)

    def refused(self, error: NotSent) -> None:
        self.courier.refused(self, error)

    def retried(self, failure: Failure | None) -> None:
        """Tell the retry loop, if one is waiting, why to try once more, or `None` for not to."""
        if self.retrying is not None and not self.retrying.done():
            self.retrying.set_result(failure)

    def unsent(self) -> list[Job]:
        """The jobs that have neither ended nor left."""
        return [job for job in self.jobs if job.result is None and job.request is None]
