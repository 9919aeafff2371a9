"""The loop, with a stand-in for the climbs; and the time limit and the progress of real fits."""

import itertools
import re
import time
from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
import pytest

import kbinn_tf as kb
from kbinn_tf.base import pace
from kbinn_tf.search import climbing
from kbinn_tf.search.loop import Search
from kbinn_tf.search.proposals import given
from tests.problems import spring, spring_record

FREE = SimpleNamespace(
    bounds=SimpleNamespace(release=np.asarray),
    guess=np.zeros(1),
    main=np.ones(1, bool),
    shrinkage=SimpleNamespace(populations=[]),
)


@dataclass(eq=False)
class Peak:
    """Both a proposal and the maximum that it leads to."""

    score: float
    parameters: np.ndarray
    trained: object = None
    held = True
    failed = False
    problem = SimpleNamespace(free=FREE)
    chance = 0.0
    posterior = SimpleNamespace(std_error=np.array([0.1]))

    def forget_views(self):
        pass

    def with_networks(self, trained):
        return replace(self, trained=trained)


class Climber:
    problem = Peak.problem

    def __init__(self):
        self.goals = []

    def climb(self, proposal, goal):
        self.goals.append(goal)
        return proposal


def peak(score, place, trained=None):
    return Peak(score, np.array([place], float), trained)


def test_each_source_sees_the_maxima_so_far_and_each_climb_has_a_goal():
    def upwards(search):
        while search.best.score < 102:
            yield peak(search.best.score + 1, 5)

    search = Search(Climber()).run([given(peak(100, 0), peak(50, 1)), upwards, given()])
    assert [each.score for each in search.fits] == [100, 50, 101, 102]
    assert search.climber.goals == [-np.inf, 90, 90, 91]


@pytest.mark.parametrize(("place", "lent"), [(1.1, "networks"), (2.0, None)])
def test_networks_belong_only_to_the_maximum_that_they_led_to(place, lent):
    assert Search(Climber()).run([given(peak(1, 1, "networks"), peak(2, place))]).best.trained == lent


def test_without_time_it_makes_one_climb_and_asks_for_no_other():
    def endless(search):
        for score in itertools.count():
            asked.append(score)
            yield peak(score, 0)

    asked = []
    with pace.paced(None, None) as watch, pace.interruptible():
        assert pace.interrupt()
        assert not pace.interrupt()
        assert len(Search(Climber()).run([endless, endless]).fits) == 1
    assert (asked, watch.cut_short, pace.interrupt()) == ([0], True, False)


def test_a_fit_that_is_cut_before_any_maximum_has_no_intervals(tmp_path):
    result = kb.identify(spring(), spring_record(), kb.Options(time_limit=1e-6))
    assert (result.status, [each.code for each in result.warnings]) == ("doubtful", ["unfinished"])
    assert (result.parameters["k"].std_error, result.parameters["k"].interval) == (np.inf, (0, np.inf))
    assert np.isinf(result.predict([0.0, 1.0]).interval["x"]).all()
    reopened = kb.Result.read(result.save(tmp_path), spring())
    assert (reopened.options, reopened.warnings) == (result.options, result.warnings)


def test_a_fit_that_is_cut_after_a_maximum_keeps_it():
    whole = kb.identify(spring(), spring_record(), kb.Options(time_limit=1e4))
    cut = kb.identify(spring(), spring_record(), progress=lambda line: line.startswith("Checking") and pace.interrupt())
    assert (whole.status, [each.code for each in cut.warnings]) == ("ok", ["unfinished"])
    assert cut.parameters["k"].interval == pytest.approx(whole.parameters["k"].interval, rel=1e-4)


def test_a_fit_that_is_cut_finds_its_noise_levels_from_few_rows(monkeypatch, tmp_path):
    rows = []
    climber_at = climbing.climber_at

    def counting(*arguments):
        climber = climber_at(*arguments)
        rows.append(len(climber.problem.series[0].time))
        return climber

    monkeypatch.setattr(climbing, "climber_at", counting)
    monkeypatch.setattr(climbing, "_HURRIED_ROWS", 400)
    record = spring_record()
    options = kb.Options(window=1)
    whole = kb.identify(spring(), record, options)
    cut = kb.identify(spring(), record, options, progress=lambda line: line.startswith("Checking") and pace.interrupt())
    assert rows == [1000, 400]
    assert "unfinished" in [each.code for each in cut.warnings]
    assert cut.parameters["k"].interval == pytest.approx(whole.parameters["k"].interval, rel=1e-3)
    reopened = kb.Result.read(cut.save(tmp_path), spring())
    assert reopened.validate(spring_record(1))[0].one_step == pytest.approx(0.02, rel=0.15)


def test_progress_has_the_step_and_the_cost():
    lines = []
    result = kb.identify(spring(), spring_record(), progress=lines.append)
    steps = [re.fullmatch(r"(.*): step (\d+), cost (\S+)", line) for line in lines]
    costs = {each[1]: float(each[3]) for each in steps if each and each[2] == "1"}
    assert costs["Training the networks"] == pytest.approx(result.history["warm start"][0])
    assert "Refining by the filter's likelihood" in costs


def test_a_long_call_is_not_silent_and_an_error_in_progress_reaches_the_fit(monkeypatch):
    def progress(line):
        lines.append(line)
        if len(lines) == 3:
            raise KeyError(line)

    lines = []
    monkeypatch.setattr(pace, "_LONGEST_SILENCE", 0.01)
    with pace.paced(progress, None) as watch, watch.kept_alive():
        pace.announce("Compiling")
        for _ in range(2000):
            time.sleep(0.01 * (watch._error is None))
        with pytest.raises(KeyError, match="Compiling"):
            pace.report_step(1, 0.0)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        *(({name: bad}, f"{name} is") for name in ("window", "time_limit") for bad in (0, -1, np.nan, "1 s", True)),
        ({"window": 1, "focus": "prediction"}, "belongs to a fit for simulation"),
        ({"window": 1, "refine": False}, "Only the refinement"),
        ({"window": 0.015}, "no more samples than its start needs.*0.01 apart"),
    ],
)
def test_a_window_or_a_limit_that_makes_no_sense(settings, cause):
    with pytest.raises(kb.InputError, match=cause):
        kb.identify(spring(), spring_record(), kb.Options(**settings))
