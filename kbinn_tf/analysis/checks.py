"""Tests of the model against its own innovations, which are white and of size 1 if it is right."""

from typing import NamedTuple

import numpy as np
from scipy import special

from kbinn_tf.analysis.findings import OutputCheck
from kbinn_tf.analysis.record_view import RecordView
from kbinn_tf.graph.algebra import LARGE
from kbinn_tf.model.dependent import is_inner
from kbinn_tf.model.system import names
from kbinn_tf.problem.problem import Problem, linearise_at

# Of every test that can reject a model.
SIGNIFICANCE = 0.002
# With enough data every real model fails a test, so a pattern must also be large enough to matter.
LARGE_FORCE = 0.05
# The share of a rate from which on process noise can hide a false maximum.
MUCH_NOISE = 0.15
# As a share of the output's standard deviation. A pattern below it is significant only in very long records.
_LARGE_PATTERN = 0.02
# Residuals within this factor of their predicted size are not reported.
_LARGE_SIZE_RATIO = 1.5
# A slow state is a sum of earlier innovations, and by chance explains up to twice as much of them as an independent
# regressor, as in a test for unit roots. Over many states that adds up. Measured at the true values of a chain with 500
# rows: 1.0 times as much at 8 states, 1.1 at 16, 1.5 at 32 and 1.6 at 50.
_DRIFTING_WORTH = 2
# Of the Ljung-Box test, at each scale of time.
_LAGS = 10
_ROWS_FOR_REGRESSION = 100_000


class Checks(NamedTuple):
    outputs: dict[str, OutputCheck]
    force_share: np.ndarray  # [states]: the RMS of the missing force over that of x'
    explained: float = 0.0  # the largest share of an output's innovations' variance that a significant pattern explains

    @property
    def level(self) -> float:
        return SIGNIFICANCE / (4 * len(self.outputs))

    @property
    def patterned(self) -> list[str]:
        """The outputs whose innovations can be predicted."""
        return [name for name, c in self.outputs.items() if min(c.whiteness_p, c.state_p, c.input_p) < self.level]

    @property
    def missized(self) -> list[str]:
        large = np.log(_LARGE_SIZE_RATIO)
        return [name for name, c in self.outputs.items() if c.size_p < self.level and abs(np.log(c.size)) > large]

    @property
    def mismatched(self) -> bool:
        return self._visible or (bool(self.patterned) and self.force_share.max() > LARGE_FORCE)

    @property
    def systematic(self) -> bool:
        """The same with only that part of the missing force which the pattern explains. The rest may be real."""
        return self._visible or bool(self.force_share.max() * np.sqrt(self.explained) > LARGE_FORCE)

    @property
    def _visible(self) -> bool:
        return any(self.outputs[name].predictable > _LARGE_PATTERN for name in self.patterned)


def check(problem: Problem, views: list[RecordView]) -> Checks:
    outputs = {}
    explained = {}
    for index, name in enumerate(names(problem.system.outputs)):
        outputs[name], explained[name] = _check_output(views, index, problem.free.columns, ~problem.model.history.inner)
    missing = sum(view.force.duration @ view.force.missing**2 for view in views)
    whole = sum(view.force.duration @ view.force.rate**2 for view in views)
    # A state with no dynamics of its own, such as a drifting bias, is meant to be moved by its noise alone.
    modelled = sum(view.force.duration @ (view.force.rate - view.force.missing) ** 2 for view in views) > 1e-12 * whole
    modelled &= ~problem.model.dependent
    checks = Checks(outputs, np.where(modelled, np.sqrt(missing / np.maximum(whole, 1e-300)), 0.0))
    return checks._replace(explained=max((explained[name] for name in checks.patterned), default=0.0))


def _check_output(
    views: list[RecordView], index: int, fitted: np.ndarray, shown: np.ndarray | slice
) -> tuple[OutputCheck, float]:
    # What differs from record to record drives the model as an input does, unless it was fitted to the samples.
    conditions = np.delete([view.start.parameters for view in views], fitted, axis=1)
    parts = []
    for view, own in zip(views, conditions[:, np.ptp(conditions, axis=0) > 0], strict=True):
        rows = np.flatnonzero(np.isfinite(view.innovations[:, index]) & ~view.outliers[:, index])
        # Under feedback an input is computed from the sample of its own row, so only earlier ones are independent.
        earlier = [view.series.inputs[np.maximum(rows - lag, 0)] * (rows >= lag)[:, None] for lag in (1, 2)]
        parts.append(
            (
                view.innovations[rows, index],
                view.innovation_std[rows, index],
                view.fitted_outputs[rows, index],
                view.predicted_states[rows][:, shown],
                np.hstack([*earlier, np.tile(own, (len(rows), 1))]),
            )
        )
    sizes, std, signal, states, inputs = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    count = len(sizes)
    if count < 8 or not sizes.any():
        return OutputCheck(np.nan, 1.0, 1.0, 1.0, 1.0, 0.0), 0.0
    energy = float(sizes @ sizes)
    size_p = 2 * min(special.chdtr(count, energy), special.chdtrc(count, energy))
    # Clipped, a few large innovations cannot pass for a pattern.
    clipped = np.clip(sizes, *(np.array([-3, 3]) * np.sqrt(energy / count)))
    clipped /= np.sqrt(np.mean(clipped**2))

    standard = (states - states.mean(axis=0)) / np.maximum(states.std(axis=0), 1e-300)
    squares = standard**2
    shapes = np.hstack([np.ones((count, 1)), standard, squares, squares * standard, np.sign(states)])
    by_states = _regression(clipped, shapes, _DRIFTING_WORTH if states.shape[1] >= LARGE else 1)
    tests = [_whiteness(clipped), by_states, _regression(clipped, inputs - inputs.mean(axis=0))]
    share = max(share for _, share in tests)
    pattern = np.sqrt(share * energy / count) * np.median(std) / max(np.std(signal), np.median(std))
    # A pattern that is a sliver of the noise says little, however large the noise is beside the signal.
    pattern = pattern if share > 0.05 else 0.0
    whiteness_p, state_p, input_p = (p_value for p_value, _ in tests)
    size = float(np.sqrt(energy / count))
    return OutputCheck(size, float(size_p), whiteness_p, state_p, input_p, float(pattern)), share


