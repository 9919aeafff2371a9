"""All the records of a fit end to end, cut into the chunks that the compiled filter takes.

Each row says whose it is and whether that record begins there, so hundreds of short records are one call.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kbinn_tf.graph.linearisation import Model
from kbinn_tf.integration.row_loop import CHUNK_RECORDS, CHUNK_ROWS
from kbinn_tf.model.series import Series
from kbinn_tf.problem.timeline import parameters_read, rows_of, step_rows, timeline_of

# In front of the step's own columns: the record's place in the chunk, and 1 where it begins or −1 where a window
# does. With a schedule also 1 at each of the record's own rows, as against its instants. Anchors come last.
LABELS = 3


class Block(NamedTuple):
    """Rows that are filtered together, and the records that they belong to."""

    rows: slice
    records: slice


class ScheduledRows(NamedTuple):
    """A block's rows with its instants, which each lane has in its own order."""

    rows: np.ndarray  # [rows and instants, columns, lanes or 1]
    position: np.ndarray  # [rows, lanes or 1], where the records' own rows are


class Chunks:
    """All the records have events' columns or none has, and likewise marks. With those, a block has whole records."""

    def __init__(self, model: Model, series: Sequence[Series]) -> None:
        self.model = model
        self.series = series
        self.scheduled = not series[0].schedule.empty
        self.edges = np.cumsum([0, *(len(each.time) for each in series)])
        self.outputs = series[0].outputs if len(series) == 1 else np.concatenate([each.outputs for each in series])
        self.marked = series[0].marks is not None
        self.anchored = series[0].anchors is not None
        self.censored = np.concatenate([each.censored for each in series])
        self.blocks: list[Block] = []
        self._kept: dict[int, np.ndarray] = {}
        self._tables: dict[int, tuple[np.ndarray, ScheduledRows]] = {}
        self._read = sorted({column for each in series for column in parameters_read(each.schedule)})
        row = 0
        edges = self.edges
        while row < edges[-1]:
            first = int(np.searchsorted(edges, row, side="right")) - 1
            stop = min(row + CHUNK_ROWS, edges[min(first + CHUNK_RECORDS, len(series))])
            if self.scheduled:
                stop = max(edges[first + 1], edges[np.searchsorted(edges, stop, side="right") - 1])
            self.blocks.append(Block(slice(row, int(stop)), slice(first, int(np.searchsorted(edges, stop)))))
            row = int(stop)

    def openings(self, block: Block) -> np.ndarray:
        """Where in the block each of its records has its first row."""
        return np.maximum(self.edges[block.records] - block.rows.start, 0)

    def chunk(self, block: Block) -> np.ndarray:
        """[rows, columns, 1], for records without a schedule."""
        if block.rows.start not in self._kept:
            parts = []
            for slot, series in enumerate(self.series[block.records]):
                edge = self.edges[block.records.start + slot]
                rows = np.arange(max(block.rows.start - edge, 0), min(block.rows.stop - edge, len(series.time)))
                labels = np.full(len(rows), slot), _beginnings(series)[rows], np.ones(len(rows))
                anchors = [] if series.anchors is None else [series.anchors[rows]]
                parts.append(
                    np.column_stack([*labels, plain_rows(series, slice(int(rows[0]), rows[-1] + 1)), *anchors])
                )
            self._kept[block.rows.start] = np.concatenate(parts)[:, :, None]
        return self._kept[block.rows.start]

    def table(self, block: Block, parameters: np.ndarray) -> ScheduledRows:
        """For records with a schedule, and their parameters [records, parameters, lanes]."""
        series = self.series[block.records]
        # The table is made once if what the agendas read is the same in every lane, and as it was the last time.
        read = parameters[:, self._read]
        if (read != read[:, :, :1]).any():
            return self._table(series, parameters)
        last = self._tables.get(block.rows.start)
        if last is None or not np.array_equal(last[0], read[:, :, 0]):
            last = read[:, :, 0], self._table(series, parameters[:, :, :1])
            self._tables[block.rows.start] = last
        return last[1]

    def like_the_first(self, parameters: np.ndarray) -> np.ndarray:
        """Which lanes of parameters [records, parameters, lanes] have the instants of the first."""
        read = parameters[:, self._read]
        return (read == read[:, :, :1]).all(axis=(0, 1))

    def size(self, block: Block) -> int:
        """About how many rows and instants the block has."""
        schedules = [each.schedule for each in self.series[block.records]]
        copies = 1 + len(schedules[0].agenda.delayed)
        return (block.rows.stop - block.rows.start) * copies + 2 * sum(len(each.events) for each in schedules)

    def _table(self, records: Sequence[Series], parameters: np.ndarray) -> ScheduledRows:
        parts = []
        positions = []
        count = 0
        for slot, (series, own) in enumerate(zip(records, parameters, strict=True)):
            found = scheduled_rows(self.model, series, own.T)
            rows, position = (np.broadcast_to(each, (own.shape[1], *each.shape[1:])) for each in found)
            labels = np.zeros((*rows.shape[:2], LABELS))
            labels[:, :, 0] = slot
            labels[np.arange(len(rows))[:, None], position, 1] = np.minimum(_beginnings(series), 0)
            labels[:, 0, 1] = 1
            labels[np.arange(len(rows))[:, None], position, 2] = 1
            anchors = np.zeros((*rows.shape[:2], self.model.states * self.anchored))
            if series.anchors is not None:
                anchors[np.arange(len(rows))[:, None], position] = series.anchors
            parts.append(np.concatenate([labels, rows, anchors], axis=2))
            positions.append(position + count)
            count += rows.shape[1]
        return ScheduledRows(np.moveaxis(np.concatenate(parts, axis=1), 0, 2), np.concatenate(positions, axis=1).T)


def _beginnings(series: Series) -> np.ndarray:
    labels = -1.0 * series.openings(series.window.length) if series.window else np.zeros(len(series.time))
    labels[0] = 1
    return labels


def plain_rows(series: Series, rows: slice = slice(0, None)) -> np.ndarray:
    """The filter's rows for a stretch of a record without a schedule."""
    own = slice(max(rows.start - 1, 0), rows.stop)
    return step_rows(series.time[None, own], series.inputs[None, own], series.samples(own)[None])[0, rows.start > 0 :]


def scheduled_rows(model: Model, series: Series, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The step's rows [lanes, rows and instants, columns], and where the record's own are [lanes, rows].

    There is only one lane if the timeline does not depend on the parameters.
    """
    if not series.schedule.agenda.formulas:
        parameters = parameters[:1]
    line = timeline_of(series, parameters)
    samples = series.samples()
    return rows_of(line, np.broadcast_to(samples, (len(parameters), *samples.shape)), model.cubic), line.position
