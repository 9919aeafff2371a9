"""The frequency response G = C(sI − A)⁻¹B + D with each input's dead time, and how uncertain the fit leaves it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.linalg import expm

from kbinn_tf.analysis.fitted import Fitted
from kbinn_tf.analysis.spread import spread_of
from kbinn_tf.base.errors import InputError
from kbinn_tf.graph.linearisation import Model
from kbinn_tf.linear.operating_point import Jacobians, linear_at, linear_places
from kbinn_tf.model import radau
from kbinn_tf.model.schedule import Agenda
from kbinn_tf.model.system import System, names
from kbinn_tf.problem.steady import SteadyQuery, steady_states
from kbinn_tf.problem.timeline import numbers_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_FREQUENCIES = 10_000
_DRAWN = 240
_PER_DECADE = 200
# Of a sample: a dead time that is so close to a whole number of them was meant to be one.
_WHOLE = 1e-9


class Banded(NamedTuple):
    """`interval` is the lower and the upper edge of 95%. Each array is [frequencies, outputs, inputs]."""

    value: np.ndarray
    interval: tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False, repr=False)
class Response:
    """`value` is complex, [frequencies, outputs, inputs]. `magnitude` is a ratio, and `phase` is in radians.

    The phase is continuous from low frequencies on, so a dead time takes it far below −π.
    """

    frequencies: np.ndarray
    value: np.ndarray
    magnitude: Banded
    phase: Banded
    outputs: list[str]
    inputs: list[str]

    def plot(self) -> "Figure":
        """Bode's plot with its 95% bands, in decibels and degrees."""
        from kbinn_tf.report.bode import bode_figure

        gains, phases = (np.array([each.value, *each.interval]) for each in (self.magnitude, self.phase))
        return bode_figure(self.frequencies, gains, phases, self.outputs, self.inputs)

    def __repr__(self) -> str:
        span = f"{len(self.frequencies)} frequencies from {self.frequencies.min():.4g} to {self.frequencies.max():.4g}"
        return f"Response({', '.join(self.inputs)} → {', '.join(self.outputs)}; {span})"


def delays_of(system: System, parameters: np.ndarray) -> np.ndarray:
    """[lanes, inputs], for parameters [lanes, parameters]."""
    return numbers_of(Agenda((), [], system.inputs), names(system.parameters), parameters)


def held(a: np.ndarray, b: np.ndarray, step: Any) -> tuple[np.ndarray, np.ndarray]:
    """e^(A·step) and ∫e^(At)dt·B, for a constant input. The first axis holds lanes, which may each have their step."""
    n = a.shape[1]
    whole = np.pad(np.dstack([a, b]), [(0, 0), (0, b.shape[2]), (0, 0)]) * np.reshape(step, (-1, 1, 1))
    sound = np.isfinite(whole).all(axis=(1, 2), keepdims=True)
    whole = np.where(sound, expm(np.where(sound, whole, 0.0)), np.nan)
    return whole[:, :n, :n], whole[:, :n, n:]


def split_by_delay(at: Jacobians, delays: np.ndarray, step: float) -> tuple[np.ndarray, ...]:
    """For held inputs, x⁺ = Φx + B₀u[k − d] + B₁u[k − d − 1] (Åström and Wittenmark, Computer-Controlled Systems).

    Returns Φ, B₀, B₁, d, and whether a part of a sample is left beyond d. Then the output sees u[k − d − 1].
    """
    whole = np.floor(delays / step + _WHOLE)
    rest = np.where(delays / step - whole > _WHOLE, delays - whole * step, 0.0)
    transition, total = held(at.A, at.B, step)
    recent = total.copy()
    for index in np.flatnonzero(rest.any(axis=0)):
        recent[:, :, index, None] = held(at.A, at.B[:, :, index, None], step - rest[:, index])[1]
    return transition, recent, total - recent, whole, rest > 0


def response_of(fitted: Fitted, record: int, point: SteadyQuery, frequencies: Any, step: float | None) -> Response:
    """Each draw of the parameters has its own equilibrium and its own dead time."""
    omega = _checked(frequencies)
    free = fitted.free
    system = fitted.system
    (rational,), (delays,) = _without_delay(fitted, point, omega, step)
    for frequency in omega[~np.isfinite(rational).all(axis=(1, 2))][:1]:
        raise InputError(
            f"The model has a pole at the frequency {frequency:g}, where its gain is infinite. Leave it out."
        )
    phase = _continuous_phase(fitted, point, omega, step)
    linked = rational != 0

    def logarithms(values: np.ndarray, _: np.ndarray) -> np.ndarray:
        """Of each lane's response over the fitted one: the real parts, then the imaginary ones."""
        lanes = point.at(np.zeros(len(values), int))
        lanes.p[:, free.columns] = free.with_lanes(values)[record][:, free.columns]
        if point.steady.any():
            lanes = lanes._replace(x=steady_states(fitted.model, lanes).states)
        others, late = _without_delay(fitted, lanes, omega, step)
        ratio = (
            np.where(linked, np.log(others / rational), 0) - 1j * omega[:, None, None] * (late - delays)[:, None, None]
        )
        return np.stack([ratio.real, ratio.imag * linked], 1).reshape(len(values), -1)

    lower, upper = (end.reshape(2, *rational.shape) for end in spread_of(logarithms, fitted, record)[2:])
    lag = omega[:, None, None] * delays * linked
    size = abs(rational)
    gains = tuple(np.where(linked, size * np.exp(end[0]), 0.0) for end in (lower, upper))
    return Response(
        omega,
        rational * np.exp(-1j * lag),
        Banded(size, gains),  # type: ignore[arg-type]
        Banded(phase - lag, (phase - lag + lower[1], phase - lag + upper[1])),
        names(system.outputs),
        names(system.inputs),
    )


