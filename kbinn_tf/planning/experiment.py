"""An experiment that has not been run yet, and Fisher's information that it would give under any inputs.

The information is found as in a fit, from filters with slightly changed unknowns. Their samples are the model's own
outputs, so each input that is tried costs two passes, and hundreds are tried in one call.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from kbinn_tf.analysis.findings import Findings
from kbinn_tf.analysis.fitted import Fitted
from kbinn_tf.api.simulation import levels_by_name, simulate
from kbinn_tf.base.errors import InputError
from kbinn_tf.estimation.likelihood import fineness_of
from kbinn_tf.estimation.refinement import integration_for
from kbinn_tf.estimation.samples import SampleLikelihood
from kbinn_tf.estimation.scoring import difference_steps
from kbinn_tf.estimation.unknowns import Unknowns
from kbinn_tf.filtering.chunks import Chunks
from kbinn_tf.filtering.sweep import Start, Sweep
from kbinn_tf.graph.freezing import frozen_system
from kbinn_tf.graph.linearisation import model_of
from kbinn_tf.model.components import by_component
from kbinn_tf.model.dependent import is_inner
from kbinn_tf.model.parts import kind_of
from kbinn_tf.model.record import Record
from kbinn_tf.model.series import Series
from kbinn_tf.model.system import System, check_plain, names
from kbinn_tf.problem.blocks import Information
from kbinn_tf.problem.probes import or_one, rms
from kbinn_tf.problem.problem import Estimate, Scales, evaluate_at, problem_of
from kbinn_tf.problem.timeline import delayed

# A random force also moves the system, and so informs. That part is the mean over so many simulations.
_SHAKEN_RUNS = 16
_PROBES = 50


class Conditions(NamedTuple):
    """As `simulate` takes them."""

    time: Any
    inputs: Any
    initial: Any
    constants: Any
    events: Any
    start: Any = None


class Experiment:
    """A system with its guesses taken for true, or a result with its values, under one set of inputs."""

    def __init__(self, source: Any, conditions: Conditions, noise_std: Any) -> None:
        source = getattr(source, "result", source)
        if not isinstance(source, System | Findings):
            raise InputError(f"Give a kb.System or the result of a fit to plan for, and not a {type(source).__name__}.")
        self.fitted: Fitted | None = source._known("used to plan") if isinstance(source, Findings) else None  # type: ignore[attr-defined]
        check_plain(self.fitted.system if self.fitted else cast(System, source), "A plan")
        self.system, levels = _assumed(source, self.fitted, noise_std)
        self._conditions = conditions._replace(events=conditions.events or ())._asdict()
        if any(each.noise_std for each in self.system.inputs):
            raise InputError("A plan takes its inputs as exact. Leave out their noise_std, or give process_noise.")
        run = simulate(self.system, **self._conditions, process_noise=0.0)
        # A start that the system leaves open will be estimated, whatever it is here.
        known = {x.name for x in self.system.states if x.initial is not None}
        given = conditions.initial if isinstance(conditions.initial, Mapping) else {}
        given = by_component(given, names(self.system.states), "The start of")
        self.record = Record(
            run.time,
            dict.fromkeys(run.outputs, np.full(len(run.time), np.nan)),
            run.inputs,
            run.start,
            name="The experiment",
            constants=run.constants,
            initial={name: value for name, value in given.items() if name in known},
            events=run.events,
        )
        ones = dict.fromkeys(run.outputs, np.ones(len(run.time)))
        problem = problem_of(self.system, dataclasses.replace(self.record, outputs=ones, _literal=True))
        self.problem = problem
        if not len(problem.free):
            raise InputError("Every parameter is fixed, so there is nothing to determine. Free some, as in free=[...].")
        if len(run.time) < 2:
            raise InputError("The experiment has only one time. Give the times of all its samples.")
        self.series = problem.series[0]
        path = np.column_stack([run.states[x.declared.name if is_inner(x) else x.name] for x in self.system.states])
        size = problem.model.alike(np.maximum(path.std(axis=0), 1e-6 * abs(path).max(axis=0)))
        size = np.where(size > 0, size, or_one(size.max()))
        pace = np.maximum(rms(np.diff(path, axis=0)) / self.series.spacing, size / self.series.duration)
        first = np.clip(
            [[given.get(x.name, 0.0) for x in self.system.states]], problem.model.lower, problem.model.upper
        )
        first = np.where(problem.model.turning, path[0], first)
        estimate = Estimate(
            problem.free.guess, problem.process_variance, levels, first, Scales(path.mean(0), size, pace)
        )
        self.unknowns = Unknowns(problem, estimate)
        self._values = self.unknowns.first.copy()
        self._values[self.unknowns.initial] = first[problem.starts.unknown]
        probes = path[np.linspace(0, len(path) - 1, min(_PROBES, len(path))).astype(int)]
        self._integration = integration_for(problem, estimate, probes, [len(self.series.time)])
        self._steps = difference_steps(self.unknowns, self._values, None, fineness_of(problem))
        self._varied = np.flatnonzero(~self.unknowns.variances)
        nominal = self.information(self.followed([self.series])[0])[0]
        if np.isfinite(nominal).all():
            whole = Information.summed(len(self._values), self._varied[None], nominal[None])
            self._steps = difference_steps(self.unknowns, self._values, whole, fineness_of(problem))

    @property
    def sizes(self) -> np.ndarray:
        """Of the parameters and then the unknown starts, as far as they are known beforehand."""
        return self.unknowns.scale[self._varied]

    def driven_by(self, inputs: np.ndarray) -> Series:
        """The experiment under other inputs, [its rows, inputs]."""
        schedule = self.series.schedule.with_inputs(inputs, self.system.inputs)
        return dataclasses.replace(self.series, inputs=inputs, schedule=schedule)

    def followed(self, runs: Sequence[Series]) -> tuple[list[Series], np.ndarray]:
        """Each with the model's outputs as its samples. Also the states and outputs, [runs, rows, both]."""
        model = self.problem.model
        parameters = self.problem.free.by_record(self.problem.free.guess)[0]
        blind = [dataclasses.replace(each, outputs=each.outputs * np.nan) for each in runs]
        states = self._filtered(Chunks(model, blind), self._values[None], detailed=True)[0][0]
        inputs = np.concatenate([delayed(each, parameters).inputs for each in runs])
        outputs = evaluate_at(model, states, inputs, parameters, np.tile(runs[0].time, len(runs)))
        values = np.hstack([states, outputs]).reshape(len(runs), len(runs[0].time), -1)
        return [self._sampled(*pair) for pair in zip(runs, values[:, :, model.states :], strict=True)], values

    def expected_information(self) -> np.ndarray:
        """Under the inputs that it was sized along."""
        if not self.problem.process_variance.any():
            return self.information(self.followed([self.series])[0])[0]
        runs = (simulate(self.system, **self._conditions, seed=seed) for seed in range(_SHAKEN_RUNS))
        lead = [(len(self.series.time) - len(self.record.time), 0), (0, 0)]
        samples = (np.pad(np.column_stack(list(run.outputs.values())), lead) for run in runs)
        return self.information([self._sampled(self.series, each) for each in samples]).mean(axis=0)

    def information(self, runs: Sequence[Series]) -> np.ndarray:
        """[runs, unknowns, unknowns], of the parameters and then the unknown starts. NaN where a run diverges."""
        steps = (self._values + self._steps) - self._values
        chunks = Chunks(self.problem.model, runs)
        lanes = np.vstack([self._values, self._values + np.diag(steps)[self._varied]])
        samples = SampleLikelihood(chunks.outputs, chunks.censored, self.problem.model.sensors, False)
        innovation, variance = self._filtered(chunks, lanes)
        roots = samples.slopes(innovation, variance, steps[self._varied, None])[1]
        roots = np.swapaxes(roots.reshape(len(self._varied), len(runs), -1), 0, 1)
        return roots @ np.swapaxes(roots, 1, 2)

    def earlier_information(self) -> np.ndarray:
        """What is known before: the priors, or all that the fit found. A `per_record` parameter is new again."""
        free = self.problem.free
        known = np.zeros((len(self._varied),) * 2)
        known[np.diag_indices(len(free))] = free.priors.terms(free.guess).curvature
        shared = np.flatnonzero([not each.per_record for each in free.declared])
        if self.fitted is None or not len(shared):
            return known
        entries = self.fitted.free.index[0, free.columns[shared]]
        firm = self.fitted.firm.take(entries)
        ridges = self.fitted.ridges.root_of(entries)
        # The inverse of firm + c·RRᵀ as c grows without limit, by Woodbury's identity.
        whole = firm + ridges @ ridges.T
        scale = np.sqrt(np.outer(np.diag(whole), np.diag(whole)))
        inverse = np.linalg.pinv(whole / scale, hermitian=True) / scale
        along = inverse @ ridges
        remaining = inverse - along @ np.linalg.pinv(ridges.T @ along, 1e-10, hermitian=True) @ along.T
        known[np.ix_(shared, shared)] = np.where(abs(remaining) > 1e-9 * abs(inverse), remaining, 0.0)
        return known

    def _sampled(self, series: Series, outputs: np.ndarray) -> Series:
        """Where the series has samples, these take their place."""
        sensors = self.problem.model.sensors
        outputs = np.where(np.isnan(series.outputs), np.nan, outputs)
        marks = None if series.marks is None else np.hstack([np.ones_like(outputs), outputs <= sensors.limits])
        return dataclasses.replace(series, outputs=np.maximum(outputs, sensors.limits), marks=marks)

    def _filtered(self, chunks: Chunks, lanes: np.ndarray, detailed: bool = False) -> list[np.ndarray]:
        start = Start(*(np.repeat(part, len(chunks.series), axis=0) for part in self.unknowns.starts(lanes)))
        sweep = Sweep(chunks, start, self._integration, False)
        pieces = [[sweep.track(block).mean] if detailed else sweep.innovations(block) for block in chunks.blocks]
        return [np.concatenate(parts, axis=1) for parts in zip(*pieces, strict=True)]


