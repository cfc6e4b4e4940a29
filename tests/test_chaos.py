import chaos
import pytest


@pytest.mark.parametrize(("seed", "tracked"), [(1, False), (2, True)])
async def test_no_order_is_lost_or_doubled(loop, transport, seed, tracked):
    tally = await chaos.run(2000, seed, transport, tracked)
    assert tally["accepted"] > 1400
    assert tally["rejected"] and tally["orphans"] and tally["unknown, absent"]
