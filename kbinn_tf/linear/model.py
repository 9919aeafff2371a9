"""x' = Ax + Bu and y = Cx + Du, in deviations from an operating point."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from kbinn_tf.analysis.fitted import Fitted
from kbinn_tf.base.errors import InputError
from kbinn_tf.base.numerics import numerics
from kbinn_tf.linear.operating_point import linear_at, operating_point
from kbinn_tf.linear.response import Response, delays_of, held, response_of, usual_frequencies
from kbinn_tf.model.components import Group, with_wholes
from kbinn_tf.model.dependent import is_inner
from kbinn_tf.model.system import wholes_of
from kbinn_tf.problem.steady import SteadyQuery

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class LinearModel:
    """The rows and columns of the matrices are in the order of the system's states, inputs and outputs.

    A rotation has three of them: the small turn about the body's axes, away from the operating point. An
    algebraic state has none, and the inner points of the delays' histories come last.

    Attributes:
        A, B, C, D: With a `sample_time`, A and B lead from one sample to the next. They never hold a dead time.
        state, inputs, outputs: The operating point, by name.
        delays: The dead time of each input.
        poles: The eigenvalues of A.
        notes: What else to know of the operating point.
    """

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    state: dict[str, float]
    inputs: dict[str, float]
    outputs: dict[str, float]
    delays: dict[str, float]
    poles: np.ndarray
    sample_time: float | None
    notes: tuple[str, ...]
    _fitted: Fitted
    _record: int
    _point: SteadyQuery

    def response(self, frequencies: ArrayLike | None = None) -> Response:
        """At frequencies in radians per unit of time, with the dead time and with 95% bands from the fit."""
        if not self.inputs:
            raise InputError("The system has no inputs, so it has no frequency response. Declare a kb.Input.")
        with numerics():
            if frequencies is None:
                frequencies = usual_frequencies(self._fitted, self._point, self.sample_time)
            return response_of(self._fitted, self._record, self._point, frequencies, self.sample_time)

    def plot(self, frequencies: ArrayLike | None = None) -> "Figure":
        """Bode's plot with its 95% bands, by default from a decade below the slowest mode to one above the fastest."""
        return self.response(frequencies).plot()

    def to_control(self, pade: int | None = None) -> Any:
        """A python-control `StateSpace` with the signals' names. It needs the extra `control`.

        A dead time adds states. In a discrete model it is exact. In a continuous one it becomes Padé's approximation of
        the order `pade`. By default that is 5, and a warning says up to which frequency it holds.
        """
        from kbinn_tf.linear.control import state_space

        continuous = linear_at(self._fitted.model, self._point)
        return state_space(self._fitted.system, continuous, np.array([*self.delays.values()]), self.sample_time, pade)

    def __repr__(self) -> str:
        def listed(values: Mapping[str, float]) -> str:
            return ", ".join(f"{name} = {value:.4g}" for name, value in values.items())

        kind = "continuous" if self.sample_time is None else f"sampled every {self.sample_time:g}"
        lines = [f"Linear model of {self._fitted.system.name}, {kind}, at {listed(self.inputs | self.state)}"]
        with np.printoptions(precision=4, linewidth=120):
            lines += [f"{name} = {np.array2string(getattr(self, name), prefix='A = ')}" for name in "ABCD"]
        lines.append(f"Poles: {', '.join(f'{pole if pole.imag else pole.real:.4g}' for pole in self.poles)}")
        delayed = {name: delay for name, delay in self.delays.items() if delay}
        if delayed:
            lines.append(f"Dead time: {listed(delayed)}. It is in the response, and not in the matrices.")
        return "\n".join([*lines, *(f"Note: {note}" for note in self.notes)])


def linear_model(
    fitted: Fitted,
    record: int,
    inputs: Mapping[str, float] | None,
    state: Mapping[str, float] | None,
    constants: Mapping[str, float] | None,
    sample_time: Any,
    time: float | None,
) -> LinearModel:
    if sample_time is not None and not (isinstance(sample_time, numbers.Real) and 0 < float(sample_time) < np.inf):
        raise InputError(f"sample_time is {sample_time!r}. Give a positive number, or None for a continuous model.")
    system = fitted.system
    step = None if sample_time is None else float(sample_time)
    with numerics():
        point, notes = operating_point(fitted, record, inputs, state, constants, time)
        at = linear_at(fitted.model, point)
        a, b = (at.A, at.B) if step is None else held(at.A, at.B, step)
    if not np.isfinite(a).all():
        raise InputError(f"Over the sample time {step:g} the model grows beyond all numbers. Give a shorter one.")

    def named(parts: Any, values: np.ndarray) -> dict[str, float]:
        shown = {part.name: value for part, value in zip(parts, values[0].tolist(), strict=True) if not is_inner(part)}
        return with_wholes(shown, wholes_of(system), Group.value)

    history = fitted.model.history
    for chain, delay in zip(history.chains, history.delays(point.p)[0], strict=True):
        notes.append(
            f"The matrices hold the delay of {chain.declared.name}, {delay:.4g}, in {chain.order} states, which is "
            f"good up to the frequency {(chain.order - 1) / delay:.3g}."
            + " The response has it exactly."
            * (step is None)
        )

    return LinearModel(
        **{name: matrix[0] + 0.0 for name, matrix in zip("ABCD", (a, b, at.C, at.D), strict=True)},
        state=named(system.states, point.x),
        inputs=named(system.inputs, point.u),
        outputs=named(system.outputs, at.output),
        delays=named(system.inputs, delays_of(system, point.p)),
        poles=np.sort_complex(np.linalg.eigvals(a[0])),
        sample_time=step,
        notes=tuple(notes),
        _fitted=fitted,
        _record=record,
        _point=point,
    )
