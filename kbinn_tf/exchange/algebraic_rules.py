"""Which variable each of SBML's algebraic rules decides. The file does not say, so rules and variables are matched."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from kbinn_tf.base.errors import InputError
from kbinn_tf.exchange.formulas import Formula, leaves_of, names_behind

# Writers often leave constants declared as variables, so a rule decides the first of these kinds that it can.
_WITHOUT_A_VALUE = 0
_SPECIES = 1
_PARAMETER = 2
_COMPARTMENT = 3
# The cost of a variable that a rule does not read. It exceeds any sum of those above.
_UNREAD = 1e6


def decided_by_rules(
    model: Any,
    formula_of: Callable[[Any, str], Formula],
    rates: Mapping[str, Formula],
    assignments: Mapping[str, Formula],
) -> dict[str, Formula]:
    """The residuals by variable. `rates` and `assignments` are those of the model's other rules."""
    rules = [each for each in model.getListOfRules() if each.isAlgebraic()]
    if not rules:
        return {}
    titles = [f"The algebraicRule {each.getMetaId() or place}" for place, each in enumerate(rules, 1)]
    residuals = [formula_of(each.getMath(), title) for each, title in zip(rules, titles, strict=True)]
    kinds = {name: kind for name, kind in _variables(model).items() if name not in rates and name not in assignments}
    names = list(kinds)
    costs = np.full((len(rules), len(names) + len(rules)), _UNREAD)
    for row, residual in zip(costs, residuals, strict=True):
        read = {behind for name in leaves_of(residual, "name") for behind in names_behind(name, assignments)}
        row[: len(names)] = [kinds[name] if name in read else _UNREAD for name in names]
    chosen = linear_sum_assignment(costs)[1].tolist()
    for title, row, place in zip(titles, costs, chosen, strict=True):
        if row[place] == _UNREAD:
            raise InputError(
                f"{title} has no variable left to decide: all that it reads are constant, or set by reactions, events "
                "and other rules. Declare the one that it decides as not constant."
            )
        for other in (each for each in np.flatnonzero(row == row[place]).tolist() if each not in chosen):
            raise InputError(
                f'{title} could decide either "{names[place]}" or "{names[other]}". Declare the other as constant.'
            )
    return {names[place]: residual for place, residual in zip(chosen, residuals, strict=True)}


def _variables(model: Any) -> dict[str, int]:
    """Those that are not constant, and that no reaction or event changes, with their kinds."""
    reacting = {
        each.getSpecies()
        for reaction in model.getListOfReactions()
        for each in (*reaction.getListOfReactants(), *reaction.getListOfProducts())
    }
    assigned = {each.getVariable() for event in model.getListOfEvents() for each in event.getListOfEventAssignments()}
    species = [each for each in model.getListOfSpecies() if each.getBoundaryCondition() or each.getId() not in reacting]
    kinds = [
        *((each, _SPECIES, each.isSetInitialAmount() or each.isSetInitialConcentration()) for each in species),
        *((each, _PARAMETER, each.isSetValue()) for each in model.getListOfParameters()),
        *((each, _COMPARTMENT, each.isSetSize()) for each in model.getListOfCompartments()),
    ]
    return {
        each.getId(): kind if has_value or model.getInitialAssignment(each.getId()) else _WITHOUT_A_VALUE
        for each, kind, has_value in kinds
        if not each.getConstant() and each.getId() not in assigned
    }
