"""Small SBML and PEtab files, written as text."""

import pytest

libsbml = pytest.importorskip("libsbml")


def math(formula):
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).partition("?>")[2]


def listed(kind, items):
    return f"<listOf{kind}>{''.join(items)}</listOf{kind}>" if items else ""


def species(name, start='initialConcentration="0"', more=""):
    flags = [f'{f}="{str(f in more).lower()}"' for f in ("hasOnlySubstanceUnits", "boundaryCondition", "constant")]
    return (
        f'<species id="{name}" compartment="{"nucleus" if "nucleus" in more else "cell"}" {start} {" ".join(flags)}/>'
    )


def reaction(name, used, made, rate, more='fast="false"', local=""):
    sides = (
        listed(
            kind, [f'<speciesReference species="{s}" stoichiometry="{n}" constant="true"/>' for s, n in side.items()]
        )
        for kind, side in (("Reactants", used), ("Products", made))
    )
    law = f"<kineticLaw>{math(rate)}{local}</kineticLaw>"
    return f'<reaction id="{name}" reversible="false" {more}>{"".join(sides)}{law}</reaction>'


def rule(kind, name, formula):
    return f'<{kind}Rule variable="{name}">{math(formula)}</{kind}Rule>'


def event(name, trigger, assignments, more="", true_before="true", from_trigger_time="true", persistent="true"):
    changes = [
        f'<eventAssignment variable="{key}">{math(value)}</eventAssignment>' for key, value in assignments.items()
    ]
    return (
        f'<event id="{name}" useValuesFromTriggerTime="{from_trigger_time}">'
        f'<trigger initialValue="{true_before}" persistent="{persistent}">'
        f"{math(trigger)}</trigger>{more}{listed('EventAssignments', changes)}</event>"
    )


def sbml(species=(), parameters=None, reactions=(), rules=(), starts=None, events=(), functions=None, more=""):
    functions = [f'<functionDefinition id="{k}">{math(v)}</functionDefinition>' for k, v in (functions or {}).items()]
    sizes = [f'<compartment id="{k}" size="{v}" constant="false"/>' for k, v in (("cell", 2), ("nucleus", 0.5))]
    values = [f'<parameter id="{k}" value="{v}" constant="false"/>' for k, v in (parameters or {}).items()]
    starts = [f'<initialAssignment symbol="{k}">{math(v)}</initialAssignment>' for k, v in (starts or {}).items()]
    kinds = "FunctionDefinitions Compartments Species Parameters InitialAssignments Rules Reactions Events"
    parts = map(listed, kinds.split(), (functions, sizes, species, values, starts, rules, reactions, events))
    return (
        '<sbml xmlns="http://www.sbml.org/sbml/level3/version1/core" level="3" version="1">'
        f'<model id="made_up">{"".join(parts)}{more}</model></sbml>'
    )


EXCHANGE = {
    "species": [species("A", 'initialConcentration="1"'), species("B")],
    "parameters": {"k1": 0.8, "k2": 0.6},
    "reactions": [reaction("on", {"A": 1}, {"B": 1}, "cell*k1*A"), reaction("off", {"B": 1}, {"A": 1}, "cell*k2*B")],
}
TABLES = {
    "parameters": "parameterId,parameterScale,lowerBound,upperBound,nominalValue,estimate | k2,log10,0.001,100,0.6,1",
    "conditions": "conditionId,k1 | plain,0.8",
    "observables": "observableId,observableFormula,noiseFormula | a,A,0.1",
    "measurements": "observableId,simulationConditionId,time,measurement | a,plain,1,0.5 | a,plain,2,0.4",
}
LISTING = """format_version: 1
parameter_file: parameters.tsv
problems:
- {sbml_files: [model.xml], condition_files: [conditions.tsv], observable_files: [observables.tsv],
   measurement_files: [measurements.tsv]}
"""


def petab(folder, listing=LISTING, model=None, **tables):
    """The tables have commas for tabs, and bars between the rows."""
    for name, text in (TABLES | tables).items():
        (folder / f"{name}.tsv").write_text(text.replace(" | ", "\n").replace(",", "\t") + "\n")
    (folder / "model.xml").write_text(model or sbml(**EXCHANGE))
    (folder / "problem.yaml").write_text(listing)
    return folder / "problem.yaml"
