"""What every export of a fit with delayed or algebraic states must do."""

import numpy as np

import kbinn_tf as kb
from experiments.control import c_filter
from tests.export import fmus


def assert_reopens(result, system, folder, time, inputs=None):
    reopened = kb.Result.read(result.save(folder), system)
    before, after = (each.predict(time, inputs) for each in (result, reopened))
    assert list(before.value) == list(after.value)
    for name, values in before.value.items():
        assert np.array_equal(values, after.value[name])
    return reopened


def assert_filters_alike(result, record, folder):
    """The loaded estimator, the signature and C. Returns the estimator."""
    result.export(folder / "saved")
    estimator = kb.load(folder / "saved")
    belief = estimator.filter(record)
    assert belief.ok
    y = np.column_stack(list(record.outputs.values()))
    u = np.column_stack(list(record.inputs.values())) if record.inputs else None
    given = {"t": record.time[None], "y": y[None]} | ({} if u is None else {"u": u[None]})
    served = estimator._module.signatures["serving_default"](**given)
    compiled = c_filter.Compiled(result.export_c(folder / "c")).run(record.time, y, u)
    for mean in (served["mean"].numpy()[0], compiled["mean"]):
        assert np.max(abs(mean - belief.mean) / (belief.std + 1e-3 * abs(belief.mean) + 1e-9)) < 1e-5
    return estimator


def assert_runs_alike(result, estimator, folder, time, inputs=None):
    """The estimator's free run and the FMU, against `predict`."""
    fmus.assert_follows_predict(result, result.export_fmu(folder), time, inputs or {})
    wanted = result.predict(time, inputs).value
    run = estimator.simulate(time, inputs)
    for each, path in zip(estimator.states, run.mean.T, strict=True):
        if each.name in wanted:
            assert abs(path - wanted[each.name]).max() < 1e-3 * np.ptp(wanted[each.name])


def assert_casadi_follows_predict(result, time, inputs=None, start=None, **conditions):
    """Under held inputs, to 1e-6 of each signal's size. `start` is x, if the prediction does not show all of it."""
    model = result.to_casadi(**conditions)
    wanted = result.predict(time, inputs, **conditions).value
    step = model.step(time[1] - time[0])
    held = np.column_stack([np.zeros((len(time), 0)), *(inputs or {}).values()])
    x = [wanted[name][0] for name in model.states] if start is None else start
    found = []
    for now, u in zip(time, held, strict=True):
        found.append(np.r_[np.ravel(x), model.measurement(x, u, model.parameters, now).full().ravel()])
        x = step(x, u, model.parameters, now).full()
    for name, path in dict(zip(model.states + model.outputs, np.transpose(found), strict=True)).items():
        if name in wanted and (name in model.outputs or name not in model.algebraic or not inputs):
            assert abs(path - wanted[name]).max() < 1e-6 * abs(wanted[name]).max(), name
    return model
