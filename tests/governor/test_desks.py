"""A few of the desks that `python -m model.desks 2000` draws."""

import pytest
from model import desks

pytestmark = pytest.mark.parametrize("store", ["redis"])


@pytest.mark.parametrize("seed", [*range(24), 1906])
@pytest.mark.thorough
async def test_every_guarantee_holds_on_a_whole_desk(loop, make_governor, seed):
    checked = await desks.run(seed, make_governor)
    assert checked["no 429"] == checked["what rests can be pulled"] == 1
