"""Small things that many tests need."""

import asyncio
import contextlib
import functools
import io
import json
import re
import signal
import subprocess
import tarfile
from pathlib import Path

import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ed25519, rsa
from fake_time import now

from binance_orders import BudgetTimeout, Order


def bid(price="59000", quantity="0.01", symbol="BTCUSDT", **options):
    """A limit order that rests."""
    return Order.limit(symbol, "BUY", quantity=quantity, price=price, **options)


def fleeting(**options):
    """An order that is accepted and then expires, so that the book never fills up."""
    return bid(time_in_force="IOC", **options)


def stop(**options):
    return Order.stop_market("BTCUSDT", "SELL", quantity="0.01", trigger_price="58000", **options)


def buy(quantity="0.01", symbol="BTCUSDT", **options):
    return Order.market(symbol, "BUY", quantity=quantity, **options)


def sell(quantity="0.01", symbol="BTCUSDT", **options):
    return Order.market(symbol, "SELL", quantity=quantity, **options)


def members(request):
    return json.loads(request.params["batchOrders"])


def writes(sim):
    return [
        request for request in sim.requests() if request.method != "GET" and "listenKey" not in request.path
    ]


async def at_second(sim, second, period=60):
    """Sleep until the exchange's clock next shows this second of the period."""
    await asyncio.sleep((second - sim.time()) % period)


async def until(condition, timeout=30.0):
    deadline = now() + timeout
    while not condition():
        assert now() < deadline, "the condition never came true"
        await asyncio.sleep(0.01)


@contextlib.contextmanager
def takes(least, most):
    """Assert how long a block takes on the fake clock."""
    start = now()
    yield
    assert least <= now() - start <= most, f"it took {now() - start:.4f} s"


async def end(tasks):
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)


@functools.cache
def private_key(kind):
    return rsa.generate_private_key(65537, 2048) if kind == "rsa" else ed25519.Ed25519PrivateKey.generate()


def private_pem(kind, password=None, form=serialization.PrivateFormat.PKCS8):
    lock = serialization.BestAvailableEncryption(password) if password else serialization.NoEncryption()
    return private_key(kind).private_bytes(serialization.Encoding.PEM, form, lock).decode()


def public_pem(kind):
    form = serialization.PublicFormat.SubjectPublicKeyInfo
    return private_key(kind).public_key().public_bytes(serialization.Encoding.PEM, form).decode()


def assert_tracker_matches(tracker, sim, skip_trades=0):
    assert {(it.order_id, it.price, it.orig_qty, it.executed_qty) for it in tracker.open_orders()} == {
        (it.order_id, it.price, it.quantity, it.executed_qty) for it in sim.open_orders()
    }
    assert {(it.id, it.qty, it.commission) for it in tracker.fills()} == {
        (it.trade_id, it.quantity, it.fee) for it in sim.trades()[skip_trades:]
    }
    for symbol in {it.symbol for it in sim.trades()}:
        assert tracker.position(symbol) == sim.position(symbol)


def saturate(*clients, tasks=60):
    async def loop(client):
        while True:
            await client.place(fleeting())

    return [asyncio.create_task(loop(client)) for client in clients for _ in range(tasks)]


async def whole_minute(sim, *clients, lead=0, tasks=60):
    """How many orders the simulator accepts in a clock minute of saturation that begins `lead` s earlier."""
    await at_second(sim, (0.1 - lead) % 60)
    minute = int((sim.time() + lead) // 60)
    running = saturate(*clients, tasks=tasks)
    await asyncio.sleep((minute + 1) * 60 - sim.time())
    assert not any(task.done() for task in running)
    await end(running)
    return sim.stats.accepted_by_minute[minute]


async def spend_the_window(client):
    results = await client.place_many([fleeting()] * 300, max_wait=1)
    assert isinstance(results[-1], BudgetTimeout)


def export_release(commit, folder):
    root = Path(__file__).parents[1]
    release = subprocess.run(["git", "archive", commit, "binance_orders"], cwd=root, capture_output=True)
    if release.returncode:
        pytest.skip("that release is not in this checkout's history")
    with tarfile.open(fileobj=io.BytesIO(release.stdout)) as files:
        files.extractall(folder, filter="data")


def heed_ctrl_c():
    """For `preexec_fn`: a job that was started in the background inherits an ignored SIGINT."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def matches(shown, printed):
    """Whether output is as the docs show it, where `...` stands for anything."""
    return re.fullmatch(".*".join(map(re.escape, shown.strip().split("..."))), printed.strip(), re.DOTALL)
