"""Listen keys: one per account and market, shared by everyone who asks for it."""

from __future__ import annotations

import secrets
from collections.abc import Callable
from dataclasses import dataclass, field

from binance_orders.sim._state.account import Account
from binance_orders.sim._state.clock import ExchangeClock
from binance_orders.sim._state.refusal import Refusal
from binance_orders.sim._state.render import Json

_LIFETIME = 3600.0

Listener = Callable[[Json], None]


@dataclass(slots=True)
class _ListenKey:
    account: Account
    market: str
    hang_ups: list[Callable[[], None]] = field(default_factory=list)


class Streams:
    """Which sockets get which account's events."""

    def __init__(
        self, clock: ExchangeClock, set_timer: Callable[[object, float | None, Callable[[], None]], None]
    ) -> None:
        self._clock = clock
        self._set_timer = set_timer
        self._keys: dict[str, _ListenKey] = {}

    def start(self, account: Account, market: str) -> str:
        """The live key, renewed, or a new one."""
        if self._find(account, market) is None:
            self._keys[secrets.token_hex(32)] = _ListenKey(account, market)
        return self.renew(account, market)

    def renew(self, account: Account, market: str) -> str:
        key = self._existing(account, market)
        self._set_timer(("listen key", account.name, market), _LIFETIME, lambda: self._expire(key))
        return key

    def delete(self, account: Account, market: str) -> Json:
        """Close every socket on the key, with no event to say why."""
        for hang_up in self._keys.pop(self._existing(account, market)).hang_ups:
            hang_up()
        account.listeners[market].clear()
        return {}

    def expire_all(self) -> None:
        for key in list(self._keys):
            self._expire(key)

    def subscribe(
        self, key: str, market: str, listener: Listener, hang_up: Callable[[], None]
    ) -> Callable[[], None]:
        """Returns how to unsubscribe. An unknown key, or one on the wrong route, fails by silence."""
        entry = self._keys.get(key)
        if entry is None or entry.market != market:
            return lambda: None
        listeners = entry.account.listeners[market]
        listeners.append(listener)
        entry.hang_ups.append(hang_up)

        def unsubscribe() -> None:
            entry.hang_ups.remove(hang_up)
            if listener in listeners:
                listeners.remove(listener)

        return unsubscribe

    def _find(self, account: Account, market: str) -> str | None:
        return next(
            (key for key, it in self._keys.items() if it.account is account and it.market == market),
            None,
        )

    def _existing(self, account: Account, market: str) -> str:
        if (key := self._find(account, market)) is None:
            raise Refusal(-1125, "This listenKey does not exist.")
        return key

    def _expire(self, key: str) -> None:
        if (entry := self._keys.pop(key, None)) is not None:
            listeners = entry.account.listeners[entry.market]
            for listener in listeners:  # their sockets stay open, but dead; and this `E` really is a string
                listener({"e": "listenKeyExpired", "E": str(self._clock.ms()), "listenKey": key})
            listeners.clear()
