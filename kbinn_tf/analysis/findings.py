"""The parts of a result. All are plain data, and appear under the same names in result.json."""

from dataclasses import dataclass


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
