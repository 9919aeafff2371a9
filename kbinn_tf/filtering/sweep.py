"""The filter over whole records, for many sets of values side by side."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from kbinn_tf.filtering.chunks import LABELS, Block, Chunks, scheduled_rows
from kbinn_tf.filtering.step import RELATIVE, Draws, FilterConstants, interval_of, predict, row_size, update
from kbinn_tf.graph.algebra import identity, product, sandwich
from kbinn_tf.graph.linearisation import Model, once_per_model
from kbinn_tf.graph.llvm import WIDTH
from kbinn_tf.graph.moments import few_draws
from kbinn_tf.integration.integrators import (
    MAX_TURN,
    explicit_mean_step,
    explicit_step,
    exponential_step,
    rosenbrock_step,
)
from kbinn_tf.integration.packing import Packing
from kbinn_tf.integration.row_loop import CHUNK_ROWS, RowLoop
from kbinn_tf.model.series import Series

# The relative tolerance holds down to this share of a state's size, and an absolute one below.
_DEPTH = 1e-6
_ALL = slice(None)
_MATRICES = ("covariance", "predicted_covariance", "transition")
# Rows × lanes whose instants are put in order together. More would only take memory.
_ORDERED_AT_ONCE = 500_000
_FORECASTS_AT_ONCE = 4096
# For each row, until a fit has shown how many it takes.
_USUAL_SUBSTEPS = 300
# A state that is stuck at a jump takes the shortest substep all the time, with nothing amiss.
_PATIENCE_AT_JUMPS = 5


@dataclasses.dataclass(frozen=True, eq=False)
class Integration:
    """How the filter integrates between samples."""

    stiff: bool
    tolerance: np.ndarray  # [states]
    resolution: float
    group: int = 1  # how many rows a search may average
    relative: float | None = None  # with it, a state that is certain is integrated alone, to this share of its value
    turn: float = MAX_TURN
    sampled: bool = False  # whether the moments of f and g come from draws
    alone: bool = False  # whether a state that is certain is worth a loop of its own even without `relative`

    @property
    def extended(self) -> "Integration":
        """For a free run, whose mean is the path without any noise."""
        return dataclasses.replace(self, sampled=False)

    @property
    def integrator(self) -> Any:
        return exponential_step if self.stiff else explicit_step

    def tighter(self, factor: float) -> "Integration":
        relative = self.relative and self.relative / factor
        return dataclasses.replace(self, tolerance=self.tolerance / factor, relative=relative, turn=MAX_TURN)


class Start(NamedTuple):
    """The values of one record, for one lane ([size]) or several ([size, lanes]). Of all, the records come first."""

    parameters: np.ndarray
    process_variance: np.ndarray
    noise_variance: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


class Track(NamedTuple):
    """One run of the filter, by row. From where it failed, everything is NaN."""

    mean: np.ndarray  # [rows, states]
    covariance: np.ndarray  # [rows, states, states]
    innovation: np.ndarray  # [rows, outputs]
    variance: np.ndarray  # [rows, outputs]
    predicted_mean: np.ndarray
    predicted_covariance: np.ndarray
    transition: np.ndarray  # from the row before
    last_crossing: np.ndarray = np.zeros(0)  # [rows, 1 or 0]: when a trigger last fired, or −∞

    @property
    def crossings(self) -> np.ndarray:
        """Of several between two rows, only the last."""
        return np.unique(self.last_crossing[np.isfinite(self.last_crossing)])


def substep_budget(model: Model, rows: int, expected: int | None = None) -> int:
    """How many substeps so many rows may take before they count as diverged."""
    return (_PATIENCE_AT_JUMPS if model.sticks else 1) * (expected or _USUAL_SUBSTEPS * rows + 50_000)


class FilterLoop(NamedTuple):
    """The compiled filter, with the names of what it takes and gives."""

    run: RowLoop
    constants: Packing
    carried: Packing
    kept: Packing


class Sweep:
    """Filters side by side, part-way through the records. One gives up on a chunk that needs far too many substeps."""

    def __init__(
        self, chunks: Chunks, start: Start, integration: Integration, robust: bool, blind: bool = False
    ) -> None:
        """`start` holds arrays [records, size, lanes]. A `blind` sweep has no samples, and needs no covariance."""
        model = chunks.model
        window = chunks.series[0].window
        reopened = window.variance if window else np.zeros(model.states)
        uncertain = bool(start.variance.any() or start.process_variance.any() or reopened.any())

        def loop_with(integrator: Any) -> FilterLoop:
            sampled = integration.sampled and uncertain
            mean_only = blind or integrator is rosenbrock_step or (integration.alone and not uncertain)
            if mean_only and integrator is explicit_step:
                integrator = explicit_mean_step
            return filter_loop(model, integrator, chunks.scheduled, chunks.marked, sampled, mean_only, chunks.anchored)

        certain = integration.relative is not None and not uncertain and loop_with(rosenbrock_step).run.native
        self._loop = loop_with(rosenbrock_step if certain else integration.integrator)
        self._chunks = chunks
        self._parameters = start.parameters
        settings = {
            "tolerance": integration.tolerance[:, None] * (_DEPTH if certain else 1.0),
            "reopened": reopened[:, None],
            "resolution": integration.resolution,
            "robust": robust,
            "relative": integration.relative if certain else RELATIVE,
            "turn": integration.turn,
        }
        records, _, lanes = start.mean.shape
        self._constants = self._loop.constants.array(start._asdict() | settings, records, lanes)
        self._carried = np.zeros((self._loop.carried.size, lanes))
        self.lanes = lanes
        self.substeps = 0  # the most that a chunk has taken

    def innovations(self, block: Block, budget: int | None = None, rows: slice = _ALL) -> tuple[np.ndarray, np.ndarray]:
        """And their variances, each [lanes, rows, outputs]. Only a block without a schedule can be cut to `rows`."""
        wanted = self._loop.kept.up_to("variance")
        fields = _by_lane(wanted, self._advance(block, wanted, budget, rows))
        return fields["innovation"], fields["variance"]

    def belief(self) -> tuple[np.ndarray, np.ndarray]:
        """The means and the variances after the last row, each [lanes, states]."""
        carried = self._loop.carried.views(self._carried)
        mean = carried["mean"].T
        return mean, np.einsum("iil->li", carried["covariance"]) if "covariance" in carried else np.zeros_like(mean)

    def track(self, block: Block) -> Track:
        """Each field is [lanes, rows, ...]."""
        return self._as_track(self._advance(block, self._loop.kept))

    def resume(self, mean: np.ndarray, covariance: np.ndarray) -> None:
        """Sets each lane's belief, from arrays with the lanes first."""
        given = {
            "mean": mean.T,
            "covariance": np.moveaxis(covariance, 0, 2),
            "transition": np.eye(mean.shape[1])[:, :, None],
        }
        carried = self._loop.carried.views(self._carried)
        for name in given.keys() & carried.keys():
            carried[name][...] = given[name]

    def step(self, rows: np.ndarray) -> Track:
        """Across rows [rows, columns, lanes] of the first record."""
        return self._as_track(self._run(rows, self._loop.kept))

    def _as_track(self, kept: np.ndarray) -> Track:
        """What the loop does not keep is zero, or empty."""
        fields = _by_lane(self._loop.kept, kept)
        lanes, rows, states = fields["mean"].shape
        zero = np.broadcast_to(0.0, (lanes, rows, states, states))
        absent = dict.fromkeys(_MATRICES, zero) | {"last_crossing": np.zeros((lanes, rows, 0))}
        return Track(**absent | fields)

    def _advance(self, block: Block, wanted: Packing, budget: int | None = None, cut: slice = _ALL) -> np.ndarray:
        chunks = self._chunks
        if not chunks.scheduled:
            return self._run(chunks.chunk(block)[cut], wanted, block.records, budget)
        parameters = self._parameters[block.records]
        together = max(_ORDERED_AT_ONCE // chunks.size(block), WIDTH)
        # Most lanes move no instant, and share one table. A few would cost more in calls than they save.
        alike = chunks.like_the_first(parameters) & (self.lanes > together)
        others = np.flatnonzero(~alike)
        found = np.empty((block.rows.stop - block.rows.start, wanted.size, self.lanes))
        for lanes in filter(len, [np.flatnonzero(alike), *np.split(others, range(together, len(others), together))]):
            rows, position = chunks.table(block, parameters[:, :, lanes])
            kept = self._run(rows, wanted, block.records, budget, lanes)
            shared = position.shape[1] == 1
            found[..., lanes] = kept[position[:, 0]] if shared else np.take_along_axis(kept, position[:, None], axis=0)
        return found

    def _run(
        self,
        rows: np.ndarray,
        wanted: Packing,
        records: slice = _ALL,
        budget: int | None = None,
        lanes: slice | np.ndarray = _ALL,
    ) -> np.ndarray:
        """[rows, wanted, lanes]. The substeps that are left come first, in what is carried and in what is kept."""
        carried = self._carried[:, lanes]
        pieces = []
        for first in range(0, len(rows), CHUNK_ROWS):
            chunk = rows[first : first + CHUNK_ROWS]
            allowed = substep_budget(self._chunks.model, len(chunk), budget)
            carried[0] = allowed
            kept = self._loop.run(carried, self._constants[records][:, :, lanes], chunk, wanted.size)
            self.substeps = max(self.substeps, int(allowed - kept[-1, 0].min()))
            pieces.append(kept)
        self._carried[:, lanes] = carried
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)


