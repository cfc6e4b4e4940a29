"""A final failure as the error that callers see, with advice where there is any."""

from __future__ import annotations

from binance_orders import errors
from binance_orders._wire.codes import COINM_NAMES, NAMES
from binance_orders._wire.outcome import Failure, Verdict

_Kind = tuple[type[errors.Rejected], str | None]

_KEY_HINT = (
    "check that the key belongs to this environment (demo and live keys differ), "
    "has futures enabled, and allows this IP address; "
    "a Portfolio Margin account's key does not work on the futures hosts, and that account type is not supported"
)
_KINDS: dict[tuple[int, ...], _Kind] = {
    (-1002, -2015, -2017): (errors.AuthenticationFailed, _KEY_HINT),
    (-2014,): (errors.AuthenticationFailed, "the API key is malformed: copy it again, whole"),
    (-1022,): (
        errors.AuthenticationFailed,
        "the secret or private key is not the one that goes with this API key",
    ),
    (-1003, -1015): (errors.RateLimited, "another program shares this budget; give both one Governor"),
    (-1008,): (errors.Overloaded, "send less at once; cancels and closing orders are exempt"),
    (-1021, -5028, -4188): (
        errors.Rejected,
        "the request took longer than recv_window to arrive, or the clock is unsteady",
    ),
    (-2011,): (
        errors.NotOpen,
        "the order is not open, which is not the same as cancelled: it may have filled",
    ),
    (-2013,): (
        errors.OrderNotFound,
        "a new order can stay invisible for a while, and a stop cannot be modified",
    ),
    (-2018, -2019, -2027): (errors.InsufficientMargin, "add margin, or lower the size or the leverage"),
    (-2021, -4142): (errors.WouldTrigger, "the price is already past the trigger"),
    (-2022, -4118, -4112, -4509): (
        errors.ReduceOnlyRejected,
        "there is no such position, or other reducing orders already cover it",
    ),
    (-5022,): (errors.PostOnlyRejected, None),
    (-4116, -20132): (errors.DuplicateClientOrderId, None),
    (-1111, -4002, -4004, -4005, -4007, -4013, -4014, -4023, -4164, -4178, -5029): (
        errors.FilterRejected,
        None,
    ),
    (-4016, -4024, -4131, -4113): (errors.FilterRejected, "the price is too far from the mark price"),
    (-4400, -4401, -4087, -4089, -4105, -4106, -4107, -4189): (
        errors.TradingRestricted,
        "only reducing orders are accepted for now; retrying does not help",
    ),
    (-4061,): (errors.Rejected, "hedge mode needs position_side LONG or SHORT; one-way mode takes neither"),
    (-4120,): (errors.Rejected, 'conditional orders go to the algo book: use conditional_orders="algo"'),
    (-2025, -4045): (errors.Rejected, "cancel some open orders first"),
    (-4067, -4068): (
        errors.Rejected,
        "cancel the orders and close the positions first; the position mode covers both markets",
    ),
    (-4411,): (
        errors.Rejected,
        'sign the TradFi perpetuals agreement on Binance first, or with request("POST", "/fapi/v1/stock/contract")',
    ),
}
_BY_CODE = {code: kind for codes, kind in _KINDS.items() for code in codes}
_BY_STATUS: dict[int, _Kind] = {
    401: (errors.AuthenticationFailed, _KEY_HINT),
    418: (errors.Banned, "this IP address is banned; nothing is sent until the ban ends"),
    429: _BY_CODE[-1003],
    451: (errors.RegionBlocked, "Binance does not serve the region that this IP address is in"),
}

# After one of these, the listing that local checks rely on may be out of date.
STALE_RULES = frozenset({-1111, -1121, -4002, -4004, -4005, -4007, -4013, -4014, -4023, -4164})


def error_for(failure: Failure, market: str) -> errors.OrderError:
    """The error for a failure that will not be retried or resolved."""
    if failure.verdict is Verdict.UNSENT:
        return errors.ConnectionFailed(f"not sent: {failure.message}")
    if failure.verdict is Verdict.UNKNOWN:
        return errors.NoReply(f"no usable reply: {failure.describe()}")
    code, status = failure.code, failure.status
    renamed = COINM_NAMES.get(code) if market == "coinm" else None
    by_code = None if renamed or status in (418, 451) else _BY_CODE.get(code)
    kind, hint = by_code or _BY_STATUS.get(status) or (errors.Rejected, None)
    return kind(code, failure.message, name=renamed or NAMES.get(code), status=status, hint=hint)


def is_bad_symbol(error: object) -> bool:
    """Whether the exchange has refused a symbol that has expired, or is the other market's."""
    return isinstance(error, errors.Rejected) and error.code in (-1121, -1122, -4108, -4141, -4144)
