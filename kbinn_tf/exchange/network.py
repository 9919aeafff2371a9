"""An SBML model as formulas in its own symbols. Whatever has no place here is refused by name."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from kbinn_tf.base import limits
from kbinn_tf.base.errors import InputError
from kbinn_tf.exchange.algebraic_rules import decided_by_rules
from kbinn_tf.exchange.documents import library, sbml_document
from kbinn_tf.exchange.formulas import Formula, applied, named, names_behind, number, rewritten
from kbinn_tf.exchange.parsing import MathML


class Happening(NamedTuple):
    """An SBML event."""

    name: str
    trigger: Formula
    true_before: bool  # whether the trigger counts as true before the start, so that it cannot fire there
    delay: Formula | None
    assignments: dict[str, Formula]
    from_trigger_time: bool  # whether those are computed when it is triggered, and not when it is executed
    persistent: bool  # whether it is executed even if its trigger has turned false by then

    @property
    def title(self) -> str:
        return f'The event "{self.name}"'


@dataclass
class ReactionNetwork:
    """A species' symbol is its concentration, unless it has only substance units."""

    name: str
    values: dict[str, Formula | None] = field(default_factory=dict)  # at the start; None where the file has none
    rules: dict[str, Formula] = field(default_factory=dict)  # what holds at all times, the reactions' rates too
    rates: dict[str, Formula] = field(default_factory=dict)  # of the states, or their residuals
    algebraic: list[str] = field(default_factory=list)  # the states that an algebraicRule decides
    amounts: dict[str, tuple[str, str]] = field(default_factory=dict)  # by species: its state, and its compartment
    events: list[Happening] = field(default_factory=list)
    species: list[str] = field(default_factory=list)
    observable: list[str] = field(default_factory=list)  # the species, and whatever else changes

    def fresh_name(self, wanted: str) -> str:
        while wanted in self.values or wanted in self.rules:
            wanted += "_"
        return wanted


def network_of(path: Path) -> ReactionNetwork:
    document = sbml_document(path)
    try:
        return _NetworkReader(document.getModel(), path).network
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