def _by_lane(packing: Packing, kept: np.ndarray) -> dict[str, np.ndarray]:
    """From [rows, size, lanes] to the fields [lanes, rows, ...]."""
    fields = packing.views(np.moveaxis(kept, 2, 0), axis=2)
    return {name: field.copy() for name, field in fields.items() if name != "substeps_left"}


def track(model: Model, series: Series, start: Start, integration: Integration, robust: bool = False) -> Track:
    """Filters one record with one set of values, and keeps everything."""
    return next(tracks(model, [series], [start], integration, robust))


def tracks(
    model: Model, series: Sequence[Series], starts: Sequence[Start], integration: Integration, robust: bool = False
) -> Iterator[Track]:
    """The same for several records, each with its own values."""
    chunks = Chunks(model, series)
    start = Start(*(field[..., None] for field in _stacked(starts)))
    sweep = Sweep(chunks, start, integration, robust)
    pieces = []
    for block in chunks.blocks:
        arrays = [array[0] for array in sweep.track(block)]
        ends = chunks.edges[1:][block.records] - block.rows.start
        for first, end in zip(chunks.openings(block), ends, strict=True):
            pieces.append([array[first:end] for array in arrays])
            if end <= len(arrays[0]):
                whole = Track(*map(np.concatenate, zip(*pieces, strict=True)))
                pieces = []
                yield whole


