"""The client order ids that a client makes. A named client's are a stored format: docs/internals.md has its layout."""

from __future__ import annotations

import itertools
import re
import string
from typing import NamedTuple

from binance_orders import _host
from binance_orders._model import values
from binance_orders.errors import ConfigurationError

PLAIN, CONDITIONAL, QUOTE, ENTRY, STOP, TARGET, CLOSE = "oaqestx"
_ALGO_ROLES = CONDITIONAL + STOP + TARGET
_RUN_LETTERS = string.digits + string.ascii_lowercase
LEGS = ENTRY + STOP + TARGET + CLOSE
_DIGITS = _RUN_LETTERS + string.ascii_uppercase
_MOST_ORDERS, _MOST_BRACKETS, _FEW_ATTEMPTS = 16**7, 16**4, 16**2
_MOST_ATTEMPTS = _FEW_ATTEMPTS + 26 * 62**2


class Id(NamedTuple):
    """An id's parts. The legs of one bracket share `run` and `number`."""

    run: str
    role: str
    number: int
    attempt: int

    def leg(self, role: str, attempt: int = 0) -> str:
        """The id of one of this bracket's orders."""
        stem, attempt = f"{self.run}{role}{self.number:x}", attempt % _MOST_ATTEMPTS
        if attempt < _FEW_ATTEMPTS:
            return f"{stem}-{attempt:x}"
        first, rest = divmod(attempt - _FEW_ATTEMPTS, 62**2)
        return stem + string.ascii_uppercase[first] + _DIGITS[rest // 62] + _DIGITS[rest % 62]

    @property
    def bracket(self) -> Id:
        """The id of its bracket's entry."""
        return Id(self.run, ENTRY, self.number, 0)


class Ids:
    """They have no `:` or `/`, whose signature on the socket is in doubt."""

    def __init__(self, name: object = None) -> None:
        if name is not None and not (isinstance(name, str) and re.fullmatch(r"[A-Za-z0-9_-]{1,16}", name)):
            raise ConfigurationError(
                f"name must be 1 to 16 of A-Z a-z 0-9 _ -, as it goes into each order's id; got {values.shown(name)}"
            )
        self.name = name
        self._stem = _host.current.get().chance.randbytes(4).hex() if name is None else f"{name}.1"
        self._parse = re.compile(
            rf"({re.escape(self._stem)}[0-9a-z]{{10}})([oaqestx])([0-9a-f]{{1,7}})"
            r"(?:-([0-9a-f]{1,2})|([A-Z][0-9a-zA-Z]{2}))?"
        ).fullmatch
        self._begin_run()

    def new(self, role: str) -> str:
        """An id that has never been used."""
        if (number := next(self._orders)) >= _MOST_ORDERS:
            self._begin_run()
            return self.new(role)
        return f"{self.run}{role}{number:x}"

    def new_bracket(self) -> Id:
        """What the ids of a new bracket's legs share."""
        if (number := next(self._brackets)) >= _MOST_BRACKETS:
            self._begin_run()
            return self.new_bracket()
        return Id(self.run, ENTRY, number, 0)

    def parse(self, client_order_id: str | None) -> Id | None:
        """The parts of an id that this client made, or an earlier one of its name."""
        parts = self._parse(client_order_id or "")
        if parts is None:
            return None
        attempt = int(parts[4] or "0", 16)
        if parts[5]:
            first, second, third = map(_DIGITS.index, parts[5])
            attempt = _FEW_ATTEMPTS + ((first - len(_RUN_LETTERS)) * 62 + second) * 62 + third
        return Id(parts[1], parts[2], int(parts[3], 16), attempt)

    def leg_of(self, client_order_id: str | None) -> Id | None:
        """The parts of an id, if it is that of a bracket's order."""
        parts = self.parse(client_order_id)
        return parts if parts is not None and parts.role in LEGS else None

    def made_for(self, client_order_id: str | None, algo: bool) -> bool:
        """Whether it is such an id, and for that book."""
        parts = self._parse(client_order_id or "")
        return parts is not None and (parts[2] in _ALGO_ROLES) == algo

    def _begin_run(self) -> None:
        self.run = self._stem + "".join(_host.current.get().chance.choice(_RUN_LETTERS) for _ in range(10))
        self._orders, self._brackets = itertools.count(1), itertools.count(1)
