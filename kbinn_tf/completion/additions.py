"""What models usually lack, each as a `Change` that is scaled to the signals of the model so far."""

import functools
import re
from collections.abc import Mapping, Sequence

import numpy as np

from kbinn_tf.completion.changes import (
    CURVE,
    DEAD_TIME,
    FEEDTHROUGH,
    HIDDEN_PAIR,
    HIDDEN_STATE,
    HOLD,
    LAG,
    NETWORK,
    OFFSET,
    Change,
    listed,
    literal,
)
from kbinn_tf.completion.signals import Quantity, Signals
from kbinn_tf.graph.network_forms import first_weights
from kbinn_tf.model.functions import BEND
from kbinn_tf.model.hidden import MARK

# In sampling intervals. A shorter lag is all but a dead time, and would make the equations stiff.
_SHORTEST_LAG = 0.25
# In radians of the outputs' motion, and as multiples of their pace: each has a maximum of its own nearby.
_DELAYS = (0.03, 0.3, 1.0)
_PACES = (0.2, 1.0, 3.0)
_FIRST_OFFSET = 0.01
_FIRST_UNITS = 3
# Each gives a network other first directions.
_SEEDS = 3


def holds(inputs: Sequence[Quantity], kind: str) -> Change:
    """For all of them, since one logger has sampled them."""
    timing = listed([f"{each.name!a}: {{'hold': {kind!a}}}" for each in inputs], "{}")
    return Change(HOLD, f"at {', '.join(each.name for each in inputs)} ({kind})", {"timing": timing})


def feedthrough(known: Signals) -> Change:
    """From each scalar input to each scalar output."""
    terms = {}
    parameters: list[str] = []
    for output in (each for each in known.outputs if each.is_scalar):
        own = {known.unused(f"d_{_word(output)}_{_word(each)}"): each for each in known.inputs if each.is_scalar}
        products = " + ".join(f"p.{name} * {each.standardised}" for name, each in own.items())
        terms[output.name] = f"{output.code} + {literal(output.size[0])} * ({products})"
        parameters += own
    arguments = {"parameters": _coefficients(parameters), "outputs": _function("x, u, p, y", terms)}
    return Change(FEEDTHROUGH, "from the inputs to the outputs", arguments, parameters)


def dead_time(name: str, parameter: str, guesses: Sequence[float]) -> Change:
    """At the input of that name."""
    arguments = {
        "parameters": f"[kb.Parameter({parameter!a}, {literal(guesses[0])}, lower=0.0)]",
        "timing": f"{{{name!a}: {{'delay': lambda p: p.{parameter}}}}}",
    }
    return Change(DEAD_TIME, f"at the input {name}", arguments, [parameter], starts=_each(parameter, guesses))


def input_dead_time(known: Signals, signal: Quantity) -> Change:
    return dead_time(signal.name, known.unused(f"{_word(signal)}_delay"), _times(known))


def sensor_dead_time(known: Signals, signal: Quantity) -> Change:
    """By Padé's approximation (6 − 2sT)/(6 + 4sT + s²T²), whose phase is within 3° up to ωT = 2."""
    delay = known.unused(f"{_word(signal)}_delay")
    first, second = (known.unused(f"{_word(signal)}_{each}") for each in ("late", "trend"))
    rates = {
        first: f"x.{second} / p.{delay}",
        second: f"(6 * ({signal.code} - x.{first}) - 4 * x.{second}) / p.{delay}",
    }
    times = _times(known, 2 * _SHORTEST_LAG)
    arguments = {
        "states": listed([_state(first, signal), _state(second, signal)]),
        "parameters": _time_constant(delay, times[0], 2 * _SHORTEST_LAG * known.spacing),
        "rates": _function("x, u, p, y", rates),
        "outputs": _function("x, u, p, y", {signal.name: f"x.{first} - x.{second} / 3"}),
    }
    states = _like(first, signal) | _like(second, signal, 0.0)
    return Change(DEAD_TIME, f"at the sensor {signal.name}", arguments, [delay], {}, _each(delay, times), states)


def lag(known: Signals, signal: Quantity) -> Change:
    """Of first order, at an input or a sensor."""
    constant = known.unused(f"{_word(signal)}_lag_time")
    state = known.unused(f"{_word(signal)}_lagged")
    times = _times(known, _SHORTEST_LAG)
    arguments = {
        "states": f"[{_state(state, signal)}]",
        "parameters": _time_constant(constant, times[0], _SHORTEST_LAG * known.spacing),
        "rates": _function("x, u, p, y", {state: f"({signal.code} - x.{state}) / p.{constant}"}),
        **_in_place_of(known, signal, f"x.{state}"),
    }
    return Change(LAG, _at(known, signal), arguments, [constant], {}, _each(constant, times), _like(state, signal))


