"""One attempt at a fit, and the restarts that follow a poor one."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator

import numpy as np

from kbinn_tf.analysis.fit import Fit
from kbinn_tf.analysis.identifiability import undetermined
from kbinn_tf.analysis.rivals import RIVAL_MARGIN, differing
from kbinn_tf.analysis.verdict import mendable_warnings
from kbinn_tf.base.options import Options
from kbinn_tf.estimation.refinement import Refined, integration_for, refine
from kbinn_tf.estimation.scoring import maximise
from kbinn_tf.estimation.unknowns import Unknowns
from kbinn_tf.filtering.smoother import smooth
from kbinn_tf.filtering.sweep import Integration, track
from kbinn_tf.problem.first_guess import FirstGuess
from kbinn_tf.problem.probes import Path
from kbinn_tf.problem.problem import Estimate, Problem
from kbinn_tf.search.screening import promising_guesses
from kbinn_tf.training.adam import train_adam
from kbinn_tf.training.local import train_local
from kbinn_tf.training.outcome import Trained

Progress = Callable[[str], None]
_PROBES = 50
# Beyond these a fit may sit at a false maximum without any test noticing.
_SUSPECT_FORCE = 0.15
_FAINT_SIGNAL = 3000.0
_CONFIRMATIONS = 3
_MEANINGFUL_GAIN = 0.1
# A warm start that begins this tight stays near its guess; a loose one forgets it.
_TIGHT, _LOOSE = 0.03, 0.3


class Search:
    """Holds what all attempts share, and every maximum that they have found."""

    def __init__(self, problem: Problem, first: FirstGuess, options: Options, progress: Progress) -> None:
        self.problem, self.first, self.options, self.progress = problem, first, options, progress
        self.fits: list[Fit] = []

    @property
    def best(self) -> Fit:
        # An earlier fit is kept against a gain too small to mean anything.
        top = max(fit.score for fit in self.fits)
        return next(fit for fit in self.fits if fit.score >= top - _MEANINGFUL_GAIN)

    def attempt(self, start: FirstGuess, loosest: float = 1.0) -> Fit:
        """Train the networks, then refine."""
        if self.options.architecture == "none":
            return self._refine(start.estimate, None)
        trained = self._train(start, loosest)
        return self._refine(trained.estimate if trained else start.estimate, trained)

    def keep(self, fit: Fit) -> None:
        """Adds a fit. The best so far is tried with more process noise, if that looks likelier."""
        self.fits.append(fit)
        if fit is self.best and not (fit.failed or fit.held) and fit.uncertainty.likelier is not None:
            likelihood = fit.refined.likelihood
            second = maximise(likelihood, fit.uncertainty.likelier, likelihood.unknowns.fitted)
            if second.at.log_posterior > fit.score + _MEANINGFUL_GAIN:
                fit.forget_views()
                moved = dataclasses.replace(fit, refined=Refined(likelihood, second))
                self.fits[-1] = fit if moved.failed else moved
        for other in self.fits:
            if other is not self.best:
                other.forget_views()

    def restart_while_poor(self) -> None:
        """Each restart begins on the path that the filter tracks under its guess."""
        if not self.options.restarts or not len(self.problem.free) or not looks_poor(self.best):
            return
        for number, (estimate, loosest) in enumerate(itertools.islice(self._restarts(), self.options.restarts)):
            self.progress(f"Restart {number + 1} of at most {self.options.restarts}")
            start = self._tracked(estimate)
            if loosest is None and self.options.refine:
                self.keep(self._refine(start.estimate, None))
            else:
                self.keep(self.attempt(start, loosest or _TIGHT))
            if not looks_poor(self.best) or self._confirmed():
                break
        best = self.best
        if best.trained is None and not best.failed and self.options.architecture != "none":
            trained = self._train(self._tracked(best.estimate), _TIGHT)
            self.fits[self.fits.index(best)] = dataclasses.replace(best, trained=trained)

    def _confirmed(self) -> bool:
        """Whether enough restarts came back to the best maximum. A faint signal has many maxima, and gets them all."""
        best = self.best
        if best.failed or best.signal_energy < _FAINT_SIGNAL:
            return False
        same = [fit for fit in self.fits if fit.score > best.score - RIVAL_MARGIN and not differing(best, fit).any()]
        return len(same) > _CONFIRMATIONS

    def _restarts(self) -> Iterator[tuple[Estimate, float | None]]:
        """Each guess with the looseness of its warm start, or None to go straight to the refinement."""
        estimate = self.first.estimate
        estimate = estimate._replace(process_variance=0.03 * estimate.process_variance)
        yield estimate, _TIGHT
        left, best = self.options.restarts - 1, self.best
        if not best.failed and best.uncertainty.flat.any():
            # A limit that has drifted out of the data's reach cannot feel its way back, so it is put back.
            left, parameters = left - 1, np.where(best.uncertainty.flat, estimate.parameters, best.parameters)
            yield estimate._replace(parameters=parameters), _TIGHT
        integration = self._integration(estimate, None)
        guesses = promising_guesses(self.problem, self._open(estimate), integration, self.options, left)
        for guess, loosest in zip(guesses, itertools.cycle([None, _TIGHT, None, _LOOSE])):
            yield estimate._replace(parameters=guess), loosest

    def _open(self, estimate: Estimate) -> Estimate:
        """With the hidden states' unknown starts left wide open, since they were guessed for other parameters."""
        size = estimate.scales.size
        wide = np.where(self.first.hidden, 10 * np.maximum(size, 0.3 * abs(estimate.initial).max(axis=0)), size)
        return estimate._replace(scales=estimate.scales._replace(size=wide))

    def _train(self, start: FirstGuess, loosest: float) -> Trained | None:
        self.progress("Training the networks")
        options = dataclasses.replace(self.options, seed=self.options.seed + 2 * len(self.fits))
        if options.architecture != "local":
            return train_adam(self.problem, start, options, self.progress)
        try:
            return train_local(self.problem, start, options, loosest)
        except np.linalg.LinAlgError:
            # A wild guess can overflow the covariance. The filter then has its turn, or the next restart.
            return None

    def _refine(self, estimate: Estimate, trained: Trained | None) -> Fit:
        self.progress("Refining by the filter's likelihood" if self.options.refine else "Finding the noise levels")
        held = not self.options.refine
        return Fit(
            refine(self.problem, estimate, self._integration(estimate, trained), self.options.robust, held),
            trained,
            held,
        )

    def _integration(self, estimate: Estimate, trained: Trained | None) -> Integration:
        series = self.problem.series[0]
        time = series.time[series.spread(_PROBES)]
        path = self.first.paths[0] if trained is None else trained.path
        return integration_for(self.problem, estimate, path.at(time), self.first.features)

    def _tracked(self, estimate: Estimate) -> FirstGuess:
        """The first guess, with the paths that the filter follows under this estimate where it can."""
        unknowns, integration, paths = (
            Unknowns(self.problem, self._open(estimate)),
            self._integration(estimate, None),
            [],
        )
        for record, series in enumerate(self.problem.series):
            start = unknowns.start(unknowns.first, record)
            start = start._replace(process_variance=estimate.process_variance)
            run = track(self.problem.model, series, start, integration, self.options.robust)
            followed = np.isfinite(run.covariance).all() and np.isfinite(run.mean).all()
            paths.append(Path(series.time, smooth(run).mean) if followed else self.first.paths[record])
        initial = np.array([path.states[0] for path in paths])
        return self.first._replace(estimate=estimate._replace(initial=initial), paths=paths)


def looks_poor(fit: Fit) -> bool:
    """Whether another start might do better. None can mend outliers, or a direction with no information at all."""
    if fit.failed:
        return True
    if any(warning.doubtful for warning in mendable_warnings(fit)):
        return True
    if (undetermined(fit.problem.free, fit.parameters, fit.uncertainty) & ~fit.uncertainty.flat).any():
        return True
    faint = fit.very_faint or (fit.imprecise and fit.signal_energy < _FAINT_SIGNAL)
    if faint or fit.checks.force_share.max() > _SUSPECT_FORCE:
        return True
    return fit.ridge_end is not None