def usual_frequencies(fitted: Fitted, point: SteadyQuery, step: float | None) -> np.ndarray:
    """With a point on each resonance. A dead time ends the range where it has turned the phase by 570°."""
    modes = np.linalg.eigvals(linear_at(fitted.model, point).A[0])
    delays = delays_of(fitted.system, point.p)[0]
    corners = np.r_[abs(modes)[abs(modes) > 1e-9 * abs(modes).max()], 1 / delays[delays > 0]]
    corners = corners if len(corners) else np.median(fitted.scales.rate / fitted.scales.size, keepdims=True)
    highest = min(10 * corners.max(), np.min(10 / delays[delays > 0], initial=np.inf), np.pi / (step or 1e-300))
    peaks = abs(modes.imag[(modes.real != 0) & (modes.imag > 0) & (modes.imag < highest)])
    return np.union1d(np.geomspace(min(corners.min() / 10, highest / 100), highest, _DRAWN), peaks)


def _checked(frequencies: Any) -> np.ndarray:
    try:
        omega = np.atleast_1d(np.asarray(frequencies))
        omega = omega.astype(float) if omega.dtype.kind in "iuf" else np.zeros(0)
    except ValueError:
        omega = np.zeros(0)
    if omega.ndim != 1 or not 0 < len(omega) <= MOST_FREQUENCIES or not np.all((omega >= 0) & (omega < np.inf)):
        raise InputError(
            f"The frequencies must be a list of up to {MOST_FREQUENCIES:,} real numbers, 0 or more, in radians per "
            "unit of time, such as np.geomspace(0.01, 10, 100)."
        )
    return omega


def _without_delay(
    fitted: Fitted, points: SteadyQuery, omega: np.ndarray, step: float | None
) -> tuple[np.ndarray, ...]:
    """The response [lanes, frequencies, outputs, inputs] over e^(−iω·delay), and the delays [lanes, inputs]."""
    at = linear_at(fitted.model, points)
    delays = delays_of(fitted.system, points.p)
    of_states = fitted.model.history.delays(points.p)
    s = 1j * omega[:, None, None]
    found = []
    if step is not None:
        transition, recent, earlier, whole, partly = split_by_delay(at, np.maximum(delays, 0), step)
    for lane in range(len(delays)):
        if step is None:
            a, c = _with_exact_delays(fitted.model, at.A[lane], at.C[lane], s[:, 0, 0], of_states[lane])
            found.append(c @ _solved(s, a, at.B[lane]) + at.D[lane])
        else:
            z = np.exp(s * step)
            through = at.C[lane] @ _solved(z, transition[lane], recent[lane] + earlier[lane] / z)
            found.append((through + at.D[lane] / z ** partly[lane]) * np.exp(s * (delays[lane] - whole[lane] * step)))
    return np.array(found), delays


def _with_exact_delays(
    model: Model, a: np.ndarray, c: np.ndarray, s: np.ndarray, delays: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A and C for each s. Whatever reads a delayed state gets e^(−sτ) in place of the approximation's response."""
    if not model.history:
        return a, c
    places = np.cumsum(linear_places(model)) - 1
    own = np.zeros(a.shape)
    factors = np.ones((len(s), 1, len(a)), complex)
    for chain, delay in zip(model.history.chains, delays, strict=True):
        points = places[chain.points]
        own[np.ix_(points, points)] = radau.transport(chain.order)[:, 1:] / delay
        factors[:, 0, points[-1]] = np.exp(-s * delay) / radau.transfer(chain.order, s * delay)
    return own + (a - own) * factors, c * factors


def _solved(s: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """(sI − A)⁻¹B for each s, and NaN at a pole."""
    matrices = s * np.eye(a.shape[-1]) - a
    regular = np.isfinite(np.linalg.slogdet(matrices)[1])[:, None, None]
    sides = np.broadcast_to(b, (len(s), *b.shape[-2:]))
    return np.where(regular, np.linalg.solve(np.where(regular, matrices, np.eye(a.shape[-1])), sides), np.nan)


def _continuous_phase(fitted: Fitted, point: SteadyQuery, omega: np.ndarray, step: float | None) -> np.ndarray:
    """Unwrapped along a fine grid, so that it does not depend on which frequencies are asked for."""
    usual = usual_frequencies(fitted, point, step)
    lowest = usual[0] / 10
    highest = max(omega.max(), usual[0])
    fine = np.geomspace(lowest, highest, min(int(_PER_DECADE * np.log10(highest / lowest)), MOST_FREQUENCIES))
    grid, places = np.unique(np.r_[omega, usual, fine], return_inverse=True)
    angles = np.nan_to_num(np.angle(_without_delay(fitted, point, grid, step)[0][0]))
    return np.unwrap(angles, axis=0)[places[: len(omega)]]
