"""An export in Python, with NumPy in and out."""

import math
import numbers
import os
import shutil
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from kbinn_tf.base.errors import InputError
from kbinn_tf.export.belief import Belief
from kbinn_tf.export.compiled import CompiledFilter
from kbinn_tf.export.conditions import Conditions, Timetable, constants_of, events_of
from kbinn_tf.export.health import Health, Scoring, is_ok
from kbinn_tf.export.metadata import Metadata, damaged, read_metadata
from kbinn_tf.export.samples import (
    Gaussian,
    Samples,
    columns,
    conditions_of,
    prior_of,
    samples_of,
    table_of,
    with_known_start,
)
from kbinn_tf.export.versions import newest
from kbinn_tf.filtering.smoother import smooth
from kbinn_tf.filtering.sweep import Track
from kbinn_tf.model.events import Event, pending
from kbinn_tf.model.record import Record
from kbinn_tf.model.system import names
from kbinn_tf.problem.timeline import rows_of

Prior = tuple[ArrayLike, ArrayLike]
Constants = Mapping[str, ArrayLike] | None
_Advanced = tuple[np.ndarray, np.ndarray, Health]  # the mean and covariance in a row, the inputs as seen, the health
# A stream's judgement of whether it has lost track forgets over this many samples.
_STREAM_MEMORY = 200


