"""An export in Python, with NumPy in and out."""

import numbers
import os
import shutil
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from kbinn_tf.base.errors import InputError
from kbinn_tf.export.belief import Belief
from kbinn_tf.export.compiled import CompiledFilter
from kbinn_tf.export.health import Health, is_ok
from kbinn_tf.export.metadata import Metadata, damaged, read_metadata
from kbinn_tf.export.samples import Gaussian, Samples, columns, prior_of, samples_of, table_of
from kbinn_tf.export.versions import newest
from kbinn_tf.filtering.smoother import smooth
from kbinn_tf.filtering.sweep import Track
from kbinn_tf.model.record import Record
from kbinn_tf.model.system import names

Prior = tuple[ArrayLike, ArrayLike]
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
    n, columns = len(about.states), 2 + 2 * len(about.inputs) + len(about.outputs)
    if [tensor.shape[0] for tensor in module.step.inputs[:3]] != [n, n, columns]:
        raise damaged(version, "its kbinn.json describes another model")
    return Estimator(version, about, module)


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
    at the first time; without it the filter starts from a broad belief.
    """

    def __init__(self, path: Path, about: Metadata, module: Any) -> None:
        self.path, self.name, self.status, self.longest_gap = path, about.system, about.status, about.longest_gap
        self.states, self.outputs, self.inputs = about.states, about.outputs, about.inputs
        self.parameters = about.parameters
        self._about, self._module = about, module
        self._filter = CompiledFilter(module.step, len(about.states), len(about.outputs), about.robust)

    def __repr__(self) -> str:
        return f"Estimator({self.name!r}, states={names(self.states)}, path={str(self.path)!r})"

    def filter(
        self, data: Record | ArrayLike, outputs: Any = None, inputs: Any = None, *, prior: Prior | None = None
    ) -> Belief:
        """The belief at each time, given the samples up to it."""
        samples = samples_of(self._about, data, outputs, inputs)
        return self._run(samples, prior_of(self._about, prior, len(samples.time)))[0]

    def smooth(
        self, data: Record | ArrayLike, outputs: Any = None, inputs: Any = None, *, prior: Prior | None = None
    ) -> Belief:
        """The belief at each time, given all the samples."""
        samples = samples_of(self._about, data, outputs, inputs)
        return self._run(samples, prior_of(self._about, prior, len(samples.time)), smoothed=True)[0]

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

        samples = samples.after(last(past.time), last(past._inputs))._replace(name="The forecast")
        return self._run(samples, (last(past.mean), last(past.covariance)), sound=past.ok)[0]

    def simulate(self, data: Record | ArrayLike, inputs: Any = None, *, initial: Any = None) -> Belief:
        """The model running free from an exact state, by default the one at which the fitted record began."""
        samples, n = samples_of(self._about, data, None, inputs, measured=False), len(self.states)
        each = samples.time.shape[:1] if samples.batched and np.ndim(initial) == 2 else ()
        mean = self._about.initial if initial is None else columns(initial, names(self.states), "state", each)
        return self._run(samples, prior_of(self._about, (mean, np.zeros((n, n))), len(samples.time)))[0]

    def measure(self, belief: Belief) -> np.ndarray:
        """What the sensors would read at the belief's mean, without noise: [samples, outputs]."""
        self._check(belief, "measure takes")
        points = np.size(belief.time)
        x, u = belief.mean.reshape(points, -1), belief._inputs.reshape(points, len(self.inputs))
        values = self._module.outputs(tf.constant(x.T), tf.constant(u.T), tf.constant(np.ravel(belief.time)))
        return values.numpy().T.reshape(*np.shape(belief.time), len(self.outputs))

    def stream(self, *, prior: Prior | None = None) -> "Stream":
        """A filter that takes one sample at a time."""
        return Stream(self, prior)

    def _check(self, belief: Any, usage: str) -> None:
        sizes = len(self.states), len(self.inputs)
        if not isinstance(belief, Belief) or (belief.mean.shape[-1], belief._inputs.shape[-1]) != sizes:
            raise InputError(f"{usage} a belief that this estimator or one of its streams returned.")

    def _run(
        self, samples: Samples, prior: Gaussian, smoothed: bool = False, sound: Any = True
    ) -> tuple[Belief, Health]:
        table, bad = table_of(samples, self._about.longest_gap)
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
        return Belief(samples.time[rows], mean[rows], covariance[rows], log_likelihood, ok, samples.inputs[rows]), total


class Stream:
    """A filter part-way through live data."""

    def __init__(self, estimator: Estimator, prior: Prior | None) -> None:
        self._estimator, self._prior = estimator, prior_of(estimator._about, prior, 1)
        self._last: tuple[np.ndarray, np.ndarray] | None = None
        self._total = Health(0.0, 0.0, 0.0, 0.0)

    def update(self, time: float, outputs: Any = None, inputs: Any = None) -> Belief:
        """The belief after this sample, with the log-likelihood of all so far. Outputs left out are missing.

        A sample that is refused leaves the stream as it was.
        """
        estimator = self._estimator
        if not isinstance(time, numbers.Real):
            raise InputError(f"update takes one sample, but its time is {time!r}. Give a number; filter takes many.")
        samples = Samples(
            np.array([[time]], float),
            columns(outputs, names(estimator.outputs), "output", ())[None, None],
            columns(inputs, names(estimator.inputs), "input", ())[None, None],
            name="The update",
        )
        belief, added = estimator._run(samples.after(*self._last) if self._last else samples, self._prior)
        self._prior, self._last = (belief.mean.copy(), belief.covariance.copy()), (belief.time, belief._inputs)
        kept = 1 - (added.measured[0] > 0) / _STREAM_MEMORY
        total = self._total = Health(
            self._total.log_density + belief.log_likelihood,
            kept * self._total.measured + added.measured[0],
            kept * self._total.far + added.far[0],
            self._total.broken + added.broken[0],
        )
        now = float(belief.time[0]), belief.mean[0], belief.covariance[0]
        return Belief(*now, total.log_density, bool(is_ok(total)), belief._inputs[0])
