"""Stiff, unstable and kinked dynamics, limited domains, and noise that is not additive."""

import pytest

from tests import cases


@pytest.mark.parametrize("problem", cases.AWKWARD)
def test_finds_the_parameters(problem):
    cases.assert_solved(problem(seed=0))
