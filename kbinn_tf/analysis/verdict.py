"""The warnings of a fit. Each says what was found and what to do about it."""

import numpy as np

from kbinn_tf.analysis.account import Account
from kbinn_tf.analysis.checks import LARGE_FORCE, MUCH_NOISE, likeliest_term
from kbinn_tf.analysis.filter_error import HARMFUL, NEGLIGIBLE
from kbinn_tf.analysis.findings import FitWarning, Outlier
from kbinn_tf.analysis.fit import Fit
from kbinn_tf.analysis.free_run import CLEARLY_BETTER, improvement, spread_of_samples
from kbinn_tf.analysis.holds import shift_if_smooth, smooth_inputs
from kbinn_tf.analysis.identifiability import identifiability_warnings
from kbinn_tf.base.numerals import instant
from kbinn_tf.estimation.particles import SWARMS, ParticleLikelihood
from kbinn_tf.estimation.process_noise import vanished_sensors
from kbinn_tf.model.hidden import Effect, Median
from kbinn_tf.model.system import names
from kbinn_tf.problem.problem import Problem

# Nyquist's limit is 2. At this rate the nearest alias has 2.5 times the frequency.
_FEWEST_SAMPLES_PER_PERIOD = 3.5
_LISTED_TIMES = 10
_LISTED_VALUES = 4
# In standard errors. One step of scoring says little of a longer distance.
_FAR = 10.0

FAILURE = FitWarning(
    "not_converged",
    "The filter diverged in every attempt, so there is no estimate. Check the signs and units of the equations, "
    "give guesses of the right order of size, and leave process noise and initial states to be estimated.",
)


UNFINISHED = FitWarning(
    "unfinished",
    "The fit was cut short, by its time limit or by Ctrl-C, so there may be a better one. If it had reached no "
    "maximum, there are no intervals. Give it more time, or go on with system.with_parameters(guess=result).",
)


def warnings_of(fit: Fit, account: Account, rejected: Fit | None = None) -> list[FitWarning]:
    """The fit for prediction that `rejected` the model can say what that lacks, and the free run's cannot."""
    if fit.refined.optimum.cut:
        return []  # Whatever is amiss at such a point has one cause, which `UNFINISHED` names.
    mismatch = (_mismatch(rejected) if rejected else []) or _mismatch(fit) or _hold(fit)
    # Samples that a free run misses, and single steps do not, are the model's fault.
    outliers = _outliers(fit) if rejected is None or outliers_of(rejected) else []
    found = [*mismatch, *_of_the_maximum(fit)]
    # The process noise of an approximate model is no real spread, and its check would only take time.
    if fit.filter != "extended" or not any(each.doubtful for each in mismatch):
        found += _filter(fit)
    return [*found, *identifiability_warnings(fit, account), *outliers]


def mendable_warnings(fit: Fit) -> list[FitWarning]:
    """Those that a false maximum can cause."""
    return [*_mismatch(fit), *_of_the_maximum(fit)]


def _of_the_maximum(fit: Fit) -> list[FitWarning]:
    return [*_convergence(fit), *_sampling(fit), *_bounds(fit), *_sensors(fit)]


def criterion_warning(fit: Fit, other: Fit) -> FitWarning:
    """For two fits by different criteria that disagree."""
    gaps = abs(other.parameters - fit.parameters) / np.minimum(fit.posterior.std_error, other.posterior.std_error)
    gaps = np.where(fit.problem.free.main, gaps, -1.0)
    apart = [entry for entry in np.argsort(-gaps)[:_LISTED_VALUES] if gaps[entry] >= np.clip(gaps.max(), 0, 2)]
    listed = tuple(fit.problem.free.names[entry] for entry in apart)
    values = ", ".join(f"{other.written(entry)} instead of {fit.written(entry, named=False)}" for entry in apart)
    window = min(fit.problem.window, other.problem.window)
    ratio = improvement(fit.run_in_windows(window), other.run_in_windows(window))
    within = f" in windows of {window:.3g}" if window < np.inf else ""
    steps = "predict each sample best from those before it, which suits a state estimator or a disturbed system"
    runs = "are least squares on the free run, which suits simulation and the design of a controller"
    if fit.problem.exact:
        mine = runs
        theirs = steps
        focus = "prediction"
        size = f"{1 / ratio:.2g} times as large"
    else:
        mine = steps
        theirs = runs
        focus = "simulation"
        size = f"{ratio:.2g} times smaller"
    message = (
        f"The model is only approximate, so its values depend on what is minimised. These {mine}. The other fit has "
        f"{values or 'other functions'}, and a free-run error {size}{within}. Its values {theirs}. That fit is "
        f'result.other, which can predict and export too; or ask for --focus={focus} (focus="{focus}").'
    )
    return FitWarning("criterion", message, listed)


