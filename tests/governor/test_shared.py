"""What is particular to a budget on Redis. Each client here has a governor of its own, as a process would."""

import asyncio
import contextlib
import datetime
import ipaddress
import random
import signal
import ssl
import traceback

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from fake_time import now
from helpers import (
    at_second,
    bid,
    buy,
    end,
    fleeting,
    private_key,
    private_pem,
    saturate,
    sell,
    spend_the_window,
    takes,
    until,
    whole_minute,
)
from redis_server import RedisServer

import binance_orders as bo
from binance_orders import Governor
from binance_orders._governor.redis_calls import Store, StoreDown
from binance_orders.sim import Fault

pytestmark = pytest.mark.parametrize(("transport", "store"), [("rest", "redis")])
LATENCY = (0.02, 0.03)


def cut_off(client):
    """From now on, this client cannot reach Redis."""

    async def fail(sync, timeout):
        raise StoreDown("cut off")

    client._parts.session.permits._member._store.call = fail


@pytest.mark.parametrize("members", [4, 16])
@pytest.mark.thorough
async def test_members_together_reach_the_ceiling(sim, connect, members):
    sim.set_latency(LATENCY)
    await at_second(sim, 45)
    clients = [await connect() for _ in range(members)]
    assert await whole_minute(sim, *clients, tasks=30) >= 0.95 * 1800
    assert sim.stats.throttled == 0


async def test_a_busy_member_does_not_starve_a_quiet_one(sim, connect):
    sim.set_latency(LATENCY)
    busy, quiet = await connect(), await connect()
    tasks = saturate(busy, tasks=1000)
    for second in (5, 9.9):
        await at_second(sim, second, 10)
        with takes(0, 10.5 - second):
            await quiet.place_many([fleeting()] * 7)
    await end(tasks)


async def test_a_busy_reader_does_not_starve_a_quiet_one(sim, connect):
    busy, quiet = await connect(), await connect()
    tasks = [asyncio.create_task(busy.open_orders(conditional=False, max_wait=300)) for _ in range(200)]
    await at_second(sim, 30)
    with takes(0, 31):
        await quiet.open_orders()
    await end(tasks)


async def test_the_exit_reserve_is_shared(sim, connect):
    first, second = await connect(), await connect()
    await second.place(buy())
    await spend_the_window(first)
    with pytest.raises(bo.BudgetTimeout):
        await second.place(bid(), max_wait=0)
    assert (await second.place(sell(reduce_only=True), max_wait=0)).status == "NEW"


async def test_a_ban_stops_every_member_on_that_egress(sim, connect, make_governor):
    first, second = await connect(), await connect()
    elsewhere = await connect(governor=make_governor(egress="other-host"))
    sim.ban(200)
    with pytest.raises(bo.Banned):
        await first.place(bid())
    await asyncio.sleep(0.01)
    with pytest.raises(bo.BudgetTimeout, match="418"):
        await second.cancel("BTCUSDT", order_id=1)
    with pytest.raises(bo.BudgetTimeout, match="418"):
        await connect()
    await asyncio.sleep(2)
    assert (sim.stats.banned, elsewhere.budget().paused_for) == (1, 0)


async def test_one_round_trip_comes_before_an_order_and_a_burst_shares_it(sim, client, monkeypatch):
    await client.place(bid())
    await asyncio.sleep(0.1)
    call, wishes = Store.call, []

    async def counted(self, sync, timeout):
        wishes.append(len(sync.wishes))
        return await call(self, sync, timeout)

    sim.set_latency(0.2)
    with monkeypatch.context() as patch:
        patch.setattr(Store, "call", counted)
        burst = asyncio.gather(*(client.place(bid()) for _ in range(20)))
        await until(lambda: sim.stats.accepted == 21)
    assert wishes == [20]
    await burst


async def test_a_killed_members_reservations_expire(sim, connect):
    doomed, survivor = await connect(timeout=60), await connect()
    await doomed.place(bid())
    sim.inject(Fault.HANG_BEFORE, times=40)
    task = asyncio.create_task(doomed.place_many([fleeting()] * 200))
    await asyncio.sleep(1.5)
    assert survivor.budget().orders_10s.in_flight == 200
    cut_off(doomed)
    await at_second(sim, 10.5)
    await spend_the_window(survivor)
    assert sim.stats.accepted == 1 + 295
    await end([task])


@pytest.mark.thorough
async def test_a_member_cut_off_alone_yields_to_the_others(sim, connect):
    sim.set_latency(LATENCY)
    clients = [await connect() for _ in range(4)]
    tasks = saturate(*clients, tasks=30)
    await at_second(sim, 9)
    cut_off(clients[0])
    await at_second(sim, 59)
    assert [client.budget().degraded for client in clients] == [True, False, False, False]
    assert sim.stats.throttled == 0
    await end(tasks)


