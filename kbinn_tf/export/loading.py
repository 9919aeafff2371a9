"""An export in Python, with NumPy in and out."""

import os
import shutil
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from kbinn_tf.base.errors import InputError
from kbinn_tf.base.numerics import check_not_forked
from kbinn_tf.export.belief import Belief
from kbinn_tf.export.compiled import CompiledFilter
from kbinn_tf.export.conditions import StreamConditions, Timetable, constants_of, events_of
from kbinn_tf.export.health import Health, Scoring, is_ok
from kbinn_tf.export.metadata import Metadata, damaged, read_metadata
from kbinn_tf.export.samples import (
    Constants,
    Gaussian,
    Prior,
    Samples,
    conditions_of,
    continued,
    flat_data,
    prior_of,
    samples_of,
    table_of,
    with_known_start,
)
from kbinn_tf.export.starts import declared_start, given_start, started_at
from kbinn_tf.export.stream import Stream
from kbinn_tf.export.versions import newest
from kbinn_tf.filtering.smoother import smooth
from kbinn_tf.filtering.sweep import Track
from kbinn_tf.model.components import groups_of
from kbinn_tf.model.parts import bounds
from kbinn_tf.model.record import Record
from kbinn_tf.model.system import names
from kbinn_tf.problem.missed_events import refuse_missed
from kbinn_tf.problem.timeline import rows_of


def load(directory: str | os.PathLike[str]) -> "Estimator":
    """The newest version in a folder of exports, or the version that `directory` itself is."""
    if not isinstance(directory, str | os.PathLike):
        raise InputError(f"kb.load got a {type(directory).__name__}. Give the folder that a result was exported to.")
    check_not_forked()
    version = newest(Path(directory))
    about = read_metadata(version)
    try:
        module = _restore(version)
    except Exception as error:
        raise InputError(
            f"TensorFlow {tf.__version__} cannot load {version}: {str(error).strip().splitlines()[0]}. "
            "Install the version that assets.extra/kbinn.json names, or export again."
        ) from error
    n = len(about.states)
    columns = 2 + 2 * len(about.inputs) + len(about.outputs) + len(about.constants)
    columns += (3 * n + 2 * len(about.inputs) * _is_cubic(about)) * (about.events is not None)
    if [tensor.shape[0] for tensor in module.step.inputs[:3]] != [n, n, columns]:
        raise damaged(version, "its kbinn.json describes another model")
    return Estimator(version, about, module)


def _is_cubic(about: Metadata) -> bool:
    return any(signal.hold == "cubic" for signal in about.inputs)


def _restore(version: Path) -> Any:
    if not set(version.as_posix()) & set("[]*?\\"):
        return tf.saved_model.load(str(version))
    # TensorFlow takes the path for a pattern, and would not find its own variables.
    with tempfile.TemporaryDirectory() as folder:
        return tf.saved_model.load(str(shutil.copytree(version, Path(folder, "export"))))


