"""Prometheus metrics, on `prometheus_client`. It needs the extra `prometheus`."""

from __future__ import annotations

import asyncio
import contextlib
import math
from collections.abc import AsyncIterator, Callable
from typing import Any

from binance_orders import (
    Answered,
    Client,
    Hooks,
    NotSent,
    OrderError,
    OrderInfo,
    OutcomeUnknown,
    Paused,
    RiskRefused,
    Throttled,
)

try:
    from prometheus_client import REGISTRY, CollectorRegistry, Counter, Gauge, Histogram
except ImportError as error:
    raise ImportError(
        "binance_orders.prometheus needs prometheus_client: install the extra `prometheus`"
    ) from error

__all__ = ["Metrics"]

_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 70)


class Metrics:
    """The SDK's metrics in one registry. Make one, and give each client a `name` of its own for the label."""

    def __init__(self, registry: CollectorRegistry = REGISTRY) -> None:
        where: dict[str, Any] = {"namespace": "binance_orders", "registry": registry}
        request = ("client", "method", "path")
        self._requests = Counter(
            "requests", "Requests that ended", (*request, "transport", "status"), **where
        )
        self._placements = Counter("placements", "Placements by outcome", ("client", "outcome"), **where)
        self._throttled = Counter("throttled", "Requests that the governor held back", request, **where)
        self._pauses = Counter("pauses", "Pauses that the exchange asked for", ("client", "scope"), **where)
        self._unknown = Counter("unknown", "Writes whose outcome is unknown", ("client", "action"), **where)
        self._queue_time = Histogram("queue_seconds", "Time spent unsent", request, buckets=_SECONDS, **where)
        self._wire_time = Histogram("wire_seconds", "Time on the wire", request, buckets=_SECONDS, **where)
        self._used = Gauge("budget_used", "Spent in the current window", ("client", "limit"), **where)
        self._limit = Gauge("budget_limit", "The size of the limit", ("client", "limit"), **where)
        self._queued = Gauge("queued", "Requests waiting in the governor", ("client",), **where)
        self._degraded = Gauge("degraded", "1 while a shared governor cannot use Redis", ("client",), **where)
        limit = ("client", "limit", "symbol")
        self._refusals = Counter("risk_refusals", "Orders that a risk limit refused", limit[:2], **where)
        self._risk_used = Gauge(
            "risk_used", "How much of a risk limit is used; NaN if unknown", limit, **where
        )
        self._risk_limit = Gauge("risk_limit", "The size of a risk limit", limit, **where)
        self._halted = Gauge("halted", "1 while the client is halted", ("client",), **where)

    def hooks(self, name: str = "default", *, also: Hooks | None = None) -> Hooks:
        """Hooks for `Client(hooks=...)` that feed the counters and histograms, and then call `also`'s."""

        def answered(event: Answered) -> None:
            request = name, event.method, event.path
            self._requests.labels(*request, event.transport, event.status).inc()
            self._queue_time.labels(*request).observe(event.queue_time)
            self._wire_time.labels(*request).observe(event.wire_time)

        def placed(result: OrderInfo | OrderError) -> None:
            kinds = ((OrderInfo, "accepted"), (OutcomeUnknown, "unknown"), (NotSent, "not_sent"))
            outcome = next((label for kind, label in kinds if isinstance(result, kind)), "rejected")
            self._placements.labels(name, outcome).inc()

        def throttled(event: Throttled) -> None:
            self._throttled.labels(name, event.method, event.path).inc()

        def paused(event: Paused) -> None:
            self._pauses.labels(name, "orders" if event.orders_only else "all").inc()

        def unknown(error: OutcomeUnknown) -> None:
            self._unknown.labels(name, error.action).inc()

        def refused(error: RiskRefused) -> None:
            self._refusals.labels(name, error.limit).inc()

        theirs = also or Hooks()
        return Hooks(
            sent=theirs.sent,
            answered=_both(answered, theirs.answered),
            placed=_both(placed, theirs.placed),
            throttled=_both(throttled, theirs.throttled),
            paused=_both(paused, theirs.paused),
            unknown=_both(unknown, theirs.unknown),
            orphaned=theirs.orphaned,
            ratio_warning=theirs.ratio_warning,
            filled=theirs.filled,
            unprotected=theirs.unprotected,
            halted=theirs.halted,
            refused=_both(refused, theirs.refused),
        )

    @contextlib.asynccontextmanager
    async def watching(self, client: Client, name: str = "default") -> AsyncIterator[None]:
        """Copy an open client's budget and risk to the gauges every second. A scraping thread must not read them."""

        def copy() -> None:
            budget = client.budget()
            for limit in ("orders_10s", "orders_1m", "weight_1m"):
                self._used.labels(name, limit).set(getattr(budget, limit).used)
                self._limit.labels(name, limit).set(getattr(budget, limit).limit)
            self._queued.labels(name).set(budget.queued)
            self._degraded.labels(name).set(budget.degraded)
            self._halted.labels(name).set(client.halted is not None)
            for it in client.risk_usage():
                self._risk_limit.labels(name, it.limit, it.symbol or "").set(float(it.value))
                self._risk_used.labels(name, it.limit, it.symbol or "").set(
                    math.nan if it.used is None else float(it.used)
                )

        async def keep_copying() -> None:
            while True:
                await asyncio.sleep(1.0)
                copy()

        copy()
        task = asyncio.create_task(keep_copying())
        try:
            yield
        finally:
            task.cancel()


def _both(ours: Callable[[Any], object], theirs: Callable[[Any], object] | None) -> Callable[[Any], object]:
    return ours if theirs is None else lambda event: (ours(event), theirs(event))