@pytest.mark.parametrize("second", [1.2, 9.5])
@pytest.mark.thorough
async def test_members_keep_to_a_share_while_redis_is_down_and_rejoin(
    sim, connect, redis_server, caplog, second
):
    sim.set_latency(LATENCY)
    clients = [await connect() for _ in range(4)]
    resting = await clients[0].place(bid())
    await at_second(sim, 10)
    tasks = saturate(*clients, tasks=30)
    await at_second(sim, 10 + second)
    redis_server.kill()
    await at_second(sim, 29.9)
    before = sim.stats.accepted
    await at_second(sim, 39.5)
    assert all(client.budget().degraded for client in clients)
    assert 200 <= sim.stats.accepted - before <= 4 * 60
    assert "keeping to 20% of the order budget" in caplog.text
    with takes(0, 0.04):
        await clients[0].cancel("BTCUSDT", order_id=resting.order_id)
    redis_server.start()
    await at_second(sim, 49.9)
    before = sim.stats.accepted
    await at_second(sim, 59.9)
    assert not any(client.budget().degraded for client in clients)
    assert (sim.stats.accepted - before, sim.stats.throttled) == (295, 0)
    assert not any(task.done() for task in tasks)
    await end(tasks)


async def test_an_emptied_redis_relearns_counts_and_bans(sim, connect, redis_server):
    first = await connect()
    sim.ban(100)
    with pytest.raises(bo.Banned):
        await first.place(bid())
    await asyncio.sleep(0.1)
    redis_server.command("FLUSHALL")
    await asyncio.sleep(3)
    assert first.budget().degraded
    with pytest.raises(bo.BudgetTimeout, match="418"):
        await connect()


async def test_without_redis_from_the_start_the_share_is_a_tenth(sim, connect):
    client = await connect(governor=Governor.shared("redis://127.0.0.1:1"))
    await spend_the_window(client)
    assert (sim.stats.accepted, client.budget().degraded) == (29, True)


async def test_keys_are_versioned_expire_and_hold_no_secrets(sim, client, redis_server):
    await client.place(bid())
    keys = sorted(redis_server.command("KEYS", "*"))
    assert [key.rpartition(b":")[0] for key in keys] == [
        b"binance_orders:v1:account",
        b"binance_orders:v1:egress",
    ]
    for key in keys:
        assert 0 < redis_server.command("TTL", key) <= 120
        assert b"sim-" not in key + redis_server.command("GET", key)


@pytest.mark.real_time
@pytest.mark.parametrize("make_governor", [Governor])
class TestOnTheRealClock:
    async def test_a_frozen_redis_delays_one_order_by_the_timeout(self, connect, tmp_path, store):
        with RedisServer(tmp_path) as server:
            client = await connect(governor=Governor.shared(server.url, timeout=0.2))
            server.process.send_signal(signal.SIGSTOP)
            await client.cancel("BTCUSDT", order_id=(await client.place(bid())).order_id)
            assert client.budget().degraded

    async def test_passwords_work_and_stay_hidden(self, connect, tmp_path, store):
        with RedisServer(tmp_path, password="hunter2") as server:
            client = await connect(governor=(governor := Governor.shared(server.url)))
            await client.place(bid())
            assert not client.budget().degraded
            await client.close()
            with pytest.raises(bo.ConfigurationError, match="password") as caught:
                await connect(governor=Governor.shared(server.url.replace("2@", "3@")))
        assert "hunter" not in repr(governor) + repr(vars(governor)) + "".join(
            traceback.format_exception(caught.value)
        )

    async def test_tls(self, connect, redis_server, tmp_path, store):
        """This redis-server is built without TLS, so a relay ends it."""
        (certificate := tmp_path / "cert.pem").write_bytes(self_signed())
        (key := tmp_path / "key.pem").write_text(private_pem("rsa"))
        context, tasks = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH), []
        context.load_cert_chain(certificate, key)

        async def copy(reader, writer):
            with contextlib.closing(writer), contextlib.suppress(OSError):
                while data := await reader.read(65536):
                    writer.write(data)

        async def relay(reader, writer):
            inward, onward = await asyncio.open_connection("127.0.0.1", redis_server.port)
            tasks.extend(map(asyncio.create_task, (copy(reader, onward), copy(inward, writer))))

        async with await asyncio.start_server(relay, "127.0.0.1", 0, ssl=context) as server:
            url = f"rediss://127.0.0.1:{server.sockets[0].getsockname()[1]}?ssl_ca_certs={certificate}"
            client = await connect(governor=Governor.shared(url, timeout=5))
            await client.place(bid())
            assert not client.budget().degraded
            await client.close()
            await asyncio.wait(tasks)

    @pytest.mark.parametrize(
        "url", ["http://:hunter2@127.0.0.1", "redis://:hunter2@127.0.0.1:x", "redis://127.0.0.1?no=1", None]
    )
    async def test_a_bad_url_fails_at_once(self, url, transport, store, make_governor):
        with pytest.raises(bo.ConfigurationError, match="^redis_url must be") as caught:
            Governor.shared(url)
        assert caught.value.__context__ is None


