"""identify(): scale, train the KBINN, refine, judge, and restart if the fit looks poor."""

from collections.abc import Callable

from kbinn_tf.api.result import Result
from kbinn_tf.api.summary import summarise
from kbinn_tf.base.errors import InputError
from kbinn_tf.base.numerics import numerics
from kbinn_tf.base.options import Options
from kbinn_tf.base.pace import Pace, interruptible, paced
from kbinn_tf.export.caveats import c_caveats, caveats
from kbinn_tf.graph.support import check_backend
from kbinn_tf.model.system import System
from kbinn_tf.problem.first_guess import first_guess
from kbinn_tf.problem.problem import Records, problem_of
from kbinn_tf.problem.staircases import at_its_changes
from kbinn_tf.problem.windows import check_window
from kbinn_tf.search.calibration import calibrated
from kbinn_tf.search.criteria import search_for
from kbinn_tf.search.delay_orders import with_confirmed_orders
from kbinn_tf.search.filters import check_filter
from kbinn_tf.search.hidden_layers import with_trained_layers
from kbinn_tf.search.scouting import scouted
from kbinn_tf.training.adam import check_trainable


def identify(
    system: System,
    record: Records,
    options: Options | None = None,
    *,
    validation: Records | None = None,
    progress: Callable[[str], None] | None = None,
) -> Result:
    """Finds the system's parameters from one record or a list of them.

    `validation` holds records that are only predicted. `progress` is called with a line about the stage, its step and
    its cost, at least every two seconds. While the fit is in one long call, that line comes from another thread.
    """
    options = checked_options(options)
    with numerics(), paced(progress, options.time_limit) as pace:
        return identified(system, record, options, validation, pace)


def identified(system: System, record: Records, options: Options, validation: Records | None, pace: Pace) -> Result:
    """The same, as one stage of a longer job."""
    pace.announce("Reading the model")
    problem = at_its_changes(problem_of(system, record))
    check_backend()
    check_trainable(problem, options)
    check_filter(problem, options)
    if options.window is not None:
        check_window(problem, options.window)
    held_out = problem_of(problem.system, validation, "Validation record") if validation else None
    limits = caveats(problem.system, record if isinstance(record, list | tuple) else [record]) + c_caveats(
        problem.model
    )
    for caveat in limits:
        pace.announce(caveat)
    with pace.kept_alive():
        with interruptible():
            pace.announce("Finding the scales")
            problem, first = calibrated(problem, first_guess(problem, problem.free.guess), options)
            if validation and problem.free.weights.any():
                held_out = problem_of(problem.system, validation, "Validation record")
            answer = search_for(*scouted(problem, first, options), options)
            answer = with_confirmed_orders(with_trained_layers(answer, system, record), record)
            if validation and answer.chosen.best.problem.model is not problem.model:
                held_out = problem_of(answer.chosen.best.problem.system, validation, "Validation record")
        pace.announce("Finding the intervals")
        result = summarise(answer, held_out, options)
    for each in (result, result.other):
        if isinstance(each, Result):
            each.notes.extend(limits)
    return result


def checked_options(options: object) -> Options:
    options = options or Options()
    if not isinstance(options, Options):
        raise InputError(f"options is a {type(options).__name__}. Pass kb.Options(...); list several records together.")
    return options
