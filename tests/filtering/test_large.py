"""Filters of 12 states and more, whose matrices' arithmetic is compiled as loops."""

import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest
import tensorflow as tf
from scipy.linalg import expm

import kbinn_tf as kb
from experiments.control import c_filter
from experiments.speed import large_problems
from kbinn_tf.analysis.checks import SIGNIFICANCE, _check_output
from kbinn_tf.analysis.free_run import free_paths
from kbinn_tf.estimation.likelihood import Likelihood
from kbinn_tf.estimation.refinement import are_one_maximum, nearer, refine
from kbinn_tf.estimation.unknowns import Unknowns
from kbinn_tf.filtering.sweep import Integration, Start, Sweep, filter_loop, track
from kbinn_tf.problem.first_guess import first_guess
from kbinn_tf.problem.problem import Scales, problem_of
from kbinn_tf.problem.windows import anchored, for_simulation
from kbinn_tf.training.excerpts import affordable_share

STATES = 13
OUTPUTS = 5
SPACING = 0.02
RANDOM = np.random.default_rng(0)
DRIFT = RANDOM.normal(size=(STATES, STATES)) * (RANDOM.random((STATES, STATES)) < 0.25) - 4 * np.eye(STATES)
SENSORS = RANDOM.normal(size=(OUTPUTS, STATES)) * (RANDOM.random((OUTPUTS, STATES)) < 0.5)


def combined(matrix, x, letter, factor=1.0):
    values = [getattr(x, f"x{i}") for i in range(STATES)]
    return {
        f"{letter}{i}": factor * sum(float(a) * value for a, value in zip(row, values, strict=True) if a)
        for i, row in enumerate(matrix)
    }


SYSTEM = kb.System(
    name="web",
    states=[kb.State(f"x{i}") for i in range(STATES)],
    outputs=[kb.Output(f"y{i}") for i in range(OUTPUTS)],
    parameters=[kb.Parameter("pace", guess=1.2, lower=0.0)],
    dynamics=lambda x, u, p, t: combined(DRIFT, x, "x", p.pace),
    measurement=lambda x, u, p, t: combined(SENSORS, x, "y"),
)


def record_of(samples):
    return kb.Record(SPACING * np.arange(len(samples)), {f"y{i}": samples[:, i] for i in range(OUTPUTS)})


def kalman_filter(samples, start):
    """The means and covariances, with Van Loan's exact discretisation."""
    whole = expm(SPACING * np.block([[-DRIFT, np.diag(start.process_variance)], [0 * DRIFT, DRIFT.T]]))
    transition = whole[STATES:, STATES:].T
    noise = transition @ whole[:STATES, STATES:]
    mean = start.mean
    covariance = np.diag(start.variance)
    means = []
    covariances = []
    for sample in samples:
        seen = np.isfinite(sample)
        c = SENSORS[seen]
        gain = covariance @ c.T @ np.linalg.inv(c @ covariance @ c.T + np.diag(start.noise_variance[seen]))
        means.append(mean + gain @ (sample[seen] - c @ mean))
        covariances.append(covariance - gain @ c @ covariance)
        mean = transition @ means[-1]
        covariance = transition @ covariances[-1] @ transition.T + noise
    return np.array(means), np.array(covariances), transition


@pytest.mark.parametrize("stiff", [False, True])
def test_a_large_filter_is_the_kalman_filter(stiff):
    random = np.random.default_rng(1)
    samples = np.where(random.random((40, OUTPUTS)) < 0.2, np.nan, random.normal(size=(40, OUTPUTS)))
    problem = problem_of(SYSTEM, record_of(samples))
    variances = (random.uniform(0.5, 2, size) for size in (STATES, OUTPUTS, STATES))
    start = Start(np.ones(1), next(variances), next(variances), random.normal(size=STATES), next(variances))
    # So small a turn takes several substeps in each interval.
    integration = Integration(stiff, np.full(STATES, 1e-8), 1e-5, turn=0.01)
    found = track(problem.model, problem.series[0], start, integration)
    means, covariances, transition = kalman_filter(samples, start)
    assert filter_loop(problem.model, integration.integrator, False, False, False, False, False).run.native
    np.testing.assert_allclose(found.mean, means, atol=1e-6)
    np.testing.assert_allclose(found.covariance, covariances, atol=1e-6)
    np.testing.assert_allclose(found.transition[-1], transition, atol=1e-6)


