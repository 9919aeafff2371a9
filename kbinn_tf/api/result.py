"""The outcome of a fit."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kbinn_tf.analysis.findings import Findings
from kbinn_tf.base.errors import InputError
from kbinn_tf.files.result_file import read_json

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike

    from kbinn_tf.analysis.account import Account
    from kbinn_tf.analysis.fit import Fit
    from kbinn_tf.api.prediction import Derived, Prediction
    from kbinn_tf.model.events import Event


@dataclass(frozen=True, repr=False, kw_only=True)
class Result(Findings):
    """The findings of a fit, with the fitted model while it is still in memory."""

    _fit: "Fit | None" = field(default=None, compare=False)
    _account: "Account | None" = field(default=None, compare=False)

    def save(
        self, directory: str | os.PathLike[str], command: str = "", truth: Mapping[str, float] | None = None
    ) -> Path:
        """Writes result.json, report.html and states.png into `directory`, and returns it. Nothing is overwritten.

        The report shows `command` as the way to reproduce the fit, and `truth` beside the estimates.
        A failed fit, or a result that was read or unpickled, has no states to draw and gets no states.png.
        """
        from kbinn_tf.report.saving import save

        save(self, self._fit, Path(directory), command, truth, self._account)
        return Path(directory)

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "Result":
        """Opens a result.json, or the one in a folder. The result has every field, but no model to plot or export."""
        return read_json(Path(path), cls)

    def export(self, directory: str | os.PathLike[str]) -> Path:
        """Writes the estimator as the next numbered version in `directory`, and returns that version's path."""
        from kbinn_tf.export.saving import export

        return export(self, self._live("exported"), Path(directory))

    def plot(self) -> "Figure":
        """The data with ξ ± 2σ, and the hidden states: the figure of states.png."""
        fit = self._live("plotted")
        from kbinn_tf.report.figures import states_figure

        return states_figure(fit)

    def predict(
        self,
        time: "ArrayLike",
        inputs: "Mapping[str, ArrayLike] | None" = None,
        initial: Mapping[str, float] | None = None,
        constants: Mapping[str, float] | None = None,
        events: "Sequence[Event] | None" = None,
        start: float | None = None,
        record: int | str | None = None,
    ) -> "Prediction":
        """The states and outputs at these times with their 95% bands, without sensor noise.

        The start, constants and events that are not given are those of the fitted record. Of several, `record` chooses
        one by its place or name.
        """
        fit = self._live("used to predict")
        from kbinn_tf.api.prediction import predict

        assert self._account is not None
        return predict(fit, self._account, time, inputs, initial, constants, events, start, record)

    def derive(self, function: Callable[[Any], Any], record: int | str | None = None) -> "Derived":
        """A function of the parameters, such as `lambda p: p.k / p.m`, with its standard error and 95% interval."""
        fit = self._live("used to derive")
        from kbinn_tf.api.prediction import derive

        assert self._account is not None
        return derive(fit, self._account, function, record)

    def to_frame(self) -> "pd.DataFrame":
        """The parameters, a row for each, with the interval as the columns `lower` and `upper`."""
        import pandas as pd

        rows = [(p.value, p.std_error, *p.interval, p.network_value, p.unit, p.fixed) for p in self.parameters.values()]
        columns = ["value", "std_error", "lower", "upper", "network_value", "unit", "fixed"]
        return pd.DataFrame(rows, pd.Index(list(self.parameters), name="parameter"), columns)

    def __repr__(self) -> str:
        from kbinn_tf.report.table import described

        return described(self)

    def _repr_html_(self) -> str:
        from kbinn_tf.report.page import notebook_page

        return notebook_page(self)

    def __getstate__(self) -> dict[str, Any]:
        # The fit holds compiled TensorFlow functions, which cannot leave their process.
        return self.__dict__ | {"_fit": None, "_account": None}

    def _live(self, action: str) -> "Fit":
        if self._fit is None:
            reason = "The fit failed" if self.status == "failed" else "This result was stored without its model"
            raise InputError(f"{reason}, so it cannot be {action}. Run kb.identify again.")
        return self._fit