def _assumed(source: Any, fitted: Fitted | None, noise_std: Any) -> tuple[System, np.ndarray]:
    """The system with every noise declared, and the variance of each of the sensors' levels."""
    system = source
    if fitted is not None:
        constants = zip(fitted.system.parameters, fitted.free.usual.tolist(), strict=True)
        system = fitted.system.with_parameters(source, {each.name: value for each, value in constants if each.fixed})
    system = frozen_system(system)
    sensors = model_of(system).sensors
    process = [each.process_noise or 0.0 for each in system.states]
    levels = np.where(sensors.poisson_levels, 1.0, 0.0)
    usual = [
        1.0 if callable(y.noise_std) else y.noise_std or (0.0 if kind_of(y).discrete else -1.0) for y in system.outputs
    ]
    if fitted is not None:
        process = np.sqrt(fitted.numbers.process_variance[: len(process)]).tolist()
        levels = fitted.numbers.noise_variance.copy()
        usual = np.sqrt(levels[: len(usual)]).tolist()
    stds = levels_by_name("noise_std", noise_std, dict(zip(names(system.outputs), usual, strict=True)))
    outputs = []
    for output, std, old in zip(system.outputs, stds.tolist(), usual, strict=True):
        if std < 0 or not (std or kind_of(output).discrete):
            raise InputError(
                f'How precisely a sample of "{output.name}" is measured decides what it tells. Give its standard '
                "deviation, a positive number, in noise_std= or in the output."
            )
        outputs.append(
            output if callable(output.noise_std) and std == old else dataclasses.replace(output, noise_std=std)
        )
    levels[: len(stds)] = stds**2
    states = [
        dataclasses.replace(each, process_noise=level, initial_std=each.initial_std or 0.0)
        for each, level in zip(system.states, process, strict=True)
    ]
    return dataclasses.replace(system, states=states, outputs=outputs), levels
