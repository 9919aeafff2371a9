"""Kinds of noise and limits, each with SciPy's maximum of the likelihood that it has, on a closed form."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, stats

import kbinn_tf as kb
from tests.problems import solve, system_of


class Case(NamedTuple):
    system: kb.System
    record: object
    values: np.ndarray
    errors: np.ndarray
    log_likelihood: float


def maximised(log_likelihood, truth):
    """Over the logarithms, with errors from the observed information."""

    def cost(logs):
        return -log_likelihood(*np.exp(logs)).sum()

    best = optimize.minimize(cost, np.log(truth), method="Nelder-Mead", options={"xatol": 1e-6, "fatol": 1e-8})
    steps = 1e-3 * np.eye(len(truth))
    hessian = [
        [sum(i * j * cost(best.x + i * a + j * b) for i in (1, -1) for j in (1, -1)) / 4e-6 for a in steps]
        for b in steps
    ]
    return np.exp(best.x), np.exp(best.x) * np.sqrt(np.diag(np.linalg.inv(hessian))), -best.fun


def decay(output, noise=0.0, **more):
    states = [kb.State("c", lambda p: p.first, process_noise=noise)]
    return system_of(lambda x, u, p, t: {"c": -p.k * x.c}, states, [output], {"first": 3, "k": 1.2} | more)


TIME = np.linspace(0, 20, 60)


def curve(first, k):
    return first * np.exp(-k * TIME)


def normal(seed):
    return np.random.default_rng(seed).standard_normal(len(TIME))


def detection_limit(seed, noise=0.0):
    samples = curve(10, 0.4) + 0.3 * normal(seed)

    def likelihood(first, k, std):
        each = stats.norm(curve(first, k), std)
        return np.where(samples > 1, each.logpdf(samples), each.logcdf(1))

    record = kb.Record(TIME, {"c": np.where(samples > 1, samples, 0)})
    return Case(decay(kb.Output("c", detection_limit=1), noise), record, *maximised(likelihood, [10, 0.4, 0.3]))


def four_decades(seed, noise=0.0, limit=None):
    samples = curve(10, 0.46) * np.exp(0.1 * normal(seed))

    def likelihood(first, k, std):
        each = stats.lognorm(std, scale=curve(first, k))
        return np.where(samples > (limit or 0), each.logpdf(samples), each.logcdf(limit or 1))

    system = decay(kb.Output("c", noise="lognormal", detection_limit=limit), noise)
    return Case(system, kb.Record(TIME, {"c": samples}), *maximised(likelihood, [10, 0.46, 0.1]))


def four_decades_with_a_limit(seed, noise=0.0):
    return four_decades(seed, noise, 0.02)


def proportional(seed, noise=0.0):
    samples = curve(10, 0.3) * (1 + 0.1 * normal(seed))
    found = maximised(lambda a, k, share: stats.norm.logpdf(samples, curve(a, k), share * curve(a, k)), [10, 0.3, 0.1])
    return Case(decay(kb.Output("c", noise="proportional"), noise), kb.Record(TIME, {"c": samples}), *found)


def combined(seed, noise=0.0):
    samples = curve(10, 0.4) + np.hypot(0.03, 0.1 * curve(10, 0.4)) * normal(seed)

    def likelihood(first, k, std, share):
        return stats.norm.logpdf(samples, curve(first, k), np.hypot(std, share * curve(first, k)))

    found = maximised(likelihood, [10, 0.4, 0.03, 0.1])
    return Case(decay(kb.Output("c", noise="combined"), noise), kb.Record(TIME, {"c": samples}), *found)


def known_errors(seed, noise=0.0):
    errors = 10 ** np.random.default_rng([seed, 1]).uniform(-2, 0, len(TIME))
    samples = curve(10, 0.4) + errors * normal(seed)
    found = maximised(lambda first, k: stats.norm.logpdf(samples, curve(first, k), errors), [10, 0.4])
    return Case(decay(kb.Output("c"), noise), kb.Record(TIME, {"c": samples}, noise_std={"c": errors}), *found)


def shared_level(seed, noise=0.0):
    samples = [curve(10, 0.4) + 0.2 * normal(seed), 10 - curve(10, 0.4) + 0.2 * normal(seed + 100)]
    system = system_of(
        lambda x, u, p, t: {"a": -p.k * x.a, "b": p.k * x.a},
        [kb.State("a", lambda p: p.first, process_noise=noise), kb.State("b", 0.0, process_noise=noise)],
        [kb.Output(name, lambda p: p.sigma) for name in "ab"],
        {"first": 3, "k": 1.2, "sigma": 1.0},
    )
    found = maximised(lambda a, k, std: stats.norm.logpdf(samples, [curve(a, k), a - curve(a, k)], std), [10, 0.4, 0.2])
    return Case(system, kb.Record(TIME, dict(zip("ab", samples, strict=True))), *found)


def infected(beta, gamma, people=700, days=35):
    def rates(t, x, _):
        return [-beta * x[0] * x[1] / people, (beta * x[0] / people - gamma) * x[1]]

    return solve(rates, [people - 1, 1], np.arange(days + 1.0))[1, 1:]


def outbreak(counts, noise):
    system = kb.built_in("epidemic")
    states = [kb.State(each.name, each.initial, process_noise=noise) for each in system.states]
    record = kb.Record(1.0 + np.arange(len(counts)), {"infected": counts}, start=0.0)
    return kb.System("outbreak", states, system.parameters, system.dynamics, system.outputs), record


def negative_binomial(counts, mean, share):
    return stats.nbinom.logpmf(counts, share**-2, 1 / (1 + share**2 * mean))


def poisson_counts(seed, noise=0.0):
    counts = np.random.default_rng(seed).poisson(infected(1.1, 0.4))
    return Case(*outbreak(counts, noise), *maximised(lambda *p: stats.poisson.logpmf(counts, infected(*p)), [1.1, 0.4]))


def scattered_counts(seed, noise=0.0):
    random = np.random.default_rng(seed)
    counts = random.poisson(infected(1.1, 0.4) * random.gamma(9, 1 / 9, 35))
    found = maximised(
        lambda beta, gamma, share: negative_binomial(counts, infected(beta, gamma), share), [1.1, 0.4, 0.3]
    )
    return Case(*outbreak(counts, noise), *found)


ALL = [
    *(detection_limit, four_decades, four_decades_with_a_limit, proportional, combined),
    *(known_errors, shared_level, poisson_counts, scattered_counts),
]
