"""The conversation with Redis: one script call, what goes into it and what comes back."""

from __future__ import annotations

import asyncio
import contextlib
import re
from importlib import resources
from typing import TYPE_CHECKING

import msgspec

from binance_orders._governor.budget import Readings
from binance_orders._wire.endpoints import Cost
from binance_orders.errors import ConfigurationError

if TYPE_CHECKING:
    from redis.asyncio import Redis

# The version covers the layout of the values. A release that changes it must still read this one's.
KEY_PREFIX = "binance_orders:v1"

NEVER_LEFT = -1  # the status of a refund
REFUSED, GRANTED, SINGLE_ONLY = range(3)


class Ended(msgspec.Struct):
    """A request to settle. `left_at` is the time of the verdict that granted it."""

    cost: Cost
    left_at: float
    readings: Readings
    status: int


class Wish(msgspec.Struct, omit_defaults=True):
    """A request to charge. For a batch of the governor's making, `single` is the cost of its first order alone."""

    cost: Cost
    lane: int
    single: Cost | None = None


class Sync(msgspec.Struct, omit_defaults=True):
    """What a member tells the script. Lists of three are per bucket; `pauses` is for orders, then for all."""

    member: str
    ceilings: list[tuple[int, int, int]]
    wants: list[int]
    vital: tuple[int, float]
    pauses: list[tuple[float, str]]
    ended: list[Ended]
    wishes: list[Wish]
    exchange_time: float | None = None  # absent until the member has set its clock
    guard: float | None = None
    joining: list[tuple[int, float]] | None = None  # the count and time to turn that it knows of
    former: str | None = None  # the name under which it was a member before
    leaving: bool = False
    time: float | None = None  # stands in for Redis's clock


class BucketState(msgspec.Struct, array_like=True):
    """One shared bucket. `flying` and `wanted` are what others have in flight and waiting."""

    count: int
    turn_in: float
    flying: int
    wanted: float
    members: int


class Verdict(msgspec.Struct, array_like=True):
    """What the script answers: for each wish `REFUSED`, `GRANTED` or `SINGLE_ONLY`, and the state after."""

    time: float
    granted: list[int]
    buckets: list[BucketState]
    pauses: list[tuple[float, str]]


class StoreDown(Exception):
    """Redis gave no verdict. `refused` means that it turned our credentials down."""

    def __init__(self, cause: str, *, refused: bool = False) -> None:
        super().__init__(cause)
        self.refused = refused


class Address:
    """Where the shared budget is, checked without connecting."""

    def __init__(self, url: str, egress: str) -> None:
        if not isinstance(egress, str) or not re.fullmatch(r"[\w.:-]{1,64}", egress):
            raise ConfigurationError("egress must be 1 to 64 letters, digits or . : _ -")
        self.egress = egress
        self._url = url
        self.client()

    def client(self) -> Redis:
        """A Redis client that never repeats a command by itself, as charging twice would leak tokens."""
        try:
            from redis.asyncio import Redis
            from redis.asyncio.retry import Retry
            from redis.backoff import NoBackoff
        except ImportError:
            raise ConfigurationError("Governor.shared needs redis-py: install the extra `redis`") from None
        try:
            client: Redis = Redis.from_url(self._url.strip(), retry=Retry(NoBackoff(), 0))
            client.connection_pool.make_connection()  # type: ignore[no-untyped-call]
        except Exception:  # their texts can quote the URL, and so its password
            pass
        else:
            return client
        raise ConfigurationError("redis_url must be a redis://, rediss:// or unix:// URL with valid options")


_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(Verdict).decode


class Store:
    """One member's connections to Redis."""

    def __init__(self, address: Address, account_key: str) -> None:
        self._redis = address.client()
        self._keys = [f"{KEY_PREFIX}:account:{account_key}", f"{KEY_PREFIX}:egress:{address.egress}"]
        self._script = self._redis.register_script(
            resources.files(__package__).joinpath("shared.lua").read_text()
        )

    async def call(self, sync: Sync, timeout: float) -> Verdict:
        """One round trip, or `StoreDown`."""
        from redis import exceptions

        try:
            async with asyncio.timeout(timeout):
                reply = await self._script(self._keys, [_encode(sync)])
            if reply:
                return _decode(reply)
            down = StoreDown("it no longer knows this member")
        except TimeoutError:
            down = StoreDown(f"no answer within {timeout:g} s")
        except (exceptions.AuthenticationError, exceptions.NoPermissionError):
            down = StoreDown("it refused the user or the password", refused=True)
        except (exceptions.RedisError, OSError, msgspec.MsgspecError) as error:
            down = StoreDown(f"{type(error).__name__}: {error}")
        raise down

    async def close(self) -> None:
        """Drop the connections."""
        with contextlib.suppress(Exception):  # they are gone either way
            await self._redis.connection_pool.disconnect()