def load(directory: str | os.PathLike[str]) -> "Estimator":
    """The newest version in a folder of exports, or the version that `directory` itself is."""
    if not isinstance(directory, str | os.PathLike):
        raise InputError(f"kb.load got a {type(directory).__name__}. Give the folder that a result was exported to.")
    version = newest(Path(directory))
    about = read_metadata(version)
    try:
        module = _restore(version)
    except Exception as error:
        raise InputError(
            f"TensorFlow {tf.__version__} cannot load {version}: {str(error).strip().splitlines()[0]}. "
            "Install the version that assets.extra/kbinn.json names, or export again."
        ) from error
    n, columns = len(about.states), 2 + 2 * len(about.inputs) + len(about.outputs) + len(about.constants)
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
        self.path, self.name, self.status, self.longest_gap = path, about.system, about.status, about.longest_gap
        self.states, self.outputs, self.inputs = about.states, about.outputs, about.inputs
        self.parameters, self.constants, self.events = about.parameters, about.constants, about.events or ()
        self.tracked = about.tracked
        self._about, self._module = about, module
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
        samples = samples_of(self._about, future, None, inputs, measured=False)
        streams = len(past.time) if np.ndim(past.time) == 2 else 1
        if len(samples.time) != streams:
            raise InputError(f"The past has {streams} streams and the future {len(samples.time)}. Give times for each.")

        def last(values: Any) -> np.ndarray:
            shape = np.shape(values)[np.ndim(past.time) :]
            return np.reshape(values, (streams, np.size(past.time) // streams, *shape))[:, -1]

        conditions = past._conditions or conditions_of(self._about, samples)
        if isinstance(future, Record):
            known, where = set(conditions.events), samples.name
            further = [event for event in events_of(self._about, future.events, where) if event not in known]
            constants = constants_of(self._about, future.constants, conditions.constants, where)
            conditions = conditions._replace(constants=constants, events=(*conditions.events, *further))
        samples, conditions = _continued(
            samples._replace(name="The forecast"), conditions, last(past.time), last(past._inputs)
        )
        return self._run(samples, (last(past.mean), last(past.covariance)), conditions, sound=past.ok)[0]

    def simulate(
        self, data: Record | ArrayLike, inputs: Any = None, *, initial: Any = None, constants: Constants = None
    ) -> Belief:
        """The model running free from an exact state, by default the one at which the fitted record began."""
        about, samples, n = self._about, samples_of(self._about, data, None, inputs, measured=False), len(self.states)
        each = samples.time.shape[:1] if samples.batched and np.ndim(initial) == 2 else ()
        mean = about.initial if initial is None else columns(initial, names(self.states), "state", each)
        prior = prior_of(about, (mean, np.zeros((n, n))), len(samples.time))
        prior = with_known_start(about, prior, data) if initial is None else prior
        return self._run(samples, prior, conditions_of(about, samples, data, constants))[0]

    def measure(self, belief: Belief) -> np.ndarray:
        """What the sensors would read at the belief's mean, without noise: [samples, outputs]."""
        self._check(belief, "measure takes")
        points = np.size(belief.time)
        x, u = belief.mean.reshape(points, -1), belief._inputs.reshape(points, len(self.inputs))
        if self._about.constants:
            constants = belief._conditions.constants
            u = np.hstack([np.repeat(constants, points // len(constants), axis=0), u])
        values = self._module.outputs(tf.constant(x.T), tf.constant(u.T), tf.constant(np.ravel(belief.time)))
        return values.numpy().T.reshape(*np.shape(belief.time), len(self.outputs))

    def stream(self, *, prior: Prior | None = None, constants: Constants = None) -> "Stream":
        """A filter that takes one sample at a time."""
        return Stream(self, prior, constants)

    def _check(self, belief: Any, usage: str) -> None:
        sizes = len(self.states), len(self.inputs)
        if not isinstance(belief, Belief) or (belief.mean.shape[-1], belief._inputs.shape[-1]) != sizes:
            raise InputError(f"{usage} a belief that this estimator or one of its streams returned.")

    def _request(
        self, data: Any, outputs: Any, inputs: Any, prior: Prior | None, constants: Constants
    ) -> tuple[Samples, Gaussian, Conditions]:
        about, samples = self._about, samples_of(self._about, data, outputs, inputs)
        start = prior_of(about, prior, len(samples.time))
        start = with_known_start(about, start, data) if prior is None else start
        return samples, start, conditions_of(about, samples, data, constants)

    def _run(
        self, samples: Samples, prior: Gaussian, conditions: Conditions, smoothed: bool = False, sound: Any = True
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
            table, own = (
                rows_of(line, samples.outputs, _is_cubic(self._about)),
                (np.arange(len(bad))[:, None], line.position),
            )
            spoiled, bad = bad | ~possible[:, None], np.zeros(table.shape[:2], bool)
            bad[own], samples = spoiled, samples._replace(inputs=line.inputs[own])
        if self._about.constants:
            table = np.concatenate([np.repeat(conditions.constants[:, None], table.shape[1], axis=1), table], axis=2)
        health, fields = self._filter.run(table, *prior, detailed=smoothed)
        broken = np.logical_or.accumulate(bad | (health.broken > 0), axis=1)
        total = Health(*(part.sum(axis=1) for part in health._replace(broken=broken)))
        mean, covariance = fields[:2]
        if smoothed:
            for stream in np.flatnonzero(~broken[:, -1]):
                mean[stream], covariance[stream], _ = smooth(Track(*(field[stream] for field in fields)))
            broken = broken[:, -1]
        mean[broken], covariance[broken] = np.nan, np.nan
        log_likelihood, ok = np.where(total.broken < 1, total.log_density, np.nan), is_ok(total) & sound
        rows = slice(None) if samples.batched else 0, slice(samples.lead, None)
        if not samples.batched:
            log_likelihood, ok = log_likelihood.item(), ok.item()
        found = samples.time[rows], mean[own][rows], covariance[own][rows]
        return Belief(*found, log_likelihood, ok, samples.inputs[rows], conditions), total


def _continued(
    samples: Samples, conditions: Conditions, time: np.ndarray, inputs: np.ndarray
) -> tuple[Samples, Conditions]:
    """The samples after the last row so far, whose inputs the conditions hold as they were before any delay."""
    if not conditions.time.size:
        return samples.after(time, inputs), conditions
    earlier = conditions._replace(time=conditions.time[:, :-1], inputs=conditions.inputs[:, :-1])
    return samples.after(time, conditions.inputs[:, -1]), earlier


class Stream:
    """A filter part-way through live data."""

    def __init__(self, estimator: Estimator, prior: Prior | None, constants: Constants = None) -> None:
        about, n = estimator._about, len(estimator.states)
        self._estimator, (mean, covariance) = estimator, prior_of(about, prior, 1)
        nothing = Samples(np.zeros((1, 0)), np.zeros(0), np.zeros((1, 0, len(about.inputs))), name="The stream")
        self._conditions = conditions_of(about, nothing, None, constants)
        self._belief = np.concatenate([mean[0], covariance.ravel()])
        self._last: tuple[float, np.ndarray] | None = None  # the time and the inputs
        self._total = Health(0.0, 0.0, 0.0, 0.0)
        self._states, self._outputs, self._inputs = n, names(about.outputs), names(about.inputs)

    def update(self, time: float, outputs: Any = None, inputs: Any = None, events: Sequence[Event] = ()) -> Belief:
        """The belief after this sample, with the log-likelihood of all so far. Outputs left out are missing.

        `events` are new ones, from the last sample's time on. A sample that is refused leaves the stream as it was.
        """
        if not isinstance(time, float | numbers.Real):
            raise InputError(f"update takes one sample, but its time is {time!r}. Give a number; filter takes many.")
        time, n, y = float(time), self._states, self._vector(outputs, self._outputs, "output")
        u = self._vector(inputs, self._inputs, "input")
        self._belief, u, added = (not events and self._plain(time, y, u)) or self._general(time, y, u, events)
        self._last, before, kept = (time, u.copy()), self._total, 1 - (added.measured > 0) / _STREAM_MEMORY
        total = self._total = Health(
            before.log_density + added.log_density,
            kept * before.measured + added.measured,
            kept * before.far + added.far,
            before.broken + added.broken,
        )
        now = self._belief.copy()
        return Belief(time, now[:n], now[n:].reshape(n, n), total.log_density, bool(is_ok(total)), u, self._conditions)

    @staticmethod
    def _vector(given: Any, labels: list[str], role: str) -> np.ndarray:
        if type(given) is np.ndarray and given.dtype == float and given.shape == (len(labels),):
            return given.copy()
        return np.zeros(0) if given is None and not labels else columns(given, labels, role, ())

    def _plain(self, time: float, y: np.ndarray, u: np.ndarray) -> _Advanced | None:
        """The short way for a sound sample with no instant before it. None leaves all the rest to `_general`."""
        estimator, size = self._estimator, len(self._belief)
        if estimator._timetable is not None or self._last is None:
            return None
        before, earlier = self._last
        if not (0 <= time - before <= estimator.longest_gap and all(map(math.isfinite, u.tolist()))):
            return None
        after = estimator._filter.once((self._belief, self._conditions.constants[0], (before, time), earlier, u, y))
        added = Health(*after[size:].tolist())
        return None if added.broken else (after[:size], u, added)

    def _general(self, time: float, y: np.ndarray, u: np.ndarray, events: Sequence[Event]) -> _Advanced:
        estimator, n, conditions = self._estimator, self._states, self._conditions
        samples = Samples(np.array([[time]]), y[None, None], u[None, None], name="The update")
        if events:
            events, since = events_of(estimator._about, events, "The update"), self._last[0] if self._last else time
            for event in (each for each in events if not pending([each], since)):
                raise InputError(
                    f"The update: {event.title} is before {since:.10g}, where the stream is. Give it sooner."
                )
            conditions = conditions._replace(events=(*pending(conditions.events, since), *events))
        if self._last:
            samples, conditions = _continued(samples, conditions, np.array(self._last[:1]), self._last[1][None])
        belief, added = estimator._run(samples, (self._belief[None, :n], self._belief[n:].reshape(1, n, n)), conditions)
        self._conditions, health = belief._conditions, Health(belief.log_likelihood, *(part[0] for part in added[1:]))
        return np.concatenate([belief.mean[0], belief.covariance.ravel()]), belief._inputs[0], health
