"""Keeps one WebSocket API connection ready. Whenever there is none, requests go by REST."""

from __future__ import annotations

import asyncio

from binance_orders._governor.lanes import EXIT
from binance_orders._model.hooks import log
from binance_orders._session import retry
from binance_orders._session.session import Session
from binance_orders._transport.channel import MAX_AGE
from binance_orders._transport.request import Request
from binance_orders._transport.socket import ApiSocket
from binance_orders._wire import decode, frames, outcome
from binance_orders._wire.credentials import Credentials
from binance_orders.errors import OrderError

_FIRST_TRY = 2.0


def _ignore(frame: bytes) -> None:
    """Nothing is asked before the socket has its own handler."""


class SocketKeeper:
    """Connects, logs on, reconnects, and replaces the connection before its 24 hours end."""

    def __init__(self, session: Session, credentials: Credentials) -> None:
        self._credentials = credentials
        self._session = session

    async def start(self) -> None:
        """Try for a first connection, and carry on in the background whether or not there is one."""
        await self._replace(_FIRST_TRY)
        self._session.tasks.keep(self._keep)

    async def _keep(self) -> None:
        pacer = retry.Pacer()
        while True:
            if (socket := self._session.socket) is not None:
                await asyncio.wait([socket.retired], timeout=MAX_AGE)
                if socket.retired.done():
                    log.warning("the order socket is down, so orders go by REST: %s", socket.retired.result())
            await pacer.wait()
            while not await self._replace(60.0):
                await pacer.wait()

    async def _replace(self, max_wait: float) -> bool:
        session, settings = self._session, self._session.settings
        fresh = None
        try:
            connection = await session.open_socket(
                session.api.open_socket, settings.addresses.socket, _ignore, max_wait
            )
            fresh = ApiSocket(
                connection,
                self._credentials,
                session.clock,
                session.rest.timeouts,
                settings.recv_window_ms,
                self._on_stray,
            )
            if self._credentials.kind == "ed25519":
                await session.call(
                    session.api.logon, {}, decode.done, max_wait=max_wait, lane=EXIT, carrier=fresh.log_on
                )
                fresh.logged_on = True
        except OrderError as error:
            log.warning("the order socket could not be opened: %s", error)
            if fresh is not None:
                fresh.retire("it could not log on")
            return False
        old, session.socket = session.socket, fresh
        if old is not None:
            old.retire("it was replaced")
        return True

    def _on_stray(self, reply: frames.Reply) -> None:
        failure = outcome.classify(reply.status, reply.error)
        log.warning("an error on the order socket matches no request: %s", failure.describe())
        self._session.heed(
            failure, Request(self._session.api.open_socket, {}, 0.0, sent_at=self._session.now())
        )
