"""First linear models of the records, by a subspace method. All signals are standardised.

The poles and C come from PO-MOESP (Verhaegen, Automatica 30, 1994), and then B, D, the offsets and the starts from
least squares on the free run. A horizon has to span the slowest motion, so the rows are also taken at ever longer
strides. docs/structure.md says why no library does this.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, signal
from scipy.ndimage import uniform_filter1d

from kbinn_tf.completion.modal import Modal, modal_form
from kbinn_tf.estimation.likelihood import correlation_time

# In rows of a stride: the past and the future are each so long, if the records allow it.
_HORIZON = 20
# Of Hankel's matrix and of the regression. A first model gains nothing from more.
_MOST_COLUMNS = 4_000
_MOST_EQUATIONS = 15_000
# Columns for each row of Hankel's matrix, at least.
_COLUMNS_EACH = 2
_LONGER_STRIDE = 3
# In the logarithm of a variance. A longer stride is blind to fast modes, so it has to be 1% closer.
_CLOSER = 0.02
# Of the largest singular value: what lies below is rounding.
_RANK = 1e-9
# A step response has begun at this share of its peak, and a dead time is sought at these shares of that time.
_BEGUN = 0.1
_SHARES = (1.0, 0.75, 0.5)


class Sampled(NamedTuple):
    """A record on an even grid."""

    inputs: np.ndarray  # [rows, inputs]
    outputs: np.ndarray


class Linear(NamedTuple):
    """x' = Ax + Bu + drifts and y = Cx + levels, with time in rows."""

    modal: Modal
    gains: np.ndarray  # B
    drifts: np.ndarray  # by output: a constant in the rate of `modal.drifting`, or else in the output itself
    starts: np.ndarray  # [records, states]
    sizes: np.ndarray  # of the states
    errors: np.ndarray  # [some rows, outputs]

    @property
    def order(self) -> int:
        return len(self.gains)

    @property
    def variances(self) -> np.ndarray:
        return np.maximum(np.mean(self.errors**2, axis=0), 1e-20)

    @property
    def unknowns(self) -> int:
        return self.order * (self.gains.shape[1] + len(self.drifts) + len(self.starts))


def best_by_order(records: Sequence[Sampled], orders: Sequence[int]) -> dict[int, Linear]:
    """Of the strides, the one with the closest free run. An order that the records are too short for is missing."""
    best: dict[int, Linear] = {}
    for stride in (_LONGER_STRIDE**power for power in itertools.count()):
        observability, horizon = _observability(records, stride, max(orders))
        if stride > 1 and horizon < _HORIZON // 2:
            break
        before = dict(best)
        for order in (each for each in orders if each <= min(observability.shape[1], _most_states(records, horizon))):
            modal = _modal(observability[:, :order], records[0].outputs.shape[1], stride)
            found = _regressed(modal, records) if modal else None
            if found and (order not in best or _cost(found) < _cost(best[order]) - _CLOSER * len(found.variances)):
                best[order] = found
        if all(before.get(order) is each for order, each in best.items()):
            break
    return best


def likeliest(models: Sequence[Linear]) -> Linear:
    """By Schwarz's criterion, with only the independent samples counted."""
    closest = min(models, key=_cost)
    count = len(closest.errors) / correlation_time(closest.errors / np.sqrt(closest.variances))
    return min(models, key=lambda each: count * _cost(each) + each.unknowns * max(np.log(count), 1.0))


def likely_delays(model: Linear, rows: int) -> Iterator[np.ndarray]:
    """Sets of dead times by input, in rows. A model without them imitates one by many states."""
    time = np.unique(np.geomspace(1, rows / 4, 300).astype(int))
    poles, axes = np.linalg.eig(model.modal.dynamics)
    steps = np.expm1(np.outer(time, poles)) / poles
    responses = abs(np.einsum("oi,ti,iu->tou", model.modal.sensors @ axes, steps, np.linalg.solve(axes, model.gains)))
    strongest = responses.max(axis=1)
    onsets = time[np.argmax(strongest >= _BEGUN * strongest.max(axis=0), axis=0)] - 1
    for delays in dict.fromkeys(tuple(np.round(share * onsets).astype(int).tolist()) for share in _SHARES):
        if any(delays):
            yield np.array(delays)


def with_delays(records: Sequence[Sampled], delays: np.ndarray) -> list[Sampled]:
    """Before a record, an input has its first value."""
    return [
        each._replace(inputs=np.take_along_axis(each.inputs, np.maximum(_rows(each)[:, None] - delays, 0), axis=0))
        for each in records
    ]


def _rows(record: Sampled) -> np.ndarray:
    return np.arange(len(record.outputs))


def _cost(model: Linear) -> float:
    return float(np.log(model.variances).sum())


