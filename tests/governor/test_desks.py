"""A few of the desks that `python -m model.desks 2000` draws."""

import pytest
from model import desks

pytestmark = pytest.mark.parametrize("store", ["redis"])


@pytest.mark.parametrize(
    "seed", [*range(6), *(pytest.param(it, marks=pytest.mark.thorough) for it in range(6, 24))]
)
@pytest.mark.thorough
async def test_every_guarantee_holds_on_a_whole_desk(loop, make_governor, seed):
    checked = await desks.run(seed, make_governor)
    assert checked["no 429"] == checked["what rests can be pulled"] == 1
