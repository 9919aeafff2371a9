"""discover(): choose among candidate terms, then fit the completed system."""

import re
import sys
import time
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from kbinn_tf.analysis.findings import Alternative, Term
from kbinn_tf.api.identification import checked_options, identify
from kbinn_tf.base.errors import InputError
from kbinn_tf.base.numerals import to_precision
from kbinn_tf.base.numerics import numerics
from kbinn_tf.base.options import Options
from kbinn_tf.discovery.doubts import doubts_of
from kbinn_tf.discovery.found import Discovery
from kbinn_tf.discovery.library import Candidate, candidates_of, completed
from kbinn_tf.discovery.selection import Selection, select
from kbinn_tf.model.dependent import is_dependent
from kbinn_tf.model.system import System, check_plain, has_vectors, names
from kbinn_tf.problem.problem import Records, problem_of

_ALTERNATIVES = 5
_QUIET_SECONDS = 20
# A parameter's guess is replaced by a value that lies this many standard errors from zero.
_DETERMINED = 4.0
# The information on a parameter, in units of its size, that is only rounding.
_UNFELT = 1e-6


def discover(
    system: System,
    records: Records,
    terms: Mapping[str, Sequence[str]],
    options: Options | None = None,
    *,
    validation: Records | None = None,
    progress: Callable[[str], None] | None = None,
) -> Discovery:
    """Finds which of the candidate `terms`, given as text by state, are missing from the system's rates.

    `system` holds what is known, which may be rates of zero. `options` and `validation` are those of the completed
    system's fit. `progress` is called with a line about each stage; without it, a long search writes to standard error.
    """
    options = checked_options(options)
    report = progress or now_and_then("kb.discover")
    if isinstance(system, System) and has_vectors(system):
        raise InputError(
            "A search for terms takes only scalars, and no noisy inputs. Give the candidates an array of coefficients, "
            "and fit that with kb.identify."
        )
    candidates = candidates_of(system, terms)
    check_plain(system, "A search for terms")
    if system.triggers:
        raise InputError(
            "A search for terms cannot follow triggers. Fit the candidates with kb.identify, and compare them."
        )
    for name in (each.name for each in system.states if is_dependent(each)):
        raise InputError(
            f'A search for terms takes no delayed or algebraic state, such as "{name}". Fit the candidates with '
            "kb.identify, and compare them."
        )
    if options.time_limit is not None:
        raise InputError("A search for terms cannot be cut short. Leave out time_limit, or offer fewer candidates.")
    if validation:
        problem_of(system, validation, "Validation record")
    with numerics():
        selection = select(system, records, candidates, options.robust, report)
        whole = _completed(system, candidates, selection)
        result = identify(whole, records, options, validation=validation, progress=report)
        doubts = doubts_of(selection, candidates, result)

    def term(index: int, subset: tuple[int, ...]) -> Term:
        state, expression, _, parameter = candidates[index]
        probability = selection.probability(index)
        value, error = selection.coefficients(subset)[index] if index in selection.space.allowed else (0.0, np.inf)
        if subset == selection.chosen:
            value = result.parameters[parameter].value
            error = result.parameters[parameter].std_error
        return Term(state, expression, value, error, probability, index in selection.chosen, parameter)

    found = [term(index, tuple(sorted({*selection.chosen, index}))) for index in range(len(candidates))]
    rivals = list(selection.sets.items())[1 : 1 + _ALTERNATIVES]
    idle = [each for index, each in enumerate(candidates) if index not in selection.space.allowed]
    listed = ", ".join(f'"{each.expression}" in {each.state}\'' for each in idle)
    return Discovery(
        candidates=found,
        probability=selection.sets[selection.chosen],
        alternatives=[Alternative([term(index, subset) for index in subset], share) for subset, share in rivals],
        equations=_equations(system, found, selection.space.blank),
        warnings=[*doubts, *result.warnings],
        notes=(
            [f"Left out, as zero along the data or as what a known parameter already does: {listed}."] if idle else []
        ),
        system=whole,
        result=result,
    )


def _completed(system: System, candidates: Sequence[Candidate], selection: Selection) -> System:
    """With the search's values as guesses. A parameter that only rejected candidates use is fixed."""
    free = selection.space.problem.free
    values = selection.values
    felt = np.diag(selection.information) * free.bounds.scale**2
    offered = set().union(*(each.tree.names("p") for each in candidates))
    guess = {}
    fix = {}
    for parameter, entries in zip(system.parameters, free.index.T, strict=False):
        if parameter.fixed or selection.quadratic is None:
            continue
        if parameter.name in offered and np.all(felt[entries] < _UNFELT):
            fix[parameter.name] = parameter.guess
        elif np.all(abs(values[entries]) > _DETERMINED * selection.std_errors[entries]):
            guess[parameter.name] = float(np.median(values[entries]))
    chosen = list(selection.chosen)
    coefficients = np.nan_to_num(values[selection.space.own][chosen]).tolist()
    return completed(system.with_parameters(guess, fix), [candidates[each] for each in chosen], coefficients)


def _equations(system: System, terms: Sequence[Term], blank: np.ndarray) -> list[str]:
    equations = []
    for state, unknown in zip(names(system.states), blank, strict=True):
        own = [term for term in terms if term.state == state]
        if own:
            text = " ".join((["(known)"] if not unknown else []) + [_signed(term) for term in own if term.chosen])
            equations.append(f"{state}' = {re.sub('^- ', '-', text.removeprefix('+ ')) or 0}")
    return equations


def _signed(term: Term) -> str:
    expression = term.expression.strip()
    factor = f"({expression})" if set(expression) & set("+-") else expression
    size = to_precision(abs(term.value), min(term.std_error, abs(term.value)))
    return f"{'-' if term.value < 0 else '+'} {size}{'' if expression == '1' else f' * {factor}'}"


def now_and_then(subject: str) -> Callable[[str], None]:
    """A progress that writes only the lines of a long search."""
    last = time.monotonic()

    def report(text: str) -> None:
        nonlocal last
        if time.monotonic() - last > _QUIET_SECONDS:
            last = time.monotonic()
            print(f"{subject}: {text}", file=sys.stderr, flush=True)

    return report
