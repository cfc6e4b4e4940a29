"""Turns what callers pass into exact values, or says why it cannot."""

from __future__ import annotations

import decimal
import functools
import itertools
import numbers
import re
from collections.abc import Callable, Collection, Iterable
from decimal import Context, Decimal
from fractions import Fraction
from typing import ParamSpec, SupportsFloat, TypeAlias, TypeVar

from binance_orders.errors import InvalidOrder

P = ParamSpec("P")
T = TypeVar("T")
Number: TypeAlias = str | int | float | Decimal | SupportsFloat
"""A price or a quantity. A float means its shortest spelling, and numpy's scalars are taken too."""

# Arithmetic never uses the thread's decimal context, which the application may have narrowed.
EXACT = Context(prec=100)

MOST_ITEMS = 20_000
_DIGITS, _LONGEST_NUMERAL, _ZERO = 20, 10_000, Decimal(0)
_is_plain = re.compile(rf"[0-9]{{1,{_DIGITS}}}(?:\.[0-9]{{1,{_DIGITS}}})?").fullmatch
_is_numeral = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE]([+-]?[0-9]+))?").fullmatch
is_usual_symbol = functools.lru_cache(4096)(re.compile(r"[A-Z0-9_]{1,64}").fullmatch)
_is_symbol = re.compile(r"\w{1,64}").fullmatch
# As ccxt and charting sites spell them: BTC/USDT:USDT, BTC/USD:BTC-270326, BTC-USDT, BTCUSDT.P.
_is_foreign_symbol = re.compile(
    r"(?P<base>\w{1,30}?)[-/]?(?P<quote>USD[TC]?|(?<=/)[A-Z]{3,5})(?::\w+)?(?:-(?P<date>[0-9]{6})|-PERP|-SWAP|\.P)?"
).fullmatch
_is_client_id = re.compile(r"[.A-Z:/a-z0-9_-]{1,36}").fullmatch


def exact(function: Callable[P, T]) -> Callable[P, T]:
    """Make a function's arithmetic exact, whatever precision the application has set."""

    @functools.wraps(function)
    def wrapper(*arguments: P.args, **keywords: P.kwargs) -> T:
        former = decimal.getcontext()
        decimal.setcontext(EXACT)
        try:
            return function(*arguments, **keywords)
        finally:
            decimal.setcontext(former)

    return wrapper


def shown(value: object) -> str:
    """A repr short enough for an error message."""
    if isinstance(value, int) and value.bit_length() > 200:
        return "a huge integer"
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def positive(field: str, value: object) -> Decimal:
    """A positive decimal. A float means its shortest spelling, so 0.35 is 0.35."""
    if type(value) is Decimal:
        if len(text := str(value)) <= _DIGITS and text.replace(".", "").isdigit() and value:
            return value
    else:
        text = value if type(value) is str else _spelling(field, value)
    return (len(text) <= 2 * _DIGITS + 1 and _from_plain(text)) or _unusual(field, text.strip())


@functools.lru_cache(256)  # a quantity seldom changes from order to order
def _from_plain(text: str) -> Decimal | None:
    return Decimal(text) if _is_plain(text) else None


def not_negative(field: str, value: object) -> Decimal:
    """A positive decimal, or zero."""
    if type(value) is int and not value:
        return _ZERO
    text = _spelling(field, value).strip()
    return _ZERO if _is_numeral(text) and not float(text) else positive(field, text)


