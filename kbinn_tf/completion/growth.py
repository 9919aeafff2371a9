"""The search: in each round the addition that lowers the held-out error most, for as long as one clearly does."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from kbinn_tf.analysis.free_run import CLEARLY_BETTER
from kbinn_tf.base.errors import InputError
from kbinn_tf.base.pace import announce, must_stop
from kbinn_tf.completion.changes import KINDS, Change
from kbinn_tf.completion.signals import Signals
from kbinn_tf.completion.trials import LEAST_GAIN, Bench, Trial

Offers = Callable[[Signals], Iterable[Change]]

# How often chance may bring an addition to a model that lacks nothing. A likelihood ratio on held-out samples exceeds
# 1/α with a probability of at most α (Wasserman, Ramdas and Balakrishnan, PNAS 117, 2020).
_LEVEL = 0.05
# With a shorter correlation time, the errors are as good as white.
_PATTERNED = 2.0

_MOST_ROUNDS = 12


class Attempt(NamedTuple):
    change: Change
    gain: float
    trial: Trial | None  # None if the addition could not be made


class Growth:
    """`rejected` says whether the first model's residuals have already shown that it lacks something."""

    def __init__(self, bench: Bench, first: Trial, rejected: bool) -> None:
        self.bench = bench
        self.first = first
        self.best = first
        self.gains: dict[str, float] = {}  # by title, of the additions that were kept
        self.others: dict[str, Attempt] = {}  # by title, the last trial of each of the rest
        self.equals: dict[str, list[Change]] = {}  # by title, those of the same kind that would do as well
        self.rejected = rejected
        self._useless: set[str] = set()

    def grow(self, offers: Offers, rounds: int = _MOST_ROUNDS) -> None:
        """Until the errors are white. After a small gain, only what has helped before is tried again."""
        begun = self.best
        for _ in range(rounds):
            if must_stop() or self.bench.is_exhausted(self.best):
                break
            changes = [each for each in self._offered(offers) if each.title not in self._useless]
            steps = self._round(changes)
            equals = self._chosen(steps, len(changes))
            chosen = equals.pop(0) if equals else None
            self.others |= {each.change.title: each._replace(trial=None) for each in steps if each is not chosen}
            if chosen is None or chosen.trial is None:
                break
            self.best = chosen.trial
            self.equals[chosen.change.title] = [
                each.change for each in equals if each.change.kind == chosen.change.kind
            ]
            self.gains[chosen.change.title] = chosen.gain * self.gains.get(chosen.change.title, 1.0)
            self.others.pop(chosen.change.title, None)
            self._useless |= {each.change.title for each in steps if each.gain < LEAST_GAIN}
            if chosen.gain > CLEARLY_BETTER:
                self._useless.clear()
        if self.best is not begun:
            self.prune(self.best.changes[:-1])

    def prune(self, changes: Sequence[Change]) -> None:
        """Leaves out those of these that have become needless. One that a later one builds on stays.

        The gain of each of the others becomes what the model would lose without it.
        """
        for change in changes:
            kept = self.best.changes
            later = "".join(each.source for each in kept[kept.index(change) + 1 :])
            if must_stop() or any(name.partition("[")[0] in later for name in change.states):
                continue
            announce(f"Trying without: {change.title}")
            without = self.bench.tried(self.best.ground, [each for each in kept if each is not change], self.best)
            if not self.is_better(self.best, without):
                self.others[change.title] = Attempt(change, self.best.gain_over(without), None)
                self.gains.pop(change.title, None)
                self.best = without
            else:
                self.gains[change.title] = self.best.gain_over(without)

    def undo(self) -> None:
        self.others |= {each.title: Attempt(each, self.gains[each.title], None) for each in self.best.changes}
        self.best = self.first

    def is_better(self, trial: Trial, other: Trial, rivals: int = 1, least: float = LEAST_GAIN) -> bool:
        """Whether it gains more than the best of so many rivals would by chance.

        Where the other is known to lack something, that need only be likelier than not.
        """
        lacking = self.rejected and other.repeats > _PATTERNED
        needed = math.log(max(rivals, math.e) / (1.0 if lacking else _LEVEL))
        return trial.gain_over(other) > least and trial.evidence_over(other) > needed

    def _offered(self, offers: Offers) -> list[Change]:
        made = {each.title for each in self.best.changes}
        wider = [each.wider() for each in self.best.changes if each.wider]
        return [*wider, *(each for each in offers(Signals(self.best)) if each.title not in made)]

    def _round(self, changes: Sequence[Change]) -> list[Attempt]:
        """Kind by kind, from the simplest. Once an addition leaves white errors, no other kind could do better.

        A wider network comes first. While that gains much, the rest would only be slow ways to stand in for its units.
        """
        made = {each.title for each in self.best.changes}
        steps = [self._tried(each) for each in changes if each.title in made and not must_stop()]
        if any(each.gain > CLEARLY_BETTER for each in self._chosen(steps, len(changes))):
            return steps
        for kind in KINDS:
            own = (each for each in changes if each.kind == kind and each.title not in made)
            steps += [self._tried(each) for each in own if not must_stop()]
            if any(each.trial and each.trial.repeats == 1 for each in self._chosen(steps, len(changes))):
                break
        return steps

    def _tried(self, change: Change) -> Attempt:
        announce(f"Trying: {change.title}" + f", with {change.units} units" * bool(change.units))
        changes = [change if each.title == change.title else each for each in self.best.changes]
        try:
            trial = self.bench.tried(self.best.ground, changes + [change] * (change not in changes), self.best, change)
        except InputError:  # It would take the model past a limit.
            return Attempt(change, 0.0, None)
        return Attempt(change, trial.gain_over(self.best), trial)

    def _chosen(self, steps: Sequence[Attempt], rivals: int) -> list[Attempt]:
        """Those that help and that no other clearly beats. First comes the best of the simplest kind."""
        trials = {place: each.trial for place, each in enumerate(steps) if each.trial}
        trials = {place: each for place, each in trials.items() if len(each.folds) == len(self.best.folds)}
        helping = {place: each for place, each in trials.items() if self.is_better(each, self.best, rivals)}
        if not helping:
            return []
        leader = helping[max(helping, key=lambda place: steps[place].gain)]
        equals = [steps[place] for place, each in helping.items() if not self.is_better(leader, each, rivals)]
        simplest = min((each.change.kind for each in equals), key=KINDS.index)
        best = max(each.gain for each in equals if each.change.kind == simplest)
        # Between gains that are as good as equal, the order of the offers decides, and not chance.
        return sorted(equals, key=lambda each: (KINDS.index(each.change.kind), max(best / each.gain, LEAST_GAIN)))