def self_signed():
    key, name = private_key("rsa"), x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "test")])
    today, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, today - day, today + day)
    names = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    return (
        builder.add_extension(names, False)
        .sign(key, hashes.SHA256())
        .public_bytes(serialization.Encoding.PEM)
    )


async def burst(client, count):
    await asyncio.gather(
        *(client.place(fleeting(), max_wait=2) for _ in range(count)), return_exceptions=True
    )


@pytest.mark.parametrize("first", ["connected", "cut off", "together"])
@pytest.mark.sampled
async def test_a_member_that_is_cut_off_and_one_that_is_not_earn_no_429(sim, connect, first):
    sim.set_latency(LATENCY)
    connected, apart = await connect(), await connect()
    await asyncio.sleep(1.5)
    cut_off(apart)
    await at_second(sim, 2, 10)
    await burst(connected, 1)
    bursts = [burst(connected, 295), burst(apart, 90)][:: -1 if first == "cut off" else 1]
    for each in [asyncio.gather(*bursts)] if first == "together" else bursts:
        await each
    assert (apart.budget().degraded, sim.stats.throttled, sim.stats.accepted >= 285) == (True, 0, True)


async def test_members_that_burst_just_after_the_turn_without_redis_earn_no_429(sim, connect):
    sim.set_latency(LATENCY)
    clients = [await connect() for _ in range(4)]
    await asyncio.sleep(1.5)
    for client in clients:
        cut_off(client)
    await at_second(sim, 0.1, 10)
    tasks = saturate(*clients, tasks=30)
    await asyncio.sleep(13)
    await end(tasks)
    assert (sim.stats.throttled, sim.stats.accepted > 400) == (0, True)


@pytest.mark.parametrize("delay", [0.3, 0.55, 3])
@pytest.mark.sampled
async def test_a_slow_redis_earns_no_429(sim, connect, monkeypatch, delay):
    sim.set_latency(LATENCY)
    clients, call, chance = [await connect() for _ in range(3)], Store.call, random.Random(1)

    async def slowly(self, sync, timeout):
        try:
            async with asyncio.timeout(timeout):
                await asyncio.sleep(chance.uniform(0, delay / 2))
                verdict = await asyncio.shield(call(self, sync, 5))
                await asyncio.sleep(chance.uniform(0, delay / 2))
                return verdict
        except TimeoutError:
            raise StoreDown("slow") from None

    tasks = saturate(*clients, tasks=40)
    await at_second(sim, 9.7)
    with monkeypatch.context() as patch:
        patch.setattr(Store, "call", slowly)
        await asyncio.sleep(25)
    await end(tasks)
    assert (sim.stats.throttled, sim.stats.accepted > 700) == (0, True)


async def test_a_permit_from_before_a_long_pause_is_not_used(sim, connect, monkeypatch):
    paused, other = await connect(), await connect()
    await burst(paused, 1)
    store = paused._parts.session.permits._member._store
    call, until_ = store.call, asyncio.get_running_loop().time() + 25

    async def frozen(sync, timeout):
        verdict = await call(sync, timeout) if sync.wishes or now() > until_ else None
        await asyncio.sleep(until_ - now())
        return verdict or await call(sync, timeout)

    store.call = frozen
    waking = asyncio.create_task(paused.place_many([fleeting()] * 200))
    await at_second(sim, 22)
    await burst(other, 295)
    await waking
    assert sim.stats.throttled == 0


async def test_fallback_state_belongs_to_the_budget(sim, connect, make_governor, redis_server):
    governor = make_governor()
    first, second = await connect(governor=governor), await connect(governor=governor, market="coinm")
    redis_server.kill()
    await asyncio.sleep(2)
    await first.close()
    assert second.budget().degraded
    await second.close()
    redis_server.start()
    third = await connect(governor=governor)
    await at_second(sim, 10.1)
    await spend_the_window(third)
    assert (sim.stats.accepted, third.budget().degraded) == (295, False)


async def test_limits_that_one_member_learns_hold_for_all_but_an_override_is_its_own(
    sim, connect, make_governor
):
    sim.limits.orders_10s = 1000
    coinm = await connect(market="coinm")
    capped = await connect(governor=make_governor(limits=bo.Limits(orders_10s=50)))
    await asyncio.sleep(1.1)
    assert [it.budget().orders_10s.limit for it in (coinm, capped)] == [1000, 50]


async def test_switches_are_afforded_over_all_members(sim, connect):
    first, second = await connect(), await connect()
    async with first.dead_man_switch("BTCUSDT", countdown=1.2):
        await asyncio.sleep(1.1)
        with pytest.raises(bo.ConfigurationError, match="other switches take 1510"):
            await second.dead_man_switch("ETHUSDT", countdown=1.2).__aenter__()
