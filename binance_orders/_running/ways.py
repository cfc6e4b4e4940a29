"""`backtest` and `paper`. They load the simulator only when they are called, so that a live bot does not pay for it."""

from __future__ import annotations

import os
from collections.abc import Awaitable, Callable, Iterable
from contextlib import AbstractAsyncContextManager
from os import PathLike
from typing import Any, Literal

from binance_orders._client import Client
from binance_orders._model import times, values
from binance_orders._model.times import Duration, Time
from binance_orders._model.values import Number
from binance_orders._running.result import Backtest
from binance_orders.errors import ConfigurationError, InvalidOrder

_MOST_FOLLOWED = 50


def backtest(
    bot: Callable[[Client], Awaitable[object]],
    files: str | PathLike[str] | Iterable[str | PathLike[str]],
    *,
    seed: int = 0,
    latency: Duration | tuple[Duration, Duration] = 0.02,
    balance: Number | None = None,
    start: Time | None = None,
    faults: float = 0.0,
    symbol: str | None = None,
    progress: bool = True,
    **client_options: Any,
) -> Backtest:
    """Run `await bot(client)` on recordings or Binance's archives, in their own time, until it returns or they end.

    It blocks, also in Jupyter. When the files end, the bot is cancelled. An error that it or a callback
    raises is raised here. The same files and `seed` give the same result.

    `latency` is the round trip in seconds, or a range to draw it from. `balance` is in the margin asset, and by
    default is worth 10,000 USD. The bot begins at `start`, and what comes before is history for its candles. `faults`
    is the fraction of requests that fail in some way. `symbol` is for an archive whose name does not give it.
    `progress` is shown on standard error. The other options are the `Client`'s.
    """
    from binance_orders._running.replaying import Run
    from binance_orders._running.sealed import run_sealed

    if not callable(bot):
        getattr(bot, "close", bool)()  # a coroutine would warn that it was never awaited
        raise ConfigurationError(
            "the bot must be an `async def` function that takes the client, and not its call"
        )
    paths = list(files) if isinstance(files, Iterable) and not isinstance(files, str | bytes) else [files]
    if not paths or not all(isinstance(it, str | PathLike) for it in paths):
        raise ConfigurationError("files must be a path, or one or more of them")
    if isinstance(faults, bool) or not isinstance(faults, int | float) or not 0 <= faults <= 1:
        raise ConfigurationError(f"faults must be a fraction from 0 to 1, got {values.shown(faults)}")
    try:
        chance = values.whole("seed", seed, least=0)
        start_ms = None if start is None else times.epoch_ms("start", start)
        name = None if symbol is None else values.symbol(symbol)
    except InvalidOrder as error:
        raise ConfigurationError(str(error).removeprefix("not sent: ")) from None
    if start_ms is not None and start_ms < 10**11:
        raise ConfigurationError(
            f"start must be an aware datetime or epoch milliseconds, and {start_ms} is in 1970"
        )
    names = [os.path.expanduser(it) for it in paths]
    run = Run(
        bot, names, chance, _latency(latency), balance, start_ms, faults, name, progress, client_options
    )
    return run_sealed(run.main)


def paper(
    symbols: str | Iterable[str],
    *,
    environment: Literal["live", "demo"] | None = None,
    base_url: str | None = None,
    balance: Number | None = None,
    latency: Duration | tuple[Duration, Duration] = 0.02,
    **client_options: Any,
) -> AbstractAsyncContextManager[Client]:
    """A client that trades on real prices with no real money: `async with paper(...) as client`. It takes no key.

    Give exactly one of `environment` and `base_url`, for the exchange to follow. The client's market streams are
    that exchange's. Its orders go to a private simulator, which has the real rules of `symbols`, and fills as a
    backtest does. `balance` and `latency` are as for `backtest`. The other options are the `Client`'s.
    """
    from binance_orders._running.following import follow

    given = [symbols] if isinstance(symbols, str) else values.listed("symbols", symbols, str, _MOST_FOLLOWED)
    if not (names := list(dict.fromkeys(map(values.symbol, given)))):
        raise InvalidOrder("symbols", "name at least one")
    options = {**client_options, "environment": environment, "base_url": base_url}
    return follow(names, _latency(latency), balance, options)


def _latency(given: object) -> tuple[float, float]:
    low, high = given if isinstance(given, tuple | list) and len(given) == 2 else (given, given)
    return times.seconds("latency", low, most=5), times.seconds("latency", high, most=5)
