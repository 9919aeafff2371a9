"""From records to the linear systems that a black box starts with, as text and with their first values."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from kbinn_tf.base import limits
from kbinn_tf.base.errors import InputError
from kbinn_tf.completion import additions, subspace
from kbinn_tf.completion.changes import Change, listed, literal, system_of
from kbinn_tf.completion.subspace import Linear, Sampled
from kbinn_tf.completion.trials import Ground, by_names, start_point
from kbinn_tf.discovery.expressions import member
from kbinn_tf.model.record import Record, title_of
from kbinn_tf.problem.problem import SAMPLES_EACH
from kbinn_tf.report.text import counted

# Without a given number, orders up to this one are compared.
_MOST_STATES = 12
# Of the records, the subspace step sees at most so many, with so many rows in all.
_MOST_RECORDS = 8
_MOST_ROWS = 20_000
# In radians for each row. A faster pole shows in no sample, and would make the equations stiff.
_FASTEST = 4 * np.pi
# In units of an output's spread.
_SMALLEST_STATE = 0.1

_TEMPLATE = """import kbinn_tf as kb


def dynamics(x, u, p, t):
{inputs}    return {rates}


def measurement(x, u, p, t):
    return {readings}


system = kb.System(
    name="black_box",
    states=[kb.State(f"x{{number}}") for number in range(1, {order} + 1)],
    inputs={declared_inputs},
    outputs={declared_outputs},
    parameters={parameters},
    dynamics=dynamics,
    measurement=measurement,
)
"""


class Channel(NamedTuple):
    """An input or an output of the records, or one entry of a vector."""

    name: str
    entry: int | None
    word: str  # unique, for the names of parameters
    centre: float
    size: float  # 0 if it never changes

    def column(self, signals: Mapping[str, np.ndarray]) -> np.ndarray:
        values = signals[self.name]
        return values if self.entry is None else values[:, self.entry]


class Box(NamedTuple):
    order: int
    delayed: bool  # whether it was made for the inputs after their dead times


class LinearBoxes:
    """Those that the records allow. `first` is the likeliest."""

    def __init__(self, records: Sequence[Record], states: int | None, units: Mapping[str, str]) -> None:
        self._units = units
        self._inputs = _channels(records, "input")
        self._outputs = _channels(records, "output")
        self._driving = [each for each in self._inputs if each.size]
        self._records = len(records)
        self.idle = [each.name for each in self._inputs if not each.size]
        steps = np.concatenate([np.diff(np.unique(each.time)) for each in records])
        samples = sum(int(np.isfinite(each.column(r.outputs)).sum()) for each in self._outputs for r in records)
        by_state = len(self._driving) + len(self._outputs)
        most = (samples // SAMPLES_EACH - len(self._outputs)) // by_state
        if not self._outputs or most < (states or 1) or not len(steps):
            needed = SAMPLES_EACH * ((states or 1) * by_state + len(self._outputs))
            raise InputError(
                f"The records have {samples:,} samples of outputs, and a black box of "
                f"{counted(states or 1, 'state')} needs {max(needed, SAMPLES_EACH):,}. Record for longer, or write "
                "what you know of the equations and use kb.identify."
            )
        for each in (each for each in self._outputs if not each.size):
            raise InputError(
                f'The output "{each.name}" never changes, so it shows no dynamics. Check its column, leave it out, or '
                "record the system in motion."
            )
        self._spacing = float(np.median(steps))
        room = (limits.MAX_PARAMETERS - len(self._outputs)) // by_state
        if room < (states or 1):
            raise InputError(
                f"With so many inputs and outputs, a black box can have at most {room} states. Ask for fewer, or "
                "leave out some signals."
            )
        orders = [states] if states else list(range(1, min(most, room, _MOST_STATES) + 1))
        self._compare(records, orders)

    def ground(self, box: Box) -> Ground:
        model = self.models[box]
        source, values = self._written(model)
        states = [f"x{number + 1}" for number in range(box.order)]
        starts = np.pad(model.starts, [(0, self._records - len(model.starts)), (0, 0)])
        variances = model.variances * np.array([each.size for each in self._outputs]) ** 2
        point = {**by_names(values), **start_point(states, starts, variances)}
        # States that cancel in the outputs are large, and yet have to be integrated as exactly as those.
        sizes = np.clip(model.sizes, _SMALLEST_STATE, 1.0).tolist()
        return Ground(system_of(source), point, dict(zip(states, sizes, strict=True)), source=source)

    def _compare(self, records: Sequence[Record], orders: Sequence[int]) -> None:
        shown = records[:_MOST_RECORDS]
        sampled = [self._sampled(each, _MOST_ROWS // len(shown)) for each in shown]
        prompt = subspace.best_by_order(sampled, orders)
        if not prompt:
            raise InputError(
                f"The records are too short or too plain to show {counted(orders[0], 'state')}. Record for longer "
                "under inputs that vary, or ask for fewer states."
            )
        best = subspace.likeliest(list(prompt.values()))
        self.first = Box(best.order, delayed=False)
        self.models = {Box(order, delayed=False): each for order, each in prompt.items()}
        self.dead_times: list[Change] = []
        rows = max(len(each.outputs) for each in sampled)
        scalars = all(each.entry is None for each in self._driving)
        for delays in list(subspace.likely_delays(best, rows)) if self._driving and scalars else ():
            late = subspace.best_by_order(subspace.with_delays(sampled, delays), orders)
            likeliest = subspace.likeliest([best, *late.values()])
            if likeliest is not best:
                best = likeliest
                self.first = Box(best.order, delayed=True)
                self.models |= {Box(order, delayed=True): each for order, each in late.items()}
                self.dead_times = [
                    additions.dead_time(each.name, f"{each.word}_delay", [count * self._spacing])
                    for each, count in zip(self._driving, delays.tolist(), strict=True)
                    if count
                ]

    def _sampled(self, record: Record, most: int) -> Sampled:
        rows = min(int((record.time[-1] - record.start) / self._spacing + 0.5) + 1, most)
        time = record.start + self._spacing * np.arange(rows)
        held = np.maximum(np.searchsorted(record.time, time + self._spacing / 2, side="right") - 1, 0)
        inputs = np.zeros((rows, len(self._driving)))
        outputs = np.zeros((rows, len(self._outputs)))
        for column, each in zip(inputs.T, self._driving, strict=True):
            column[:] = (each.column(record.inputs)[held] - each.centre) / each.size
        for column, each in zip(outputs.T, self._outputs, strict=True):
            values = (each.column(record.outputs) - each.centre) / each.size
            seen = np.isfinite(values)
            column[:] = np.interp(time, record.time[seen], values[seen]) if seen.any() else 0.0
        return Sampled(inputs, outputs)

    def _written(self, model: Linear) -> tuple[str, dict[str, float]]:
        """The source, and the values of its coefficients. Their guesses are zero, since any may well be zero."""
        declared = []
        values: dict[str, float] = {}
        rates = {}
        readings: list[list[str]] = [[] for _ in self._outputs]
        fastest = _FASTEST / self._spacing

        def coefficient(name: str, value: float) -> str:
            declared.append(f"kb.Parameter({name!a}, 0.0)")
            values[name] = value
            return f"p.{name}"

        states = itertools.count()
        for number, block in enumerate(model.modal.blocks, 1):
            own = list(itertools.islice(states, len(block.dynamics)))
            pace = literal(block.pace / self._spacing)
            upper = literal(2 * fastest)
            declared.append(f"kb.Parameter('decay{number}', {literal(block.decay / self._spacing)}, upper={upper})")
            motions = [f"-p.decay{number} * x.x{own[0] + 1}"]
            if block.stiffness is not None:
                stiffness = literal(block.stiffness / self._spacing**2)
                declared.append(f"kb.Parameter('stiffness{number}', {stiffness}, upper={literal(fastest**2)})")
                motions[0] += f" + {pace} * x.x{own[1] + 1}"
                motions.append(f"-p.stiffness{number} / {pace} * x.x{own[0] + 1}")
            for state, motion, sensors in zip(own, motions, block.sensors.T, strict=True):
                forces = [
                    f"{coefficient(f'b{state + 1}_{each.word}', gain / block.pace)} * u{place + 1}"
                    for place, (each, gain) in enumerate(zip(self._driving, model.gains[state], strict=True))
                ]
                for output in np.flatnonzero(model.modal.drifting == state).tolist():
                    forces.append(
                        coefficient(f"offset_{self._outputs[output].word}", model.drifts[output] / block.pace)
                    )
                rates[f"x{state + 1}"] = f"{motion} + {pace} * ({' + '.join(forces)})" if forces else motion
                for output, (each, gain) in enumerate(zip(self._outputs, sensors, strict=True)):
                    if output != block.output:
                        readings[output].append(f"{coefficient(f'c{state + 1}_{each.word}', gain)} * x.x{state + 1}")
                    elif state == own[0]:
                        readings[output].append(f"x.x{state + 1}")
        for output in np.flatnonzero(model.modal.drifting < 0).tolist():
            readings[output].append(coefficient(f"offset_{self._outputs[output].word}", model.drifts[output]))
        source = _TEMPLATE.format(
            inputs="".join(f"    u{place + 1} = {_standardised(each)}\n" for place, each in enumerate(self._driving)),
            rates=listed([f"{name!a}: {text}" for name, text in rates.items()], "{}"),
            readings=listed(_readings(self._outputs, readings), "{}"),
            order=model.order,
            declared_inputs=self._declared("Input", self._inputs),
            declared_outputs=self._declared("Output", self._outputs),
            parameters=listed(declared),
        )
        return source, values

    def _declared(self, kind: str, channels: Sequence[Channel]) -> str:
        sizes = {each.name: "" if each.entry is None else f", size={each.entry + 1}" for each in channels}
        units = {name: f", unit={unit!a}" for name, unit in self._units.items() if unit}
        return f"[{', '.join(f'kb.{kind}({name!a}{size}{units.get(name, str())})' for name, size in sizes.items())}]"


def _channels(records: Sequence[Record], role: str) -> list[Channel]:
    signals = [getattr(each, f"{role}s") for each in records]
    shapes = [{name: values.shape[1:] for name, values in own.items()} for own in signals]
    for record, own in zip(records, shapes, strict=True):
        where = title_of(record.name) if record.name else "A record"
        if own != shapes[0]:
            raise InputError(
                f"{where} has other {role}s than the first, which has {', '.join(shapes[0]) or 'none'}. A black box "
                "needs the same signals, of the same sizes, in all its records."
            )
        for name in (name for name, shape in own.items() if len(shape) > 1):
            raise InputError(f'{where}: "{name}" is a matrix in each row. A black box takes numbers and vectors.')
    channels: list[Channel] = []
    for name, shape in shapes[0].items():
        for entry in range(shape[0]) if shape else [None]:
            values = np.concatenate([own[name] if entry is None else own[name][:, entry] for own in signals])
            values = values[np.isfinite(values)]
            word = additions.word_of(name) + ("" if entry is None else str(entry))
            word += f"_{len(channels)}" * any(each.word == word for each in channels)
            varies = len(values) > 0 and np.ptp(values) > 0
            centre, size = (float(literal(each(values))) if varies else 0.0 for each in (np.mean, np.std))
            channels.append(Channel(name, entry, word, centre, size))
    return channels


def _standardised(channel: Channel) -> str:
    code = member("u", channel.name) + ("" if channel.entry is None else f"[{channel.entry}]")
    return f"({code} {'-+'[channel.centre < 0]} {abs(channel.centre)!r}) / {channel.size!r}"


def _readings(outputs: Sequence[Channel], terms: Sequence[Sequence[str]]) -> list[str]:
    texts: dict[str, list[str]] = {}
    for each, own in zip(outputs, terms, strict=True):
        texts.setdefault(each.name, []).append(f"{each.centre!r} + {each.size!r} * ({' + '.join(own)})")
    vectors = {each.name for each in outputs if each.entry is not None}
    return [f"{name!a}: " + (f"[{', '.join(own)}]" if name in vectors else own[0]) for name, own in texts.items()]
