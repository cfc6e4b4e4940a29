"""aiohttp's traps, and what proxies and broken servers do, seen from a TCP relay in front of the simulator."""

import asyncio
import contextlib
import logging
import traceback

import aiohttp
import pytest
from helpers import bid, buy, end, fleeting, takes, until, writes

import binance_orders as bo
from binance_orders.sim import Fault


@pytest.fixture
def transport():
    return "rest"


class Relay:
    """Forwards to the simulator. It also serves as an HTTP proxy, and can answer a write itself."""

    def __init__(self, sim):
        self.port = int(sim.url.rpartition(":")[2])
        self.heads = []
        self.answers = []
        self.writers = []
        self.tasks = set()

    async def serve(self, reader, writer):
        self.tasks.add(asyncio.current_task())
        self.writers.append(writer)
        with contextlib.closing(writer), contextlib.suppress(ConnectionError, asyncio.CancelledError):
            upstream, onward = await asyncio.open_connection("127.0.0.1", self.port)
            with contextlib.closing(onward):
                self.tasks.add(asyncio.create_task(self.copy(upstream, writer)))
                while data := await reader.read(65536):
                    if b" HTTP/1.1\r\n" in data:
                        self.heads.append(data.decode())
                    if data.startswith(b"CONNECT"):
                        writer.write(b"HTTP/1.1 200 OK\r\n\r\n")
                    elif self.answers and data.startswith(b"POST"):
                        writer.write(self.answers.pop(0))
                    else:
                        onward.write(
                            data.replace(b" http://127.0.0.1:1/", b" /").replace(b" ws://127.0.0.1:1/", b" /")
                        )

    async def copy(self, reader, writer):
        with contextlib.closing(writer):
            while data := await reader.read(65536):
                writer.write(data)


@pytest.fixture
async def relay(sim):
    relay = Relay(sim)
    async with await asyncio.start_server(relay.serve, "127.0.0.1", 0) as server:
        relay.url = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        yield relay
        await asyncio.sleep(0.01)
        await end(relay.tasks)


def reply(status, body=b"", headers=""):
    return f"HTTP/1.1 {status} X\r\n{headers}Content-Length: {len(body)}\r\n\r\n".encode() + body


@pytest.mark.parametrize("method", ["GET", "PUT", "DELETE"])
async def test_aiohttp_does_not_repeat_a_request_after_a_disconnect(connect, sim, method):
    client = await connect(resolve_timeout=0)
    ids = {"order_id": (await client.place(bid())).order_id, "max_wait": 0}
    sim.inject(Fault.DROP_BEFORE, method=method, path="/v1/order")
    with pytest.raises(bo.NoReply if method == "GET" else bo.OutcomeUnknown, match="connection closed"):
        if method == "PUT":
            await client.modify("BTCUSDT", "BUY", quantity=1, price=59000, **ids)
        else:
            await (client.get_order if method == "GET" else client.cancel)("BTCUSDT", **ids)
    assert len(sim.requests(method, "/v1/order")) == 1


async def test_the_bytes_signed_are_the_bytes_sent(relay, connect):
    client = await connect(base_url=relay.url)
    [ack] = await client.place_batch([bid(client_order_id="a:b/c")])
    assert ack.status == "NEW"
    assert "%22newClientOrderId%22%3A%22a%3Ab%2Fc%22" in relay.heads[-1]


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (reply(307, headers="Location: /fapi/v1/order\r\n"), "redirect, which is never followed"),
        (reply(200, b"<html>Welcome</html>"), "an HTML page"),
        (reply(200), "an empty reply"),
        (reply(200, b"{}"), "unreadable"),
        (reply(404, b"<html>"), "HTTP 404: an HTML page"),
        (b"SSH-2.0-hello\r\n\r\n", "not valid HTTP"),
        (reply(200, b"not gzip", "Content-Encoding: gzip\r\n"), "cut off|not valid HTTP"),
    ],
)
async def test_a_strange_reply_is_an_unknown_outcome_with_its_cause(relay, connect, answer, cause):
    client = await connect(base_url=relay.url, resolve_timeout=1)
    relay.answers.append(answer)
    with pytest.raises(bo.OutcomeUnknown, match=cause):
        await client.place(bid())
    assert sum(head.startswith("POST") for head in relay.heads) == 1


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (Fault.CUT_OFF_AFTER, "cut off"),
        (Fault.OVERSIZED_AFTER, "cap of 16 MiB"),
        (Fault.HANG_AFTER, "no reply within 10 s"),
        (Fault.FIREWALL, "HTTP 403: blocked by a firewall"),
    ],
)
async def test_an_unknown_outcome_names_its_cause(connect, sim, fault, cause):
    client = await connect(resolve_timeout=0)
    sim.inject(fault)
    with pytest.raises(bo.OutcomeUnknown, match=cause):
        await client.place(bid())


async def test_a_shed_order_that_executed_after_all_is_returned(relay, connect):
    client, other = await connect(base_url=relay.url), await connect()
    relay.answers.append(reply(503, b'{"code":-1008,"msg":"Server is currently overloaded."}'))
    found, placed = await asyncio.gather(
        client.place(buy(client_order_id="x")), other.place(buy(client_order_id="x"))
    )
    assert found.order_id == placed.order_id


