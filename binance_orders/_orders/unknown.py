"""A write of unknown outcome as an error that holds only plain data, so that any later client can resolve it."""

from __future__ import annotations

from decimal import Decimal
from typing import Any

import msgspec

from binance_orders._governor.lanes import ENTRY, EXIT
from binance_orders._orders.record import LOST, Action, Before, Departure, Terms, Write
from binance_orders._orders.store import OrderStore
from binance_orders.errors import InvalidOrder, OutcomeUnknown

_MAY_BE = {"place": "be live", "modify": "have changed", "cancel": "still be open"}


class _Stored(msgspec.Struct, frozen=True):
    """The layout of `OutcomeUnknown._claim`, as a dict of built-in values. New fields need defaults."""

    action: Action
    market: str
    symbol: str
    order_id: int | None
    client_order_id: str | None
    algo: bool
    earliest_ms: int
    latest_ms: int
    reusable_id: bool
    former_holder: int | None
    side: str | None
    quantity: Decimal | None
    price: Decimal | None
    price_match: str | None = None
    trigger_price: Decimal | None = None
    former_terms: tuple[Decimal | None, Decimal | None] | None = None
    version: int = 2


def from_first_release(*fields: Any) -> dict[str, Any]:
    """The fields of an error that the first release pickled, as the arguments of a class."""
    plain: dict[str, Any] = msgspec.to_builtins(_Stored(*fields[:13]))
    return plain


def error_for(write: Write, market: str, cause: str) -> OutcomeUnknown:
    """The error that says a write is unsettled."""
    record = write.record
    stored = _Stored(
        write.action,
        market,
        record.symbol,
        write.order_id,
        write.client_order_id,
        record.algo,
        write.departure.earliest_ms,
        write.departure.latest_ms,
        not record.unique,
        write.before.holder,
        *msgspec.structs.astuple(_terms_of(write)),
    )
    error = OutcomeUnknown(
        f"the order may {_MAY_BE[write.action]}: {cause}", client_order_id=write.client_order_id
    )
    error.action, error.symbol, error.order_id = write.action, record.symbol, write.order_id
    error._claim = msgspec.to_builtins(msgspec.structs.replace(stored, former_terms=write.before.terms))
    return error


def restore(error: OutcomeUnknown, market: str, store: OrderStore) -> Write:
    """The write that an error speaks of, pending in the store once more."""
    try:
        stored = msgspec.convert(error._claim, _Stored)
    except msgspec.ValidationError:
        raise InvalidOrder(
            "unknown", "this OutcomeUnknown is not about an order that a client sent"
        ) from None
    if stored.market != market:
        raise InvalidOrder("unknown", f"it needs a {stored.market} client")
    symbol, name = stored.symbol, stored.client_order_id
    terms = Terms(*(getattr(stored, field) for field in Terms.__struct_fields__))
    if stored.action == "place" and stored.reusable_id:
        originals = (
            record
            for record in store.with_client_id(symbol, name)
            if any(
                it.action == "place"
                and (it.departure.earliest_ms, _terms_of(it)) == (stored.earliest_ms, terms)
                for it in record.writes
            )
        )
        record = next(originals, None) or store.new(symbol, stored.algo, name or "", unique=False)
    else:
        record = store.target(symbol, stored.algo, stored.order_id, name)
        record.unique |= name is not None and not stored.reusable_id
    write = Write(
        stored.action,
        record,
        stored.order_id,
        name,
        {},
        EXIT if stored.action == "cancel" else ENTRY,
        store.now(),
        terms,
        reports_to="resolve",
        delivery=LOST,
        departure=Departure(0, stored.earliest_ms, stored.latest_ms),
        before=Before(0, stored.former_terms, stored.former_holder),
        may_retry=False,
        none_open=True,
    )
    store.add(write)
    return write


def _terms_of(write: Write) -> Terms:
    return Terms(*(getattr(write.terms, name, None) for name in Terms.__struct_fields__))