def _whiteness(sizes: np.ndarray) -> tuple[float, float]:
    """Ljung and Box's test on the innovations, and on their sums over longer and longer stretches."""
    p_values = []
    shares = []
    group = 1
    while (count := len(sizes) // group) >= (8 if group == 1 else 60):
        sums = sizes[: count * group].reshape(count, group).sum(axis=1)
        lags = np.arange(1, min(_LAGS, max(count // 15, 1)) + 1)
        correlation = np.array([sums[lag:] @ sums[:-lag] for lag in lags]) / (sums @ sums)
        p_values.append(special.chdtrc(len(lags), count * (count + 2) * np.sum(correlation**2 / (count - lags))))
        shares.append(np.max(correlation**2) / group)
        group *= 6
    return float(min(min(p_values) * len(p_values), 1.0)), float(max(shares))


def _regression(sizes: np.ndarray, features: np.ndarray, worth: int = 1) -> tuple[float, float]:
    """The p-value and the share of the variance explained. The features must be known before each sample.

    Each is `worth` so many degrees of freedom.
    """
    thin = -(-len(sizes) // _ROWS_FOR_REGRESSION)
    features = features[::thin, : len(sizes) // 3]
    sizes = sizes[::thin]
    features = features / np.maximum(np.linalg.norm(features, axis=0), 1e-300)
    strength, directions = np.linalg.eigh(features.T @ features)
    kept = strength > 1e-10
    if not kept.any():
        return 1.0, 0.0
    explained = np.sum((sizes @ features @ directions[:, kept]) ** 2 / strength[kept]) / (sizes @ sizes)
    rank = worth * kept.sum()
    left = len(sizes) - rank
    p_value = special.betainc(left / 2, rank / 2, max(1 - explained, 0.0))
    return float(p_value), float(max(explained - rank / len(sizes), 0.0))


def likeliest_term(problem: Problem, views: list[RecordView], state: int) -> str | None:
    """The simple term or two that best explain the force missing from one state's equation, if any explains half."""
    system = problem.system
    columns = problem.free.columns
    forces = [view.force for view in views]
    slopes = [
        linearise_at(problem.model.dynamics, f.states, f.inputs, view.start.parameters, f.time).parameter[:, state]
        for view, f in zip(views, forces, strict=True)
    ]
    signals = np.concatenate([np.hstack([force.states, force.inputs]) for force in forces])
    terms = {"a constant": np.ones(len(signals))}
    parts = zip([*system.states, *system.inputs], signals.T, strict=True)
    for name, x in ((part.name, x) for part, x in parts if not is_inner(part)):
        terms |= {
            name: x,
            f"{name}²": x**2,
            f"{name}³": x**3,
            f"{name}·|{name}|": x * abs(x),
            f"sign({name})": np.sign(x),
        }
    table = np.column_stack([np.concatenate([force.missing[:, state] for force in forces]), *terms.values()])
    table /= np.maximum(np.linalg.norm(table, axis=0), 1e-300)
    # The fit has already bent the parameters to absorb what they can, so that part is removed first.
    absorbed = np.nan_to_num(np.concatenate(slopes)[:, columns])
    absorbed /= np.maximum(np.linalg.norm(absorbed, axis=0), 1e-300)
    table -= absorbed @ np.linalg.lstsq(absorbed, table, rcond=1e-8)[0]
    norms = np.linalg.norm(table, axis=0)
    explained = (table[:, 0] @ table[:, 1:] / np.maximum(norms[0] * norms[1:], 1e-300)) ** 2 * (norms[1:] > 1e-6)
    best = [list(terms)[index] for index in np.argsort(-explained)[:2] if explained[index] > 0.9 * explained.max()]
    return " or ".join(best) if explained.max() > 0.5 else None