def delay_warnings(fit: Fit, error: float) -> list[FitWarning]:
    """`error` is how many standard errors their approximation may have moved the values."""
    if error < HARMFUL:
        return []
    chains = fit.problem.model.history.chains
    listed = ", ".join(f'"{each.declared.name}" (order {each.order})' for each in chains)
    size = f"may move the values by {error:.2g} standard errors" if error < _FAR else "could not be confirmed"
    remedy = (
        "Raise order= in kb.Delayed, or leave it out."
        if any(each.declared.order for each in chains) or fit.held
        else "The delay spans too many turns or too sharp a jump for the states that fit within the limit. Use fewer "
        "delays, or make a signal that is measured an input with a dead time."
    )
    return [FitWarning("delay_order", f"The approximation of the delay of {listed} {size}. {remedy}")]


def outliers_of(fit: Fit) -> list[Outlier]:
    outputs = fit.problem.system.outputs
    return [
        Outlier(record, outputs[column].name, float(view.series.time[row]), float(view.innovations[row, column]))
        for record, view in enumerate(fit.views)
        for row, column in zip(*np.nonzero(view.outliers), strict=True)
    ]


def records_differ(fit: Fit) -> bool:
    """Whether the model misses mainly because one set of values cannot suit all the records."""
    shared = any(not each.per_record and not isinstance(each, Median) for each in fit.problem.free.declared)
    if len(fit.views) == 1 or not shared or not (fit.checks.mismatched or fit.has_undeclared_noise):
        return False
    # The outlook of a large model is dear, and says nothing where the free run has left the records.
    if fit.problem.model.large and not improvement(spread_of_samples(fit.problem), fit.free_run) > 1:
        return False
    # With few samples in each record, process noise can make their differences look white.
    rejected = fit.checks.mismatched or fit.outlook.outdone
    return rejected and improvement(fit.outlook.free_run, fit.outlook.separate) >= CLEARLY_BETTER


def _mismatch(fit: Fit) -> list[FitWarning]:
    checks = fit.checks
    system = fit.problem.system
    if records_differ(fit):
        message = (
            "The records differ from each other: with values of its own, each would be followed about "
            f"{improvement(fit.outlook.free_run, fit.outlook.separate):.2g} times as closely. These values are a "
            "compromise. Declare the parameters that differ with varies=True or per_record=True, give each record its "
            "constants, or look for what the model lacks."
        )
        return [FitWarning("model_mismatch", message)]
    if checks.mismatched:
        message = f"The model leaves a pattern in the residuals of {', '.join(checks.patterned)}. "
        state = int(np.argmax(checks.force_share))
        if checks.force_share[state] > LARGE_FORCE:
            term = likeliest_term(fit.problem, fit.views, state)
            likeness = f", and what is missing looks like {term}" if term else ""
            message += (
                f"Process noise has to supply {checks.force_share[state]:.0%} of the rate of "
                f"{system.states[state].name}{likeness}. "
                "Look at the missing force in the report, and add that term to the model."
            )
        else:
            message += "Check any noise level or initial state that you declared, and look for a missing term."
        message += (
            " kb.complete (--mode=complete) looks for it, and kb.discover among terms that you name." + _other_hold(fit)
        )
        if rounded_sensors(fit):
            message += " The samples come in coarse steps, which can cause this too: then keep only every tenth."
        return [FitWarning("model_mismatch", message)]
    return [
        FitWarning(
            "model_mismatch",
            f"The residuals of {name} are {checks.outputs[name].size:.2g} times the size that the noise levels imply. "
            "Correct the declared noise levels, or leave them out to have them estimated.",
            doubtful=checks.outputs[name].size > 1,
        )
        for name in checks.missized
        if not np.isnan(fit.problem.noise_variance).all()
    ]


