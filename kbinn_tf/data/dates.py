"""Dates and times of day, as text or as objects."""

import datetime
import re
import warnings

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from kbinn_tf.data import units
from kbinn_tf.data.cells import MISSING, clean
from kbinn_tf.data.table import Table
from kbinn_tf.errors import InputError

_CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d))?(?:[.,](\d+))?\s*([AaPp][Mm])?")
_NUMERIC_DATE = re.compile(r"(\d{1,2})([-/.])(\d{1,2})\2(\d{4}|\d\d)\b,?(.*)")
_ZONE = re.compile(r":\d\d(\.\d+)?\s*(Z|UTC|[+-]\d\d(:?\d\d)?)$")
_DAY = 86_400


def moment_texts(cells: np.ndarray) -> list[str]:
    """Each cell as text, empty where it is missing."""
    texts = [_duration(cell) if isinstance(cell, datetime.timedelta) else clean(cell) for cell in cells]
    return ["" if text.lower() in MISSING else text for text in texts]


def _duration(span: datetime.timedelta) -> str:
    minutes, seconds = divmod(span.total_seconds(), 60)
    return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"


def is_clock(text: str) -> bool:
    return bool(_CLOCK.fullmatch(text))


def clock_seconds(texts: list[str], unit: str, table: Table, column: int) -> np.ndarray:
    """Times of day, or a stopwatch's readings, in seconds."""
    seconds = np.full(len(texts), np.nan)
    for index, text in enumerate(texts):
        if not text:
            continue
        match = _CLOCK.fullmatch(text)
        if not match:
            raise InputError(f'{table.place(index, column)}: "{text[:60]}" is not a time like the others. Correct it.')
        first, second, third, fraction, half = match.groups()
        if third is None and not half and _counts_minutes(text, fraction, unit, table.place(index, column)):
            first, second, third = "0", first, second
        hours = int(first) % 12 + 12 * (half.lower() == "pm") if half else int(first)
        seconds[index] = float(f"{hours * 3600 + int(second) * 60 + int(third or 0)}.{fraction or 0}")
    return seconds


def _counts_minutes(text: str, fraction: str | None, unit: str, place: str) -> bool:
    if fraction or unit.lower() in ("mm:ss", "m:ss", "min:s") or units.seconds_in(unit) == 60:
        return True
    if unit.lower() in ("hh:mm", "h:mm", "h:min") or units.seconds_in(unit) == 3600:
        return False
    raise InputError(
        f'{place}: "{text}" could be hours and minutes, or minutes and seconds. '
        'Add "[hh:mm]" or "[mm:ss]" to the name of the column, in the file or in --time_column.'
    )


def past_midnight(seconds: np.ndarray, notes: list[str]) -> np.ndarray:
    """Times of day counted on through midnight, if that leaves them in order."""
    steps = np.diff(seconds)
    days = np.concatenate([[0], np.cumsum(steps < -_DAY / 2)])
    counted_on = np.diff(seconds + _DAY * days)
    if not days[-1] or seconds.max() >= _DAY or counted_on.min() < 0:
        return seconds
    notes.append("The times of day pass midnight, and were counted on into the next day.")
    return seconds + _DAY * days


def to_dates(texts: list[str], unit: str, table: Table, column: int) -> np.ndarray:
    """Dates as datetime64, in UTC if they name a zone."""
    texts = [re.sub(r"(:\d\d),(\d)", r"\1.\2", text) if "," in text else text for text in texts]
    first = next(filter(None, texts))
    zoned = bool(_ZONE.search(first))
    for index, text in enumerate(texts):
        if text and bool(_ZONE.search(text)) != zoned:
            raise InputError(
                f'{table.place(index, column)}: "{text[:60]}" is not written like "{first}". '
                "Every row needs a date, and either all or none a time zone."
            )
    if match := _NUMERIC_DATE.fullmatch(first):
        readings = [_parse([_as_iso(text, day_first) for text in texts]) for day_first in _orders(match[2], unit)]
    else:
        readings = [_parse(texts)]
    present = np.array([bool(text) for text in texts])
    failures = [np.flatnonzero(np.isnat(dates) & present) for dates in readings]
    valid = [dates for dates, failed in zip(readings, failures, strict=True) if not len(failed)]
    if not valid:
        index = max(failed[0] for failed in failures)
        raise InputError(
            f'{table.place(index, column)}: "{texts[index][:60]}" is not a date. Write it as 2024-03-31 14:05:00.'
        )
    if len(valid) > 1 and not np.array_equal(np.diff(valid[0][present]), np.diff(valid[1][present])):
        raise InputError(
            f'{table.place(int(np.argmax(present)), column)}: "{first}" could have the day or the month first. '
            'Add "[dd/mm/yyyy]" or "[mm/dd/yyyy]" to the name of the column, in the file or in --time_column.'
        )
    return valid[0]


def _orders(separator: str, unit: str) -> list[bool]:
    """Whether the day comes first: every answer that is possible."""
    if unit.lower().startswith(("dd", "mm")):
        return [unit.lower().startswith("dd")]
    return [True] if separator == "." else [True, False]


def _as_iso(text: str, day_first: bool) -> str:
    match = _NUMERIC_DATE.fullmatch(text)
    if not match:
        return text
    day, month = (match[1], match[3]) if day_first else (match[3], match[1])
    year = match[4] if len(match[4]) == 4 else ("19" if match[4] > "68" else "20") + match[4]
    # An impossible month must fail, and not be taken for the day.
    return f"{year}-{month:0>2}-{day:0>2}{match[5]}" if int(month) <= 12 else "invalid"


def _parse(texts: list[str]) -> np.ndarray:
    column = pd.Series(texts, dtype=object)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        dates = pd.to_datetime(column, format="ISO8601", errors="coerce", utc=True)
        left = dates.isna() & column.str.contains(r"\d{4}|[A-Za-z]{3}.*\d")
        if left.any():
            pattern = guess_datetime_format(column[left].iloc[0])
            others = pd.to_datetime(column[left], format=pattern or "mixed", errors="coerce", utc=True)
            if others.isna().any():
                others = pd.to_datetime(column[left], format="mixed", errors="coerce", utc=True)
            dates = pd.concat([dates[~left], others]).sort_index()
    return pd.to_datetime(dates, utc=True).dt.tz_convert(None).to_numpy()