def hidden_states(known: Signals, target: Quantity, drivers: Sequence[Quantity], pair: bool) -> Change:
    """A linear filter of those scalar signals, whose first state is added to the target's rate, or to that output."""
    stem = known.unused("hidden")
    states = [f"{stem}_a", f"{stem}_b"] if pair else [stem]
    decay = f"{stem}_decay"
    stiffness = f"{stem}_stiffness"
    pace = literal(known.pace)
    own = [
        f"-p.{decay} * x.{states[0]}" + f" + {pace} * x.{states[-1]}" * pair,
        f"-p.{stiffness} / {pace} * x.{stem}_a",
    ]
    gains = {state: {f"{state}_from_{_word(each)}": each for each in drivers} for state in states}
    rates = {}
    for state, motion in zip(states, own, strict=False):
        terms = [f"p.{name} * {each.standardised}" for name, each in gains[state].items()]
        rates[state] = f"{motion} + {pace} * ({' + '.join(terms)})"
    fastest = 1 / (_SHORTEST_LAG * known.spacing)
    paces = np.unique(np.minimum(known.pace * np.array(_PACES), fastest / 2)).tolist()
    bounded = {decay: (paces[0], fastest)} | ({stiffness: (paces[0] ** 2, fastest**2)} if pair else {})
    coefficients = [name for state in states for name in gains[state]]
    declared = [
        f"kb.Parameter({name!a}, {literal(guess)}, lower=0.0, upper={literal(upper)})"
        for name, (guess, upper) in bounded.items()
    ]
    arguments = {
        "states": listed([f"kb.State({each!a})" for each in states]),
        "parameters": listed([*declared, *(f"kb.Parameter({name!a}, 0.0)" for name in coefficients)]),
    }
    term = f"{literal(_size(known, target)[0])} * x.{states[0]}"
    if target in known.outputs:
        arguments["outputs"] = _function("x, u, p, y", {target.name: f"{target.code} + {term}"})
    else:
        rates[target.name] = term
    arguments["rates"] = _function("x, u, p, y", rates)
    return Change(
        HIDDEN_PAIR if pair else HIDDEN_STATE,
        _in(known, [target]),
        arguments,
        [*bounded, *coefficients],
        starts=[{decay: each / 2, stiffness: each**2} if pair else {decay: each} for each in paces],
        states={state: (1.0, [0.0] * len(target.by_record)) for state in states},
    )


def offset(known: Signals, signal: Quantity) -> Change:
    """Of a scalar input or sensor."""
    name = known.unused(f"{_word(signal)}_offset")
    arguments = {"parameters": f"[{_offset(name, signal)}]", **_in_place_of(known, signal, f"{signal.code} + p.{name}")}
    return Change(OFFSET, _at(known, signal), arguments, [name])


def static_curve(known: Signals, signal: Quantity, calibrated: bool) -> Change:
    """A bend of an input or of a sensor's reading. It brings a gain and an offset, unless the model is `calibrated`.

    A curve with a straight part could shrink for ever while a gain beside it grows, and so escape its prior.
    """
    name, gain, shift = (known.unused(f"{_word(signal)}_{each}") for each in ("bend", "gain", "offset"))
    text = f"{signal.code} + p.{name}({signal.code})"
    declared = {name: _curve(name, signal, f", shape={BEND!a}")}
    if not calibrated:
        text = f"p.{gain} * ({text}) + p.{shift}"
        declared |= {gain: f"kb.Parameter({gain!a}, 1.0)", shift: _offset(shift, signal)}
    arguments = {"parameters": listed(list(declared.values())), **_in_place_of(known, signal, text)}
    return Change(CURVE, _at(known, signal), arguments, list(declared), _settings(name, [signal.size.mean()]))


def rate_curve(known: Signals, state: Quantity, argument: Quantity) -> Change:
    name = known.unused(f"{_word(state)}_rate_by_{_word(argument)}")
    arguments = {
        "parameters": f"[{_curve(name, argument)}]",
        "rates": _function("x, u, p, y", {state.name: f"p.{name}({argument.code})"}),
    }
    place = f"of {argument.name} {_in(known, [state])}"
    return Change(CURVE, place, arguments, [name], _settings(name, known.rate_size(state).tolist()))