def _other_hold(fit: Fit) -> str:
    smooth = ", ".join(smooth_inputs(fit.problem))
    return f' If {smooth} varied smoothly between the samples, declare hold="cubic".' if smooth else ""


def _hold(fit: Fit) -> list[FitWarning]:
    shift = 0.0 if _sensors(fit) else shift_if_smooth(fit)
    if not shift:
        return []
    message = (
        f"The samples are explained better if {', '.join(smooth_inputs(fit.problem))} varied smoothly between them, "
        f'and that moves the values by up to {shift:.0f} standard errors. Declare hold="cubic".'
    )
    return [FitWarning("model_mismatch", message)]


def _convergence(fit: Fit) -> list[FitWarning]:
    short = fit.still_rising
    if not short.any():
        return []
    free = fit.problem.free
    rising = free.titles(short & ~free.effects) or free.titles(short)
    remedy = "Turn refinement on." if fit.held else "Start again with these values as guesses, or smooth sharp kinks."
    lacking = "" if fit.is_maximum else ", so there are no intervals"
    message = f"The likelihood still rises in {', '.join(rising[:_LISTED_TIMES])}{lacking}. {remedy}"
    return [FitWarning("not_converged", message, rising)]


def _sampling(fit: Fit) -> list[FitWarning]:
    problem = fit.problem
    open_ = problem.free.main & np.array([each.prior is None for each in problem.free.declared], bool)
    unknowns = int(open_.sum() + problem.starts.unknown.sum())
    if unknowns and problem.samples <= unknowns + 2:
        message = (
            f"{problem.samples} samples are too few for {unknowns} unknown parameters and initial states. "
            "Record more, or fix some of them."
        )
        return [FitWarning("sparse_sampling", message)]
    # One state alone cannot oscillate.
    if fit.unwritten_noise > MUCH_NOISE and fit.faint and problem.model.states > 1 and not records_differ(fit):
        message = (
            "Much of the motion is put down to process noise, and the samples are too few to tell that from a "
            "motion faster than the sampling. Sample faster or for longer."
        )
        return [FitWarning("sparse_sampling", message)]
    record, spacing = _deciding_spacing(problem)
    modes = fit.modes_of(record, ~problem.model.history.points)
    ringing = np.where(abs(modes.imag) > abs(modes.real), abs(modes.imag), 0.0)
    per_period = 2 * np.pi / (np.median(ringing.max(axis=1)) * spacing)
    if per_period >= _FEWEST_SAMPLES_PER_PERIOD:
        return []
    message = (
        f"The fastest oscillation has only {per_period:.2g} samples in each period, so another frequency could "
        "explain them too. Sample faster, or bound the parameters that set it."
    )
    return [FitWarning("sparse_sampling", message)]


def _deciding_spacing(problem: Problem) -> tuple[int, float]:
    """A record, and the usual time between its samples.

    The densest record rules out an alias for all, unless each has parameters of its own. Records of one sample each
    resolve a motion together, by their different lengths.
    """
    sampled = [np.unique(each.time[np.isfinite(each.outputs).any(axis=1)] - each.time[0]) for each in problem.series]
    most = max(map(len, sampled))
    if most == 1:
        longest = int(np.argmax([each.duration for each in problem.series]))
        return longest, float(np.median(np.diff(np.unique(np.concatenate([[0.0], *sampled])))))
    spacings = {
        record: float(np.median(np.diff(times)))
        for record, times in enumerate(sampled)
        if len(times) >= min(most, _FEWEST_SAMPLES_PER_PERIOD)
    }
    apart = any(each.per_record and not isinstance(each, Effect) for each in problem.free.declared)
    record = (max if apart else min)(spacings, key=lambda each: (spacings[each], problem.series[each].duration))
    return record, spacings[record]


