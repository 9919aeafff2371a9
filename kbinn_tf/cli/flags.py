"""The flags, and their help."""

import dataclasses
from collections.abc import Sequence

from absl import flags

from kbinn_tf.base.errors import InputError, suggest
from kbinn_tf.base.options import Options
from kbinn_tf.cli.flagfiles import expand_flagfiles
from kbinn_tf.cli.words import attach_words
from kbinn_tf.systems import NAMES

MODES = ("identify", "discover", "simulate", "estimate", "export", "plan", "validate", "complete", "black_box")
_USAGE = """\
Find the parameters of a differential equation from noisy recordings.

  kbinn --system=double_pendulum
  kbinn --system=my_model.py --data=a.csv,b.csv
  kbinn --system=model.xml --free=k1,k2 --data=a.csv
  kbinn --petab=problem.yaml
  kbinn --system=my_model.py --data="logs/*.csv" --each --workers=2
  kbinn --system=my_model.py --mode=discover --data=a.csv --terms="v=x**3,sign(v)"
  kbinn --system=my_model.py --mode=complete --data=a.csv
  kbinn --mode=black_box --data=a.csv --inputs=valve --outputs=level,flow
  kbinn --system=my_model.py --mode=simulate --duration=10 --sample_time=0.01
  kbinn --system=my_model.py --mode=estimate --data=new.csv
  kbinn --system=my_model.py --mode=export --result=runs/fit --export_c=firmware
  kbinn --system=my_model.py --mode=export --result=runs/fit --export_fmu=plant.fmu --linearise=plant.mat --at=valve=0.5
  kbinn --system=my_model.py --mode=plan --duration=10 --sample_time=0.01 --limits=valve=0:1 --noise_std=0.02
  kbinn --system=my_model.py --mode=validate --result=runs/fit --data=new.csv

"python -m kbinn_tf.main" is the same command as "kbinn".
Exit status: 0 for ok or doubtful, 2 for bad input, 3 for a failed fit."""

# By heading: name, type and help. A list is separated by commas, and its flag may be repeated.
_FLAGS: dict[str, list[tuple[str, type, str]]] = {
    "The model": [
        ("system", str, f"file.py with one System, file.py:name, model.xml in SBML, or built in: {', '.join(NAMES)}."),
        ("petab", str, "The YAML file of a PEtab problem, in place of --system and --data."),
        (
            "mode",
            str,
            "identify (default), discover (missing terms), complete (whatever is missing), black_box (no equations), "
            "simulate, estimate (an export on new data), export, plan (an experiment) or validate (a saved fit).",
        ),
        ("guess", list, "Other guesses, as k=2,c=0.1 or inertia=[1,2,3],mixer[0,1]=4. In a simulation, the values."),
        ("fix", list, "Parameters to hold at a value, as m=1.5."),
        ("free", list, "Fixed parameters to estimate, as k1,k2. Those of an SBML model are all fixed."),
        ("flagfile", str, "Read flags from a file, one on each line, such as flags/paper.cfg. Later flags win."),
    ],
    "The recordings": [
        ("data", list, "Data files or patterns. Without it a built-in system simulates its own."),
        ("validation_data", list, "Files that are not fitted, to judge the fit on."),
        (
            "columns",
            list,
            'The columns of outputs and inputs, as angle=Theta, "angle=Theta [deg]" or "c=DV where DVID=1". For a '
            'vector or a rotation, as spin=wx,wy,wz or "attitude=q0,q1,q2,q3 as wxyz".',
        ),
        (
            "merge",
            bool,
            "The files of --data are one record, from loggers that ran side by side. So are those to validate on.",
        ),
        ("time_column", str, "The column of times, if it has no usual name."),
        ("sample_time", float, "The time between rows, for files without a time column and for simulations."),
        ("start_time", str, "When the initial state holds, on the file's clock. By default the first time."),
        ("time_unit", str, "The model's unit of time, to convert the time column to: ms, s, min, h, d."),
        ("sheet", str, "The sheet of a workbook, if several fit."),
        ("decimal", str, 'The decimal mark, "." or ",", if a file leaves it in doubt.'),
        ("by", str, "The column that splits a table into records. Columns named after fixed parameters are constants."),
        ("noise_columns", list, "The columns that hold each sample's standard deviation, as level=SD."),
        ("doses", list, 'The columns of amounts that are added to states, as gut=AMT or "gut=AMT where ADM=1".'),
    ],
    "What is written": [
        ("output_dir", str, "Gets the results, which are never overwritten. By default a new folder under runs/."),
        ("export_dir", str, "Gets the next version, or is read by --mode=estimate. By default saved_models/<system>."),
        ("export_c", str, "Also gets the estimator as C source."),
        ("precision", str, "Of the C source: double (default), or single for a processor without doubles."),
        ("export_fmu", str, "Also gets the model as an FMI 2.0 unit for co-simulation: a file.fmu, or its folder."),
        (
            "export_process_noise",
            list,
            "The exported filters' process noise in place of the fitted one, as charge=1e-4.",
        ),
        ("export_noise_std", list, "Likewise their sensors' noise, as voltage=0.01."),
        ("export_filter", str, "The exported filters: extended, or sampled. By default they follow the fit."),
        (
            "track",
            list,
            "Parameters that the exports follow as they drift, each with its walk per root of time, as k=0.3.",
        ),
        ("result", str, "The output folder of an earlier fit, for --mode=export, plan or validate."),
    ],
    "The linear model": [
        ("linearise", str, "Gets A, B, C and D at the operating point: a file.mat or a file.json."),
        ("bode", str, "Gets Bode's plot with its 95% bands, as a file.png."),
        ("at", list, "The operating point, as valve=0.5. Other inputs are 0, and other states at their equilibrium."),
        ("controller_time", float, "The controller's sample time, for a discrete model."),
    ],
    "Many fits": [
        ("each", bool, "Fit each file by itself, and write one summary. A rerun skips what is finished."),
        ("workers", int, "Run --each on this many local Dask workers."),
        ("scheduler", str, "Run --each on the Dask cluster at this address."),
    ],
    "Finding terms": [
        ("terms", list, 'Candidates for a state\'s rate, as "v=x**3,v*abs(v),sign(v)". Repeat it for other states.'),
        (
            "degree",
            int,
            "Also all monomials in the states and inputs up to this degree, for the states of --terms or else all.",
        ),
    ],
    "A black box": [
        (
            "inputs",
            list,
            'The names of its inputs, as valve,pump or "valve [%]". Each reads its column; see --columns.',
        ),
        ("outputs", list, "Likewise its outputs."),
        ("states", int, "The order of its linear part. By default the data chooses."),
        ("linear", bool, "Add nothing that is not linear."),
    ],
    "Estimation": [
        ("smooth", bool, "Use the later samples too for the state at each time, and not only the earlier ones."),
    ],
    "Simulation and planning": [
        (
            "limits",
            list,
            "For --mode=plan: design these inputs within their limits, as valve=0:1. Also for states, as T=:80.",
        ),
        ("duration", float, "How long to simulate, in steps of --sample_time. Or take times and inputs from --data."),
        ("initial", list, "Initial states, as angle=1,rate=0 or spin=[0,1,0]. By default the declared ones, or 0."),
        ("noise_std", list, "Measurement noise: one number, or as angle=0.01. By default the declared one, or 0."),
        ("process_noise", list, "Process noise: one number, or as rate=0.1. By default the declared one, or 0."),
    ],
}


