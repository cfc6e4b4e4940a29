"""How quotes reach the wire. A quote waits in the governor without terms, and takes the latest when its turn comes."""

from __future__ import annotations

import asyncio
import itertools
from collections.abc import Sequence
from typing import Protocol, Self

from binance_orders._governor.budget import Permit
from binance_orders._governor.fifo import QueuedRequest
from binance_orders._governor.lanes import QUOTE
from binance_orders._model.order import Order
from binance_orders._orders.cancelling import Cancel, Cancelling
from binance_orders._orders.placing import Placing
from binance_orders._orders.record import ZERO, OrderRecord, Result, Write
from binance_orders._orders.sender import Sender
from binance_orders._session.rulebook import Rulebook
from binance_orders._session.session import Session
from binance_orders._session.settings import DEFAULT_MAX_WAIT
from binance_orders._trading.quotes.plan import distance
from binance_orders._trading.quotes.quote import Quote, Terms
from binance_orders._wire.endpoints import BATCH_SIZE
from binance_orders.errors import NotSent

# The quote that has been wrong for longest goes first. These are head starts, in seconds, so none waits for ever.
_MISSING, _AT_RISK, _FAR = 1.0, 0.1, 0.1
_FAR_AWAY = 0.001  # of the price


class Owner(Protocol):
    """A quote's ladder."""

    def on_write(self, quote: Quote, write: Write) -> None: ...

    def on_refusal(self, quote: Quote, error: NotSent) -> None: ...


class _Turn(QueuedRequest, kw_only=True, eq=False):
    quote: Quote
    owner: Owner
    sending: Sending

    def granted(self, group: Sequence[Self], permit: Permit) -> None:
        self.sending.write(group, permit)

    def refused(self, error: NotSent) -> None:
        self.owner.on_refusal(self.quote, error)


class Sending:
    """Places, moves and cancels the quotes of all of a client's ladders."""

    def __init__(
        self, session: Session, sender: Sender, placing: Placing, cancelling: Cancelling, rulebook: Rulebook
    ) -> None:
        self.session = session
        self.sender = sender
        self._placing = placing
        self._cancelling = cancelling
        self._rulebook = rulebook
        self._arrivals = itertools.count(1)

    def ask(self, owner: Owner, quotes: list[Quote]) -> None:
        """Give each of these a turn, unless it has one that still fits. With room, they are written at once."""
        permits, settings = self.session.permits, self.session.settings
        turns = [turn for it in quotes if (turn := self._turn_for(owner, it)) is not None]
        singly = settings.websocket or not settings.auto_batch or len(turns) < BATCH_SIZE
        for turn in sorted(turns, key=lambda it: it.seq):
            if turn.quote.turn is not turn:  # a hook has given a newer ladder
                continue
            if singly and (permit := permits.try_take(turn.endpoint, QUOTE, False, turn.books)):
                self.write((turn,), permit)
            else:
                permits.enqueue(turn)

    def move_at_once(self, quote: Quote, level: Order, max_wait: float) -> Write | None:
        """Write a resting quote's move to the socket, if there is room for it now."""
        assert quote.record is not None
        change = quote.change_to(level, waiver=self._waives(quote, level))
        write = self._placing.move_ahead(quote.record, change, max_wait)
        if write is not None and write.queued is not None:  # its turn, if it has to be sent again
            turn = write.asked_at - _head_start(quote.confirmed(), level, max_wait), next(self._arrivals)
            write.queued.seq, write.queued.eager = turn, True
        return write

    def withdraw(self, quote: Quote) -> None:
        """Take a quote out of the queue."""
        if quote.turn is not None:
            self.session.permits.queue.discard(quote.turn)
            quote.turn = None

    def write(self, turns: Sequence[_Turn], permit: Permit) -> None:
        """Place each level, or modify its quote into it, in one request."""
        group, now = [], self.session.now()
        for turn in turns:
            quote, level, turn.quote.turn = turn.quote, turn.quote.level, None
            assert level is not None
            waiver = turn.batch is None and self._waives(quote, level)
            terms = level if quote.record is None else quote.change_to(level, waiver=waiver)
            turn.owner.on_write(quote, write := self._placing.write(terms, QUOTE))
            group.append(queued := self._placing.queued(write, max(quote.deadline, now)))
            queued.seq, queued.eager = turn.seq, True
        self.sender.send_granted(group, permit)

    def pull(self, records: list[OrderRecord]) -> list[asyncio.Task[Result]]:
        """Cancel orders together. A stale quote must go however late it is, so `max_wait` does not apply."""
        cancels = [self._cancelling.of(it, DEFAULT_MAX_WAIT) for it in records]
        for cancel in cancels:
            if cancel.placements and not cancel.placements[0].lost:
                cancel.books = []  # it is cancelled as it turns up; a cancel sent now would be one too many
        self._cancelling.start(cancels)
        return [self.session.tasks.spawn(self._finish(it)) for it in cancels]

    async def _finish(self, cancel: Cancel) -> Result:
        with self.session.operation():
            return await self._cancelling.finish(cancel)

    def _turn_for(self, owner: Owner, quote: Quote) -> _Turn | None:
        api, level, old = self.session.api, quote.level, quote.turn
        if level is None or quote.wrong_since is None:
            return None
        endpoint, batch = (
            (api.place, api.place_batch) if quote.record is None else (api.modify, api.modify_batch)
        )
        packs = self.session.settings.auto_batch and not self._waives(quote, level)
        fits = old and old.active and old.endpoint is endpoint and bool(old.batch) is packs
        if old and fits and old.deadline <= quote.deadline:  # if it is refused too early, it asks again
            return None
        self.withdraw(quote)
        turn = quote.turn = _Turn(
            endpoint,
            QUOTE,
            quote.deadline,
            batch if packs else None,
            True,
            quote=quote,
            owner=owner,
            sending=self,
        )
        turn.books = ((level.symbol, False),) if quote.record is None else ()
        head_start = _head_start(quote.expected(), level, quote.deadline - quote.wrong_since)
        turn.seq = quote.wrong_since - head_start, next(self._arrivals)
        return turn

    def _waives(self, quote: Quote, level: Order) -> bool:
        if quote.record is None or not level.is_exit:
            return False
        return quote.needs_waiver(level, self._rulebook.least_notional(level.symbol))


def _head_start(terms: Terms | None, level: Order, max_wait: float) -> float:
    """A quote that the market has moved towards is at risk, and one far from its price is more wrong."""
    if terms is None:
        return _MISSING
    price = terms[0]
    at_risk = price != level.price and (price > (level.price or ZERO)) == (level.side == "BUY")
    far = float(distance(price, level)) / float(price or 1) / _FAR_AWAY
    return min(_AT_RISK * at_risk + _FAR * min(far, 1.0), max_wait / 4)  # or the others would run out of time
