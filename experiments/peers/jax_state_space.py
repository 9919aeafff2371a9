"""A black box by jax-sysid. It runs as a script, in an environment without kbinn_tf.

It reads one job as JSON from its input, and prints the free runs of the test records and the time of the fit. The
model, its sizes and its training are those that the package's README gives for a nonlinear system: a linear model, with
five sigmoid units in the state's update and five in the output. It is told the order.
"""

import contextlib
import json
import sys
import time
from typing import Any

import numpy as np

_UNITS = 5
_PENALTY = 1e-4
_EPOCHS = 1000


def _fitted(inputs: list[np.ndarray], outputs: list[np.ndarray], order: int) -> Any:
    import jax
    from jax_sysid.models import Model

    # jax-sysid passes the weights by this keyword.
    def update(x: Any, u: Any, params: Any) -> Any:
        a, b, from_state, from_input, bias, to_state, offset = params[:7]
        return a @ x + b @ u + to_state @ jax.nn.sigmoid(from_state @ x + from_input @ u + bias) + offset

    def reading(x: Any, u: Any, params: Any) -> Any:
        c, from_state, bias, to_output, offset = params[7:]
        return c @ x + to_output @ jax.nn.sigmoid(from_state @ x + bias) + offset

    draw = np.random.default_rng(0).normal
    of_the_update = [0.5 * np.eye(order), draw(0, 0.1, (order, 1)), draw(0, 0.1, (_UNITS, order))]
    of_the_update += [draw(0, 0.5, (_UNITS, 1)), np.zeros(_UNITS), draw(0, 0.5, (order, _UNITS)), np.zeros(order)]
    of_the_reading = [draw(0, 0.1, (1, order)), draw(0, 0.5, (_UNITS, order)), np.zeros(_UNITS)]
    of_the_reading += [draw(0, 0.5, (1, _UNITS)), np.zeros(1)]
    model = Model(order, 1, 1, state_fcn=jax.jit(update), output_fcn=jax.jit(reading))
    model.init(params=[*of_the_update, *of_the_reading])
    model.loss(rho_x0=_PENALTY, rho_th=_PENALTY)
    model.optimization(adam_epochs=_EPOCHS, lbfgs_epochs=_EPOCHS, iprint=-1)
    model.fit(outputs, inputs)
    return model


def main(job: dict[str, Any]) -> dict[str, Any]:
    import jax_sysid.models  # noqa: F401 (imports are not timed)

    pooled = [np.concatenate([each[column] for each in job["training"]]) for column in (0, 1)]

    def scaled(records: list[Any], column: int) -> list[np.ndarray]:
        return [(np.array(each[column])[:, None] - pooled[column].mean()) / pooled[column].std() for each in records]

    started = time.perf_counter()
    used = time.process_time()
    model = _fitted(scaled(job["training"], 0), scaled(job["training"], 1), job["order"])
    costs = {"seconds": time.perf_counter() - started, "CPU seconds": time.process_time() - used}
    runs = []
    for inputs, first in zip(scaled(job["test"], 0), scaled(job["test"], 1), strict=True):
        start = model.learn_x0(inputs[: len(first)], first, RTS_epochs=10, verbosity=False)
        run = np.asarray(model.predict(start, inputs)[0]).ravel()
        runs.append((pooled[1].mean() + pooled[1].std() * run).tolist())
    return costs | {"runs": runs}


if __name__ == "__main__":
    with contextlib.redirect_stdout(sys.stderr):
        answer = main(json.load(sys.stdin))
    print(json.dumps(answer))
