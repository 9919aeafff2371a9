"""The particle likelihood at given values, against the Kalman filter where that is exact, and against a grid."""

import dataclasses
import functools

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import kbinn_tf as kb
from experiments.noise.stochastic_problems import PROCESSES
from experiments.peers import fokker_planck
from kbinn_tf.analysis.record_view import views_of
from kbinn_tf.base.numerics import numerics
from kbinn_tf.estimation.likelihood import Likelihood
from kbinn_tf.estimation.particles import ParticleLikelihood, Particles
from kbinn_tf.estimation.unknowns import Unknowns
from kbinn_tf.filtering.sweep import Integration
from kbinn_tf.graph.llvm import WIDE
from kbinn_tf.integration.row_loop import RowLoop
from kbinn_tf.problem.first_guess import first_guess
from kbinn_tf.problem.problem import problem_of
from tests.problems import system_of


@pytest.fixture(autouse=True)
def _as_in_a_fit():
    with numerics():
        yield


def likelihoods(system, records, step, size=512, seed=0):
    """The extended filter's and the particles', and the guesses as values."""
    problem = problem_of(system, records)
    unknowns = Unknowns(problem, first_guess(problem, problem.free.guess).estimate)
    integration = Integration(False, 1e-5 * unknowns.estimate.scales.size, 1e-4)
    particles = ParticleLikelihood(unknowns, integration, False, Particles(size, step, seed))
    return Likelihood(unknowns, integration, False), particles, unknowns.first


@pytest.fixture(scope="module")
def linear():
    """Two records with gaps, a delayed input, a kick whose time and size are unknown, and a state without noise."""
    system = kb.System(
        "cart",
        [kb.State("x", 0.0, 0.3, process_noise=0.0), kb.State("v", 0.0, 0.5, 0.8), kb.State("lag", 0.0, None, 0.0)],
        [kb.Parameter(*each) for each in {"k": 3.0, "delay": 0.33, "kick": 1.5, "when": 7.1}.items()],
        lambda x, u, p, t: {"x": x.v, "v": -p.k * x.x - x.v + x.lag, "lag": p.k * (u.force - x.lag)},
        [kb.Output("x", 0.02), kb.Output("v", 0.6)],
        [kb.Input("force", hold="linear", delay=lambda p: p.delay)],
        events=[kb.Event(lambda p: p.when, add={"v": lambda p: p.kick})],
    )
    records = []
    random = np.random.default_rng(0)
    for seed, rows in enumerate((120, 60)):
        time = np.cumsum(random.uniform(0.1, 0.4, rows))
        whole = kb.simulate(system, time, inputs={"force": 2 * np.sin(time)}, seed=seed)
        outputs = {name: np.where(random.random(rows) < 0.25, np.nan, y) for name, y in whole.outputs.items()}
        outputs["x"][30:40] = outputs["v"][30:40] = outputs["x"][-2:] = outputs["v"][-2:] = np.nan
        records.append(kb.Record(time, outputs, whole.inputs))
    return system, records


def test_a_linear_model_has_the_kalman_filters_likelihood_score_and_information(linear):
    kalman, particles, values = likelihoods(*linear, step=0.12, size=1024)
    exact = kalman.evaluate(values, np.full(4, 1e-6))
    std = exact.information.diagonal**-0.5
    found = particles.evaluate(values, 0.1 * std * [1, 1, 1, 0.01])
    assert found.log_likelihood == pytest.approx(exact.log_likelihood, abs=4 * found.chance.log_likelihood)
    assert found.chance.log_likelihood < 1.5
    assert found.gradient * std == pytest.approx(exact.gradient * std, abs=0.3)
    # The outer product of the scores is the information only where many samples share it.
    assert found.information.diagonal[:2] == pytest.approx(exact.information.diagonal[:2], rel=0.4)


def test_with_an_anchor_it_is_smooth_also_where_an_event_passes_a_sample(linear):
    kalman, particles, values = likelihoods(*linear, step=0.12, size=1024)
    lanes = values + np.array([[0, 0, 0, 0], [0.1, 0, 0, 0], [0, 0.05, 0, 0], [0, 0, 0.5, 0], [0, 0, 0, -0.12]])
    exact = kalman.compare(lanes)
    found = particles.at(values, 1024).compare(lanes)
    assert found - found[0] == pytest.approx(exact - exact[0], abs=0.4, rel=0.15)


def test_a_linear_model_has_the_kalman_smoothers_states_and_residuals(linear):
    kalman, particles, values = likelihoods(*linear, step=0.12, size=1024)
    for exact, found in zip(views_of(kalman, values), views_of(particles, values), strict=True):
        assert np.sqrt(np.mean(((found.mean - exact.mean) / (exact.std + 1e-2)) ** 2)) < 0.15
        assert np.median(found.std[:, :2] / exact.std[:, :2]) == pytest.approx(1, abs=0.05)
        assert np.array_equal(np.isnan(found.innovations), np.isnan(exact.innovations))
        assert np.sqrt(np.nanmean((found.innovations - exact.innovations) ** 2)) < 0.1
        assert found.predicted_states == pytest.approx(exact.predicted_states, abs=0.15)
        assert np.corrcoef(found.force.missing[:, 1], exact.force.missing[:, 1])[0, 1] > 0.95


