"""Every kind of connection is verified, proxied and refused as REST is."""

import asyncio
import contextlib
import json
import socket
import ssl
import struct

import pytest
import truststore
from helpers import buy, end, until

import binance_orders as bo
from binance_orders.sim import Simulator


@pytest.fixture
def transport():
    return "websocket"


@pytest.fixture
def pem(tmp_path):
    return tmp_path / "trusted.pem"


@pytest.fixture
def sim_options(pem):
    return {"tls": pem}


def delegating(pem):
    """Its outer context would trust anyone, as that of some company tools does."""

    class Delegating(ssl.SSLContext):
        def wrap_bio(self, *arguments, **options):
            return ssl.create_default_context(cafile=pem).wrap_bio(*arguments, **options)

    context = Delegating(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    return context


def pinning(pem):
    """A plain context, whose check is made in Python after the handshake."""
    wanted = ssl.PEM_cert_to_DER_cert(pem.read_text().partition("-----BEGIN PRIVATE")[0])

    class Pinned(ssl.SSLObject):
        def do_handshake(self):
            super().do_handshake()
            if self.getpeercert(True) != wanted:
                raise ssl.SSLCertVerificationError("not the pinned certificate")

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode, context.sslobject_class = False, ssl.CERT_NONE, Pinned
    return context


def from_truststore(pem):
    context = truststore.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.load_verify_locations(pem)
    return context


CONTEXTS = [delegating, pinning, from_truststore, lambda pem: ssl.create_default_context(cafile=pem)]


@contextlib.asynccontextmanager
async def serving(handle, **options):
    """A server on loopback. Gives its port."""
    tasks = []

    async def serve(reader, writer):
        tasks.append(asyncio.current_task())
        with contextlib.closing(writer), contextlib.suppress(OSError, EOFError, asyncio.CancelledError):
            await handle(reader, writer)

    async with await asyncio.start_server(serve, "127.0.0.1", 0, **options) as server:
        try:
            yield server.sockets[0].getsockname()[1]
        finally:
            await asyncio.sleep(0.1)
            await end(tasks)
            await asyncio.sleep(0.1)


async def splice(reader, writer, sim, first=b""):
    async def copy(source, sink):
        with contextlib.closing(sink), contextlib.suppress(OSError):
            while data := await source.read(65536):
                sink.write(data)

    back, onward = await asyncio.open_connection("127.0.0.1", int(sim.url.rpartition(":")[2]))
    onward.write(first)
    await asyncio.gather(copy(reader, onward), copy(back, writer))


@pytest.fixture(params=["direct", "http", "https", "socks5", "socks4"])
async def proxy(request, sim):
    """The client's `proxy`. Each connection through it is noted in `sim.proxied`."""
    sim.proxied, kind = [], request.param

    async def handle(reader, writer):
        if kind == "socks5":
            await reader.readexactly((await reader.readexactly(2))[1])
            writer.write(b"\x05\x02")
            login = await reader.read(512)
            writer.write(b"\x01\x00" if login == b"\x01\x02me\x04p@ss" else b"\x01\x01")
            await reader.read(512)
            writer.write(b"\x05\x00\x00\x01" + bytes(6))
        elif kind == "socks4":
            await reader.read(512)
            writer.write(b"\x00\x5a" + bytes(6))
        else:
            known = b"Basic bWU6cEBzcw==" in await reader.readuntil(b"\r\n\r\n")
            writer.write(b"HTTP/1.1 200 OK\r\n\r\n" if known else b"HTTP/1.1 407 Who\r\n\r\n")
        sim.proxied.append(kind)
        await splice(reader, writer, sim)

    async with serving(handle, ssl=sim._server.tls if kind == "https" else None) as port:
        yield None if kind == "direct" else f"{kind}://me:p%40ss@127.0.0.1:{port}"


@pytest.mark.parametrize("trusting", CONTEXTS)
@pytest.mark.sampled
async def test_the_given_context_verifies_every_kind_of_connection(
    proxy, connect, sim, pem, tmp_path, trusting
):
    client = await connect(ssl=trusting(pem), proxy=proxy)
    async with client.book_tickers("BTCUSDT") as prices, client.user_stream() as events:
        await client.place(buy())
        sim.set_price("BTCUSDT", 61000)
        assert (await anext(prices)).symbol == "BTCUSDT" and await anext(events)
        assert sim.requests("POST", "/order")[0].transport == "websocket"
        assert len(sim.proxied) == (sim.connections if proxy else 0)
    Simulator(tls=tmp_path / "impostor.pem")
    sim._server.tls.load_cert_chain(tmp_path / "impostor.pem")  # REST's open connections are not asked again
    sim.cut_sockets()
    opened = len(sim.requests(path="/ws-fapi/v1"))
    for stream in (client.book_tickers("BTCUSDT"), client.user_stream()):
        with pytest.raises(bo.ConnectionFailed, match="not trusted"):
            await stream.__aenter__()
    assert len(sim.requests(path="/ws-fapi/v1")) == opened
    with pytest.raises(bo.ConnectionFailed, match="not trusted"):
        await connect(ssl=trusting(pem), proxy=proxy)


async def test_truststore_as_companies_install_it(connect, sim, pem, monkeypatch):
    monkeypatch.setenv("SSL_CERT_FILE", str(pem))
    truststore.inject_into_ssl()
    try:
        client = await connect()
        async with client.book_tickers("BTCUSDT"), client.user_stream():
            await client.place(buy())
        await client.close()
    finally:
        truststore.extract_from_ssl()
    assert sim.requests("POST", "/order")[0].transport == "websocket"


async def test_a_socket_checks_the_servers_name(loop, pem):
    Simulator(tls=pem)  # whose certificate is for 127.0.0.1
    async with Simulator(tls=pem, host="127.0.0.2") as elsewhere:
        context = ssl.create_default_context(cafile=pem)
        context.check_hostname = False
        async with bo.Client(None, base_url=elsewhere.url, ssl=context) as client:
            context.check_hostname = True
            with pytest.raises(bo.ConnectionFailed, match="not trusted"):
                await client.book_tickers("BTCUSDT").__aenter__()
    await asyncio.sleep(0.1)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
async def test_certificates_are_read_however_they_were_saved(connect, pem, tmp_path, encoding):
    (saved := tmp_path / "saved.pem").write_bytes(
        f"# Zürich\n{pem.read_text()}".replace("\n", "\r\n").encode(encoding)
    )
    assert await (await connect(ssl=saved)).book_ticker("BTCUSDT")
    assert Simulator(tls=saved).ssl.get_ca_certs() == Simulator(tls=pem).ssl.get_ca_certs()


@pytest.mark.parametrize("proxy", ["http", "socks5"], indirect=True)
async def test_a_proxy_that_refuses_is_named_and_its_password_is_not(proxy, connect, sim):
    with pytest.raises(bo.ConnectionFailed, match="proxy") as caught:
        await connect(ssl=sim.ssl, proxy=proxy.replace("p%40ss", "hunter2"))
    assert "hunter2" not in repr(caught.value)


def chunked(body):
    return [b"Transfer-Encoding: chunked\r\n\r\n", b"%x\r\n" % len(body), body, b"\r\n0\r\n\r\n"]


@pytest.mark.parametrize("sim_options", [{}])
class TestRefusedHandshakes:
    @contextlib.asynccontextmanager
    async def answering(self, sim, pieces, pauses):
        """A client whose market streams get these pieces for an answer."""

        async def handle(reader, writer):
            if b"/stream?" not in (head := await reader.readuntil(b"\r\n\r\n")):
                return await splice(reader, writer, sim, head)
            for piece in pieces:
                if piece is None:
                    return writer.get_extra_info("socket").setsockopt(
                        socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0)
                    )
                writer.write(piece)
                await asyncio.sleep(0.05)
            await reader.read()

        options = {"governor": bo.Governor(), "hooks": bo.Hooks(paused=pauses.append)}
        async with (
            serving(handle) as port,
            bo.Client(None, base_url=f"http://127.0.0.1:{port}", **options) as it,
        ):
            yield it

    @pytest.mark.parametrize(
        ("pieces", "seconds"),
        [
            (
                lambda ban: [
                    b"HTTP/1.1 418 Teapot\r\nContent-Length: %d\r\n\r\n" % len(ban),
                    ban[:9],
                    ban[9:],
                ],
                3600,
            ),
            (lambda ban: [b"HTTP/1.1 418\r\n", *chunked(ban)], 3600),
            (lambda ban: [b"HTTP/1.1 418 \r\n\r\n", ban], 3600),
            (lambda ban: [b"HTTP/1.1 418 Teapot\r\nContent-Length: 999\r\n\r\n", None], 120),
            (lambda ban: [b"HTTP/1.1 429\r\nretry-after: 300\r\nContent-Length: 0\r\n\r\n"], 300),
            (
                lambda ban: [b"HTTP/1.1 403 Forbidden\r\nContent-Length: 99999999999999999999\r\n\r\n<html>"],
                60,
            ),
        ],
    )
    async def test_they_pause_as_rest_does(self, sim, pieces, seconds):
        ban = json.dumps({"code": -1003, "msg": f"IP banned until {int(sim.time() + 3600) * 1000}."}).encode()
        pauses = []
        async with self.answering(sim, pieces(ban), pauses) as client:
            with pytest.raises(bo.OrderError):
                await client.book_tickers("BTCUSDT").__aenter__()
            await until(lambda: pauses)
            assert [it.seconds for it in pauses] == [pytest.approx(seconds, abs=4)]

    @pytest.mark.parametrize(
        ("pieces", "cause"),
        [
            ([b"HTTP/1.1 200 OK\r\n\r\n"], "does not speak WebSocket"),
            ([b"HTTP/1.1 101 Yes\r\nUpgrade: websocket\r\n\r\n"], "does not speak WebSocket"),
            ([b"SSH-2.0\r\n\r\n"], "not valid HTTP"),
            ([b"x" * 100_000], "closed before a reply"),
            ([None], "closed before a reply"),
        ],
    )
    async def test_anything_else_is_named(self, sim, pieces, cause):
        async with self.answering(sim, pieces, []) as client:
            with pytest.raises(bo.NoReply, match=cause):
                await client.book_tickers("BTCUSDT").__aenter__()