def _filter(fit: Fit) -> list[FitWarning]:
    error = fit.filter_error
    likelihood = fit.refined.likelihood
    if isinstance(likelihood, ParticleLikelihood):
        message = (
            f"The particles are too few: with {SWARMS * likelihood.particles.size:,}, chance alone moves the values by "
            f"{error.size:.1f} standard errors. That comes of many precise sensors, of states without process noise, "
            "or of samples that the model can hardly reach. Sample faster, or look for outliers and for what the "
            "model lacks."
        )
        return [FitWarning("monte_carlo", message)] if error.size > NEGLIGIBLE else []
    remedy = 'Sample faster or measure more states, or use filter="auto" if you chose this one.'
    if error.obstacle:
        remedy = f"Particles cannot be used with {error.obstacle}, so sample faster or measure more states."
    size = f"about {error.size:.2g}" if error.size < _FAR else "many"
    message = (
        f"The samples leave the state too uncertain for so nonlinear a model: the {fit.filter} filter can bias the "
        f"values by {size} standard errors. {remedy}"
    )
    return [FitWarning("sparse_sampling", message)] if error.size >= HARMFUL else []


def _bounds(fit: Fit) -> list[FitWarning]:
    """One for all that the data presses against their bounds, and one for all that only rest there."""
    free = fit.problem.free
    posterior = fit.posterior
    found: dict[bool, dict[str, str]] = {True: {}, False: {}}
    for side, bounds, sign in (("lower", free.bounds.lower, -1), ("upper", free.bounds.upper, 1)):
        near = abs(fit.parameters - bounds) < np.minimum(0.1 * posterior.std_error, 0.01 * free.bounds.scale)
        for entry in np.flatnonzero(near & ~posterior.flat & free.main):
            name = free.names[entry]
            pushed = bool(sign * posterior.pressure[entry] > 3 * posterior.inflation[entry])
            found[pushed][name] = f"{name} is at its {side} bound, {bounds[entry] + free.origin[entry]:g}."
    advice = {
        True: "The data asks for a value beyond it, which biases the others. Widen the bound, or check the model.",
        False: "The data agrees with that value. Fix it there, or drop its term.",
    }
    return [
        FitWarning("at_bound", " ".join([*own.values(), advice[pushed]]), tuple(own), pushed)
        for pushed, own in found.items()
        if own
    ]


def silent_sensors(fit: Fit) -> list[str]:
    """The outputs whose estimated noise level cannot be told from zero."""
    problem = fit.problem
    likelihood, optimum = fit.refined
    estimated = np.array(names(problem.system.outputs))[problem.model.sensors.owners[np.isnan(problem.noise_variance)]]
    return list(dict.fromkeys(estimated[vanished_sensors(optimum.at, likelihood.unknowns)].tolist()))


def rounded_sensors(fit: Fit) -> dict[str, float]:
    """By output, the size of its steps, where their rounding is most of the noise."""
    levels = zip(
        fit.problem.system.outputs, fit.views[0].start.noise_variance, fit.problem.rounding_variance, strict=False
    )
    return {output.name: float(np.sqrt(12 * rounding)) for output, level, rounding in levels if level < 2 * rounding}


def _sensors(fit: Fit) -> list[FitWarning]:
    silent = silent_sensors(fit)
    if not silent or not fit.has_undeclared_noise or fit.problem.model.written_noise or fit.has_random_force:
        return []
    message = (
        f"The noise of {', '.join(silent)} came out as zero, with process noise in its place. The fit then rests on "
        "single steps from sample to sample, where any flaw of the model or of an input's hold biases it. Declare "
        'the sensor\'s noise_std, or use --focus=simulation (focus="simulation") for a model that must run free.'
    )
    return [FitWarning("at_bound", message + _other_hold(fit))]


def _outliers(fit: Fit) -> list[FitWarning]:
    found = outliers_of(fit)
    if not found:
        return []
    times = ", ".join(instant(each.time, fit.problem.series[each.record].spacing) for each in found[:_LISTED_TIMES])
    more = f" and {len(found) - _LISTED_TIMES} more" if len(found) > _LISTED_TIMES else ""
    dominant = sum(outlier.size**2 for outlier in found) > 3 * fit.problem.samples
    advice = "They were given no weight." if fit.robust else "Remove them, or fit with --robust (robust=True)."
    message = f"{len(found)} of the samples lie far from the model, at t = {times}{more}. {advice}"
    doubtful = len(found) > 0.1 * fit.problem.samples or (dominant and not fit.robust)
    return [FitWarning("outliers", message, doubtful=doubtful)]
