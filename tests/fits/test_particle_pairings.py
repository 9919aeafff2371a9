"""Particles with each feature that they take, on models so nearly linear that the sampled filter is right."""

import dataclasses

import numpy as np
import pytest

import kbinn_tf as kb

TIME = np.arange(120) / 2


def lag(output=None, state=None, **changes):
    system = kb.System(
        "lag",
        [state or kb.State("x", process_noise=0.5)],
        [kb.Parameter("k", 1.0, lower=0.0), kb.Parameter("level", 4.0)],
        lambda x, u, p, t: {"x": p.k * (p.level - x.x)},
        [output or kb.Output("x")],
    )
    return dataclasses.replace(system, **changes)


def records_of(system, count=1, **levels):
    return [kb.simulate(system, TIME, initial={"x": 4.0}, noise_std=0.2, seed=seed, **levels) for seed in range(count)]


def with_spikes():
    [record] = records_of(lag())
    return lag(), [kb.Record(TIME, {"x": record.outputs["x"] + 30.0 * (np.arange(120) % 50 == 7)})], {"robust": True}


def with_a_curve():
    system = lag(parameters=[kb.Parameter("k", 1.0), kb.Curve("bend", (2, 6))])
    system = dataclasses.replace(system, dynamics=lambda x, u, p, t: {"x": p.k * u.push + p.bend(x.x)})
    truth = lag(dynamics=lambda x, u, p, t: {"x": p.k * u.push + p.level - x.x}, inputs=[kb.Input("push")])
    records = records_of(truth, inputs={"push": np.sign(np.sin(TIME))})
    return dataclasses.replace(system, inputs=truth.inputs), records, {}


def with_a_stiff_state():
    system = lag(
        states=[kb.State("x", process_noise=0.5), kb.State("seen", 4.0, process_noise=0.0)],
        dynamics=lambda x, u, p, t: {"x": p.k * (p.level - x.x), "seen": 500 * (x.x - x.seen)},
        outputs=[kb.Output("seen")],
    )
    return system, records_of(system), {}


def plain(system, count=1, options=None, **levels):
    return lambda: (system, records_of(system, count, **levels), options or {})


OWN_LEVELS = [kb.Parameter("k", 1.0, lower=0.0), kb.Parameter("level", 4.0, per_record=True)]
CASES = {
    "profiles": plain(lag(), options={"profile": True}),
    "values for each record": plain(lag(parameters=OWN_LEVELS), 2),
    "outliers": with_spikes,
    "a curve": with_a_curve,
    "a stiff state": with_a_stiff_state,
    "a bound": plain(lag(state=kb.State("x", process_noise=0.5, lower=0.0))),
    "combined noise": plain(lag(kb.Output("x", 0.2, noise="combined")), relative_noise=0.08),
    "noise in the measurement": plain(lag(measurement=lambda x, u, p, t, v: {"x": x.x * (1 + v.x / 4)})),
}


@pytest.mark.parametrize("case", CASES)
def test_particles_agree_with_the_sampled_filter(case):
    system, records, options = CASES[case]()
    sampled, particle = (
        kb.identify(system, records, kb.Options("none", restarts=0, focus="prediction", filter=kind, **options))
        for kind in ("sampled", "particle")
    )
    assert (particle.filter, particle.status) == ("particle", "ok")
    assert particle.log_likelihood == pytest.approx(sampled.log_likelihood, abs=1.5)
    for wanted, found in zip(sampled.parameters.values(), particle.parameters.values(), strict=True):
        assert abs(found.value - wanted.value) < wanted.std_error
        assert np.ptp(found.interval) == pytest.approx(np.ptp(wanted.interval), rel=0.4)
