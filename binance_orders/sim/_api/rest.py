"""REST: reads a request off the wire, and writes the answer or acts out its fault."""

from __future__ import annotations

import asyncio
import re
from urllib.parse import parse_qsl

import msgspec
from aiohttp import web

from binance_orders.sim._api.gateway import Answer, Gateway, Inbound
from binance_orders.sim._state.faults import Fault

_HEADERS = {
    "weight_1m": "x-mbx-used-weight-1m",
    "orders_10s": "x-mbx-order-count-10s",
    "orders_1m": "x-mbx-order-count-1m",
}
_SIGNATURE = re.compile(r"(?:^|&)signature=[^&]*$")
_PAGE = b"<html><head><title>%d</title></head><body>The request could not be satisfied.</body></html>"


async def handle(gateway: Gateway, request: web.BaseRequest) -> web.StreamResponse:
    """Serve one REST request. The signature covers the query and then the body, exactly as they arrived."""
    query = request.raw_path.partition("?")[2]
    body = (
        (await request.read()).decode(errors="replace")
        if request.body_exists and request.method != "GET"
        else ""
    )
    params = dict(parse_qsl(body, keep_blank_values=True)) | dict(parse_qsl(query, keep_blank_values=True))
    inbound = Inbound(
        "rest",
        request.remote or "",
        request.method,
        request.path,
        params,
        request.headers.get("X-MBX-APIKEY"),
        (_SIGNATURE.sub("", query) + _SIGNATURE.sub("", body)).encode(errors="replace"),
        params.pop("signature", None),
    )
    return await respond(
        request, await gateway.serve(inbound, gateway.routes.table.get((request.method, request.path)))
    )


async def hang(transport: asyncio.Transport) -> None:
    """Say nothing until the client gives up."""
    while not transport.is_closing():
        await asyncio.sleep(0.25)


async def respond(request: web.BaseRequest, answer: Answer) -> web.StreamResponse:
    """The HTTP form of an answer."""
    fault, transport = answer.fault, request.transport
    if fault in (Fault.HTML_AFTER, Fault.FIREWALL):
        status = 403 if fault is Fault.FIREWALL else 502
        return web.Response(status=status, body=_PAGE % status, content_type="text/html")
    body = msgspec.json.encode(answer.body)
    if transport is not None and fault is not None:
        if fault in (Fault.HANG_BEFORE, Fault.HANG_AFTER):
            await hang(transport)
        elif fault is Fault.CUT_OFF_AFTER:
            transport.write(
                b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s" % (len(body), body[: len(body) // 2])
            )
            transport.close()
        elif fault in (Fault.DROP_BEFORE, Fault.DROP_AFTER):
            transport.close()
        elif fault is Fault.OVERSIZED_AFTER:
            body += b" " * (32 << 20)
    headers = {_HEADERS[counter]: str(count) for counter, count in answer.counts.items()}
    if answer.retry_after is not None:
        headers["Retry-After"] = str(answer.retry_after)
    return web.Response(status=answer.status, body=body, headers=headers, content_type="application/json")
