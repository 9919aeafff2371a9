"""A result and its parts. All are plain data, and appear under the same names in result.json."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from kbinn_tf.base.errors import InputError
from kbinn_tf.base.options import Options
from kbinn_tf.model.components import Group, with_wholes

_STATUSES = ("ok", "doubtful", "failed")


@dataclass(frozen=True)
class ParameterEstimate:
    """`value` is the final estimate and `network_value` the networks' own. `interval` covers 95%.

    A parameter that the data does not determine has an infinite `std_error`, and its bounds as `interval`.
    """

    value: float
    network_value: float
    std_error: float
    interval: tuple[float, float]
    unit: str = ""
    fixed: bool = False


@dataclass(frozen=True)
class FitWarning:
    """`doubtful` says whether it undermines the values."""

    code: str
    message: str
    parameters: tuple[str, ...] = ()
    doubtful: bool = True


@dataclass(frozen=True)
class OutputCheck:
    """Tests of one output's innovations. A small p-value means that the model leaves a pattern in them."""

    size: float  # RMS in predicted standard deviations; 1 if the noise levels are right
    size_p: float
    whiteness_p: float
    state_p: float
    input_p: float
    predictable: float  # the RMS of the pattern, as a share of the output's standard deviation


@dataclass(frozen=True)
class Outlier:
    record: int
    output: str
    time: float
    size: float  # in standard deviations


@dataclass(frozen=True)
class Rival:
    """Another maximum of the likelihood that a restart found."""

    parameters: dict[str, float]
    log_likelihood: float


@dataclass(frozen=True)
class Validation:
    """RMS errors of one output on a record that the fit has not seen, and 100·(1 − error / standard deviation)."""

    record: str
    output: str
    horizon: int
    one_step: float
    k_step: float
    free_run: float
    one_step_fit: float
    k_step_fit: float
    free_run_fit: float


@dataclass(frozen=True)
class OtherFit:
    """All that earlier releases saved of the fit by the criterion that was not chosen."""

    focus: str
    parameters: dict[str, ParameterEstimate]
    free_run: dict[str, float]
    validation: list[Validation] = field(default_factory=list)


@dataclass(frozen=True)
class Term:
    """A candidate of `discover`: `value` times `expression` is added to the rate of `state`.

    `probability` is that of belonging in the equation. One that is not `chosen` has the value and the standard error
    that it would have beside the chosen ones. `parameter` is the name of its coefficient.
    """

    state: str
    expression: str
    value: float
    std_error: float
    probability: float
    chosen: bool = True
    parameter: str = ""


@dataclass(frozen=True)
class Alternative:
    """Another set of terms, with the values that they would have, and the probability of exactly this set."""

    terms: list[Term]
    probability: float


@dataclass(frozen=True)
class Addition:
    """What `complete` or `black_box` has tried, such as the `kind` "lag" at the `place` "at the input force".

    `gain` is how many times smaller it made the error on held-out samples, and 0 if it could not be fitted.
    `parameters` are those that it brought, and `lost` those of the known model that have no meaning beside it.
    """

    kind: str
    place: str
    gain: float
    parameters: tuple[str, ...] = ()
    lost: tuple[str, ...] = ()


@dataclass(frozen=True)
class Variation:
    """A population's standard deviation, on the `scale` "log", "logit" or "linear". `interval` covers 95%.

    `shrinkage` is by record: from 0 where its own samples set its value, to 1 where they say nothing of it.
    `correlation` has, by name, the other parameters that the data shows to vary with this one.
    """

    value: float
    std_error: float
    interval: tuple[float, float]
    scale: str
    shrinkage: list[float]
    correlation: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True, repr=False)
class FunctionEstimate:
    """All that is stored of a `Curve` or a `Network`."""

    name: str
    kind: str  # "curve", "network", "trained network" or "own network"
    unit: str
    visited: list[tuple[float, float]]  # the range of each argument in the fitted data
    points: list[list[float]]  # some of those arguments
    weights: list[float]
    scales: list[float]  # each output's size, each argument's centre, and half of each one's range
    root: list[list[float]]  # the rows of a lower triangular root of the weights' covariance
    quantile: float  # standard errors in half a 95% interval
    over: tuple[float, float] | None = None
    shape: str | None = None


