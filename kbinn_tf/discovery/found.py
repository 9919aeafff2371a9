"""The outcome of a search for terms."""

import dataclasses
import os
from dataclasses import dataclass
from pathlib import Path

from kbinn_tf.analysis.findings import Alternative, FitWarning, Term
from kbinn_tf.api.result import Result
from kbinn_tf.model.system import System


@dataclass(frozen=True, repr=False)
class Discovery:
    """The terms that `discover` chose, and how sure it is.

    Attributes:
        candidates: Every candidate, in the order given, with its `state`, `expression`, `value`, `std_error` and
            `probability`.
        probability: That the chosen set is exactly right, if the truth is among the candidates.
        alternatives: The next likeliest sets, each with its `terms` and `probability`.
        equations: As text, for each state that had candidates.
        warnings: Those of the search, then those of the fit.
        notes: Which candidates could add nothing.
        system: The completed system. Each chosen term's coefficient is a further parameter.
        result: Its ordinary fit.
    """

    candidates: list[Term]
    probability: float
    alternatives: list[Alternative]
    equations: list[str]
    warnings: list[FitWarning]
    notes: list[str]
    system: System
    result: Result

    @property
    def terms(self) -> list[Term]:
        """The chosen candidates."""
        return [term for term in self.candidates if term.chosen]

    @property
    def status(self) -> str:
        """It is "ok" only if the chosen set is clearly the likeliest and the residuals pass, and else "doubtful"."""
        return "doubtful" if self.reason else "ok"

    @property
    def reason(self) -> str:
        """Why the status is "doubtful", or empty."""
        return " ".join(warning.message for warning in self.warnings if warning.doubtful)

    def save(self, directory: str | os.PathLike[str], command: str = "") -> Path:
        """As `Result.save`, with the equations, candidates and alternatives in the report and in result.json."""
        return self._whole().save(directory, command)

    def __repr__(self) -> str:
        return repr(self._whole())

    def _repr_html_(self) -> str:
        return self._whole()._repr_html_()

    def _whole(self) -> Result:
        found = {name: getattr(self, name) for name in ("equations", "candidates", "alternatives", "warnings")}
        status = "failed" if self.result.status == "failed" else self.status
        return dataclasses.replace(self.result, status=status, notes=[*self.notes, *self.result.notes], **found)