def _option_help() -> dict[str, str]:
    """Each option's entry in the docstring of `Options`, so that there is one text to keep true."""
    entries: dict[str, str] = {}
    name = ""
    for line in (Options.__doc__ or "").splitlines():
        head, colon, rest = line.strip().partition(": ")
        if colon and head in Options.__dataclass_fields__:
            name = head
            entries[head] = rest
        elif name:
            entries[name] += f" {line.strip()}".rstrip()
    return entries


def _all_flags() -> dict[str, list[tuple[str, type, str]]]:
    texts = _option_help()
    options = list[tuple[str, type, str]]()
    for field in dataclasses.fields(Options):
        default = ",".join(map(str, field.default)) if isinstance(field.default, tuple) else field.default
        if default is None:
            options.append((field.name, float, texts.get(field.name, "")))
        else:
            options.append((field.name, type(field.default), f"{texts.get(field.name, '')} Default: {default}."))
    return {**_FLAGS, "The fit": options}


def help_text() -> str:
    lines = [_USAGE]
    for heading, group in _all_flags().items():
        lines += ["", f"{heading}:"]
        for name, kind, text in group:
            flag = f"  --{'[no]' if kind is bool else ''}{name}"
            lines.append(flags.text_wrap(text, 100, indent=" " * 22, firstline_indent=flag.ljust(21) + " "))
    return "\n".join(lines)


def _defined() -> flags.FlagValues:
    """A set of its own, apart from the flags that TensorFlow and the user's model file define."""
    values = flags.FlagValues()
    define = {
        str: flags.DEFINE_string,
        bool: flags.DEFINE_boolean,
        int: flags.DEFINE_integer,
        float: flags.DEFINE_float,
        list: flags.DEFINE_multi_string,
        tuple: flags.DEFINE_list,
    }
    for group in _all_flags().values():
        for name, kind, text in group:
            define[kind](name, None, text, flag_values=values, module_name=__name__)  # type: ignore[operator]
    return values


def parse_flags(arguments: Sequence[str]) -> tuple[dict[str, object], list[str]]:
    """The flags that were given, by name, and the arguments that belong to none."""
    values = _defined()
    try:
        rest = values(["kbinn", *attach_words(expand_flagfiles(arguments), values)])[1:]
    except flags.UnrecognizedFlagError as error:
        hint = suggest(error.flagname.replace("-", "_"), values)
        raise InputError(
            f"There is no flag --{error.flagname}. {hint if hint.startswith('Did') else '--help lists them.'}"
        ) from None
    except flags.Error as error:
        raise InputError(f"{str(error).rstrip('.')}. --help shows what each flag takes.") from None
    return {name: values[name].value for name in values if values[name].present}, rest
