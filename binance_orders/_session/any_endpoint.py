"""`request`: an endpoint that the SDK has no call for."""

from __future__ import annotations

import numbers
import re
from collections.abc import Mapping
from datetime import datetime
from typing import Any

import msgspec

from binance_orders._governor.lanes import READ
from binance_orders._model import times, values
from binance_orders._session.session import Session
from binance_orders._transport.request import Request
from binance_orders._wire import decode, endpoints
from binance_orders._wire.encode import Params
from binance_orders._wire.outcome import Failure
from binance_orders.errors import ConfigurationError, InvalidOrder, OutcomeUnknown

_is_path = re.compile(r"(/[A-Za-z0-9_-]{1,64}){1,8}").fullmatch
_is_name = re.compile(r"[A-Za-z0-9_]{1,64}").fullmatch
_OURS = ("timestamp", "signature", "recvwindow")
_LONGEST_QUERY = 8000


async def request(
    session: Session,
    method: object,
    path: object,
    params: object,
    weight: object,
    signed: object,
    max_wait: float,
) -> Any:
    """A read is retried as any other is. A write is sent once at most."""
    verb = values.choice("method", method, ("GET", "POST", "PUT", "DELETE"))
    if not (isinstance(path, str) and _is_path(path)):
        raise InvalidOrder(
            "path", "expected one such as /fapi/v1/klines, with no host, and its query in `params`"
        )
    if verb in ("POST", "PUT") and "order" in path.lower():
        raise InvalidOrder("path", "this would place or change an order unrecorded; use `place` or `modify`")
    signs = None if signed is None else values.flag("signed", signed)
    endpoint = endpoints.other(verb, path, values.whole("weight", weight, least=0), signs)
    if endpoint.signed and session.settings.credentials is None:
        raise ConfigurationError(
            "not sent: this client has no credentials; for public data, pass signed=False"
        )
    query = _params(params)
    if verb == "GET":
        return await session.call(endpoint, query, decode.anything, max_wait=max_wait)
    with session.operation():
        once = Request(endpoint, query, session.now() + max_wait, session.now())
        result = await session.attempt(once, decode.anything, READ)
    if not isinstance(result, Failure):
        return result
    if result.may_have_run:
        raise OutcomeUnknown(f"{verb} {path} may have run, so read its effect back: {result.describe()}")
    raise session.error_for(result, endpoint)


def _params(given: object) -> Params:
    if not isinstance(given, Mapping | None):
        raise InvalidOrder("params", f"expected a mapping, got {type(given).__name__}")
    params: Params = {}
    size = 0
    for name, value in (given or {}).items():
        if not (isinstance(name, str) and _is_name(name)) or name.lower() in _OURS:
            raise InvalidOrder("params", f"{values.shown(name)} is not a name that a caller can send")
        if value is not None:
            params[name] = text = _text(name, value)
            if (size := size + len(name) + len(text)) > _LONGEST_QUERY:
                raise InvalidOrder("params", f"they are over {_LONGEST_QUERY:,} characters in all")
    return params


def _text(name: str, value: object) -> str:
    if isinstance(value, datetime) or type(value).__name__ == "datetime64":
        return str(times.epoch_ms(name, value))
    if type(value).__name__ in ("bool", "bool_"):
        return str(value).lower()
    try:
        if isinstance(value, str):
            return value.encode().decode()
        if isinstance(value, list | tuple | dict):
            return msgspec.json.encode(_member(name, value)).decode()
    except (TypeError, UnicodeError, RecursionError) as error:
        raise InvalidOrder(name, f"cannot be sent: {type(error).__name__}") from None
    if abs((number := values.finite(name, value)).adjusted()) > 40:
        raise InvalidOrder(name, f"{values.shown(value)} is out of range")
    return values.plain(number)


def _member(name: str, value: object) -> object:
    """Inside JSON, whole numbers stay numbers, as lists of ids need. All else is text, as Binance prefers."""
    if isinstance(value, dict):
        return {
            key: _member(name, it) for key, it in values.listed(name, value.items(), tuple) if it is not None
        }
    if isinstance(value, list | tuple):
        return [_member(name, it) for it in values.listed(name, value, object)]
    text = _text(name, value)
    return (
        int(text) if isinstance(value, numbers.Integral | datetime) and not isinstance(value, bool) else text
    )
