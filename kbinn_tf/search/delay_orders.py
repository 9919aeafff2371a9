"""The order of each delay's approximation, confirmed against a higher one as the integration's tolerance is."""

import dataclasses
from typing import NamedTuple

import numpy as np

from kbinn_tf.analysis.filter_error import NEGLIGIBLE
from kbinn_tf.analysis.fit import Fit
from kbinn_tf.base.pace import announce, must_stop
from kbinn_tf.estimation.unknowns import Unknowns
from kbinn_tf.filtering.sweep import tracks
from kbinn_tf.graph.delays import finer_orders, orders_of, with_orders
from kbinn_tf.model import radau
from kbinn_tf.problem.first_guess import first_guess
from kbinn_tf.problem.problem import Estimate, Problem, Records, Scales, problem_of
from kbinn_tf.problem.staircases import at_its_changes
from kbinn_tf.problem.windows import anchored, for_prediction, for_simulation
from kbinn_tf.search.criteria import Answer, search_for

# In standard errors. The higher order has an error too, of up to half the lower one's.
_UNNOTICED = NEGLIGIBLE / 2
# In the noise's standard deviations, as an RMS. So much adds 1% to the noise's variance.
_BELOW_THE_NOISE = 0.1


class _Difference(NamedTuple):
    """Of the predictions, from one order to another."""

    bound: float  # in standard errors: no parameter's maximum moves further
    size: float  # the RMS for one sample, in its standard deviations


def with_confirmed_orders(answer: Answer, records: Records) -> Answer:
    """The search again at higher orders, until a higher one would change nothing, or has changed nothing."""
    error = np.inf
    while answer.chosen.best.problem.model.history and not answer.chosen.best.failed and not must_stop():
        fit = answer.chosen.best
        system = fit.problem.system
        finer = finer_orders(system, declared_too=True)
        if finer == orders_of(system):
            return answer._replace(delay_error=error)
        announce("Checking the approximation of the delays")
        change = _difference(fit, _problem_at(fit, finer, records))
        if change.bound <= _UNNOTICED:
            break
        raised = finer_orders(system)
        if raised == orders_of(system) or fit.held:
            return answer._replace(delay_error=change.bound)
        other = _searched(answer, _problem_at(fit, raised, records))
        best = other.chosen.best
        if best.failed:
            return answer._replace(delay_error=change.bound)
        answer = other
        moves = abs(best.parameters - fit.parameters) / (best.posterior.std_error * best.posterior.inflation)
        error = change.bound
        if change.size <= _BELOW_THE_NOISE:
            error = float(np.nan_to_num(moves[best.problem.free.main]).max(initial=0.0))
        if error <= _UNNOTICED and raised == finer:
            break
    return answer


def _searched(answer: Answer, problem: Problem) -> Answer:
    """From the values so far, by the filter alone. It keeps what the networks have found from the guesses."""
    fit = answer.chosen.best
    announce(f"Raising the order of the delays to {max(orders_of(problem.system).values())}")
    options = dataclasses.replace(answer.chosen.climber.options, architecture="none")
    problem = for_prediction(problem)
    other = search_for(problem, first_guess(problem, fit.parameters), options)
    trained = fit.trained and fit.trained._replace(networks=None)
    other.chosen.fits = [each.with_networks(trained) for each in other.chosen.fits]
    return other._replace(restarts=answer.restarts + other.restarts)


def _problem_at(fit: Fit, orders: dict[str, int], records: Records) -> Problem:
    """With the fit's samples, criterion and windows."""
    before = fit.problem
    problem = at_its_changes(problem_of(with_orders(before.system, orders), records))
    pairs = zip(problem.series, before.series, strict=True)
    series = [dataclasses.replace(new, outputs=old.outputs, notes=old.notes) for new, old in pairs]
    problem = dataclasses.replace(problem, series=series)
    if not before.exact:
        return problem
    problem = for_simulation(problem, _scales_at(fit, problem), before.window)
    paths = [each.anchors @ _resampling(before, problem).T for each in before.series if each.anchors is not None]
    return anchored(problem, paths) if paths else problem


def _difference(fit: Fit, problem: Problem) -> _Difference:
    """The root of twice the divergence between the two filters' predictions, as in `analysis.nonlinearity`."""
    likelihood, optimum = fit.refined
    starts = likelihood.unknowns.by_record(optimum.at.values)
    known = fit.problem.model
    sources = _places(fit.problem, problem)
    process = starts[0].process_variance
    estimate = Estimate(
        parameters=fit.parameters,
        process_variance=np.r_[process[sources] * ~problem.model.dependent, process[known.states :]],
        noise_variance=starts[0].noise_variance,
        initial=np.array([each.mean for each in starts]) @ _resampling(fit.problem, problem).T,
        scales=_scales_at(fit, problem),
        precisions=fit.estimate.precisions,
    )
    unknowns = Unknowns(problem, estimate)
    integration = dataclasses.replace(
        fit.integration, tolerance=fit.integration.tolerance[sources], relative=None, alone=True
    )
    coarse = tracks(known, fit.problem.series, starts, fit.integration, fit.robust)
    fine = tracks(problem.model, problem.series, unknowns.by_record(unknowns.first), integration, fit.robust)
    total = 0.0
    for old, new in zip(coarse, fine, strict=True):
        total += np.sum((new.innovation - old.innovation) ** 2 / abs(old.variance))
        total += np.sum(np.log(abs(new.variance / old.variance)) ** 2) / 2
    total = np.nan_to_num(total, nan=np.inf, posinf=np.inf)
    return _Difference(float(np.sqrt(total / likelihood.slack)), float(np.sqrt(total / problem.samples)))


def _places(before: Problem, after: Problem) -> np.ndarray:
    """For each state of the other order, one of the same kind before."""
    places = np.arange(after.model.states)
    for old, new in zip(before.model.history.chains, after.model.history.chains, strict=True):
        places[new.points] = old.points[-1]
    return places


def _scales_at(fit: Fit, problem: Problem) -> Scales:
    return Scales(*(each[_places(fit.problem, problem)] for each in fit.scales))


def _resampling(before: Problem, after: Problem) -> np.ndarray:
    """[states after, states before]."""
    matrix = np.eye(before.model.states)[_places(before, after)]
    for old, new in zip(before.model.history.chains, after.model.history.chains, strict=True):
        matrix[np.ix_(new.points, [old.source, *old.points])] = radau.resampling(old.order, new.order)
    return matrix
