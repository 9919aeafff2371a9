"""The banded normal equations against a dense least-squares solution."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kbinn_tf.training.banded import NormalEquations


@settings(max_examples=30, derandomize=True, deadline=None)
@given(seed=st.integers(0, 10**6), outputs=st.integers(1, 4), border=st.integers(0, 3), stride=st.integers(1, 3))
def test_the_step_equals_the_dense_one(seed, outputs, border, stride):
    random, first, span = np.random.default_rng(seed), stride * np.arange(5), 4 * outputs
    units, rows = first[-1] + 4, random.normal(size=(5, 2 * span, span + border + 1))
    dense = np.zeros((*rows.shape[:2], units * outputs + border))
    for block, own, unit in zip(dense, rows, first, strict=True):
        block[:, unit * outputs : unit * outputs + span] = own[:, :span]
        block[:, units * outputs :] = own[:, span:-1]
    dense = np.concatenate(dense)

    equations = NormalEquations(units, outputs, border)
    equations.add(first, rows, np.arange(border))
    found = equations.solve(0.0, 0.0)
    expected = np.linalg.lstsq(dense, -rows[..., -1].ravel(), rcond=None)[0]
    assert np.r_[found.kernel.ravel(), found.border] == pytest.approx(expected, abs=1e-8)
    assert found.log_determinant == pytest.approx(np.linalg.slogdet(dense.T @ dense)[1])