def likelihood_of(rows):
    """Of three simulated records, with unknown starts and noises."""
    random = np.random.default_rng(2)
    transition = expm(SPACING * DRIFT)
    states = random.normal(0, 0.1, size=(rows, 3, STATES))
    for row in range(1, rows):
        states[row] += states[row - 1] @ transition.T
    samples = states @ SENSORS.T + random.normal(0, 0.1, size=(rows, 3, OUTPUTS))
    records = [record_of(samples[:, index]) for index in range(3)]
    problem = problem_of(SYSTEM, records)
    unknowns = Unknowns(problem, first_guess(problem, np.array([1.2])).estimate)
    return Likelihood(unknowns, Integration(False, np.full(STATES, 1e-2), 1e-3, turn=1.0), False)


def test_starts_that_are_forgotten_keep_their_slopes_and_information(monkeypatch):
    likelihood = likelihood_of(1500)
    values = likelihood.unknowns.first
    steps = 1e-4 * likelihood.unknowns.scale * likelihood.unknowns.fitted
    pieces = []
    innovations = Sweep.innovations
    monkeypatch.setattr(Sweep, "innovations", lambda *given: pieces.append(given) or innovations(*given))
    found = likelihood.evaluate(values, steps)
    assert 3 < len(pieces) < likelihood.rows / 64 / 2
    monkeypatch.setattr(likelihood, "_moved_sweep", lambda lanes, _: likelihood._sweep(lanes))
    wanted = likelihood.evaluate(values, steps)
    assert found.log_likelihood == wanted.log_likelihood
    assert np.all(abs(found.gradient - wanted.gradient) <= 1e-3 * np.sqrt(wanted.information.diagonal))
    np.testing.assert_allclose(found.information.diagonal, wanted.information.diagonal, rtol=1e-6)


def test_a_part_of_the_rows_leads_to_the_same_maximum():
    likelihood = likelihood_of(2000)
    unknowns = likelihood.unknowns
    assert likelihood.part.rows == 1500
    near = nearer(likelihood, unknowns.first)
    refined = refine(likelihood, near)
    wanted = refine(likelihood, unknowns.first).optimum.at
    pace = np.eye(len(near))[0] / np.sqrt(wanted.information.diagonal[0])
    assert abs(refined.optimum.at.values[0] - wanted.values[0]) < 0.2 * pace[0]
    assert are_one_maximum(refined, near, nearer(likelihood, unknowns.first + 10 * pace))
    assert not are_one_maximum(refined, near, near + 10 * pace)


def test_blind_means_are_the_solution_of_the_equations():
    problem = problem_of(SYSTEM, [record_of(RANDOM.normal(size=(rows, OUTPUTS))) for rows in (30, 20)])
    initial = np.random.default_rng(3).normal(size=(2, STATES))
    ones = np.ones(STATES)
    lanes = [[Start(np.array([pace]), ones, ones[:OUTPUTS], mean, ones) for mean in initial] for pace in (1.0, 2.0)]
    paths = free_paths(problem, lanes, Integration(False, np.full(STATES, 1e-7), 1e-5))
    for path, mean in zip(paths, initial, strict=True):
        for pace, found in enumerate(path, 1):
            np.testing.assert_allclose(found[-1], expm(pace * SPACING * (len(found) - 1) * DRIFT) @ mean, atol=1e-6)


