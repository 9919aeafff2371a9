"""A system with one more part. Every model file that a search writes has a copy of this function, imports included."""

from typing import Any


def extended(
    known: Any,
    states: Any = (),
    parameters: Any = (),
    timing: Any = None,
    inputs: Any = None,
    rates: Any = None,
    outputs: Any = None,
) -> Any:
    """The known system with further states and parameters. The other arguments give dicts by name:

    timing: for an input, another hold or delay.
    inputs(x, u, p): what the known equations get in place of an input.
    rates(x, u, p, y): what is added to a state's rate. y(name) is an output of the known system.
    outputs(x, u, p, y): what takes an output's place.
    """
    import dataclasses
    import inspect

    class Acting:
        def __init__(self, x: Any, u: Any, p: Any) -> None:
            self._given = u
            self._others = inputs(x, u, p) if inputs else {}

        def __getitem__(self, name: str) -> Any:
            return self._others[name] if name in self._others else self._given[name]

        __getattr__ = __getitem__

    # A function under @tf.function cannot be traced inside another.
    known_rates = getattr(known.dynamics, "python_function", known.dynamics)
    known_outputs = getattr(known.measurement, "python_function", known.measurement)

    def dynamics(x: Any, u: Any, p: Any, t: Any, *noise: Any) -> dict[str, Any]:
        acting = Acting(x, u, p)
        found = dict(known_rates(x, acting, p, t, *noise))
        added = rates(x, u, p, lambda name: measured(x, acting, p, t)[name]) if rates else {}
        return found | {name: term + found.get(name, 0.0) for name, term in added.items()}

    def measured(x: Any, *others: Any) -> Any:
        return known_outputs(x, *others) if known_outputs else x

    def measurement(x: Any, u: Any, p: Any, t: Any, *noise: Any) -> dict[str, Any]:
        found = measured(x, Acting(x, u, p), p, t, *noise)
        changed = outputs(x, u, p, lambda name: found[name]) if outputs else {}
        return {each.name: found[each.name] for each in known.outputs} | changed

    # The signature says whether a function takes the noise.
    vars(dynamics)["__signature__"] = inspect.signature(known_rates)
    vars(measurement)["__signature__"] = inspect.signature(known_outputs or (lambda x, u, p, t: None))
    return dataclasses.replace(
        known,
        states=[*known.states, *states],
        parameters=[*known.parameters, *parameters],
        inputs=[dataclasses.replace(each, **(timing or {}).get(each.name, {})) for each in known.inputs],
        dynamics=dynamics,
        measurement=measurement if known_outputs or outputs else None,
    )
