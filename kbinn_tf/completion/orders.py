"""The search for a black box, over its orders."""

from collections.abc import Iterator, Sequence

from kbinn_tf.base.pace import announce, must_stop
from kbinn_tf.completion import offers
from kbinn_tf.completion.changes import CURVE, NETWORK, Change
from kbinn_tf.completion.growth import Growth, Offers
from kbinn_tf.completion.linear_box import Box, LinearBoxes
from kbinn_tf.completion.signals import Signals
from kbinn_tf.completion.trials import Bench, Point, Trial
from kbinn_tf.report.text import counted

# An order may gain nothing where a pair of poles is missing, so the next but one is tried too.
_STEPS = (1, 2)
# Networks from other first weights differ by about so much, so a smaller gain is not that of a further state.
_BY_A_STATE = 1.2


class Orders:
    def __init__(self, bench: Bench, boxes: LinearBoxes) -> None:
        self._bench = bench
        self._boxes = boxes

    def linear(self) -> Growth:
        """The hold and the dead times at the likeliest order. Then fewer states if they do as well, or else more."""
        boxes = self._boxes
        box = boxes.first
        announce(f"Fitting a linear model of {counted(box.order, 'state')}")
        growth = Growth(self._bench, self._bench.first(boxes.ground(box), boxes.dead_times), rejected=False)
        growth.grow(offers.for_a_linear_box)
        for sign in (-1, 1):
            while better := next(self._better(growth, box, sign), None):
                box, growth.best = better
            if box != boxes.first:
                break
        # What the additions gain is measured at the order that was chosen.
        growth.prune(growth.best.changes)
        growth.first = self._trial(box._replace(delayed=False)) if growth.best.changes else growth.best
        return growth

    def nonlinear(self) -> Growth:
        """A linear model's errors can hide modes that matter later. So the first addition is tried at more orders."""
        growth = self.linear()
        linear = growth.best
        growth.rejected = True
        growth.grow(offers.for_a_nonlinear_box, rounds=1)
        same = _like([each for each in growth.best.changes if each.kind in (CURVE, NETWORK)])
        order = len(linear.ground.system.states)
        while better := next(self._larger(growth, order, same), None):
            growth = better
            order = len(better.best.ground.system.states)
        if growth.best is not linear:
            growth.grow(offers.for_a_nonlinear_box)
        return growth

    def _better(self, growth: Growth, box: Box, sign: int) -> Iterator[tuple[Box, Trial]]:
        """With the same additions. Fewer states only have to be no worse."""
        best = growth.best
        own = {name for each in best.changes for name in each.parameters}
        values: Point = {
            key: value for key, value in best.folds[0].point.items() if isinstance(key, tuple) and key[0] in own
        }
        for other in (box._replace(order=box.order + sign * step) for step in _STEPS):
            if other in self._boxes.models and not must_stop():
                trial = self._trial(other, best.changes, values)
                better = growth.is_better(trial, best, least=1.0)
                if better or (sign < 0 and not trial.failed and not growth.is_better(best, trial, least=1.0)):
                    yield other, trial

    def _larger(self, growth: Growth, order: int, offered: Offers) -> Iterator[Growth]:
        """Without dead times, which may have stood in for those modes. Later rounds try them again."""
        for box in (Box(order + step, delayed=False) for step in _STEPS):
            if box in self._boxes.models and not must_stop() and growth.best.repeats > 1:
                other = Growth(self._bench, self._trial(box), rejected=True)
                other.grow(offered, rounds=1)
                if growth.is_better(other.best, growth.best, least=_BY_A_STATE):
                    yield other

    def _trial(self, box: Box, changes: Sequence[Change] = (), values: Point | None = None) -> Trial:
        announce(f"Fitting a linear model of {counted(box.order, 'state')}")
        ground = self._boxes.ground(box)
        return self._bench.tried(ground._replace(point={**ground.point, **(values or {})}), changes)


def _like(changes: Sequence[Change]) -> Offers:
    """The same additions for a model of another order, or else a network in its rates. Their titles name the states."""

    def offered(known: Signals) -> Iterator[Change]:
        every = list(offers.for_a_nonlinear_box(known))
        same = [each for each in every if any(each.parameters == change.parameters for change in changes)]
        yield from same or [each for each in every if each.kind == NETWORK][:1]

    return offered