@dataclass(frozen=True, repr=False, kw_only=True)
class Findings:
    """All that a result stores.

    status: "ok", "doubtful" (a warning undermines the values) or "failed" (there are none).
    parameters: By name. A `per_record` parameter of several records is "name[0]", "name[1]" and so on, or by the
        records' names if they come from `read_records`. One that varies has those, and its median as "name".
    aic, bic: For comparing models on the same records; lower is better.
    notes: What was done to the records while reading them.
    restarts: How many further attempts were made.
    rivals: The other maxima that those found, the best first.
    correlation: Of the free parameters, by name and name.
    noise_std, process_noise: Declared or estimated, by output and by state.
    relative_noise: Of each output with combined noise, the share of its value that comes on top of `noise_std`.
    censored: How many of the samples only say that they lay at or below a limit.
    initial_states: The smoothed state at the start of each record.
    initial_std_errors: Their standard errors, which are 0 where the start is exact.
    constants: Each record's own values of fixed parameters.
    missing_force: By state, the share of its rate that process noise has to supply.
    history: By stage, the cost after each step (of Adam, after evenly spaced ones).
    losses: L1, L2 and L3 of the trained networks.
    equations, candidates, alternatives: Those of a search for terms, where `Discovery.save` wrote the result.
    estimator: In a saved result, what an export needs beside the system.
    focus: The criterion of these values: "prediction", with undeclared process noise, or "simulation", without.
    free_run: By output, the RMS error of the model when it runs from each record's start and no sample corrects it.
    other: The fit by the other criterion, as a whole result. None if the two agree, or if no free run can follow the
        records.
    digest: A checksum of the samples, by which `compare` knows that two fits had the same.
    posterior: In a saved result, what `predict`, `derive`, `validate` and `linearise` need beside the system.
    functions: Each `Curve` and `Network` by name.
    variation: The spread of each parameter that varies.
    window: After how long the free run starts again from the data. Infinite for whole records; None for prediction.
    filter: Whose likelihood was maximised: "extended", "sampled" or "particle".
    wholes: The names of the vectors, arrays and rotations. The fields list their components, such as "mixer[0,1]", and
        also answer to these names with arrays.
    additions, tried: What `complete` or `black_box` has kept, and what else it has tried, where it wrote the result.
    held_out: There too, by output, the RMS error on held-out samples before the additions and after them.
    delay_orders: By delayed state, how many states approximate its delay.
    """

    status: str
    system: str
    records: list[str]
    samples: int
    parameters: dict[str, ParameterEstimate]
    log_likelihood: float
    aic: float
    bic: float
    warnings: list[FitWarning]
    notes: list[str]
    restarts: int
    rivals: list[Rival] = field(default_factory=list)
    correlation: dict[str, dict[str, float]] = field(default_factory=dict)
    noise_std: dict[str, float] = field(default_factory=dict)
    process_noise: dict[str, float] = field(default_factory=dict)
    initial_states: list[dict[str, float]] = field(default_factory=list)
    checks: dict[str, OutputCheck] = field(default_factory=dict)
    missing_force: dict[str, float] = field(default_factory=dict)
    outliers: list[Outlier] = field(default_factory=list)
    validation: list[Validation]
    history: dict[str, list[float]]
    losses: dict[str, float]
    options: Options
    versions: dict[str, str]
    initial_std_errors: list[dict[str, float]] = field(default_factory=list)
    constants: list[dict[str, float]] = field(default_factory=list)
    relative_noise: dict[str, float] = field(default_factory=dict)
    censored: int = 0
    equations: list[str] = field(default_factory=list)
    candidates: list[Term] = field(default_factory=list)
    alternatives: list[Alternative] = field(default_factory=list)
    estimator: dict[str, list[float]] = field(default_factory=dict, compare=False)
    focus: str = "prediction"
    free_run: dict[str, float] = field(default_factory=dict)
    other: OtherFit | None = None
    digest: str = ""
    posterior: dict[str, list[float]] = field(default_factory=dict, compare=False)
    functions: dict[str, FunctionEstimate] = field(default_factory=dict)
    variation: dict[str, Variation] = field(default_factory=dict)
    window: float | None = None
    filter: str = "extended"
    wholes: list[str] = field(default_factory=list)
    additions: list[Addition] = field(default_factory=list)
    tried: list[Addition] = field(default_factory=list)
    held_out: dict[str, tuple[float, float]] = field(default_factory=dict)
    delay_orders: dict[str, int] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.status not in _STATUSES:
            raise InputError(f'status is "{self.status}" instead of one of {", ".join(_STATUSES)}.')
        if self.wholes:
            self._answer_to_wholes()

    def _answer_to_wholes(self) -> None:
        fields = vars(self)
        fields["parameters"] = with_wholes(self.parameters, self.wholes, _joined_estimates)
        for name in ("noise_std", "relative_noise", "free_run"):
            fields[name] = with_wholes(fields[name], self.wholes)
        fields["process_noise"] = with_wholes(self.process_noise, self.wholes, _about_the_axes)
        fields["initial_states"] = [with_wholes(each, self.wholes, Group.value) for each in self.initial_states]
        for name in ("initial_std_errors", "constants"):
            fields[name] = [with_wholes(each, self.wholes) for each in fields[name]]


def _joined_estimates(group: Group, entries: list[ParameterEstimate]) -> ParameterEstimate:
    def joined(values: Iterable[Any]) -> Any:
        return group.joined(list(values))

    units = {each.unit for each in entries}
    return ParameterEstimate(
        value=joined(each.value for each in entries),
        network_value=joined(each.network_value for each in entries),
        std_error=joined(each.std_error for each in entries),
        interval=(joined(each.interval[0] for each in entries), joined(each.interval[1] for each in entries)),
        unit=units.pop() if len(units) == 1 else "",
        fixed=all(each.fixed for each in entries),
    )


def _about_the_axes(group: Group, levels: list[float]) -> Any:
    """A quaternion's first three have a rotation's process noise."""
    return group.joined(levels)[: 3 if group.is_rotation else None]
