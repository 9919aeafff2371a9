"""The progress and the time limit of the fit that this thread is running. Outside a fit, nothing here has any effect.

Loops deep in the engine report their steps and ask whether to stop, so no argument has to be passed down to them.
"""

import contextlib
import contextvars
import math
import threading
import time
from collections.abc import Callable, Iterator

Progress = Callable[[str], None]
# In seconds. A line is due after the first, and another thread repeats the last one after the second.
_BETWEEN_LINES = 1.0
_LONGEST_SILENCE = 1.5


class Pace:
    def __init__(self, progress: Progress | None, seconds: float | None) -> None:
        self._progress = progress
        self._lock = threading.Lock()
        self._began = time.monotonic()
        self._last_line = self._began
        self._deadline = self._began + (math.inf if seconds is None else seconds)
        self._stage = ""
        self._line = ""
        self._error: BaseException | None = None  # that `progress` raised in the other thread
        self.interruptible = False
        self.interrupted = False
        self.cut_short = False  # whether any work was left out

    def announce(self, stage: str) -> None:
        self._stage = stage
        self._line = self._stage
        self._say(stage)

    def step(self, number: int, cost: float) -> None:
        first = self._line == self._stage
        self._line = f"{self._stage}: step {number:,}, cost {cost:.8g}"
        if first or self._error or time.monotonic() - self._last_line > _BETWEEN_LINES:
            self._say(self._line)

    def overdue(self) -> bool:
        """To be asked only before work that is then left out."""
        late = self.interrupted or time.monotonic() > self._deadline
        self.cut_short |= late
        return late

    @contextlib.contextmanager
    def within(self, share: float) -> Iterator[None]:
        """Gives a stage that share of the time that is left, so that those after it have some."""
        whole = self._deadline
        now = time.monotonic()
        self._deadline = min(now + share * (whole - now), whole)
        try:
            yield
        finally:
            self._deadline = whole

    @contextlib.contextmanager
    def kept_alive(self) -> Iterator[None]:
        """Compiling and a pass over a long record have no steps to report."""
        done = threading.Event()

        def repeat() -> None:
            try:
                while not done.wait(max(self._last_line + _LONGEST_SILENCE - time.monotonic(), 0.01)):
                    if time.monotonic() - self._last_line >= _LONGEST_SILENCE:
                        self._say(f"{self._line} ({time.monotonic() - self._began:.0f} s)")
            except BaseException as error:
                self._error = error

        thread = threading.Thread(target=repeat, name="kbinn-progress", daemon=True)
        if self._progress:
            thread.start()
        try:
            yield
        finally:
            done.set()
            if self._progress:
                thread.join()

    def _say(self, line: str) -> None:
        if self._error:
            raise self._error
        with self._lock:
            self._last_line = time.monotonic()
            if self._progress:
                self._progress(line)


_current = contextvars.ContextVar[Pace | None]("pace", default=None)


@contextlib.contextmanager
def paced(progress: Progress | None, seconds: float | None) -> Iterator[Pace]:
    pace = Pace(progress, seconds)
    token = _current.set(pace)
    try:
        yield pace
    finally:
        _current.reset(token)


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """Within this, `must_stop` ends loops early. Elsewhere a loop that was cut would give a wrong number."""
    pace = _current.get() or Pace(None, None)
    before = pace.interruptible
    pace.interruptible = True
    try:
        yield
    finally:
        pace.interruptible = before


def announce(stage: str) -> None:
    pace = _current.get()
    if pace:
        pace.announce(stage)


def report_step(number: int, cost: float) -> None:
    pace = _current.get()
    if pace:
        pace.step(number, cost)


def overdue() -> bool:
    pace = _current.get()
    return pace is not None and pace.overdue()


def must_stop() -> bool:
    pace = _current.get()
    return pace is not None and pace.interruptible and pace.overdue()


def cut_short() -> bool:
    pace = _current.get()
    return pace is not None and pace.cut_short


def interrupt() -> bool:
    """Asks the fit to end as at its time limit. False if there is none, or if it has been asked before."""
    pace = _current.get()
    if pace is None or pace.interrupted:
        return False
    pace.interrupted = True
    return True
