"""Finds out what became of a write whose reply was lost. It never sends a placement."""

from __future__ import annotations

import asyncio
from decimal import Decimal

import msgspec

from binance_orders._governor.bucket import ENTRY, EXIT
from binance_orders._model.replies import OrderInfo
from binance_orders._orders.job import Action, Job
from binance_orders._orders.memory import Memory
from binance_orders._session.session import Session
from binance_orders._transport.request import Request
from binance_orders._wire import decode, encode
from binance_orders._wire.outcome import Failure
from binance_orders.errors import NotSent, OutcomeUnknown

_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 2.0
_STREAM_HEAD_START = 0.25
_CLOCK_SLACK_MS = 5
_STAMP_LEAD_MS = 1000  # a timestamp is accepted up to a second early


class Claim(msgspec.Struct, frozen=True):
    """How to recognise the effect of one write. It outlives the client, inside an `OutcomeUnknown`."""

    action: Action
    market: str
    symbol: str
    order_id: int | None
    client_order_id: str | None
    algo: bool
    earliest_ms: int
    latest_ms: int
    reusable_id: bool = False
    former_holder: int | None = None
    side: str | None = None
    quantity: Decimal | None = None
    price: Decimal | None = None
    may_cancel_again: bool = True

    def is_later(self, info: OrderInfo) -> bool:
        """Whether this is another order, which took the client id after the write was made."""
        return self.reusable_id and (info.time or 0) > self.latest_ms

    def unknown(self, cause: str) -> OutcomeUnknown:
        """The error that says this write is unsettled."""
        subject = {"place": "the order may be live", "modify": "the order may have changed"}
        text = f"{subject.get(self.action, 'the order may still be open')}: {cause}"
        error = OutcomeUnknown(text, client_order_id=self.client_order_id)
        error.action, error.symbol, error.order_id, error._claim = (
            self.action,
            self.symbol,
            self.order_id,
            self,
        )
        return error


class Resolver:
    """Looks orders up, through the governor. `streaming` is set while the user stream is connected."""

    def __init__(self, session: Session, memory: Memory) -> None:
        self.streaming = False
        self._session = session
        self._memory = memory

    def claim(self, job: Job) -> Claim:
        """The claim of a job that has left."""
        session, terms = self._session, job.terms
        stamp_ms = (job.request and job.request.stamp_ms) or session.clock.ms()
        error_ms = int(session.clock.error * 1000) + _CLOCK_SLACK_MS
        own_id = None if self._memory.made(job.client_order_id) else job.client_order_id
        # A placement creates its order within the receive window. Any other write is for an order that exists.
        lead_ms = session.settings.recv_window_ms + _STAMP_LEAD_MS if job.action == "place" else error_ms
        return Claim(
            job.action,
            session.settings.market,
            job.symbol,
            job.order_id,
            job.client_order_id,
            job.algo,
            earliest_ms=stamp_ms - error_ms,
            latest_ms=stamp_ms + lead_ms,
            reusable_id=own_id is not None,
            former_holder=None if own_id is None else self._memory.holder(job.symbol, own_id),
            side=terms.side if terms else None,
            quantity=terms.quantity if terms else None,
            price=terms.price if terms else None,
        )

    def proves(self, claim: Claim, info: OrderInfo) -> bool:
        """Whether an order with the claim's id shows the write's effect, or that there can be none."""
        if claim.is_later(info):
            return False
        if claim.action == "cancel":
            return not info.is_open or info.actual_order_id is not None
        same_price = claim.price is None or info.price == claim.price
        if claim.action == "modify":
            touched = claim.price is not None or (info.update_time or 0) >= claim.earliest_ms
            return not info.is_open or (same_price and touched and info.orig_qty == claim.quantity)
        if not claim.reusable_id:
            return True
        # The id may be on another order. Ours was created in the request's time, on its terms.
        holder = self._memory.holder(claim.symbol, info.client_order_id)
        return (
            info.order_id not in (claim.former_holder, holder)
            and claim.earliest_ms <= (info.time or info.update_time or 0)
            and info.side == claim.side
            and (same_price or (info.update_time or 0) > (info.time or 0))
        )

    async def resolve(self, claim: Claim, timeout: float, job: Job | None = None) -> OrderInfo | str:
        """The order, or why it is still unknown after `timeout` seconds. `job` brings the stream's news."""
        deadline = self._session.now() + timeout
        pause = _STREAM_HEAD_START if self.streaming and job is not None else 0.0
        cause = "it was not looked up"
        while True:
            if job is not None and job.sighting is not None:
                return job.sighting
            left = deadline - self._session.now()
            if left <= 0:
                return cause
            await _news(job, min(pause, left / 2 if left > 2 * _FIRST_PAUSE else left))
            pause = min(max(2 * pause, _FIRST_PAUSE), _LONGEST_PAUSE)
            if (job is not None and job.sighting is not None) or self._session.now() >= deadline:
                continue
            try:
                async with asyncio.timeout_at(deadline):
                    found = await self.look(claim, deadline)
            except TimeoutError:
                continue
            except NotSent as error:
                if not self.streaming or job is None:
                    return f"the lookup was {error}"
                found = f"the lookup was {error}"
            if isinstance(found, OrderInfo):
                return found
            cause = found

    async def look(self, claim: Claim, deadline: float) -> OrderInfo | str:
        """One lookup: the order if it settles the claim, or else what was seen."""
        api = self._session.api
        params = encode.target_params(claim.symbol, claim.order_id, claim.client_order_id, claim.algo)
        request = Request(api.get_algo if claim.algo else api.get, params, deadline)
        found = await self._session.attempt(
            request, decode.order, EXIT if claim.action == "cancel" else ENTRY
        )
        if isinstance(found, Failure):
            if found.code == -2013:
                return "the exchange does not show it, which proves nothing"
            return f"the lookup failed ({found.describe()})"
        if self.proves(claim, found):
            return found
        if claim.action == "place" or claim.is_later(found):
            return "the exchange shows only another order with this client id"
        if claim.action == "modify" or not claim.may_cancel_again:
            return "the exchange still shows it open on the old terms"
        return await self._cancel_again(found, deadline)

    async def _cancel_again(self, still_open: OrderInfo, deadline: float) -> OrderInfo | str:
        # By the exchange's id, a second cancel can only ever hit this same order.
        api, algo = self._session.api, still_open.algo_id is not None
        params = encode.target_params(still_open.symbol, still_open.order_id, None, algo)
        request = Request(api.cancel_algo if algo else api.cancel, params, deadline)
        result = await self._session.attempt(request, decode.algo_cancelled if algo else decode.order, EXIT)
        if isinstance(result, Failure):
            return f"it was still open, and a second cancel failed ({result.describe()})"
        return msgspec.structs.replace(still_open, status="CANCELED") if algo else result


async def _news(job: Job | None, seconds: float) -> None:
    if job is None:
        await asyncio.sleep(seconds)
    elif seconds > 0:
        signal = job.signal()
        try:
            await asyncio.wait([signal], timeout=seconds)
        finally:
            signal.cancel()