class _NetworkReader:
    def __init__(self, model: Any, path: Path) -> None:
        self._model = model
        self.network = ReactionNetwork(model.getId() or path.stem)
        functions = {each.getId(): each for each in model.getListOfFunctionDefinitions()}
        self._formula = MathML(library("libsbml"), functions).formula
        if sum(not each.getConstant() for each in model.getListOfSpecies()) - model.getNumRules() > limits.MAX_STATES:
            raise InputError(f"The model has more species than the limit of {limits.MAX_STATES} states. Reduce it.")
        for _ in model.getListOfConstraints():
            raise InputError("The model has a constraint, which would not be checked. Remove it.")
        self._values()
        self._rules()
        self._events()
        self._reactions()

    def _declare(self, name: str, value: Formula | None) -> None:
        if name in self.network.values or name in self.network.rules:
            raise InputError(f'Two elements have the id "{name}". Rename one.')
        self.network.values[name] = None if value and value.operation == "number" and math.isnan(value.label) else value

    def _target(self, name: str, element: str) -> str:
        if name not in self.network.values:
            raise InputError(f'{element} sets "{name}", which is no species, compartment or parameter. Declare it.')
        return name

    def _values(self) -> None:
        model = self._model
        for each in model.getListOfCompartments():
            size = each.getSize() if each.isSetSize() else 1.0 if each.getSpatialDimensionsAsDouble() == 0 else math.nan
            self._declare(each.getId(), number(size))
        for each in model.getListOfSpecies():
            size = named(self._target(each.getCompartment(), f'The compartment of "{each.getId()}"'))
            if each.isSetInitialAmount():
                value = number(each.getInitialAmount())
                value = applied("divide", value, size) if self._is_concentration(each) else value
            else:
                value = number(each.getInitialConcentration() if each.isSetInitialConcentration() else math.nan)
                scaled = each.isSetInitialConcentration() and not self._is_concentration(each)
                value = applied("times", value, size) if scaled else value
            self._declare(each.getId(), value)
            self.network.species.append(each.getId())
        for each in model.getListOfParameters():
            self._declare(each.getId(), number(each.getValue()) if each.isSetValue() else None)
        for reaction in model.getListOfReactions():
            for each in (*reaction.getListOfReactants(), *reaction.getListOfProducts()):
                if each.isSetId():
                    self._declare(each.getId(), number(each.getStoichiometry()))
        for each in model.getListOfInitialAssignments():
            element = f'The initialAssignment of "{each.getSymbol()}"'
            self.network.values[self._target(each.getSymbol(), element)] = self._formula(each.getMath(), element)

    def _is_concentration(self, species: Any) -> bool:
        compartment = self._model.getCompartment(species.getCompartment())
        return not species.getHasOnlySubstanceUnits() and (
            not compartment or compartment.getSpatialDimensionsAsDouble() != 0
        )

    def _rules(self) -> None:
        network = self.network
        for rule in (each for each in self._model.getListOfRules() if not each.isAlgebraic()):
            element = f'The {rule.getElementName()} for "{rule.getVariable()}"'
            name = self._target(rule.getVariable(), element)
            if name in network.rates or name in network.rules:
                raise InputError(f"{element} is the second rule for it. Keep one.")
            (network.rates if rule.isRate() else network.rules)[name] = self._formula(rule.getMath(), element)
        for name, residual in decided_by_rules(self._model, self._formula, network.rates, network.rules).items():
            network.rates[name] = residual
            network.algebraic.append(name)
        network.observable = list(dict.fromkeys([*network.species, *network.rates, *network.rules]))
        for name in network.rules:
            del network.values[name]

    def _events(self) -> None:
        for place, event in enumerate(self._model.getListOfEvents()):
            name = event.getId() or event.getName() or str(place + 1)
            title = f'The event "{name}"'
            trigger = event.getTrigger()
            if event.isSetPriority():
                raise InputError(f"{title} has a priority, which is not supported. Put the events in their order.")
            assignments = {
                self._target(each.getVariable(), title): self._formula(each.getMath(), title)
                for each in event.getListOfEventAssignments()
            }
            condition = self._formula(trigger and trigger.getMath(), f"{title}, in its trigger,")
            delay = self._formula(event.getDelay().getMath(), title) if event.isSetDelay() else None
            attributes = event.getUseValuesFromTriggerTime(), trigger.getPersistent()
            happening = Happening(name, condition, trigger.getInitialValue(), delay, assignments, *attributes)
            self.network.events.append(happening)

    def _reactions(self) -> None:
        model = self._model
        network = self.network
        changes: dict[str, list[Formula]] = {name: [] for name in network.species}
        for reaction in model.getListOfReactions():
            rate = self._rate(reaction)
            title = f'The reaction "{reaction.getId()}"'
            for sign, references in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
                for each in references:
                    if each.getSpecies() not in changes:
                        raise InputError(f'{title} has "{each.getSpecies()}", which is no species. Declare it.')
                    changes[each.getSpecies()].append(applied("times", number(sign), self._count(each, title), rate))
        moved = {name for event in network.events for name in event.assignments}
        for species in model.getListOfSpecies():
            self._add_species(species, changes[species.getId()], moved)
        for name in (name for name in network.values if name in moved and name not in network.amounts):
            network.rates.setdefault(name, number(0))

    def _rate(self, reaction: Any) -> Formula:
        """The reaction's symbol. Its local parameters become parameters named after both."""
        name = reaction.getId()
        law = reaction.getKineticLaw()
        network = self.network
        if reaction.isSetFast() and reaction.getFast():
            raise InputError(f'The reaction "{name}" is fast, which is not supported. Give it a finite, large rate.')
        formula = self._formula(law and law.getMath(), f'The kineticLaw of the reaction "{name}"')
        local = {}
        for each in law.getListOfLocalParameters() if self._model.getLevel() > 2 else law.getListOfParameters():
            own = network.fresh_name(f"{name}_{each.getId()}")
            local[each.getId()] = named(own)
            self._declare(own, number(each.getValue()) if each.isSetValue() else None)
        self._declare(name, None)
        del network.values[name]
        network.rules[name] = rewritten(formula, lambda leaf: local.get(leaf.label, leaf))
        return named(name)

    def _count(self, reference: Any, title: str) -> Formula:
        if reference.isSetStoichiometryMath():
            return self._formula(reference.getStoichiometryMath().getMath(), title)
        if reference.isSetId():
            return named(reference.getId())
        return number(1.0 if math.isnan(reference.getStoichiometry()) else reference.getStoichiometry())

    def _add_species(self, species: Any, changes: list[Formula], moved: set[str]) -> None:
        network = self.network
        name = species.getId()
        compartment = species.getCompartment()
        changes = [] if species.getBoundaryCondition() or species.getConstant() else changes
        if name in network.rules or name in network.rates:
            if changes:
                raise InputError(f'The species "{name}" has both a rule and reactions. Make it a boundary species.')
            if name in network.rates and name not in network.algebraic and self._is_concentration(species):
                self._keep_amount(name, compartment, moved)
            return
        change = applied("plus", *changes) if changes else number(0)
        factor = species.getConversionFactor() or self._model.getConversionFactor()
        if factor:
            change = applied("times", named(factor), change)
        if not self._is_concentration(species):
            network.rates |= {} if species.getConstant() else {name: change}
        elif compartment in {*network.rules, *network.rates, *moved}:
            # The amount is what the reactions change, while the volume does as it will.
            network.amounts[name] = network.fresh_name(f"{name}_amount"), compartment
            network.rates[network.amounts[name][0]] = change
        elif not species.getConstant():
            network.rates[name] = applied("divide", change, named(compartment)) if changes else change

    def _keep_amount(self, species: str, compartment: str, moved: set[str]) -> None:
        """A rate rule is the concentration's. Where an event resizes the compartment, it is the amount that stays."""
        network = self.network
        causes = names_behind(compartment, network.rules)
        if causes.isdisjoint(moved):
            return
        if compartment in network.rules and not causes.isdisjoint({None, *network.rates, *network.species}):
            raise InputError(
                f'The species "{species}" has a rateRule, in a compartment whose rule both an event and the passing '
                "time change. Give the species only substance units, and a rule for its amount."
            )
        rate = applied("times", named(compartment), network.rates.pop(species))
        if compartment in network.rates:
            rate = applied("plus", rate, applied("times", named(species), network.rates[compartment]))
        network.amounts[species] = network.fresh_name(f"{species}_amount"), compartment
        network.rates[network.amounts[species][0]] = rate
