"""pytest fixtures for your own tests. Installing the package registers them; they run on pytest-asyncio."""

from __future__ import annotations

import asyncio
import importlib.util
from collections.abc import AsyncIterator
from typing import TYPE_CHECKING, Any

import pytest

from binance_orders._virtual_time import VirtualTime

if TYPE_CHECKING:  # each fixture imports what it needs, so that other projects' tests do not pay for it
    from binance_orders import Client
    from binance_orders.sim import Simulator

__all__ = [
    "VirtualTime",
    "binance_client",
    "binance_client_options",
    "binance_sim",
    "binance_sim_options",
    "binance_virtual_time",
]

# The plugin loads in every project that has this package, so it must not fail without pytest-asyncio.
if TYPE_CHECKING or importlib.util.find_spec("pytest_asyncio"):
    from pytest_asyncio import fixture
else:

    def fixture(function):
        def missing():
            pytest.fail(
                f"{function.__name__} needs pytest-asyncio: install binance-orders[testing]", pytrace=False
            )

        return pytest.fixture(missing, name=function.__name__)


@pytest.fixture
def binance_sim_options() -> dict[str, Any]:
    """Keyword arguments for the `Simulator`. Override or parametrize it."""
    return {}


@pytest.fixture
def binance_client_options() -> dict[str, Any]:
    """Keyword arguments for the `Client`. Override or parametrize it."""
    return {}


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item: pytest.Item) -> None:
    """A simulator or a client reads its clock as it starts, so virtual time is set up before other fixtures."""
    names: list[str] = getattr(item, "fixturenames", [])
    if "binance_virtual_time" in names:
        names.insert(0, names.pop(names.index("binance_virtual_time")))


@fixture
async def binance_virtual_time(request: pytest.FixtureRequest) -> AsyncIterator[VirtualTime]:
    """Runs the test and its other fixtures in `VirtualTime`."""
    marker = request.node.get_closest_marker("asyncio")
    if marker is not None and marker.kwargs.get("loop_scope", "function") != "function":
        pytest.fail(
            "binance_virtual_time needs a loop for each test; on a shared one, enter VirtualTime", False
        )
    with VirtualTime(asyncio.get_running_loop()) as time:
        yield time


@fixture
async def binance_sim(binance_sim_options: dict[str, Any]) -> AsyncIterator[Simulator]:
    """A running simulator with empty books."""
    from binance_orders.sim import Simulator

    async with Simulator(**binance_sim_options) as sim:
        yield sim


@fixture
async def binance_client(
    binance_sim: Simulator, binance_client_options: dict[str, Any]
) -> AsyncIterator[Client]:
    """An open client on `binance_sim`."""
    from binance_orders import Client, Credentials

    credentials = Credentials(binance_sim.api_key, binance_sim.secret)
    options = {"ssl": binance_sim.ssl, **binance_client_options}
    async with Client(credentials, base_url=binance_sim.url, **options) as client:
        yield client