def test_many_states_that_sum_white_innovations_are_no_pattern():
    """Half of each state's motion is the sum of one output's innovations. A real pattern is still found."""
    random = np.random.default_rng(4)
    sizes = random.normal(size=(500, 1))
    states = np.cumsum(np.roll(sizes, 1) + random.normal(size=(500, 32)), axis=0)
    series = SimpleNamespace(inputs=np.zeros((500, 0)))
    shared = {"series": series, "start": SimpleNamespace(parameters=np.zeros(0)), "predicted_states": states}
    shared |= {"outliers": np.zeros((500, 1), bool), "innovation_std": np.ones((500, 1)), "fitted_outputs": states}
    for pattern, rejected in (0.0, False), (2.0, True):
        view = SimpleNamespace(innovations=sizes + pattern * np.sign(states[:, :1]), **shared)
        assert (_check_output([view], 0, np.zeros(0, int), slice(None))[0].state_p < SIGNIFICANCE) == rejected


@pytest.fixture(scope="module")
def chain():
    """22 states, with declared noise levels and so few samples that the fit is quick."""
    system = large_problems.chain(11)
    system = dataclasses.replace(
        system,
        states=[kb.State(each.name, initial=0.0, process_noise=0.05) for each in system.states],
        outputs=[kb.Output(each.name, noise_std=0.003) for each in system.outputs],
    )
    time = SPACING * np.arange(150)
    record = kb.simulate(system, time, inputs={"force": 20 * np.sin(time**2)})
    return kb.identify(system, record, kb.Options("none", focus="prediction", restarts=0)), record


def test_c_and_the_loader_agree_with_tensorflow_beyond_twenty_states(chain, tmp_path):
    result, record = chain
    outputs = np.column_stack(list(record.outputs.values()))
    outputs[::7, 2] = np.nan
    given = record.time, outputs, record.inputs["force"][:, None]
    folder = result.export_c(tmp_path / "c")
    found = c_filter.Compiled(folder, sanitised=True).run(*given)
    assert c_filter.source_of(folder).stat().st_size < 1_000_000
    export = result.export(tmp_path / "export")
    serve = tf.saved_model.load(str(export)).signatures["serving_default"]
    wanted = serve(**{name: tf.constant(each[None]) for name, each in zip("tyu", given, strict=True)})
    loaded = kb.load(export).filter(
        kb.Record(record.time, dict(zip(record.outputs, outputs.T, strict=True)), record.inputs)
    )
    for mean, covariance in (found["mean"], found["covariance"]), (loaded.mean, loaded.covariance):
        np.testing.assert_allclose(mean, wanted["mean"][0], atol=1e-8)
        np.testing.assert_allclose(covariance, wanted["covariance"][0], atol=1e-10)


@pytest.mark.parametrize("scheduled", [False, True])
def test_an_anchored_window_runs_from_its_anchors_and_other_states_run_on(scheduled):
    random = np.random.default_rng(3)
    samples = random.normal(size=(25, OUTPUTS))
    record = record_of(samples)
    if scheduled:
        record = kb.Record(record.time, record.outputs, events=[kb.Event(0.25, add={"x0": 0.0})])
    problem = problem_of(SYSTEM, record)
    anchors = random.normal(size=(25, STATES))
    anchors[:, -2:] = np.nan
    scales = Scales(*np.ones((3, STATES)))
    problem = anchored(for_simulation(problem, scales, 10 * SPACING), [anchors])
    start = Start(np.ones(1), np.zeros(STATES), np.ones(OUTPUTS), random.normal(size=STATES), np.zeros(STATES))
    found = track(problem.model, problem.series[0], start, Integration(False, np.full(STATES, 1e-8), 1e-5, alone=True))
    state = start.mean
    for row, sample in enumerate(samples):
        np.testing.assert_allclose(found.innovation[row], sample - SENSORS @ state, atol=1e-6)
        if row in (11, 21):
            state = np.where(np.isnan(anchors[row]), state, anchors[row])
        state = expm(SPACING * DRIFT) @ state


def test_the_networks_of_a_large_model_get_enough_samples_for_its_unknowns():
    make_system, record = large_problems.buffeted_chain(16, 500)
    problem = problem_of(make_system(), record)
    assert affordable_share(problem) * problem.samples == pytest.approx(10 * (32 + 32))