@pytest.mark.parametrize(
    ("status", "body", "header", "everything", "orders"),
    [
        (429, b'{"code":-1003,"msg":"Too many"}', "Retry-After: 11\r\n", 11, 11),
        (429, b'{"code":-1003,"msg":"Too many"}', "", 59, 59),
        (429, b"<html>", "Retry-After: soon\r\n", 59, 59),
        (429, b'{"code":-1015,"msg":"300 orders per TEN_SECONDS."}', "", 0, 9),
        (429, b'{"code":-1015,"msg":"1200 orders per MINUTE."}', "", 0, 59),
        (429, b'{"code":-1015,"msg":"Too many"}', "Retry-After: 3\r\n", 0, 3),
        (200, b'[{"code":-1015,"msg":"300 orders per TEN_SECONDS."}]', "", 0, 9),
        (418, b'{"code":-1003,"msg":"Way too many"}', "", 120, 120),
        (418, b'{"code":-1003,"msg":"banned until BAN."}', "Retry-After: 120\r\n", 300, 300),
        (403, b"<html>", "", 60, 60),
        (403, b"<html>", "Retry-After: 5\r\n", 5, 5),
    ],
)
async def test_each_pause_has_its_scope_and_length(
    relay, connect, sim, status, body, header, everything, orders
):
    client = await connect(base_url=relay.url, resolve_timeout=0)
    relay.answers.append(reply(status, body.replace(b"BAN", b"%d" % ((sim.time() + 300) * 1000)), header))
    await client.place_batch([bid()], max_wait=0)
    budget = client.budget()
    assert (budget.paused_for, budget.orders_paused_for) == pytest.approx((everything, orders), abs=0.05)
    assert str(status) in budget.pause_reason


@pytest.mark.parametrize("idle", [0, 5])
@pytest.mark.parametrize("notice", [b"", b"\x15\x03\x03"], ids=["end of stream", "a TLS alert"])
async def test_a_connection_that_the_server_closed_is_not_written_to(relay, connect, sim, idle, notice):
    client = await connect(base_url=relay.url, resolve_timeout=0)
    await asyncio.gather(*(client.place(buy()) for _ in range(4)))
    await asyncio.sleep(idle)
    for writer in relay.writers:  # with no turn of the loop in which the client could notice
        writer.write(notice) if notice else writer.get_extra_info("socket").shutdown(2)
    with takes(0, 0.01):
        await client.place(bid())
    assert len(writes(sim)) == 5


async def test_a_new_connection_that_the_server_closed_is_not_written_to(relay, connect, sim):
    client, original = await connect(base_url=relay.url), aiohttp.TCPConnector.connect
    await end(relay.tasks)
    await asyncio.sleep(1)

    async def closed_at_once(*arguments):
        monkeypatch.undo()
        connection = await original(*arguments)
        await asyncio.sleep(0.01)
        relay.writers[-1].get_extra_info("socket").shutdown(2)
        return connection

    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setattr(aiohttp.TCPConnector, "connect", closed_at_once)
        assert (await client.place(bid())).status == "NEW"
    assert len(writes(sim)) == 1


async def test_an_order_is_stamped_after_a_slow_connection_is_made(client, sim, monkeypatch):
    connect = aiohttp.TCPConnector.connect

    async def slowly(*arguments):
        await asyncio.sleep(7)
        return await connect(*arguments)

    monkeypatch.setattr(aiohttp.TCPConnector, "connect", slowly)
    ack = await client.place(bid())
    with pytest.raises(bo.ConnectionFailed, match="longer than max_wait"):
        await client.place(bid(), max_wait=1)
    [request] = writes(sim)
    assert int(request.params["timestamp"]) / 1000 == pytest.approx(request.time, abs=0.01)
    assert ack.queue_time == pytest.approx(7, abs=0.01)


async def test_requests_beyond_the_pool_wait_in_the_visible_queue_and_exits_pass_them(connect, sim):
    sim.limits.orders_10s = sim.limits.orders_1m = 10**6
    client = await connect()
    ack = await client.place(bid())
    sim.set_latency(2.0)
    calls = asyncio.gather(*(client.place(fleeting()) for _ in range(230)))
    await until(lambda: client.budget().queued == 30)
    with takes(2, 2.01):
        await client.cancel("BTCUSDT", order_id=ack.order_id)
    assert sum(it.queue_time > 1 for it in await calls) == 30


async def test_every_connection_uses_the_proxy(relay, connect, sim):
    proxy = relay.url.replace("//", "//user:pw@")
    client = await connect(base_url="http://127.0.0.1:1", proxy=proxy, transport="websocket")
    async with client.user_stream() as events:
        await client.place(bid())
        assert (await anext(events)).status == "NEW"
    outer = [head for head in relay.heads if "Upgrade" not in head]  # a socket's handshake is inside a tunnel
    assert (len(outer), writes(sim)[0].transport) == (sim.stats.requests - 1, "websocket")
    assert all("Proxy-Authorization: Basic" in head for head in outer)


async def test_secrets_reach_no_error_log_or_repr(relay, connect, sim, caplog):
    caplog.set_level(logging.DEBUG, "binance_orders")
    sim.add_key("KEY" + "HIDDEN", secret="SECRET" + "HIDDEN")
    credentials = bo.Credentials("KEY" + "HIDDEN", "SECRET" + "HIDDEN")
    proxy = relay.url.replace("//", "//user:PW" + "HIDDEN@")
    client = await connect(
        credentials=credentials, base_url="http://127.0.0.1:1", proxy=proxy, resolve_timeout=0
    )
    relay.answers += [b"garbage\r\n\r\n", reply(502, b"<html>" + b"KEY" + b"HIDDEN")]
    errors = await client.place_many([bid()]) + await client.place_many([bid()])
    shown = [
        caplog.text,
        repr(client),
        repr(vars(client)),
        *(repr(vars(it)) + "".join(traceback.format_exception(it)) for it in errors),
    ]
    assert caplog.text
    assert "HIDDEN" not in "".join(shown)
    assert "signature" not in "".join(shown)
