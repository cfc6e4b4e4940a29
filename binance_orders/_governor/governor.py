"""The public face of the governor: its settings, and the budgets it keeps."""

from __future__ import annotations

import asyncio
import hashlib
from typing import TYPE_CHECKING

from binance_orders import _forks, _host
from binance_orders._governor.bucket import Bucket, LearningBucket
from binance_orders._governor.budget import AccountBudget, Pause
from binance_orders._governor.floors import Floors
from binance_orders._governor.lanes import READ, WEIGHT_FLOORS
from binance_orders._governor.member import Member, MirrorBucket, Sharing
from binance_orders._governor.permits import Permits
from binance_orders._governor.queue import Queue
from binance_orders._governor.redis_calls import Address
from binance_orders._governor.shared import SharedPermits
from binance_orders._model import times
from binance_orders._model.limits import Limits
from binance_orders.errors import ConfigurationError

if TYPE_CHECKING:
    from redis.asyncio import Redis

# Binance's standard limits. They hold until the exchange states its own, and COIN-M never states the first.
_STANDARD = (300, 1200, 2400)


class Governor:
    """The rate budget of one IP address, and of each account that trades from it.

    Clients that are given the same one share weight, and order counts per account.

    `limits` overrides what the exchange reports. `share` caps this governor's own spending at that
    fraction of each limit. `max_queue` caps what each client has waiting in each class, such as entries or exits.
    """

    def __init__(self, *, limits: Limits | None = None, share: float = 1.0, max_queue: int = 20_000) -> None:
        if limits is not None and not isinstance(limits, Limits):
            raise ConfigurationError(f"limits must be a Limits, got {type(limits).__name__}")
        if type(max_queue) is not int or max_queue < 1:
            raise ConfigurationError(f"max_queue must be a positive whole number, got {max_queue!r}")
        self._overrides = limits or Limits()
        self._share = _checked_share("share", share)
        self._max_queue = max_queue
        self._silence = Pause()  # a ban outlasts a fork
        self._sharing: Sharing | None = None
        self._begin()
        _forks.in_child(self, Governor._begin_again)

    def _begin(self) -> None:
        self._queue = Queue(self._max_queue)
        self._weight = Floors(Bucket(_STANDARD[2], 60.0, counts_orders=False), WEIGHT_FLOORS, READ)
        self._budgets: dict[str, AccountBudget] = {}
        self._members: dict[AccountBudget, Member] = {}
        self._loop: asyncio.AbstractEventLoop | None = None

    def _begin_again(self) -> None:
        """In the child of a fork. The queue and the memberships are the parent's."""
        _forks.set_aside(self._queue, self._members)
        for member in self._members.values():
            member.disown()
        self._begin()

    @classmethod
    def shared(
        cls,
        redis_url: str | Redis,
        *,
        egress: str = "default",
        timeout: times.Duration = 0.5,
        fallback_share: float | None = None,
        limits: Limits | None = None,
        share: float = 1.0,
        max_queue: int = 20_000,
    ) -> Governor:
        """A governor whose budget is shared, through Redis, with other processes and hosts.

        In place of a URL it takes a ready `redis.asyncio` client, such as Sentinel's `master_for` gives, and
        never closes it. `egress` names the public IP address from which this host reaches Binance. If Redis does
        not answer within `timeout`, the governor keeps to `fallback_share` of every limit until it does: by
        default 1/(n+1) for n members, or a tenth if it has never seen them. It needs the extra `redis`.
        """
        self = cls(limits=limits, share=share, max_queue=max_queue)
        fallback = None if fallback_share is None else _checked_share("fallback_share", fallback_share)
        self._sharing = Sharing(
            Address(redis_url, egress), times.seconds("timeout", timeout, least=0.001), fallback
        )
        return self

    def __repr__(self) -> str:
        weight = self._weight.bucket
        return (
            f"<Governor weight={weight.count + weight.flying}/{weight.limit} "
            f"accounts={len(self._budgets)} queued={self._queue.size}>"
        )

    def _permits(self, account: str) -> Permits:
        if self._sharing is None:
            return Permits(self._queue, self._budget(account, LearningBucket))
        budget = self._budget(account, MirrorBucket)
        if budget not in self._members:
            self._members[budget] = Member(self._queue, budget, self._sharing, self._members.values())
        return SharedPermits(self._queue, self._members[budget])

    def _budget(self, account: str, ten: type[Bucket]) -> AccountBudget:
        loop = asyncio.get_running_loop()
        if self._loop is not None and self._loop is not loop:
            if not self._loop.is_closed():
                raise ConfigurationError(
                    "a Governor serves one event loop; use Governor.shared across threads"
                )
            self._queue.reset()
        self._loop = loop
        key = hashlib.sha256(account.encode(errors="replace")).hexdigest()[:32]
        if key not in self._budgets:
            buckets = ten(_STANDARD[0], 10.0), Bucket(_STANDARD[1], 60.0)
            now = loop.time()
            for bucket in (*buckets, self._weight.bucket):
                if not bucket.aligned:  # the host's clock stands in until the exchange's is known
                    bucket.align(now, _host.current.get().time() - now, 0.0)
            self._budgets[key] = AccountBudget(
                key, *buckets, self._weight, self._silence, self._overrides, self._share
            )
        return self._budgets[key]


_defaults: dict[tuple[asyncio.AbstractEventLoop, str], Governor] = {}


def default_governor(exchange: str, earlier: Governor | None) -> Governor:
    """The governor of the clients that were given none. `earlier` is the one that this client last had."""
    for key in list(_defaults):
        if key[0].is_closed():
            _defaults.pop(key, None)
    free = earlier is not None and (earlier._loop is None or earlier._loop.is_closed())
    return _defaults.setdefault(
        (asyncio.get_running_loop(), exchange), earlier if earlier and free else Governor()
    )


def _checked_share(name: str, share: float) -> float:
    """`share`, if it is a fraction of a budget."""
    if isinstance(share, bool) or not isinstance(share, int | float) or not 0 < share <= 1:
        raise ConfigurationError(f"{name} must be above 0 and at most 1, got {share!r}")
    return share
