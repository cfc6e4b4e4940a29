"""What the SDK relies on. Each check returns what it saw, or raises."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable

from binance_orders import Client, OrderError, OrderInfo, OrderUpdate
from binance_orders._cli.trial.orders import Failed, Orders


async def place_and_cancel(client: Client, orders: Orders) -> str:
    placed = await client.place(orders.bid())
    _expect((await client.cancel(orders.symbol, order_id=placed.order_id)).status, "CANCELED")
    return f"acknowledged in {(placed.wire_time or 0) * 1000:.0f} ms"


async def stream_echo(client: Client, orders: Orders) -> str:
    async with client.user_stream() as events:
        began, placed = client.exchange_time(), await client.place(orders.bid("IOC"))
        async for event in events:
            if isinstance(event, OrderUpdate) and event.client_order_id == placed.client_order_id:
                return f"{(client.exchange_time() - began) * 1000:.0f} ms after sending"
    raise Failed("the stream ended")


async def modify(client: Client, orders: Orders) -> str:
    placed = await client.place(orders.bid())
    moved = await client.modify(
        orders.symbol, "BUY", quantity=orders.quantity, price=orders.lower, order_id=placed.order_id
    )
    _expect(moved.price, orders.lower)
    await orders.cancel(client)
    return "moved"


async def batch(client: Client, orders: Orders) -> str:
    ids = [it.order_id for it in accepted(await client.place_batch([orders.bid()] * 5))]
    for moved in accepted(await client.modify_many(map(orders.move, ids))):
        _expect(moved.price, orders.lower)
    accepted(await client.cancel_many(orders.symbol, order_ids=ids))
    return "five placed, modified and cancelled"


async def stop(client: Client, orders: Orders) -> str:
    placed = await client.place(orders.entry_stop())
    _expect((await client.cancel(orders.symbol, client_order_id=placed.client_order_id)).status, "CANCELED")
    return "placed and cancelled"


async def fill(client: Client, orders: Orders) -> str:
    await orders.check_alone(client)
    bought = client.submit(orders.buy())
    _expect((await bought.done()).status, "FILLED")
    _expect((await client.submit(orders.sell(bought.filled_qty)).done()).status, "FILLED")
    _expect(sum(it.qty for it in bought.fills), orders.quantity)
    return f"bought {bought.filled_qty:f} at {bought.avg_price or 0:f}, and sold it"


async def bracket(client: Client, orders: Orders) -> str:
    await orders.check_alone(client)
    trade = await client.bracket(orders.buy(), stop_loss=orders.low, take_profit=orders.high)
    try:
        while not (trade.outcome or (trade.held and trade.stop_loss and trade.take_profit)):
            await asyncio.sleep(0.05)
    finally:
        outcome = await trade.close()
    _expect(outcome, "closed")
    return "entered with both exits, and closed"


async def countdown(client: Client, orders: Orders) -> str:
    handle = client.submit(orders.bid())
    await handle.accepted()
    async with orders.countdown(client):
        began = client.exchange_time()
        _expect((await handle.done()).status, "CANCELED")
        return f"set to 3 s, it cancelled after {client.exchange_time() - began:.1f} s"


CHECKS: dict[str, Callable[[Client, Orders], Awaitable[str]]] = {
    "place, cancel": place_and_cancel,
    "stream echo": stream_echo,
    "modify": modify,
    "batch": batch,
    "stop": stop,
    "fill": fill,
    "bracket": bracket,
    "countdown": countdown,
}


def accepted(results: list[OrderInfo | OrderError]) -> list[OrderInfo]:
    """All of them, or the first error."""
    for result in results:
        if isinstance(result, OrderError):
            raise result
    return [it for it in results if isinstance(it, OrderInfo)]


def _expect(seen: object, wanted: object) -> None:
    if seen != wanted:
        raise Failed(f"expected {wanted}, got {seen}")