class Estimator:
    """A fitted model as a state estimator.

    Data is a Record, or times [samples] with outputs [samples, outputs] and inputs [samples, inputs], each of those
    an array or a dict by name. One more axis in front makes a batch of streams. A `prior` is the (mean, covariance)
    at the first time; without it the filter starts from a broad belief. A Record brings its constants, its
    events and its known start. Beside arrays, `constants` holds a number, or one for each stream, by name.
    """

    def __init__(self, path: Path, about: Metadata, module: Any) -> None:
        self.path = path
        self.name = about.system
        self.status = about.status
        self.longest_gap = about.longest_gap
        self.states = about.states
        self.outputs = about.outputs
        self.inputs = about.inputs
        self.parameters = about.parameters
        self.constants = about.constants
        self.events = about.events or ()
        self.tracked = about.tracked
        self._about = about
        self._module = module
        self._filter = CompiledFilter(module.step, len(about.states), Scoring(about.outputs, about.robust))
        self._timetable = None if about.events is None else Timetable(about, module.numbers)

    def __repr__(self) -> str:
        return f"Estimator({self.name!r}, states={names(self.states)}, path={str(self.path)!r})"

    def filter(
        self,
        data: Record | ArrayLike,
        outputs: Any = None,
        inputs: Any = None,
        *,
        prior: Prior | None = None,
        constants: Constants = None,
    ) -> Belief:
        """The belief at each time, given the samples up to it."""
        return self._run(*self._request(data, outputs, inputs, prior, constants))[0]

    def smooth(
        self,
        data: Record | ArrayLike,
        outputs: Any = None,
        inputs: Any = None,
        *,
        prior: Prior | None = None,
        constants: Constants = None,
    ) -> Belief:
        """The belief at each time, given all the samples."""
        return self._run(*self._request(data, outputs, inputs, prior, constants), smoothed=True)[0]

    def forecast(self, past: Record | Belief, future: Record | ArrayLike, inputs: Any = None) -> Belief:
        """The belief at later times, from the end of a Record or of an earlier answer. `future` lends no outputs."""
        past = self.filter(past) if isinstance(past, Record) else past
        self._check(past, "forecast starts from a Record, or from")
        future = flat_data(self._about, future)
        samples = samples_of(self._about, future, None, inputs, measured=False)
        streams = len(past.time) if np.ndim(past.time) == 2 else 1
        if len(samples.time) != streams:
            raise InputError(f"The past has {streams} streams and the future {len(samples.time)}. Give times for each.")

        def last(values: Any) -> np.ndarray:
            shape = np.shape(values)[np.ndim(past.time) :]
            return np.reshape(values, (streams, np.size(past.time) // streams, *shape))[:, -1]

        conditions = past._conditions or conditions_of(self._about, samples)
        if isinstance(future, Record):
            known = set(conditions.events)
            where = samples.name
            further = [event for event in events_of(self._about, future.events, where) if event not in known]
            constants = constants_of(self._about, future.constants, conditions.constants, where)
            conditions = conditions._replace(constants=constants, events=(*conditions.events, *further))
            # A stretch of a record keeps all the events whose times it cannot tell, also those that are over.
            if self._timetable is not None and future._earlier is None:
                self._timetable.check_news(conditions, further, last(past.time), where)
        samples, conditions = continued(
            samples._replace(name="The forecast"), conditions, last(past.time), last(past._inputs)
        )
        return self._run(samples, (last(past.mean), last(past.covariance)), conditions, sound=past.ok)[0]

    def simulate(
        self,
        data: Record | ArrayLike,
        inputs: Any = None,
        *,
        initial: Any = None,
        constants: Constants = None,
        start: float | None = None,
    ) -> Belief:
        """The model running free from the exact state `initial`, which holds at `start`, by default the first time.

        Without `initial`, a state starts as the Record says, else as the system declares for these constants and
        inputs, and else where the first fitted record began.
        """
        about = self._about
        data = flat_data(about, data)
        samples = samples_of(self._about, data, None, inputs, measured=False)
        n = len(self.states)
        samples = samples if start is None else started_at(samples, start)
        conditions = conditions_of(about, samples, data, constants)
        begin = samples.time[:, :1]
        if initial is None:
            prior = with_known_start(about, declared_start(about, self._module, samples, conditions, data), data)
        else:
            mean = given_start(about, self._module, samples, conditions, initial)
            prior = prior_of(about, (mean, np.zeros((n, n))), len(samples.time))
        midway = isinstance(data, Record) and data._earlier is not None
        if self._timetable is not None and start is None and not samples.lead and not midway:
            # As in `Result.predict`: a run that repeats the fitted record, or goes on after its end, has its past.
            settled = (begin == about.span[0]) | ((begin >= about.span[1]) & (initial is not None))
            times = self._timetable.event_times(conditions, samples.name)
            refuse_missed(times, np.where(settled, -np.inf, begin), "The simulation")
        return self._run(samples, prior, conditions)[0]

    def measure(self, belief: Belief) -> np.ndarray:
        """What the sensors would read at the belief's mean, without noise: [samples, outputs]."""
        self._check(belief, "measure takes")
        points = np.size(belief.time)
        x = belief.mean.reshape(points, -1)
        u = belief._inputs.reshape(points, len(self.inputs))
        if self._about.constants:
            constants = belief._conditions.constants
            u = np.hstack([np.repeat(constants, points // len(constants), axis=0), u])
        values = self._module.outputs(tf.constant(x.T), tf.constant(u.T), tf.constant(np.ravel(belief.time)))
        return values.numpy().T.reshape(*np.shape(belief.time), len(self.outputs))

    def stream(self, *, prior: Prior | None = None, constants: Constants = None) -> Stream:
        """A filter that takes one sample at a time."""
        return Stream(self, prior, constants)

    def _check(self, belief: Any, usage: str) -> None:
        sizes = len(self.states), len(self.inputs)
        if not isinstance(belief, Belief) or (belief.mean.shape[-1], belief._inputs.shape[-1]) != sizes:
            raise InputError(f"{usage} a belief that this estimator or one of its streams returned.")

    def _request(
        self, data: Any, outputs: Any, inputs: Any, prior: Prior | None, constants: Constants
    ) -> tuple[Samples, Gaussian, StreamConditions]:
        about = self._about
        data = flat_data(about, data)
        samples = samples_of(self._about, data, outputs, inputs)
        start = prior_of(about, prior, len(samples.time))
        start = with_known_start(about, start, data) if prior is None else start
        return samples, start, conditions_of(about, samples, data, constants)

    def _run(
        self, samples: Samples, prior: Gaussian, conditions: StreamConditions, smoothed: bool = False, sound: Any = True
    ) -> tuple[Belief, Health]:
        table, bad = table_of(samples, self._about.longest_gap)
        own: Any = slice(None)
        if self._timetable is not None:
            # A stream stands still from its first bad row on, so that its instants can be put in order.
            time = np.fmax.accumulate(np.where(bad, np.nan, samples.time), axis=1)
            inputs = np.where(bad[..., None], 0.0, samples.inputs)
            line, possible, conditions = self._timetable.line(conditions, np.nan_to_num(time), inputs, samples.name)
            if not samples.batched and not possible.all():
                raise InputError(f"{samples.name}: an event or a delay is negative or not finite. Check the constants.")
            table = rows_of(line, samples.outputs, _is_cubic(self._about))
            own = np.arange(len(bad))[:, None], line.position
            spoiled = bad | ~possible[:, None]
            bad = np.zeros(table.shape[:2], bool)
            bad[own] = spoiled
            samples = samples._replace(inputs=line.inputs[own])
        if self._about.constants:
            table = np.concatenate([np.repeat(conditions.constants[:, None], table.shape[1], axis=1), table], axis=2)
        health, fields = self._filter.run(table, *prior, detailed=smoothed)
        broken = np.logical_or.accumulate(bad | (health.broken > 0), axis=1)
        total = Health(*(part.sum(axis=1) for part in health._replace(broken=broken)))
        mean, covariance = fields[:2]
        if smoothed:
            for stream in np.flatnonzero(~broken[:, -1]):
                mean[stream], covariance[stream], _ = smooth(Track(*(field[stream] for field in fields)))
            mean = np.clip(mean, *np.array([bounds(state) for state in self.states]).T)
            for group in (each for each in groups_of(names(self.states)).values() if each.is_rotation):
                entries = np.isin(names(self.states), group.names)
                mean[..., entries] /= np.linalg.norm(mean[..., entries], axis=-1, keepdims=True)
            broken = broken[:, -1]
        mean[broken] = np.nan
        covariance[broken] = np.nan
        log_likelihood = np.where(total.broken < 1, total.log_density, np.nan)
        ok = is_ok(total) & sound
        rows = slice(None) if samples.batched else 0, slice(samples.lead, None)
        if not samples.batched:
            log_likelihood = log_likelihood.item()
            ok = ok.item()
        found = samples.time[rows], mean[own][rows], covariance[own][rows]
        return Belief(*found, log_likelihood, ok, samples.inputs[rows], conditions), total
