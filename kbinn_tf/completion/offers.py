"""Which additions are tried on a model."""

from collections.abc import Iterator

from kbinn_tf.completion import additions
from kbinn_tf.completion.changes import Change
from kbinn_tf.completion.signals import Quantity, Signals
from kbinn_tf.model.parts import components_of, kind_of
from kbinn_tf.model.system import takes_noise

# Each offer takes a compilation and some fits. Of more places than this, a network has to cover the rest.
_MOST_PLACES = 8


def for_a_model(known: Signals) -> Iterator[Change]:
    yield from _timing(known)
    yield from _at_the_ends(known, calibrated=False)
    # With one sensor, a dead time there is the same as one at the inputs.
    for output in _sensors(known) if len(known.outputs) > 1 else ():
        yield additions.sensor_dead_time(known, output)
    forced = known.forced
    scalars = [each for each in forced if each.is_scalar and each.name in known.first_states]
    signals = [each for each in (*known.states, *known.inputs) if each.is_scalar and each.varies]
    drivers = [each for each in known.arguments if each in signals and each in known.states]
    for state in scalars if drivers and 2 * len(scalars) <= _MOST_PLACES else ():
        yield additions.hidden_states(known, state, drivers, pair=False)
        yield additions.hidden_states(known, state, drivers, pair=True)
    pairs = [(state, argument) for state in scalars for argument in signals]
    if len(pairs) > _MOST_PLACES:
        pairs = [(state, argument) for state, argument in pairs if state is argument][:_MOST_PLACES]
    for state, argument in pairs:
        yield additions.rate_curve(known, state, argument)
    if forced and sum(each.entries for each in known.arguments) > 1:
        yield additions.network(known, forced, known.arguments)


def for_a_linear_box(known: Signals) -> Iterator[Change]:
    yield from _timing(known)
    if any(each.is_scalar for each in known.inputs) and any(each.is_scalar for each in known.outputs):
        yield additions.feedthrough(known)


def for_a_nonlinear_box(known: Signals) -> Iterator[Change]:
    """Its states mean nothing one by one, so no curve of one is tried."""
    yield from _timing(known)
    yield from _at_the_ends(known, calibrated=True)
    signals = [each for each in (*known.states, *known.inputs) if each.varies]
    yield additions.network(known, known.states, signals)
    if len(known.states) > 1:
        yield additions.network(known, known.outputs, known.states)


def _timing(known: Signals) -> Iterator[Change]:
    inputs = [each for each in known.inputs if each.varies]
    declared = {scalar.hold for each in inputs for scalar in components_of(each.part)}
    for kind in ("linear", "cubic") if inputs else ():
        if declared - {kind, "cubic"}:
            yield additions.holds(inputs, kind)
    for signal in inputs[:_MOST_PLACES]:
        if all(scalar.delay == 0 for scalar in components_of(signal.part)):
            yield additions.input_dead_time(known, signal)


def _at_the_ends(known: Signals, calibrated: bool) -> Iterator[Change]:
    """Offsets, lags and curves, at the inputs and the sensors. A `calibrated` model has its gains and offsets."""
    for signal in [*[each for each in known.inputs if each.varies][:_MOST_PLACES], *_sensors(known)]:
        if signal.is_scalar and not calibrated:
            yield additions.offset(known, signal)
        yield additions.lag(known, signal)
        if signal.is_scalar or signal in known.inputs:
            yield additions.static_curve(known, signal, calibrated)


def _sensors(known: Signals) -> list[Quantity]:
    """Nothing can follow a noise that the measurement adds itself. A rotation or a count has no lag or curve."""
    measurement = known.system.measurement
    if measurement is not None and takes_noise(measurement, "measurement"):
        return []
    plain = [
        each
        for each in known.outputs
        if not each.is_rotation and not any(kind_of(y).discrete for y in components_of(each.part))
    ]
    return [each for each in plain if each.varies][:_MOST_PLACES]
