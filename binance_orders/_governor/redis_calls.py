"""The conversation with Redis: one script call, what goes into it and what comes back."""

from __future__ import annotations

import asyncio
import contextlib
import hashlib
import inspect
import re
from collections.abc import Sequence
from importlib import resources
from typing import TYPE_CHECKING, Any, Literal

import msgspec

from binance_orders import _forks
from binance_orders._governor.bucket import SetAside
from binance_orders._governor.budget import Readings
from binance_orders._governor.floors import Claim
from binance_orders._wire.endpoints import Cost
from binance_orders.errors import ConfigurationError

if TYPE_CHECKING:
    from redis.asyncio import Redis

# The version covers the layout of the values. A release that changes it must still read this one's.
KEY_PREFIX = "binance_orders:v1"

NEVER_LEFT = -1  # the status of a refund
REFUSED, GRANTED, SINGLE_ONLY = range(3)

_CLUSTER = "Redis Cluster will not do, as one script touches two keys; use one server, or Sentinel"
_HINTS = (
    ("(?i)cluster|CROSSSLOT|Moved", _CLUSTER),
    ("READONLY|ReadOnly", "it is a read-only replica; name the primary, or use Sentinel"),
    ("DB index", "it has no database of that number"),
)
_passes = re.compile("BUSY|LOADING|OOM|OutOfMemory|MISCONF|MASTERDOWN|MasterDown|NOREPLICAS").search


class Ended(msgspec.Struct):
    """A request to settle. `left_at` is the time of the verdict that granted it."""

    cost: Cost
    left_at: float
    readings: Readings
    status: int


class Wish(msgspec.Struct, omit_defaults=True):
    """A request to charge, if it leaves what `claims` say in each bucket.

    A batch of the governor's making may fall back on `single`, its first order alone. A quote has an `age`.
    """

    cost: Cost
    lane: int
    claims: Sequence[Claim | Literal[False]]
    single: Cost | None = None
    age: float | None = None


class Sync(msgspec.Struct, omit_defaults=True):
    """What a member tells the script. Lists of three are per bucket; `pauses` is for orders, then for all."""

    member: str
    ceilings: list[tuple[int, int]]  # for exits, and for the rest
    wants: list[int]
    signs: list[int]  # of how its classes use each bucket; see `Floors.signs`
    set_aside: SetAside  # by this member
    assumed: float  # what the claims take all members to have set aside, for a whole window
    quote_ages: list[float]  # of its stalest quotes that wait
    quote_rate: float  # for earlier releases, which leave room for quotes by it
    limits: list[int]  # newly stated by the exchange, or 0
    pauses: list[tuple[float, str]]
    ended: list[Ended]
    wishes: list[Wish]
    exchange_time: float | None = None  # absent until the member has set its clock
    guard: float | None = None
    joining: list[tuple[int, float, int]] | None = None  # the count, time to turn and limit that it knows of
    leaving: bool = False
    time: float | None = None  # stands in for Redis's clock


class BucketState(msgspec.Struct, array_like=True):
    """One shared bucket. `flying` and `wanted` are what others have in flight and waiting."""

    count: int
    turn_in: float
    flying: int
    wanted: float
    members: int
    limit: int  # as the exchange last stated it to any member, or 0
    signs: int  # of all members
    left: list[float]  # of each lane's floor; negative if it is untouched


class Verdict(msgspec.Struct, array_like=True):
    """What the script answers: for each wish `REFUSED`, `GRANTED` or `SINGLE_ONLY`, and the state after."""

    time: float
    granted: list[int]
    buckets: list[BucketState]
    pauses: list[tuple[float, str]]
    set_aside: SetAside  # by the other members
    quote_ages: list[float]  # of theirs that wait


class StoreDown(Exception):
    """Redis gave no verdict. `lasting` means that trying again will not help."""

    def __init__(self, cause: str, *, lasting: bool = False) -> None:
        super().__init__(cause)
        self.lasting = lasting