def test_the_seed_alone_decides_the_answer(linear):
    def value(seed):
        _, particles, values = likelihoods(*linear, step=0.2, size=64, seed=seed)
        return particles.evaluate(values).log_likelihood

    assert value(1) == value(1) != value(2)


def well(output):
    state = kb.State("x", initial=2.0, initial_std=0.3, process_noise=1.0)
    return system_of(lambda x, u, p, t: {"x": p.a * (x.x - 3) - 4 * (x.x - 3) ** 3}, [state], [output], {"a": 4.0})


# The density of samples [rows, 1] at each point of the grid.
SENSORS = {
    "additive": (kb.Output("x", 0.2), lambda y, x: stats.norm.pdf(y, x, 0.2)),
    "proportional": (kb.Output("x", 0.1, noise="proportional"), lambda y, x: stats.norm.pdf(y, x, 0.1 * x)),
    "lognormal": (kb.Output("x", 0.1, noise="lognormal"), lambda y, x: stats.lognorm.pdf(y, 0.1, scale=x)),
    "counts": (kb.Output("x", 0.0, noise="counts"), stats.poisson.pmf),
    "censored": (
        kb.Output("x", 0.2, detection_limit=2.2),
        lambda y, x: np.where(y <= 2.2, stats.norm.cdf(2.2, x, 0.2), stats.norm.pdf(y, x, 0.2)),
    ),
}


@pytest.mark.parametrize("kind", SENSORS)
def test_a_double_well_has_the_likelihood_and_the_states_of_its_grid_with_any_sensor(kind):
    output, density = SENSORS[kind]
    grid = np.linspace(0.8, 5.2, 300)
    record = kb.simulate(well(output), np.arange(200) / 2, seed=3)
    moves = fokker_planck.transition(grid, 4 * (grid - 3) - 4 * (grid - 3) ** 3, np.ones(1), 0.5)
    belief = special.softmax(stats.norm.logpdf(grid, 2.0, 0.3))
    total = 0.0
    beliefs = []
    for densities in density(record.outputs["x"][:, None], grid):
        total += np.log(belief @ densities)
        beliefs.append(belief * densities / (belief @ densities))
        belief = beliefs[-1] @ moves
    smoothed = fokker_planck.smoothed(np.array(beliefs), moves)
    mean = smoothed @ grid
    std = np.sqrt(smoothed @ grid**2 - mean**2)

    kalman, particles, values = likelihoods(well(output), record, step=0.03, size=1024)
    assert particles.evaluate(values).log_likelihood == pytest.approx(total, abs=1.0)
    assert kalman.evaluate(values).log_likelihood < total - 5
    [view] = views_of(particles, values)
    assert np.sqrt(np.mean(((view.mean[:, 0] - mean) / std) ** 2)) < 0.15
    assert np.median(view.std[:, 0] / std) == pytest.approx(1, abs=0.06)
    assert stats.kstest(view.innovations[:, 0], "norm").pvalue > 0.01


def test_the_grid_has_the_likelihood_of_a_linear_process():
    process = dataclasses.replace(PROCESSES["sensor"], measurement=None, sensors={"x": 0.3}, samples=100)
    samples = process.draw(0)[0].outputs["x"]
    values = np.array([1.0, 0.5, 1.2, 0.3])
    mean = samples[0]
    variance = 0.09
    total = 0.0
    decay = np.exp(-0.5)
    for sample in samples[1:]:
        mean = 0.5 + decay * (mean - 0.5)
        variance = decay**2 * variance + 0.72 * (1 - decay**2)
        total += stats.norm.logpdf(sample, mean, np.sqrt(variance + 0.09))
        mean = mean + variance / (variance + 0.09) * (sample - mean)
        variance = 1 / (1 / variance + 1 / 0.09)
    assert fokker_planck.filtered(process.on_grid, values, process.grid, 0.5, samples)[0] == pytest.approx(
        total, abs=0.05
    )


@settings(max_examples=30, derandomize=True, deadline=None)
@given(values=st.lists(st.floats(-700, 700), min_size=WIDE, max_size=WIDE))
def test_the_wide_vectors_have_numpys_sine_cosine_and_exponential(values):
    carried = np.tile(values, (3, 1))
    _functions().in_place(carried, np.zeros((1, WIDE)), 0)(np.zeros((1, 1, 1)), np.zeros((1, 1, WIDE)), np.zeros(0))
    assert carried[:2] == pytest.approx(np.array([np.sin(values), np.cos(values)]), abs=1e-12)
    assert carried[2] == pytest.approx(np.exp(values), rel=1e-12, abs=0)


@functools.cache
def _functions():
    return RowLoop(lambda x, *_: [tf.stack([tf.sin(x[0]), tf.cos(x[1]), tf.exp(x[2])]), x], (3, 1, 1))