def _stacked(starts: Sequence[Start]) -> Start:
    return Start(*map(np.array, zip(*starts, strict=True)))


def blind_means(
    model: Model, series: Sequence[Series], lanes: Sequence[Sequence[Start]], integration: Integration
) -> np.ndarray:
    """[lanes, all the rows, states], for records without samples. Each lane has a Start for each record."""
    if not model.large:
        # Another loop would take longer to compile than these take to run.
        return np.array([np.vstack([run.mean for run in tracks(model, series, own, integration)]) for own in lanes])
    chunks = Chunks(model, series)
    start = Start(*(np.stack(field, axis=2) for field in zip(*map(_stacked, lanes), strict=True)))
    sweep = Sweep(chunks, start, integration, robust=False, blind=True)
    return np.concatenate([sweep.track(block).mean for block in chunks.blocks], axis=1)


def forecasts(
    model: Model,
    series: Series,
    start: Start,
    integration: Integration,
    beliefs: tuple[np.ndarray, np.ndarray],
    rows: np.ndarray,
    horizon: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From a mean and a covariance at each of these rows to those `horizon` rows later. Each forecast is a lane.

    Last comes the transition from the row before that one.
    """
    found = [*(each.copy() for each in beliefs), np.zeros_like(beliefs[1])]
    if not len(rows):
        return found[0], found[1], found[2]
    chunks = Chunks(model, [dataclasses.replace(series, outputs=series.outputs * np.nan)])
    table, position = (part[0] for part in scheduled_rows(model, chunks.series[0], start.parameters[None]))
    table = np.pad(table, [(0, 0), (LABELS, 0)])
    table[position, 2] = 1
    for own in (slice(first, first + _FORECASTS_AT_ONCE) for first in range(0, len(rows), _FORECASTS_AT_ONCE)):
        at = position[rows[own]]
        end = position[rows[own] + horizon]
        lanes = Start(*(np.repeat(part[None, :, None], len(at), axis=2) for part in start))
        sweep = Sweep(chunks, lanes, integration, False)
        sweep.resume(*(each[own] for each in beliefs))
        for ahead in range(1, (end - at).max() + 1):
            reached = sweep.step(table[np.minimum(at + ahead, end)].T[None])
            for whole, part in zip(found, (reached.mean, reached.covariance, reached.transition), strict=True):
                whole[own][at + ahead == end] = part[at + ahead == end, 0]
    return found[0], found[1], found[2]


def _start_covariance(model: Model, variance: tf.Tensor) -> tf.Tensor:
    """A history that repeats the start has that start's error, unless it has a spread of its own."""
    covariance = identity(model.states) * variance
    if not model.history.ties.any():
        return covariance
    ties = model.history.ties[:, :, None] * tf.cast(tf.equal(variance, 0), tf.float64)[:, None]
    return sandwich(identity(model.states) + ties, covariance)


@once_per_model
def filter_loop(
    model: Model, integrator: Any, scheduled: bool, marked: bool, sampled: bool, certain: bool, anchored: bool
) -> FilterLoop:
    """If the state is `certain`, as `rosenbrock_step` needs it, no matrix is carried or kept.

    The transition is that since the record's last own row.
    """
    n = model.states
    columns = LABELS + row_size(model, scheduled, marked)
    draws = Draws(few_draws(n)) if sampled else None
    absent = [*(_MATRICES if certain else ()), *(() if model.triggers else ["last_crossing"])]
    constants = Packing(
        parameters=(model.parameters,),
        process_variance=(model.sources,),
        noise_variance=(model.levels,),
        mean=(n,),
        variance=(n,),
        tolerance=(n,),
        reopened=(n,),
        resolution=(),
        robust=(),
        relative=(),
        turn=(),
    )
    carried = Packing(substeps_left=(), mean=(n,), covariance=(n, n), transition=(n, n), last_crossing=(1,))
    carried = carried.without(*absent)
    kept = Packing(
        substeps_left=(),
        innovation=(model.outputs,),
        variance=(model.outputs,),
        mean=(n,),
        predicted_mean=(n,),
        covariance=(n, n),
        predicted_covariance=(n, n),
        transition=(n, n),
        last_crossing=(1,),
    ).without(*absent)

    def advance(packed: tf.Tensor, own: tf.Tensor, row: tf.Tensor) -> list[tf.Tensor]:
        before = carried.unpacked(packed)
        given = constants.unpacked(own)
        setting = FilterConstants(
            parameters=given["parameters"],
            process_variance=given["process_variance"],
            noise_variance=given["noise_variance"],
            tolerance=given["tolerance"],
            resolution=given["resolution"],
            robust=given["robust"],
            turn=given["turn"],
            draws=draws,
        )
        _, beginning, own_row = tf.unstack(row[:LABELS])
        opens = beginning > 0
        span = interval_of(model, row[LABELS:columns], marked)
        mean = tf.where(before["substeps_left"] < 0, np.float64("nan"), tf.where(opens, given["mean"], before["mean"]))
        if certain:
            nothing = tf.zeros([n, n, tf.shape(row)[1]], tf.float64)
            prior = predict(model, integrator, mean, nothing, span, setting, given["relative"])
            prior = prior._replace(covariance=nothing)
        else:
            covariance = tf.where(opens, _start_covariance(model, given["variance"]), before["covariance"])
            prior = predict(model, integrator, mean, covariance, span, setting)
            widening = identity(n) * given["reopened"] * tf.maximum(-beginning, 0)
            prior = prior._replace(covariance=prior.covariance + widening)
        step = update(model, prior, span, setting)
        if anchored:
            anchors = row[columns:]
            step = step._replace(mean=tf.where((beginning < 0) & tf.math.is_finite(anchors), anchors, step.mean))

        transition = prior.transition
        if scheduled and not certain:
            transition = product(transition, tf.where(opens, identity(n), before["transition"]))
        found = {
            "substeps_left": before["substeps_left"] - tf.cast(prior.substeps, tf.float64),
            "innovation": step.innovation,
            "variance": step.variance,
            "mean": step.mean,
            "predicted_mean": prior.mean,
            "covariance": step.covariance,
            "predicted_covariance": prior.covariance,
            "transition": transition,
        }
        if model.triggers:
            earlier = tf.where(opens, np.float64("-inf"), before["last_crossing"])
            found["last_crossing"] = tf.maximum(earlier, span.end - prior.crossing)
        after = found if certain else found | {"transition": tf.where(own_row > 0, identity(n), transition)}
        return [carried.packed(after), kept.packed(found)]

    sizes = carried.size, constants.size, columns + n * anchored
    large = model.large and integrator not in (rosenbrock_step, explicit_mean_step)
    return FilterLoop(
        RowLoop(advance, sizes, large, width=2 * WIDTH if integrator is explicit_mean_step else WIDTH),
        constants,
        carried,
        kept,
    )
