"""The command: flags in, exit status out."""

import sys
from collections.abc import Sequence
from typing import NoReturn

from kbinn_tf.base.errors import InputError
from kbinn_tf.base.version import __version__
from kbinn_tf.cli import process
from kbinn_tf.cli.console import say, show
from kbinn_tf.cli.flags import help_text, parse_flags
from kbinn_tf.cli.request import Request, make_request


def main(arguments: Sequence[str]) -> int:
    """Carry out a command line, given without the program's name, and return the exit status."""
    try:
        if not arguments or {"-h", "-help", "--help", "--helpfull", "--helpshort"} & set(arguments):
            (show if arguments else say)(help_text())
            return 0 if arguments else process.BAD_INPUT
        if "--version" in arguments:
            show(f"kbinn_tf {__version__}")
            return 0
        return _carry_out(make_request(*parse_flags(arguments)))
    except InputError as error:
        say(f"Error: {error}")
        return process.BAD_INPUT


def _carry_out(request: Request) -> int:
    # Each mode imports only what it needs, and only once the flags are known to be good.
    if request.mode == "simulate":
        from kbinn_tf.cli.simulate import simulate

        return simulate(request)
    if request.mode == "estimate":
        from kbinn_tf.cli.estimate import estimate

        return estimate(request)
    if request.mode == "discover":
        from kbinn_tf.cli.discover import discover

        return discover(request)
    if request.mode in ("complete", "black_box"):
        from kbinn_tf.cli.completing import black_box, complete

        return complete(request) if request.mode == "complete" else black_box(request)
    if request.mode == "export":
        from kbinn_tf.cli.exporting import export_saved

        return export_saved(request)
    if request.mode in ("plan", "validate"):
        from kbinn_tf.cli.planning import plan, validate

        return plan(request) if request.mode == "plan" else validate(request)
    if request.each:
        from kbinn_tf.cli.many_files import fit_each

        return fit_each(request)
    from kbinn_tf.cli.identify import identify

    return identify(request)


def run() -> NoReturn:
    """The entry point of `kbinn` and of `python -m kbinn_tf.main`."""
    process.run_to_exit(lambda: main(sys.argv[1:]))


if __name__ == "__main__":
    run()
