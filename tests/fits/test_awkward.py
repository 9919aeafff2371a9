"""Stiff, unstable and kinked dynamics, limited domains, and noise that is not additive."""

import pytest

from tests import problems


@pytest.mark.parametrize("problem", problems.AWKWARD)
def test_finds_the_parameters(problem):
    problems.assert_solved(problem(seed=0))