def _most_states(records: Sequence[Sampled], horizon: int) -> int:
    return (horizon - 1) * records[0].outputs.shape[1]


def _observability(records: Sequence[Sampled], stride: int, order: int) -> tuple[np.ndarray, int]:
    """[C; CA; …] for ever more states, over the horizon that comes with it. A moving mean keeps aliases out."""
    inputs, outputs = (each.shape[1] for each in records[0])

    def is_possible(horizon: int) -> bool:
        columns = sum(max(len(each.outputs) // stride - 2 * horizon + 1, 0) for each in records)
        return columns >= _COLUMNS_EACH * horizon * (2 * inputs + outputs)

    horizon = next(filter(is_possible, range(max(_HORIZON, order // outputs + 2), 1, -1)), 0)
    if not horizon:
        return np.zeros((0, 0)), 0
    lags = stride * np.arange(2 * horizon)
    thinning = -(-sum(len(each.outputs) for each in records) // _MOST_COLUMNS)
    smoothed = (
        uniform_filter1d(np.hstack(each), stride, axis=0)[stride // 2 : -stride // 2 + 1 or None] for each in records
    )
    windows = np.concatenate(
        [each[np.add.outer(np.arange(0, len(each) - lags[-1], thinning), lags)] for each in smoothed]
    )
    past, ahead = (part.reshape(len(windows), -1) for part in (windows[:, :horizon], windows[:, horizon:, inputs:]))
    coming = linalg.orth(np.column_stack([*np.moveaxis(windows[:, horizon:, :inputs], 2, 0), np.ones(len(windows))]))
    instruments = linalg.orth(past - coming @ (coming.T @ past), _RANK)
    return np.linalg.svd(ahead.T @ instruments, full_matrices=False)[0], horizon


def _modal(observability: np.ndarray, outputs: int, stride: int) -> Modal | None:
    """Unstable poles are mirrored, since the model has to run free. One that no continuous model has is made real."""
    steps, axes = np.linalg.eig(np.linalg.lstsq(observability[:-outputs], observability[outputs:], rcond=None)[0])
    steps = np.where(steps.imag == 0, abs(steps), steps).astype(complex)
    decays = np.clip(abs(np.log(np.maximum(abs(steps), 1e-300))), 1e-9, np.pi) / stride
    return modal_form(-decays + 1j * np.angle(steps) / stride, observability[:outputs] @ axes)


def _regressed(modal: Modal, records: Sequence[Sampled]) -> Linear | None:
    """With a feedthrough, which makes up for any hold. It is then left to the search."""
    states = len(modal.dynamics)
    inputs, outputs = (each.shape[1] for each in records[0])
    poles, axes = np.linalg.eig(modal.dynamics)
    if not np.linalg.cond(axes) < 1 / _RANK:
        return None
    inverse = np.linalg.inv(axes)
    thinning = -(-sum(each.outputs.size for each in records) // _MOST_EQUATIONS)
    drifting = modal.drifting >= 0
    paths = []
    for place, each in enumerate(records):
        rows = _rows(each)[::thinning]
        forces = np.column_stack([each.inputs, np.ones(len(each.inputs))])
        modes = [signal.lfilter([0, np.expm1(pole) / pole], [1, -np.exp(pole)], forces, axis=0)[rows] for pole in poles]
        modes = [np.column_stack([own, np.exp(pole * rows)]) for own, pole in zip(modes, poles, strict=True)]
        # [rows, state, the state that is driven, by what]
        moved = np.einsum("si,irf,ik->rskf", axes, modes, inverse, optimize=True).real
        started = np.zeros((len(rows), states, len(records), states))
        started[:, :, place] = moved[..., -1]
        parts = moved[..., :inputs], moved[:, :, modal.drifting, inputs] * drifting, started
        paths.append(np.concatenate([part.reshape(len(rows), states, -1) for part in parts], axis=2))
    path = np.concatenate(paths)
    design = modal.sensors @ path
    design[:, :, states * inputs : states * inputs + outputs] += np.diag(1.0 * ~drifting)
    given, wanted = (np.concatenate([each[::thinning] for each in part]) for part in zip(*records, strict=True))
    direct = np.einsum("ru,op->ropu", given, np.eye(outputs)).reshape(len(given), outputs, -1)
    design = np.concatenate([design, direct], axis=2).reshape(wanted.size, -1)
    scale = np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    design /= scale
    solution = np.linalg.lstsq(design.T @ design, design.T @ wanted.ravel(), rcond=1e-14)[0]
    errors = wanted - (design @ solution).reshape(wanted.shape)
    values = (solution / scale)[: path.shape[2]]
    gains, drifts, starts = np.split(values, [states * inputs, states * inputs + outputs])
    sizes = (path @ values).std(axis=0)
    return Linear(modal, gains.reshape(states, inputs), drifts, starts.reshape(-1, states), sizes, errors)
