from unittest import mock

import pytest

from model import limits, machine, mutants, positions


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.sampled
def test_nothing_false_is_said(seed):
    tally = machine.run(seed, examples=16)
    assert tally["operations"] > 1000
    assert all(tally[it] for it in ("states", "OutcomeUnknown", "Rejected", "NotSent", "sweeps"))


@pytest.mark.parametrize("seed", [1, 4])
@pytest.mark.sampled
def test_brackets_beside_everything_else(seed):
    tally = positions.run(seed)
    assert all(tally[it] for it in ("stop_loss", "cancelled", "brackets checked at rest"))


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.sampled
def test_no_bug_gets_past_the_risk_limits(seed):
    tally = limits.run(seed)
    assert all(
        tally[it] for it in ("refused for max_position", "fills that grew the position", "exits asked for")
    )


def test_the_model_of_risk_limits_catches_a_guard_that_sees_only_the_position():
    with (
        mock.patch("binance_orders._trading.risk.book.claim_of", return_value=None),
        pytest.raises(AssertionError, match="passed the ceiling"),
    ):
        for seed in range(5):
            limits.run(seed)


def test_the_model_catches_a_fault_that_is_put_back():
    with (
        mutants.put_back("updates are ordered by arrival"),
        pytest.raises(Exception, match="went back|never so|assert"),
    ):
        machine.run(1, examples=200)


@pytest.mark.parametrize("fault", mutants.MUTANTS)
def test_each_fault_can_still_be_put_back(fault):
    owner, function, *_ = mutants.MUTANTS[fault]
    sound = getattr(owner, function)
    with mutants.put_back(fault):
        assert getattr(owner, function) is not sound