def network(
    known: Signals, targets: Sequence[Quantity], given: Sequence[Quantity], units: int = _FIRST_UNITS
) -> Change:
    """Of the given signals, added to the targets' rates or to those outputs."""
    measured = targets[0] in known.outputs
    name = known.unused("sensor_network" if measured else "network")
    inputs = sum(each.entries for each in given)
    outputs = sum(each.entries for each in targets)
    call = f"p.{name}({', '.join(each.code for each in given)})"
    terms = {}
    for first, each in zip(np.cumsum([0, *(each.entries for each in targets)]).tolist(), targets, strict=False):
        term = f"added[{first}]" if each.is_scalar else f"tf.stack(added[{first}:{first + each.entries}])"
        terms[each.name] = f"{each.code} + {term}" if measured else term
    # The network is called once, however many terms it gives.
    function = f"lambda x, u, p, y: ({_function('added', terms)})({call if outputs > 1 else f'[{call}]'})"
    arguments = {
        "parameters": f"[kb.Network({name!a}, {inputs}, {outputs}, units={units})]",
        "outputs" if measured else "rates": function,
    }
    sizes = np.concatenate([_size(known, each) for each in targets])
    ranges = np.concatenate([each.range for each in given], axis=1)
    # A wider network keeps the weights that it has, so only those of its new units are set.
    kept = 0 if units == _FIRST_UNITS else outputs + units // 2 * (inputs + 1 + outputs)
    starts = [list(enumerate(first_weights(inputs, outputs, units, seed).tolist()))[kept:] for seed in range(_SEEDS)]
    return Change(
        NETWORK,
        f"of {', '.join(each.name for each in given)} {_in(known, targets)}",
        arguments,
        [name],
        _settings(name, [*sizes, *ranges.flat]),
        [{f"{name}{MARK}{place}": weight for place, weight in own} for own in starts],
        units=units,
        wider=functools.partial(network, known, targets, given, 2 * units),
    )


def word_of(name: str) -> str:
    """As a part of an identifier."""
    word = re.sub(r"\W+", "_", name, flags=re.ASCII).strip("_")
    return word if word[:1].isalpha() else f"s{word}"


def _word(signal: Quantity) -> str:
    return word_of(signal.name)


def _at(known: Signals, signal: Quantity) -> str:
    return f"at the {'input' if signal in known.inputs else 'sensor'} {signal.name}"


def _in(known: Signals, targets: Sequence[Quantity]) -> str:
    what = "output" if targets[0] in known.outputs else "rate"
    return f"in the {what}{'s' * (len(targets) > 1)}{' of' * (what == 'rate')} {', '.join(t.name for t in targets)}"


def _size(known: Signals, target: Quantity) -> np.ndarray:
    return target.size if target in known.outputs else known.rate_size(target)


def _in_place_of(known: Signals, signal: Quantity, text: str) -> dict[str, str]:
    if signal in known.inputs:
        return {"inputs": _function("x, u, p", {signal.name: text})}
    return {"outputs": _function("x, u, p, y", {signal.name: text})}


def _function(arguments: str, terms: Mapping[str, str]) -> str:
    return f"lambda {arguments}: " + listed([f"{name!a}: {text}" for name, text in terms.items()], "{}")


def _coefficients(names: Sequence[str]) -> str:
    return listed([f"kb.Parameter({name!a}, 0.0)" for name in names])


def _time_constant(name: str, guess: float, least: float) -> str:
    return f"[kb.Parameter({name!a}, {literal(guess)}, lower={literal(least)})]"


def _curve(name: str, argument: Quantity, more: str = "") -> str:
    return f"kb.Curve({name!a}, ({literal(argument.values.min())}, {literal(argument.values.max())}){more})"


def _offset(name: str, signal: Quantity) -> str:
    """A guess also gives a parameter its scale, so it is small beside the signal, but not zero."""
    return f"kb.Parameter({name!a}, {literal(_FIRST_OFFSET * signal.size.mean())})"


def _state(name: str, like: Quantity) -> str:
    return f"kb.State({name!a})" if like.is_scalar else f"kb.State({name!a}, size={like.entries})"


def _like(name: str, signal: Quantity, share: float = 1.0) -> dict[str, tuple[float, Sequence[float]]]:
    """For `Change.states`: the signal's size, and that share of its first values."""
    labels = [name] if signal.is_scalar else [f"{name}[{entry}]" for entry in range(signal.entries)]
    firsts = share * np.array([each[0] for each in signal.by_record]).T
    return {label: (size, own.tolist()) for label, size, own in zip(labels, signal.size.tolist(), firsts, strict=True)}


def _times(known: Signals, shortest: float = _SHORTEST_LAG) -> list[float]:
    return np.unique(np.maximum(np.array(_DELAYS) / known.pace, 1.5 * shortest * known.spacing)).tolist()


def _each(name: str, values: Sequence[float]) -> list[dict[str, float]]:
    return [{name: each} for each in values]


def _settings(name: str, values: Sequence[float]) -> dict[str, float]:
    return {f"{name}{MARK}scale{place}": float(each) for place, each in enumerate(values)}
