"""What a fit says of its unknown functions: where the data went, and which parameters they could stand in for."""

from collections.abc import Sequence

import numpy as np

from kbinn_tf.analysis.findings import FunctionEstimate
from kbinn_tf.analysis.fit import Fit
from kbinn_tf.base.numerals import number
from kbinn_tf.graph.expansion import Placed, arguments_of, functions_of
from kbinn_tf.graph.linearisation import Model
from kbinn_tf.model.functions import TRAINED_LAYER, Curve
from kbinn_tf.model.series import Series
from kbinn_tf.model.system import System
from kbinn_tf.problem.probes import or_one
from kbinn_tf.problem.problem import linearise_at

_MOST_POINTS = 20_000
_KEPT_POINTS = 400
# A range counts as left beyond this share of its width.
_MARGIN = 0.05
# A parameter is lost in a function if freeing that multiplies its standard error so many times, to half its size.
_LOST = 30.0
# At so many rows, two effects are the same if they differ by this share, which is far above rounding.
_PROBES = 30
_ALIKE = 1e-6


def arguments_along(
    system: System, model: Model, runs: Sequence[tuple[Series, np.ndarray, np.ndarray]]
) -> list[np.ndarray]:
    """For each function, all that it is called with, [points, inputs]. A run has its states and its parameters."""
    count = len(functions_of(system))
    if not count:
        return []
    rows = []
    for series, states, parameters in runs:
        own = series.spread(max(_MOST_POINTS // len(runs), 2))
        rows.append(
            np.column_stack([states[own], series.inputs[own], np.tile(parameters, (len(own), 1)), series.time[own]])
        )
    found = map(np.concatenate, arguments_of((model.f, model.g), count, np.concatenate(rows).T))
    return [each[np.isfinite(each).all(axis=1)] for each in found]


def visits_of(fit: Fit) -> list[np.ndarray]:
    runs = [(view.series, view.mean, view.start.parameters) for view in fit.views]
    return arguments_along(fit.problem.system, fit.problem.model, runs)


def ranges_of(visits: Sequence[np.ndarray]) -> np.ndarray:
    """[the arguments of all functions, 2]."""
    ends = [np.column_stack([each.min(axis=0, initial=np.inf), each.max(axis=0, initial=-np.inf)]) for each in visits]
    return np.concatenate([np.zeros((0, 2)), *ends])


def function_estimates(fit: Fit) -> dict[str, FunctionEstimate]:
    estimates = {}
    parameters = fit.views[0].start.parameters
    for function, visits in zip(functions_of(fit.problem.system), visits_of(fit), strict=True):
        declared = function.form.declared
        entries = fit.problem.free.index[0, function.weights]
        errors = np.column_stack(
            [fit.posterior.covariance.root_of(entries), fit.held * fit.posterior.shortfall[entries]]
        )
        root = np.linalg.qr(errors.T)[1].T
        kept = np.argsort(visits[:, 0])[np.unique(np.linspace(0, len(visits) - 1, _KEPT_POINTS).astype(int))]
        curve = {"over": declared.over, "shape": declared.shape} if isinstance(declared, Curve) else {}
        estimates[function.name] = FunctionEstimate(
            name=function.name,
            kind=function.form.kind,
            unit=declared.unit,
            visited=[(low, high) for low, high in ranges_of([visits]).tolist()],
            points=visits[kept].tolist(),
            weights=parameters[function.weights].tolist(),
            scales=parameters[function.settings].tolist(),
            root=[row[: place + 1] for place, row in enumerate(root.tolist())],
            quantile=fit.posterior.quantile if fit.is_maximum else np.inf,
            **curve,  # type: ignore[arg-type]
        )
    return estimates


def range_notes(estimates: dict[str, FunctionEstimate]) -> list[str]:
    notes = []
    for name, each in estimates.items():
        if each.over is not None:
            over = (-max(map(abs, each.over)), max(map(abs, each.over))) if each.shape == "odd" else each.over
            if _leaves(each.visited[0], over):
                notes.append(
                    f"The data takes the argument of {name} {_span(each.visited[0])}, but the curve can only bend "
                    f"{_span(over)}. Widen over=."
                )
    return notes


def excursions(system: System, visited: np.ndarray, visits: Sequence[np.ndarray], subject: str) -> list[str]:
    """A note for each argument that leaves the range of the fitted data."""
    functions = functions_of(system)
    labels = [
        f"the argument of {each.name}" if each.form.inputs == 1 else f"argument {place + 1} of {each.name}"
        for each in functions
        for place in range(each.form.inputs)
    ]
    return [
        f"{subject} takes {label} {_span(reached)}, outside the range of the fitted data, {_span(known)}. There the "
        "function is extrapolated, and its band may be too narrow."
        for label, reached, known in zip(labels, ranges_of(visits), visited, strict=True)
        if _leaves(reached, known)
    ]


def confounded(fit: Fit) -> dict[str, np.ndarray]:
    """By function, the parameters that only its prior tells from it, as a viscous term beside a friction curve."""
    free = fit.problem.free
    found = {}
    size = np.minimum(abs(fit.parameters), abs(free.guess))
    for function in functions_of(fit.problem.system) if free.main.any() else ():
        own = np.isin(np.arange(len(free)), free.index[0, function.weights])
        blocks = np.array([block.chosen and block.name == function.name for block in free.shrinkage.blocks])
        known = fit.evidence.variances(known=own)
        freed = fit.evidence.variances(freed=blocks)
        lost = free.main & (freed > _LOST**2 * known) & (freed > size**2 / 4)
        if function.form.kind == TRAINED_LAYER:
            lost |= _within_its_reach(fit, function)
        elif free.medians.any():
            lost |= _imitated_medians(fit, function)
        if lost.any():
            found[function.name] = lost
    return found


def _imitated_medians(fit: Fit, function: Placed) -> np.ndarray:
    """The medians whose change in all records at once some change of the weights undoes.

    Their curvature looks firm, since it takes the spread as known, and the records' differences then fix the median.
    """
    free = fit.problem.free
    model = fit.problem.model
    moves = free.moves(np.eye(free.main.sum()))
    effects = []
    units = []
    for record, view in enumerate(fit.views[:_KEPT_POINTS]):
        rows = view.series.spread(max(_KEPT_POINTS // len(fit.views), 2))
        point = view.mean[rows], view.series.inputs[rows], view.start.parameters, view.series.time[rows]
        at = [linearise_at(each, *point).parameter for each in (model.dynamics, model.measurement)]
        slopes = np.nan_to_num(np.concatenate(at, axis=1), posinf=0.0, neginf=0.0).reshape(-1, model.parameters)
        effects.append(slopes[:, free.columns] @ moves[:, free.index[record, free.columns]].T)
        units.append(slopes[:, function.weights])
    effect = np.concatenate(effects)
    basis = np.concatenate(units)
    weights, _, rank, _ = np.linalg.lstsq(basis, effect, rcond=None)
    size = abs(effect).max(axis=0)
    imitated = np.zeros(len(free), bool)
    imitated[free.main] = (size > 0) & (abs(effect - basis @ weights).max(axis=0) <= _ALIKE * size)
    # As many weights as points would imitate anything.
    return imitated & free.medians & (basis.any(axis=1).sum() > 2 * rank)


def _within_its_reach(fit: Fit, network: Placed) -> np.ndarray:
    """The parameters that act only as the network's outputs do, and through nothing that its arguments lack.

    A few trained units cannot imitate every such term, so the curvature may look firm. But with more units they could.
    """
    problem = fit.problem
    model = problem.model
    view = fit.views[0]
    rows = view.series.spread(_PROBES)
    parameters = np.tile(view.start.parameters, (len(rows), 1))
    points = np.column_stack([view.mean[rows], view.series.inputs[rows], parameters, view.series.time[rows]])
    edges = np.cumsum([model.states, model.inputs, model.parameters])
    functions = functions_of(problem.system)

    def arguments(points: np.ndarray) -> np.ndarray:
        calls = arguments_of((model.f, model.g), len(functions), points.T)
        return np.concatenate(calls[[each.name for each in functions].index(network.name)])

    def effects(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By parameter: the change of the outputs that does the same at each point, and whether it does exactly."""
        x, u, p, t = np.split(points, edges, axis=1)
        at = (linearise_at(each, x, u, p, t[:, 0]).parameter for each in (model.dynamics, model.measurement))
        slopes = np.nan_to_num(np.concatenate(list(at), axis=1), posinf=0.0, neginf=0.0)
        slopes /= or_one(abs(slopes).max(axis=(0, 2)))[:, None]
        biases = slopes[..., network.weights][..., : network.form.outputs]
        change = np.linalg.pinv(biases) @ slopes
        size = abs(slopes).max(axis=(0, 1))
        return change, (size > 0) & (abs(slopes - biases @ change).max(axis=(0, 1)) <= _ALIKE * size)

    usual, alike = effects(points)
    given = arguments(points)
    for column in [*range(edges[1]), -1]:
        moved = points.copy()
        moved[:, column] = np.roll(points[:, column], len(rows) // 3)
        if np.array_equal(arguments(moved), given):
            alike &= abs(effects(moved)[0] - usual).max(axis=(0, 1)) <= _ALIKE * abs(usual).max(axis=(0, 1))
    return problem.free.main & alike[problem.free.columns][problem.free.owner]


def _leaves(reached: Sequence[float], known: Sequence[float]) -> bool:
    margin = _MARGIN * (known[1] - known[0])
    return bool(reached[0] < known[0] - margin or reached[1] > known[1] + margin)


def _span(ends: Sequence[float]) -> str:
    return f"from {number(ends[0], 3)} to {number(ends[1], 3)}"
