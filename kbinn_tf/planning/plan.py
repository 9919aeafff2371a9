"""What an experiment would determine: the Cramér-Rao bound at the guesses."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from kbinn_tf.base.errors import InputError
from kbinn_tf.base.numerics import numerics
from kbinn_tf.model.dependent import is_inner
from kbinn_tf.model.events import Event
from kbinn_tf.model.system import System, names
from kbinn_tf.planning.experiment import Conditions, Experiment
from kbinn_tf.problem.blocks import Information

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from kbinn_tf.api.result import Result


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """An experiment and what it would determine, if the parameters were as assumed.

    Attributes:
        std_error: By free parameter. It is infinite where the experiment would not determine that.
        relative_error: The same as a share of the assumed value, or of 1 where that is 0.
        parameters: The assumed values.
        time, inputs: What to apply.
        states, outputs: What to expect, without noise.
    """

    std_error: dict[str, float]
    relative_error: dict[str, float]
    parameters: dict[str, float]
    time: np.ndarray
    inputs: dict[str, np.ndarray]
    states: dict[str, np.ndarray]
    outputs: dict[str, np.ndarray]
    _system: System
    _limits: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    def plot(self) -> "Figure":
        """The inputs, the outputs to expect, any limits, and the relative errors."""
        from kbinn_tf.report.plans import PlannedSignal, plan_figure

        system = self._system
        limits = self._limits
        signals = [
            PlannedSignal(u.name, u.unit, self.inputs[u.name], limits.get(u.name), u.hold) for u in system.inputs
        ]
        signals += [PlannedSignal(y.name, y.unit, self.outputs[y.name], limits.get(y.name)) for y in system.outputs]
        limited = [x for x in system.states if x.name in limits and x.name not in self.outputs]
        signals += [PlannedSignal(x.name, x.unit, self.states[x.name], limits[x.name]) for x in limited]
        return plan_figure(self.time, signals, self.relative_error)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each parameter."""
        import pandas as pd

        columns = {"value": self.parameters, "std_error": self.std_error, "relative_error": self.relative_error}
        return pd.DataFrame(columns).rename_axis("parameter")

    def __repr__(self) -> str:
        width = max(map(len, [*self.std_error, "parameter"]))
        lines = [f"{self._system.name}: a plan of {len(self.time):,} samples", ""]
        lines.append(f"{'parameter':<{width}}  {'assumed':>10}  {'std. error':>14}  {'relative':>8}")
        for name, std in self.std_error.items():
            error, share = (
                (f"{std:.2g}", f"{100 * self.relative_error[name]:.2g}%") if std < np.inf else ("not determined", "")
            )
            lines.append(f"{name:<{width}}  {self.parameters[name]:>10.4g}  {error:>14}  {share:>8}".rstrip())
        return "\n".join(lines)


def plan(
    system: "System | Result",
    time: ArrayLike,
    inputs: Mapping[str, ArrayLike] | None = None,
    initial: Mapping[str, float] | None = None,
    constants: Mapping[str, float] | None = None,
    events: Sequence[Event] | None = None,
    noise_std: float | Mapping[str, float] | None = None,
    start: float | None = None,
) -> Plan:
    """The standard errors that a fit of this experiment would have, if the system's guesses were true.

    The arguments are those of `simulate`. A start that the system leaves open counts as estimated, and process noise
    that it does not declare as zero. Given a result in place of the system, its values and noise levels are assumed,
    and the errors are those of its records and this experiment together.
    """
    with numerics():
        return plan_of(Experiment(system, Conditions(time, inputs, initial, constants, events, start), noise_std))


def plan_of(experiment: Experiment, limits: Mapping[str, tuple[float, float]] | None = None) -> Plan:
    free = experiment.problem.free
    system = experiment.system
    record = experiment.record
    information = experiment.expected_information() + experiment.earlier_information()
    if not np.isfinite(information).all():
        raise InputError(
            "The experiment cannot be planned: near these values the states stop being finite, or an output has no "
            "noise. Check the guesses, the inputs and the start."
        )
    std = std_errors(information, experiment.sizes)[: len(free)]
    values = experiment.followed([experiment.series])[1][0]
    states, outputs = np.split(values[-len(record.time) :].T, [len(system.states)])
    return Plan(
        std_error=dict(zip(free.names, std.tolist(), strict=True)),
        relative_error=dict(zip(free.names, (std / free.bounds.scale).tolist(), strict=True)),
        parameters=dict(zip(free.names, (free.guess + free.origin).tolist(), strict=True)),
        time=record.time,
        inputs=record.inputs,
        states={each.name: path for each, path in zip(system.states, states, strict=True) if not is_inner(each)},
        outputs=dict(zip(names(system.outputs), outputs, strict=True)),
        _system=system,
        _limits=limits or {},
    )


def std_errors(information: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Infinite for an unknown that has a share in a direction without information, or that only rounding reveals."""
    seen = np.diag(information) * sizes**2 > np.finfo(float).eps ** 0.5
    whole = Information.summed(len(sizes), np.arange(len(sizes))[None], (information * np.outer(seen, seen))[None])
    inverse = whole.inverse(sizes)
    return np.where(inverse.flat, np.inf, np.sqrt(inverse.firm.diagonal))
