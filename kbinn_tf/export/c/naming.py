"""The user's names as C's words and comments, and the named fields of the filter's struct."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kbinn_tf.analysis.fitted import Fitted
from kbinn_tf.export.c.printing import Printer
from kbinn_tf.export.overrides import noise_factors
from kbinn_tf.model.hidden import Hidden
from kbinn_tf.model.system import names, noise_sources

# A header of such a name would hide the standard one.
_STANDARD = "assert complex ctype errno features fenv float inttypes limits locale math signal std[a-z]+ strings? time"
# The keywords of C and C++, and the macros that compilers and common headers define.
_RESERVED = (
    "alignas alignof and(_eq)? asm auto bitand bitor bool break case catch char class compl complex concept const "
    "const(eval|expr|init) continue decltype default delete do double else enum errno explicit export extern false "
    "float for friend goto i386 if imaginary inline int linux long math_errhandling mutable namespace new noexcept "
    "not(_eq)? nullptr operator or(_eq)? private protected public register requires restrict return short signed "
    r"sizeof static std(in|out|err) struct switch template this throw true try type(def|id|name|of) union unix "
    r"unsigned using virtual void volatile while xor(_eq)? \w+_cast I NULL NAN INFINITY EOF PI DOMAIN HUGE\w* BUFSIZ "
    r"EDOM ERANGE EVENTS VECTORS M_(E|PI|LN|LOG|SQRT|\d)\w* (FP|DBL|FLT|LDBL|MATH|SEEK)_\w+"
)


class Member(NamedTuple):
    word: str
    unit: str
    value: float


def identifier(name: str) -> str:
    word = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")[:40].rstrip("_") or "model"
    return f"model_{word}" if word[0].isdigit() or re.fullmatch(_STANDARD.replace(" ", "|"), word.lower()) else word


def comment(text: object) -> str:
    """Text that can neither end a comment nor continue its line."""
    plain = re.sub(r"[^\w .,:;()\[\]<>^+\-*/%='·°]", "_", str(text))[:100]
    return re.sub(r"(?<=[*/])(?=[*/])", " ", plain)


def words(given: Sequence[str]) -> list[str]:
    """Distinct ones. A name that is no word of C becomes "field" and its place, and a reserved one gets a "_"."""
    found: list[str] = []
    for place, name in enumerate(given):
        word = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")
        word = word if word[:1].isalpha() else f"field{place}"
        while word in found or re.fullmatch(_RESERVED.replace(" ", "|"), word) or (word != name and word in given):
            word = f"{word}_" if not re.fullmatch(r"[A-Z]+_\w+", word) else f"field{place}_{word}"
        found.append(word)
    return found


def fields_of(fitted: Fitted, printer: Printer) -> tuple[dict[str, list[Member]], list[str], list[str]]:
    """The fields by group. Also where the code finds each parameter, and the root of each variance in a step's row.

    A function's weights have no place, and are written as numbers.
    """
    system = fitted.system
    sensors = fitted.model.sensors
    constants = fitted.tuning.unit.constants
    parameters = words(names(system.parameters))
    sources = words(noise_sources(system.states, system.inputs))
    noisy = np.pad(~fitted.model.dependent, (0, len(sources) - len(system.states)), constant_values=True)
    outputs = words(names(system.outputs))
    std = np.sqrt(fitted.tuning.noise_variance)
    factors = noise_factors(fitted)
    second = list(enumerate(sensors.owners.tolist()))[len(outputs) :]
    fields = {
        "parameters": [
            Member(parameters[column], each.unit, fitted.tuning.unit.parameters[column])
            for column, each in enumerate(system.parameters)
            if column not in constants and not isinstance(each, Hidden)
        ],
        "noise_std": [
            Member(word, "", level) for word, level in zip(outputs, std[: len(outputs)] * factors, strict=True)
        ],
        "relative_noise": [Member(outputs[y], "", std[level]) for level, y in second if sensors.traits.second_level[y]],
        "process_noise": [
            Member(word, "", q**0.5)
            for word, q, own in zip(sources, fitted.tuning.process_variance, noisy, strict=True)
            if own
        ],
    }
    places = [
        ""
        if isinstance(each, Hidden)
        else f"constants[{constants.index(column)}]"
        if column in constants
        else f"parameters.{word}"
        for column, (word, each) in enumerate(zip(parameters, system.parameters, strict=True))
    ]
    levels = [f"f->process_noise.{word}" if own else "0" for word, own in zip(sources, noisy, strict=True)]
    for word, factor in zip(outputs, factors, strict=True):
        levels.append(f"f->noise_std.{word}" + (f" / {printer.literal(factor)}" if factor != 1 else ""))
    levels += [f"f->relative_noise.{outputs[y]}" if sensors.traits.second_level[y] else "1" for _, y in second]
    return fields, places, levels
