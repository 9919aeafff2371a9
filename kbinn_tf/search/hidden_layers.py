"""A default network's hidden layer, trained where that gains evidence. See `graph.network_forms`.

Fixed units lie dense along one or two arguments, and sparse among more. A few trained ones can turn to the directions
that matter. They begin as a copy of the function that the fixed ones have found.
"""

import dataclasses

import numpy as np
import tensorflow as tf
from scipy.optimize import least_squares

from kbinn_tf.analysis.fit import Fit
from kbinn_tf.analysis.functions import visits_of
from kbinn_tf.base.errors import InputError
from kbinn_tf.base.pace import announce, must_stop
from kbinn_tf.graph.expansion import Placed, functions_of
from kbinn_tf.graph.freezing import frozen_system
from kbinn_tf.graph.network_forms import first_weights, values_of
from kbinn_tf.model.functions import FIXED_LAYER, Network
from kbinn_tf.model.hidden import MARK, Hidden
from kbinn_tf.model.system import System, names
from kbinn_tf.problem.first_guess import first_guess
from kbinn_tf.problem.problem import Problem, Records, problem_of
from kbinn_tf.search.climbing import Climber, Refining
from kbinn_tf.search.criteria import Answer
from kbinn_tf.search.loop import Search
from kbinn_tf.search.proposals import given

_UNITS = (4, 8, 16)
_DENSE_ARGUMENTS = 2
# In log evidence. A smaller gain is not worth giving up a band that is exact.
_CLEAR_GAIN = 5.0
_COPIED_POINTS = 400
_COPYING_STEPS = 100
# On the weights of the copy, beside errors in units of the function's spread. It keeps them of order one.
_PULL = 0.01


def with_trained_layers(answer: Answer, system: System, records: Records) -> Answer:
    """Network by network, with more units for as long as the evidence clearly rises."""
    fit = answer.chosen.best
    if fit.failed or fit.held or fit.filter != "extended" or fit.problem.model.triggers:
        return answer
    for place, function in enumerate(functions_of(fit.problem.system)):
        form = function.form
        sparse = form.inputs > _DENSE_ARGUMENTS or (form.inputs > 1 and bool(fit.checks.patterned))
        for units in _UNITS if form.kind == FIXED_LAYER and sparse else ():
            if must_stop():
                break
            announce(f"Training {units} hidden units of {function.name}")
            network = Network(function.name, form.inputs, form.outputs, units=units)
            parameters = [network if each.name == function.name else each for each in system.parameters]
            other = dataclasses.replace(system, parameters=parameters)
            try:
                search = _search(answer.chosen, other, records, place)
            except InputError:  # It has too many weights.
                break
            if not search.best.score > answer.chosen.best.score + _CLEAR_GAIN:
                break
            answer = Answer(search, None, answer.restarts)
            system = other
    return answer


def _search(before: Search, system: System, records: Records, place: int) -> Search:
    """One climb from the fit so far, with the function at that place as `system` declares it."""
    fit = before.best
    old = functions_of(fit.problem.system)[place]
    scales = {
        each.name: each.guess
        for each in fit.problem.system.parameters
        if isinstance(each, Hidden) and (each.owner != old.name or each.fixed)
    }
    frozen = frozen_system(system)
    parameters = [dataclasses.replace(each, guess=scales.get(each.name, each.guess)) for each in frozen.parameters]
    problem = _like(problem_of(dataclasses.replace(frozen, parameters=parameters), records), fit.problem)
    new = functions_of(problem.system)[place]
    replaced = [np.char.startswith(names(each.free.declared), old.name + MARK) for each in (fit.problem, problem)]
    values = problem.free.guess.copy()
    values[~replaced[1]] = fit.parameters[~replaced[0]]
    values[replaced[1]] = _copied(fit, old, new, visits_of(fit)[place])
    climber = Climber(problem, first_guess(problem, values), before.climber.options)
    search = Search(climber).run([given(Refining(fit.estimate._replace(parameters=values, precisions=())))])
    # The networks of the first fit follow the same records, but their values are those of other weights.
    trained = fit.trained
    if trained is not None:
        theirs = values.copy()
        theirs[~replaced[1]] = trained.estimate.parameters[~replaced[0]]
        moved = np.zeros(len(values), bool)
        moved[~replaced[1]] = trained.moved[~replaced[0]]
        trained = trained._replace(estimate=trained.estimate._replace(parameters=theirs), moved=moved)
    search.fits = [each.with_networks(trained) for each in search.fits]
    return search


def _like(problem: Problem, other: Problem) -> Problem:
    """With its samples, windows and criterion."""
    pairs = zip(other.series, problem.series, strict=True)
    series = [
        dataclasses.replace(old, schedule=dataclasses.replace(old.schedule, parameters=new.schedule.parameters))
        if not old.schedule.empty
        else old
        for old, new in pairs
    ]
    return dataclasses.replace(problem, series=series, exact=other.exact)


def _copied(fit: Fit, old: Placed, new: Placed, visits: np.ndarray) -> np.ndarray:
    """The new function's weights, by least squares on the old one's values where the data went."""
    form = new.form
    parameters = fit.views[0].start.parameters
    _, centre, reach = np.split(parameters[old.settings], [form.outputs, form.outputs + form.inputs])
    z = (visits[:: max(len(visits) // _COPIED_POINTS, 1)] - centre) / reach
    weights = tf.constant(np.outer(parameters[old.weights], np.ones(len(z))))
    wanted = old.form.core(weights, tf.constant(z.T)).numpy().T
    spread = np.maximum(wanted.std(axis=0), 1e-12)

    def errors(weights: np.ndarray) -> np.ndarray:
        return np.r_[np.ravel((values_of(weights, z, form.outputs) - wanted) / spread), _PULL * weights]

    units = (len(form.weights) - form.outputs) // (form.inputs + 1 + form.outputs)
    return least_squares(errors, first_weights(form.inputs, form.outputs, units, fit.seed), max_nfev=_COPYING_STEPS).x
