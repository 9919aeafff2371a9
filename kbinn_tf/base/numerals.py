"""Numbers and times as a person would write them."""

import math

NOTHING = "-"
_TIME_DIGITS = 6
_MOST_DIGITS = 15
# From this many digits on, zeros at the end look like padding and not like precision.
_LONG = 7


def number(value: float, digits: int = 4) -> str:
    """At most `digits` significant digits, and no exponent from 0.0001 to a million."""
    return NOTHING if math.isnan(value) else f"{float(f'{value:.{digits}g}') + 0.0:.{max(digits, 6)}g}"


def decimals(value: float, places: int = 1) -> str:
    """For log-likelihoods and percentages, where differences count and not ratios."""
    return f"{round(value, places) + 0.0:.{places}f}" if abs(value) < 1e9 else number(value)


def instant(time: float, step: float = 0.01) -> str:
    """A time to six digits, or to as many more as keep it whole and tell it from one that is `step` away."""
    if not (math.isfinite(time) and time and 0 < step < math.inf):
        return number(time, _TIME_DIGITS)
    first = _exponent(time, _MOST_DIGITS)
    needed = max(first - _exponent(step, 2) + 2, first + 1)
    return number(time, min(max(needed, _TIME_DIGITS), _MOST_DIGITS))


def to_precision(value: float, std_error: float) -> str:
    """The value, down to the second digit of its standard error."""
    if not (math.isfinite(value) and value and 0 < std_error < math.inf):
        return number(value)
    first = _exponent(value, _MOST_DIGITS)
    last = max(_exponent(std_error, 2) - 1, first + 1 - _MOST_DIGITS)
    if first <= last:
        return number(value, 2)  # A value that is merely uncertain, or at a tiny bound, must not read as zero.
    text = f"{round(value, -last):.{max(-last, 0)}f}" if -4 <= first < 7 else f"{value:.{first - last}e}"
    digits, e, power = text.partition("e")
    if first - last + 1 >= _LONG and "." in digits:
        digits = digits.rstrip("0").rstrip(".")
    return digits + e + power


def _exponent(value: float, digits: int) -> int:
    """The power of ten of the first digit, after rounding."""
    return int(f"{value:.{digits - 1}e}".partition("e")[2])