class Address:
    """Where the shared budget is, checked without connecting."""

    def __init__(self, redis: str | Redis, egress: str) -> None:
        if not isinstance(egress, str) or not re.fullmatch(r"[\w.:-]{1,64}", egress):
            raise ConfigurationError("egress must be 1 to 64 letters, digits or . : _ -")
        self.egress = egress
        self._redis = redis
        self.pool()

    @property
    def is_ours(self) -> bool:
        """Whether the connections are the governor's own, and not the application's."""
        return isinstance(self._redis, str)

    def pool(self) -> Any:
        """A redis-py connection pool."""
        try:
            from redis.asyncio import ConnectionPool, Redis, RedisCluster
            from redis.asyncio.retry import Retry
            from redis.backoff import NoBackoff
        except ImportError:
            raise ConfigurationError("Governor.shared needs redis-py: install the extra `redis`") from None
        if isinstance(self._redis, Redis):
            _forks.in_child(self._redis.connection_pool, _drop_inherited)
            return self._redis.connection_pool
        if isinstance(self._redis, RedisCluster):
            raise ConfigurationError(f"cannot use Redis: {_CLUSTER}")
        with contextlib.suppress(Exception):  # their texts can quote the URL, and so its password
            pool: Any = ConnectionPool.from_url(self._redis.strip(), retry=Retry(NoBackoff(), 0))
            pool.make_connection()
            _forks.in_child(pool, _drop_inherited)
            return pool
        raise ConfigurationError(
            "redis_url must be a redis://, rediss:// or unix:// URL with valid options, or a redis.asyncio.Redis"
        )


def _drop_inherited(pool: Any) -> None:
    """In the child of a fork. redis-py's blocking pools do this themselves, and its asyncio ones do not."""
    for connection in (
        *getattr(pool, "_available_connections", ()),
        *getattr(pool, "_in_use_connections", ()),
    ):
        _forks.set_aside(connection)
        _forks.sever_transport(getattr(getattr(connection, "_writer", None), "transport", None))
    pool.reset()


_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(Verdict).decode


class Store:
    """One member's connections to Redis."""

    def __init__(self, address: Address, account_key: str) -> None:
        self._address = address
        self._pool = pool = address.pool()
        self._keys = [f"{KEY_PREFIX}:account:{account_key}", f"{KEY_PREFIX}:egress:{address.egress}"]
        self._script = resources.files(__package__).joinpath("shared.lua").read_bytes()
        self._digest = hashlib.sha1(self._script, usedforsecurity=False).hexdigest()
        # Before 5.3, redis-py wants to know the command that a connection is for.
        first = next(iter(inspect.signature(pool.get_connection).parameters.values()), None)
        self._purpose = (
            ("EVALSHA",) if first and first.default is first.empty and first.name == "command_name" else ()
        )

    async def call(self, sync: Sync, timeout: float) -> Verdict:
        """One round trip, or `StoreDown`."""
        from redis import exceptions

        try:
            async with asyncio.timeout(timeout):
                try:
                    reply = await self._run("EVALSHA", self._digest, _encode(sync))
                except exceptions.NoScriptError:
                    reply = await self._run("EVAL", self._script, _encode(sync))
            if reply:
                return _decode(reply)
            down = StoreDown("it no longer knows this member")
        except TimeoutError:
            down = StoreDown(f"no answer within {timeout:g} s")
        except (exceptions.AuthenticationError, exceptions.NoPermissionError):
            down = StoreDown("it refused the user or the password", lasting=True)
        except (exceptions.RedisError, OSError, msgspec.MsgspecError) as error:
            text = f"{type(error).__name__}: {error}"
            answered = isinstance(error, exceptions.ResponseError | exceptions.InvalidResponse)
            lasting = (answered and not _passes(text)) or "CERTIFICATE_VERIFY_FAILED" in text
            down = StoreDown(
                next((hint for sign, hint in _HINTS if re.search(sign, text)), text), lasting=lasting
            )
        raise down

    async def _run(self, command: str, script: str | bytes, argument: bytes) -> Any:
        # Not through a client, which may repeat a command, and so charge or settle twice; or decode the reply.
        connection = await self._pool.get_connection(*self._purpose)
        try:
            await connection.send_command(command, script, len(self._keys), *self._keys, argument)
            return await connection.read_response(disable_decoding=True)
        finally:
            await self._pool.release(connection)

    async def close(self) -> None:
        """Drop the connections; of the application's pool, only those that are idle."""
        with contextlib.suppress(Exception):  # they are gone either way
            await self._pool.disconnect(inuse_connections=self._address.is_ours)
