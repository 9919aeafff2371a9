"""The outcome of `complete` and `black_box`: the last fit, on all the samples, and what was added."""

import dataclasses
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from kbinn_tf.analysis.findings import Addition
from kbinn_tf.analysis.fit import Fit
from kbinn_tf.analysis.free_run import errors_of
from kbinn_tf.api.result import Result
from kbinn_tf.api.summary import summarise
from kbinn_tf.base.errors import InputError
from kbinn_tf.base.options import Options
from kbinn_tf.base.pace import announce, interruptible
from kbinn_tf.completion.changes import function_source
from kbinn_tf.completion.growth import Growth
from kbinn_tf.discovery.found import Discovery
from kbinn_tf.estimation.evidence import most_evident
from kbinn_tf.estimation.refinement import Refined, confirmed
from kbinn_tf.estimation.scoring import TOLERANCE, maximise
from kbinn_tf.files.result_file import MODEL_FILE
from kbinn_tf.model.parts import Parameter
from kbinn_tf.model.system import System, flat_parts, names
from kbinn_tf.problem.first_guess import FirstGuess
from kbinn_tf.problem.problem import Records, problem_of
from kbinn_tf.report.additions import BeforeAndAfter
from kbinn_tf.report.saving import save
from kbinn_tf.search.climbing import Climber
from kbinn_tf.search.criteria import Answer
from kbinn_tf.search.loop import Search

# Trained units creep on for long, by steps that change no prediction. So they get one round for their priors'
# precisions, and stop where a step would lower the errors by less than this share.
_CREEP = 1e-4

_FITTED = """
# The guesses are the fitted values.
system = completed(system).with_parameters(
    guess={{
{guesses}    }}
)
"""
_LEARNT = '''

def with_learnt_functions(system):
    """The curves and networks start from the fit that was saved beside this file, if it is still there."""
    import pathlib

    import kbinn_tf as kb

    saved = pathlib.Path(__file__).with_name("result.json")
    learnt = kb.Result.read(saved).functions if saved.exists() else {}
    guesses = {}
    for each in system.parameters:
        if each.name in learnt and learnt[each.name].kind in ("curve", "trained network"):
            guesses[each.name] = learnt[each.name].model if isinstance(each, kb.Network) else learnt[each.name]
    return system.with_parameters(guess=guesses)


system = with_learnt_functions(system)
'''


@dataclass(frozen=True, repr=False)
class Completion(Discovery):
    """What `complete` or `black_box` has made. It has no candidates, and so no probabilities.

    Attributes:
        additions: What was kept, each with its `kind`, `place`, `gain`, `parameters` and `lost`.
        tried: The same for what was left out.
        held_out: By output, the RMS error on held-out samples before the additions and after them.
        source: Python that makes the completed system, as `save` writes it.
    """

    additions: list[Addition] = field(default_factory=list)
    tried: list[Addition] = field(default_factory=list)
    held_out: dict[str, tuple[float, float]] = field(default_factory=dict)
    _additions: str = ""  # the source that follows the known system's
    _opening: str = ""  # the known system's, if there is any
    _runs: Sequence[BeforeAndAfter] = ()

    @property
    def source(self) -> str:
        if self._opening:
            return f"{self._opening}\n\n{self._additions}"
        return f"# Declare the known system above this line, or import it, under the name system.\n{self._additions}"

    def save(self, directory: str | os.PathLike[str], command: str = "") -> Path:
        """As `Result.save`, with the additions in the report and in result.json. The model is in model.py."""
        result = self._whole()
        diagnosis = result._diagnosis()._replace(runs=self._runs)
        model = {MODEL_FILE: self.source.encode(errors="surrogateescape")}
        save(result._whole(), result._fit, result._assessed, Path(directory), command, None, diagnosis, model)
        return Path(directory)

    def _whole(self) -> Result:
        return dataclasses.replace(super()._whole(), additions=self.additions, tried=self.tried, held_out=self.held_out)


def check_options(options: Options, subject: str) -> None:
    if options.focus == "prediction" or not options.refine:
        raise InputError(f'{subject} judges models by their free run. Leave out focus="prediction" and refine=False.')


