"""Measures what the manual lists as unconfirmed. Any answer is a finding, and none a failure."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Awaitable, Callable

from binance_orders import (
    AlgoUpdate,
    Answered,
    Client,
    OrderInfo,
    OrderNotFound,
    OrderUpdate,
    ReduceOnlyRejected,
    StreamGap,
)
from binance_orders._cli.trial.checks import accepted
from binance_orders._cli.trial.orders import Failed, Orders

_TRIES, _STEP = 3, 0.5


class Probes:
    """`answers` gets each of the two clients' replies, with the counters that it gave."""

    def __init__(
        self, rest: Client, socket: Client, orders: Orders, answers: list[Answered], prefix: str
    ) -> None:
        self._rest, self._socket, self._orders, self._answers, self._prefix = (
            rest,
            socket,
            orders,
            answers,
            prefix,
        )

    def all(self) -> dict[str, Callable[[], Awaitable[str]]]:
        rest, orders = self._rest, self._orders

        async def batch(size: int) -> object:
            return accepted(await rest.place_batch([orders.bid("IOC")] * size))

        return {
            "batch of 5": lambda: self._cost(lambda: batch(5)),
            "batch of 2": lambda: self._cost(lambda: batch(2)),
            "modify": self._modify_cost,
            "stop": lambda: self._cost(lambda: rest.place(orders.entry_stop())),
            "10 s window": self._window,
            "socket weight": self._socket_weight,
            "stop first": self._stop_first,
            "stop lookup": self._stop_lookup,
            "stop events": self._stop_events,
            "countdown": self._countdown,
        }

    async def _counters(self) -> tuple[int, int]:
        """They come only with an order, which counts 1 on each."""
        name = (await self._rest.place(self._orders.bid("IOC"))).client_order_id
        answer = next((it for it in reversed(self._answers) if name in it.client_order_ids), None)
        if answer is None or answer.orders_10s is None or answer.orders_1m is None:
            raise Failed("an order's reply had no counters")
        return answer.orders_10s, answer.orders_1m

    async def _cost(self, action: Callable[[], Awaitable[object]]) -> str:
        """A window's turn or another program can spoil a reading. So two must agree, and a pause must cost nothing."""
        seen = []
        for _ in range(2 * _TRIES):
            ten, minute = await self._spent_during(action)
            if min(ten, minute) >= 0 and (ten, minute) in seen and await self._spent_during(_pause) == (0, 0):
                return f"costs {ten} of the 10 s limit, and {minute} of the minute's"
            seen.append((ten, minute))
        raise Failed("the readings did not agree; is another program trading on this account?")

    async def _spent_during(self, action: Callable[[], Awaitable[object]]) -> tuple[int, int]:
        before = await self._counters()
        await action()
        after = await self._counters()
        return after[0] - before[0] - 1, after[1] - before[1] - 1

    async def _until_listed(self, order: OrderInfo, *, listed: bool = True) -> None:
        """Reads can lag. This asks past the client, which would correct them by what it knows."""
        path = f"{self._prefix}/{'openAlgoOrders' if order.algo_id else 'openOrders'}"
        while (
            repr(order.client_order_id)
            in str(await self._rest.request("GET", path, {"symbol": order.symbol}))
        ) != listed:
            await asyncio.sleep(_STEP)

    async def _modify_cost(self) -> str:
        orders, client = self._orders, self._rest
        resting = await client.place(orders.bid())

        async def move() -> None:
            nonlocal resting
            price = orders.lower if resting.price == orders.low else orders.low
            resting = await client.modify(
                orders.symbol, "BUY", quantity=orders.quantity, price=price, order_id=resting.order_id
            )

        return await self._cost(move)

    async def _window(self) -> str:
        now, last, asked_at = self._rest.exchange_time, 0, 0.0
        for _ in range(round(25 / _STEP)):
            sent_at, (count, _) = now(), await self._counters()
            if count <= last and last > 1:
                verdict = "on the clock" if asked_at // 10 != now() // 10 else "not on the clock"
                return f"{verdict}: it turned between seconds {asked_at % 10:.1f} and {now() % 10:.1f} of ten"
            last, asked_at = count, sent_at
            await asyncio.sleep(_STEP)
        return "its count never fell, so it may be a sliding window"

    async def _socket_weight(self) -> str:
        async def weight() -> int:
            with contextlib.suppress(OrderNotFound):
                await self._socket.get_order(self._orders.symbol, order_id=1, conditional=False)
            readings = (it.weight_1m for it in reversed(self._answers) if it.transport == "websocket")
            if (reading := next(readings, None)) is None:
                raise Failed("the socket gave no weight")
            return reading

        for _ in range(_TRIES):
            minute, before = self._rest.exchange_time() // 60, await weight()
            await self._rest.commission_rates(self._orders.symbol)  # which weighs 20
            spent = await weight() - before
            if minute == self._rest.exchange_time() // 60:
                return "shared with REST" if spent > 20 else "counted apart from REST"
        raise Failed("the minute kept turning")

    async def _stop_first(self) -> str:
        try:
            await self._rest.place(self._orders.exit_stop())
        except ReduceOnlyRejected as error:
            return f"a reduce-only stop needs its position ({error.code})"
        return "a reduce-only stop is taken before its position"

    async def _stop_lookup(self) -> str:
        stop = await self._rest.place(self._orders.entry_stop())
        await self._until_listed(stop)
        try:
            await self._rest.request("GET", f"{self._prefix}/algoOrder", {"algoId": stop.algo_id})
        except OrderNotFound:
            return "misses a waiting stop"
        return "finds a waiting stop"

    async def _stop_events(self) -> str:
        async with self._rest.user_stream() as events:
            stop = await self._rest.place(self._orders.entry_stop())
            await asyncio.sleep(1)
            control = await self._rest.place(self._orders.bid("IOC"))
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(None) as patience:
                    async for event in events:
                        if isinstance(event, AlgoUpdate) and event.algo_id == stop.algo_id:
                            return "the stream tells of stops"
                        if isinstance(event, StreamGap):
                            raise Failed("the stream was interrupted")
                        if isinstance(event, OrderUpdate) and event.order_id == control.order_id:
                            patience.reschedule(asyncio.get_running_loop().time() + 2)
        return "the stream said nothing of a stop"

    async def _countdown(self) -> str:
        client, orders = self._rest, self._orders
        stop, control = await client.place(orders.entry_stop()), await client.place(orders.bid())
        await self._until_listed(control)
        async with orders.countdown(client):
            await self._until_listed(control, listed=False)
        await asyncio.sleep(1)
        left = {it.algo_id for it in await client.open_orders(orders.symbol)}
        return "leaves stops" if stop.algo_id in left else "cancels stops too"


async def _pause() -> None:
    await asyncio.sleep(_STEP)
