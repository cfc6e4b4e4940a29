"""Turns alerts into market orders, with FastAPI. An alert that is delivered twice trades once.

It trades on the simulator, unless BINANCE_ENVIRONMENT is `demo`. Alerts must carry WEBHOOK_TOKEN.
"""

import os
import secrets
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from decimal import Decimal
from typing import Any, Literal

import uvicorn
from fastapi import FastAPI, HTTPException
from pydantic import BaseModel

from binance_orders import Client, Credentials, Order, OrderError, OrderHandle, Risk
from binance_orders.sim import Simulator

TOKEN = os.environ.get("WEBHOOK_TOKEN") or secrets.token_urlsafe()
RISK = Risk(max_order=1000, max_position=2000)
orders: dict[str, OrderHandle] = {}  # by alert. To outlast a restart, keep the ids in a database.


class Alert(BaseModel):
    token: str
    id: str
    symbol: str
    side: Literal["BUY", "SELL"]
    quantity: Decimal


@asynccontextmanager
async def lifespan(app: FastAPI) -> AsyncIterator[None]:
    """One client for the life of the server, opened on the server's own event loop."""
    async with AsyncExitStack() as stack:
        if os.environ.get("BINANCE_ENVIRONMENT") == "demo":
            client = Client(Credentials.from_env(), environment="demo", risk=RISK)
        else:
            sim = await stack.enter_async_context(Simulator())
            client = Client(Credentials(sim.api_key, sim.secret), base_url=sim.url, risk=RISK)
        app.state.client = await stack.enter_async_context(client)
        yield


app = FastAPI(lifespan=lifespan)


@app.post("/alert")
async def on_alert(alert: Alert) -> dict[str, Any]:
    if not secrets.compare_digest(alert.token.encode(), TOKEN.encode()):
        raise HTTPException(403)
    client: Client = app.state.client
    try:
        if alert.id not in orders:
            order = Order.market(alert.symbol, alert.side, quantity=alert.quantity)
            orders[alert.id] = client.submit(order, max_wait=5)
        return (await orders[alert.id].accepted()).to_dict()
    except OrderError as error:  # answered with 200, so that the sender does not try again
        return error.to_dict()


if __name__ == "__main__":
    if not os.environ.get("WEBHOOK_TOKEN"):
        print("The token is", TOKEN)
    uvicorn.run(app, host="127.0.0.1", port=int(os.environ.get("PORT", "8000")))