def fitted_to_all(growth: Growth, validation: Records | None) -> Result:
    """For simulation, from the values of the best model's folds."""
    announce("Fitting the free run to all the samples")
    trial = growth.best
    with interruptible():
        starts = growth.bench.likelihoods(trial)
        heights = [starts[0].compare(each.unknowns.first[None])[0] for each in starts]
        likelihood = starts[int(np.argmax(heights))]
        first = likelihood.unknowns.first
        slack = likelihood.correlation_time(first) if np.isfinite(max(heights)) else 1.0
        fitted = likelihood.unknowns.fitted
        if likelihood.sloppy:
            likelihood = likelihood.with_slack(max(slack, _CREEP * likelihood.problem.samples / TOLERANCE))
            near = trial.folds[0].refined.optimum.at.information if growth.bench.share < 1 else None
            optimum = most_evident(likelihood, maximise(likelihood, first, fitted, information=near), rounds=1)
        else:
            likelihood = likelihood.with_slack(slack)
            optimum = most_evident(likelihood, maximise(likelihood, first, fitted))
        fit = Fit(confirmed(Refined(likelihood, optimum)), None, held=False, seed=growth.bench.options.seed)
    announce("Finding the intervals")
    options = dataclasses.replace(growth.bench.options, architecture="none", focus="simulation")
    search = Search(Climber(fit.problem, FirstGuess(likelihood.unknowns.estimate, [], [], [], np.zeros(0)), options))
    search.fits.append(fit)
    held_out = problem_of(fit.problem.system, validation, "Validation record") if validation else None
    return summarise(Answer(search, None, 0), held_out, options)


def completion_of(growth: Growth, result: Result, lost: dict[str, list[str]], notes: list[str]) -> Completion:
    """`lost` is by the title of an addition."""
    trial = growth.best
    system = trial.system if result.status == "failed" else trial.system.with_parameters(guess=result)
    additions = [
        Addition(
            each.kind,
            each.place,
            growth.gains.get(each.title, math.nan),
            tuple(each.parameters),
            tuple(lost.get(each.title, ())),
        )
        for each in trial.changes
    ]
    others = sorted(growth.others.values(), key=lambda each: -each.gain)
    errors = zip(growth.first.errors.tolist(), trial.errors.tolist(), strict=True)
    source = function_source(trial.changes) + "\n" + _fitted_source(system)
    return Completion(
        candidates=[],
        probability=math.nan,
        alternatives=[],
        equations=[],
        warnings=result.warnings,
        notes=notes + _ties(growth),
        system=system,
        result=result,
        additions=additions,
        tried=[Addition(each.change.kind, each.change.place, each.gain) for each in others],
        held_out=dict(zip(names(trial.folds[0].problem.system.outputs), errors, strict=True)),
        _additions=source + _LEARNT * bool(result.functions),
        _runs=_runs(growth),
    )


def _ties(growth: Growth) -> list[str]:
    return [
        f"The records cannot tell the {each.title} from one {' or '.join(other.place for other in equals)}."
        for each in growth.best.changes
        if (equals := growth.equals.get(each.title))
    ]


def _fitted_source(system: System) -> str:
    free = [each for each in flat_parts(system)["parameters"] if isinstance(each, Parameter) and not each.fixed]
    return _FITTED.format(guesses="".join(f"        {each.name!a}: {float(each.guess)!r},\n" for each in free))


def _runs(growth: Growth) -> list[BeforeAndAfter]:
    """Of the first record and the first fold. The outputs that have gained most come first."""
    if growth.first.failed or growth.best.failed:
        return []
    folds = [each.folds[0] for each in dict.fromkeys([growth.first, growth.best])]
    problem = folds[0].problem
    series = problem.series[0]
    errors = [errors_of(each.problem, each.problem.series[0], each.starts[0], each.paths[0]).T for each in folds]
    runs = [
        BeforeAndAfter(output.name, output.unit, series.time, samples, folds[0].held[0], own)
        for output, samples, *own in zip(problem.system.outputs, series.outputs.T, *errors, strict=True)
    ]
    order = np.argsort(growth.best.errors / growth.first.errors, kind="stable").tolist()
    return [runs[place] for place in order if np.isfinite(runs[place].samples).any()]
