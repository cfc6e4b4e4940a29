"""Keeps one WebSocket API connection ready. Whenever there is none, requests go by REST."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable

from binance_orders._governor.bucket import EXIT
from binance_orders._model.hooks import log
from binance_orders._session import retry
from binance_orders._session.link import Link
from binance_orders._transport.channel import MAX_AGE
from binance_orders._transport.socket import ApiSocket
from binance_orders._transport.trip import Trip
from binance_orders._wire import decode, frames, outcome
from binance_orders.errors import OrderError

_FIRST_TRY = 2.0


class SocketKeeper:
    """Connects, logs on, reconnects, and replaces the connection before its 24 hours end."""

    def __init__(self, link: Link) -> None:
        self._link = link
        self._socket: ApiSocket | None = None

    async def start(self) -> None:
        """Try for a first connection, and carry on in the background whether or not there is one."""
        self._link.route = self._route
        await self._replace(_FIRST_TRY)
        self._link.tasks.spawn(self._keep())

    def _route(self, trip: Trip) -> Awaitable[None]:
        link, socket = self._link, self._socket
        # A pause may have begun since the ticket was granted. REST then holds the request back.
        if socket is None or link.now() < link.seat.ledger.pause_for(trip.endpoint.cost).until:
            return link.rest.send(trip)
        return socket.carry(trip) or link.rest.send(trip)

    async def _keep(self) -> None:
        pacer = retry.Pacer()
        while True:
            if (socket := self._socket) is not None:
                await asyncio.wait([socket.retired], timeout=MAX_AGE)
                if socket.retired.done():
                    log.warning("the order socket is down, so orders go by REST: %s", socket.retired.result())
            await pacer.wait()
            while not await self._replace(60.0):
                await pacer.wait()

    async def _replace(self, max_wait: float) -> bool:
        link, settings = self._link, self._link.settings
        fresh = None
        try:
            connection = await link.open_socket(link.api.open_socket, settings.addresses.socket, max_wait)
            fresh = ApiSocket(
                connection,
                settings.credentials,
                link.clock,
                link.rest.watchdog,
                settings.recv_window_ms,
                self._on_stray,
            )
            link.tasks.spawn(fresh.channel.run())
            if settings.credentials.kind == "ed25519":
                await link.call(
                    link.api.logon, {}, decode.done, max_wait=max_wait, lane=EXIT, carrier=fresh.log_on
                )
                fresh.logged_on = True
        except OrderError as error:
            log.warning("the order socket could not be opened: %s", error)
            if fresh is not None:
                fresh.retire("it could not log on")
            return False
        old, self._socket = self._socket, fresh
        if old is not None:
            old.retire("it was replaced")
        return True

    def _on_stray(self, reply: frames.Reply) -> None:
        failure = outcome.classify(reply.status, reply.error)
        log.warning("an error on the order socket matches no request: %s", failure.describe())
        self._link.heed(failure, Trip(self._link.api.open_socket, {}, 0.0, sent_at=self._link.now()))