def _spelling(field: str, value: object) -> str:
    if isinstance(value, float):
        return float.__repr__(value)
    if isinstance(value, Decimal | str):
        return str(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InvalidOrder(field, f"expected a number, got {type(value).__name__} {shown(value)}")
    if isinstance(value, int):
        return int.__repr__(value) if value.bit_length() < 200 else "1e999"
    return str(value)  # numpy's other scalars print their own shortest spelling


def _unusual(field: str, text: str) -> Decimal:
    match = _is_numeral(text)
    if match is None:
        if "," in text:
            cause = "has a comma; write a decimal point and no thousands separator"
        elif text.lstrip("+-").lower() in ("nan", "snan", "inf", "infinity"):
            cause = "is not a finite number"
        else:
            cause = "is not a number"
        raise InvalidOrder(field, f"{shown(text)} {cause}")
    if len(text) <= EXACT.prec and abs(int(match[1] or 0)) <= EXACT.prec:
        number = Decimal(text)
        if number <= 0:
            raise InvalidOrder(field, f"must be positive, got {text}")
        if _is_plain(written := plain(number)):
            return Decimal(written)
    raise InvalidOrder(
        field, f"{shown(text)} is out of range: at most {_DIGITS} digits either side of the point"
    )


def plain(number: Decimal) -> str:
    """No exponent, and no trailing zeros: the exchange may count those as surplus precision."""
    text = str(number)
    if "E" in text or "e" in text:
        text = format(number, "f")
    return text.rstrip("0").rstrip(".") if text[-1] == "0" and "." in text else text


def finite(field: str, value: object) -> Decimal:
    """Any finite number, with all its digits."""
    if type(value) is int:
        return Decimal(value)
    if isinstance(value, Fraction):
        return EXACT.divide(value.numerator, value.denominator)
    text = _spelling(field, value).strip()
    if len(text) > _LONGEST_NUMERAL or not (match := _is_numeral(text)) or len(match[1] or "") > 9:
        return _unusual(field, text)
    return Decimal(text)


def whole(field: str, value: object, *, least: int = 1) -> int:
    """An integer such as an id: given as one, as its digits, or as the float that pandas may have made of it."""
    if (isinstance(value, str) and re.fullmatch(r"[0-9]{1,19}", value.strip())) or (
        isinstance(value, float) and value.is_integer() and abs(value) < 2**53
    ):
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) < 2**63:
        raise InvalidOrder(field, f"expected a whole number of at least {least}, got {shown(value)}")
    return int(value)


def choice(field: str, value: object, allowed: Collection[str]) -> str:
    """One of `allowed`, whatever its letter case and padding."""
    if type(value) is str and value in allowed:
        return value
    if isinstance(value, str) and (word := value.strip().upper()) in allowed:
        return word
    raise InvalidOrder(field, f"expected one of {', '.join(allowed)}, got {shown(value)}")


def flag(field: str, value: object) -> bool:
    """A boolean, numpy's included, or the word for one."""
    if isinstance(value, str) or type(value).__name__ in ("bool", "bool_"):
        word = str(value).strip().lower()
        if word in ("true", "false"):
            return word == "true"
    raise InvalidOrder(field, f"expected true or false, got {shown(value)}")


def book(conditional: object) -> bool | None:
    """Which book a call is confined to, if any."""
    return None if conditional is None else flag("conditional", conditional)


def symbol(value: object) -> str:
    """A symbol in upper case. Symbols need not be ASCII."""
    if type(value) is str and is_usual_symbol(value):
        return value
    if isinstance(value, str) and _is_symbol(name := value.strip().upper()):
        return name
    form = "such as BTCUSDT or BTCUSD_PERP"
    if isinstance(value, str) and (pair := _is_foreign_symbol(value.strip().upper())):
        suffix = pair["date"] or "PERP" * (pair["quote"] == "USD")
        form = f"here {pair['base']}{pair['quote']}{f'_{suffix}' if suffix else ''}"
    raise InvalidOrder("symbol", f"expected Binance's name, {form}, got {shown(value)}")


def client_id(value: object) -> str:
    """A client order id, which is never altered."""
    if isinstance(value, str) and _is_client_id(value):
        return str.__str__(value)
    raise InvalidOrder("client_order_id", f"expected 1 to 36 of A-Z a-z 0-9 . : / _ -, got {shown(value)}")


def order_ids(order_id: object, client_order_id: object) -> tuple[int | None, str | None]:
    """The one id by which a call names an existing order."""
    if (order_id is None) == (client_order_id is None):
        raise InvalidOrder("order_id", "give either order_id or client_order_id")
    return (None, client_id(client_order_id)) if order_id is None else (whole("order_id", order_id), None)


def listed(name: str, items: Iterable[T], kind: type[T], most: int = MOST_ITEMS) -> list[T]:
    """`items` as a list, if they are all of one kind. An endless iterable is read no further than `most`."""
    if type(items) is not list:
        if isinstance(items, str | bytes) or not isinstance(items, Iterable):
            raise InvalidOrder(name, f"expected a list of {kind.__name__}, got {type(items).__name__}")
        items = list(itertools.islice(items, most + 1))
    if len(items) > most:
        raise InvalidOrder(name, f"one call takes at most {most:,}")
    return [item if type(item) is kind else expected(name, item, kind) for item in items]


def expected(name: str, item: object, kind: type[T]) -> T:
    """`item`, if it is of that kind."""
    if isinstance(item, kind):
        return item
    advice = "; Order.from_params makes one from Binance's parameters" if isinstance(item, dict) else ""
    raise InvalidOrder(name, f"expected {kind.__name__}, got {type(item).__name__}{advice}")
