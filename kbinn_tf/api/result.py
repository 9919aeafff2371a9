"""The outcome of a fit."""

import dataclasses
import functools
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kbinn_tf.analysis.findings import Findings
from kbinn_tf.api.functions import Function
from kbinn_tf.base.errors import InputError
from kbinn_tf.base.numerics import check_not_forked, numerics
from kbinn_tf.files.result_file import read_json
from kbinn_tf.files.writing import write_folder
from kbinn_tf.model.functions import TRAINED_LAYER

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike

    from kbinn_tf.analysis.fit import Fit
    from kbinn_tf.analysis.fitted import Fitted
    from kbinn_tf.analysis.validation import Assessed
    from kbinn_tf.api.prediction import Derived, Prediction
    from kbinn_tf.api.validating import Validations
    from kbinn_tf.export.casadi.model import CasadiModel
    from kbinn_tf.linear.model import LinearModel
    from kbinn_tf.model.events import Event
    from kbinn_tf.model.system import System
    from kbinn_tf.problem.problem import Records
    from kbinn_tf.report.saving import Diagnosis


@dataclass(frozen=True, repr=False, kw_only=True)
class Result(Findings):
    """The findings of a fit, with the fitted model while it is still in memory."""

    functions: dict[str, Function] = field(default_factory=dict)  # type: ignore[assignment]
    _fit: "Fit | None" = field(default=None, compare=False)
    _assessed: "Sequence[Assessed]" = field(default=(), compare=False)
    _fitted: "Fitted | None" = field(default=None, compare=False)
    _rejected: "Fit | None" = field(default=None, compare=False)  # the fit for prediction, if it rejected the model
    _as_saved: "Result | None" = field(default=None, compare=False)  # if it was opened with other values

    def save(
        self, directory: str | os.PathLike[str], command: str = "", truth: Mapping[str, float] | None = None
    ) -> Path:
        """Writes result.json, report.html and states.png into `directory`, and returns it. Nothing is overwritten.

        The report shows `command` as the way to reproduce the fit, and `truth` beside the estimates.
        A failed fit, or a result that was read or unpickled, has no states to draw and gets no states.png.
        """
        from kbinn_tf.report.saving import save

        save(self._whole(), self._fit, self._assessed, Path(directory), command, truth, self._diagnosis())
        return Path(directory)

    def _whole(self) -> "Result":
        """With all that reopening it needs."""
        if self._fit is None or self._fitted is None or self.estimator:
            return self._as_saved or self
        from kbinn_tf.api import storage

        other = self.other._whole() if isinstance(self.other, Result) else self.other
        fields: dict[str, Any] = storage.stored(self._fitted)
        return dataclasses.replace(self, other=other, **fields)

    def _diagnosis(self) -> "Diagnosis":
        from kbinn_tf.report.saving import Diagnosis

        fit = self._fit
        codes = {each.code for each in self.warnings}
        approximate = self.window is not None and "model_mismatch" in codes
        if fit is not None and fit.is_stochastic:
            from kbinn_tf.api.readings import resimulated

            with numerics():
                return Diagnosis(simulated=resimulated(fit))
        # Trained units would take long to follow each window, and then stand in for the values.
        dear = any(each.kind == TRAINED_LAYER for each in self.functions.values())
        if fit is None or not approximate or not fit.problem.exact or "unfinished" in codes or dear:
            return Diagnosis(self._rejected)
        from kbinn_tf.search.sensitivity import values_by_window

        with numerics():
            lengths, values = values_by_window(fit)
        free = fit.problem.free
        by_name = {free.names[entry]: values[:, entry] for entry in range(len(free)) if free.main[entry]}
        return Diagnosis(self._rejected, lengths, by_name)

    @classmethod
    def read(cls, path: str | os.PathLike[str], system: "System | None" = None) -> "Result":
        """Opens a result.json, or the one in a folder. It has every field.

        With the `system` that was fitted, it can also predict, derive, validate, linearise and export, and gives the
        same numbers as before it was saved. Only `plot` needs the samples, which are not kept. A value from
        `system.with_parameters(fix=...)` takes the place of the fitted one, with a note.
        """
        result = read_json(Path(path), cls)
        if system is None or result.status == "failed":
            return result
        if not result.estimator:
            raise InputError(f"{path} was saved without what an export needs, as by an earlier release. Fit again.")
        return result._with_system(system)

    def _with_system(self, system: "System") -> "Result":
        from kbinn_tf.api import holding, storage
        from kbinn_tf.graph.expansion import functions_of

        fitted = storage.restored(self, holding.as_fitted(system, self))
        for each in functions_of(fitted.system):
            vars(self.functions[each.name])["_form"] = each.form
        values, notes = holding.other_values(system, self, fitted)
        return dataclasses.replace(
            self,
            parameters=holding.held_estimates(self, values),
            variation={name: each for name, each in self.variation.items() if name not in values},
            notes=self.notes + notes,
            other=self.other._with_system(system) if isinstance(self.other, Result) else self.other,
            _fitted=holding.held_fitted(fitted, values) if values else fitted,
            _as_saved=self if notes else None,
        )

    def export(
        self,
        directory: str | os.PathLike[str],
        track: Mapping[str, float] | None = None,
        process_noise: Mapping[str, float] | None = None,
        noise_std: Mapping[str, float] | None = None,
        filter: str | None = None,
    ) -> Path:
        """Writes the estimator as the next numbered version in `directory`, and returns that version's path.

        Each parameter in `track` becomes a further state, which walks by that standard deviation per √time.
        `process_noise` by state and `noise_std` by output take the place of the fitted levels in the filter.
        `filter` is "extended" or "sampled". By default it is the fit's, and "sampled" after a fit by particles.
        """
        from kbinn_tf.export.saving import export

        return export(self, self._tuned(self._served, track, process_noise, noise_std, filter), Path(directory))

    def export_c(
        self,
        directory: str | os.PathLike[str],
        track: Mapping[str, float] | None = None,
        process_noise: Mapping[str, float] | None = None,
        noise_std: Mapping[str, float] | None = None,
        precision: str = "double",
        filter: str | None = None,
    ) -> Path:
        """Writes the estimator and the model as C99 source, with an example and test vectors. Returns `directory`.

        The files are named after the system, and nothing is overwritten. `precision="single"` uses only floats, and is
        refused if the filter would lose its accuracy. The other arguments are as for `export`.
        """
        from kbinn_tf.export.c.source import c_files

        fitted = self._tuned(self._exportable(), track, process_noise, noise_std, filter)
        return write_folder(Path(directory), c_files(self, fitted, precision))

    def export_fmu(self, path: str | os.PathLike[str]) -> Path:
        """Writes the fitted model as an FMI 2.0 unit for co-simulation, and returns the file's path.

        It holds C sources, and a binary for this machine if there is a C compiler. If `path` does not end in .fmu, it
        is the folder for a file that is named after the system. Nothing is overwritten.
        """
        from kbinn_tf.export.fmu import export_fmu

        return export_fmu(self, self._exportable(), Path(path))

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
        rested: Mapping[str, float] | None = None,
    ) -> "Prediction":
        """The states and outputs at these times with their 95% bands, without sensor noise.

        The start, constants, events and rest that are not given are those of the fitted record. Of several, `record`
        chooses one by its place or name. Without it, parameters that vary are those of a new unit, and the band takes
        in their spread.
        """
        fitted = self._known("used to predict")
        from kbinn_tf.api.prediction import predict

        return predict(fitted, time, inputs, initial, constants, events, start, record, rested)

    def derive(self, function: Callable[[Any], Any], record: int | str | None = None) -> "Derived":
        """A function of the parameters, such as `lambda p: p.k / p.m`, with its standard error and 95% interval."""
        fitted = self._known("used to derive")
        from kbinn_tf.api.prediction import derive

        return derive(fitted, function, record)

    def validate(self, records: "Records") -> "Validations":
        """The errors of `validation` for records that the fit has not seen, as a list with `.plot()`."""
        fitted = self._known("validated")
        from kbinn_tf.analysis.validation import validate, validation_warnings
        from kbinn_tf.api.validating import Validations
        from kbinn_tf.problem.problem import problem_of

        with numerics():
            trials = validate(fitted, problem_of(fitted.system, records, "Validation record"), self.options.horizon)
        return Validations(fitted, trials, validation_warnings(trials))

    def linearise(
        self,
        inputs: Mapping[str, float] | None = None,
        state: Mapping[str, float] | None = None,
        constants: Mapping[str, float] | None = None,
        sample_time: float | None = None,
        record: int | str | None = None,
        time: float | None = None,
    ) -> "LinearModel":
        """The linear model for small deviations from an operating point. Also spelled `linearize`.

        Inputs that are not given are 0. States that are not in `state` are at their equilibrium. With `sample_time`
        the model is discrete, for inputs that are held between samples. `constants` and `record` are as for `predict`,
        and `time` is for equations that read it.
        """
        fitted = self._known("linearised")
        from kbinn_tf.api.prediction import shared_or_chosen
        from kbinn_tf.linear.model import linear_model

        return linear_model(*shared_or_chosen(fitted, record, constants), inputs, state, constants, sample_time, time)

    linearize = linearise

    def to_casadi(self, record: int | str | None = None, constants: Mapping[str, float] | None = None) -> "CasadiModel":
        """The fitted model as CasADi's functions, as for a predictive controller. It needs the extra `casadi`.

        `record` and `constants` are as for `predict`, and choose the values of its parameters.
        """
        from kbinn_tf.api.prediction import shared_or_chosen
        from kbinn_tf.export.casadi.model import casadi_model

        return casadi_model(*shared_or_chosen(self._known("given to CasADi"), record, constants), constants)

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
        kept = {name: value for name, value in vars(self).items() if name != "_served"}
        return kept | {"_fit": None, "_rejected": None, "_assessed": (), "_fitted": None}

    @functools.cached_property
    def _served(self) -> "Fitted":
        """With networks for the signature `trajectory`, which are trained now if the fit had no use for any."""
        fitted = self._exportable()
        fit = self._fit
        if fit is None or fit.trained is not None or self.options.architecture == "none":
            return fitted
        from kbinn_tf.search.climbing import networks_at

        with numerics():
            trained = networks_at(fit, self.options)
        return fitted.retuned(trajectory=fit.with_networks(trained).trajectory)

    def _tuned(
        self, fitted: "Fitted", track: object, process_noise: object, noise_std: object, kind: object
    ) -> "Fitted":
        from kbinn_tf.export.overrides import with_filter, with_levels
        from kbinn_tf.export.tracking import with_tracking

        check_not_forked()
        return with_tracking(with_levels(with_filter(fitted, kind), process_noise, noise_std), self, track)

    def _exportable(self, action: str = "exported") -> "Fitted":
        check_not_forked()
        if self._fitted is not None:
            return self._fitted
        if self.estimator:
            raise InputError(
                f"This result was stored without its model, so it cannot be {action}. Give the system too, as in "
                "kb.Result.read(folder, system)."
            )
        raise self._gone(action)

    def _known(self, action: str) -> "Fitted":
        """With its posterior."""
        if self.estimator and not self.posterior:
            raise InputError(
                f"This result was saved without its posterior, as by an earlier release, so it cannot be {action}. Fit "
                "again, which is quick from system.with_parameters(guess=result)."
            )
        return self._exportable(action)

    def _live(self, action: str) -> "Fit":
        check_not_forked()
        if self._fit is None:
            raise self._gone(action)
        return self._fit

    def _gone(self, action: str) -> InputError:
        lacking = "its model" if self._fitted is None else "its samples"
        reason = "The fit failed" if self.status == "failed" else f"This result was stored without {lacking}"
        return InputError(f"{reason}, so it cannot be {action}. Run kb.identify again.")
