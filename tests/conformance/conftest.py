"""Other clients judge the simulator and our requests. They need their own environment: `make conformance`."""

import sys
from pathlib import Path

import pytest

sys.path.insert(0, str(Path(__file__).parents[2] / "benchmarks"))


def pytest_collection_modifyitems(items):
    for item in items:
        if Path(__file__).parent in item.path.parents:
            item.add_marker(pytest.mark.real_time)
            item.add_marker(pytest.mark.filterwarnings("ignore"))  # the peers' own


@pytest.fixture
async def sim(binance_sim):
    """On the host's own time, which the peers sign with."""
    return binance_sim
