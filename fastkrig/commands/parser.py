"""The commands and their options. Nothing is imported for a command until it runs."""

from argparse import ArgumentParser
from typing import Any

from fastkrig import __version__

INPUT_FORMS = (
    "as mass=1:5, rate=log:1e-6:1, blades=int:2:9, metal=steel,brass, "
    "or a SciPy distribution and its arguments, as load=norm:100:15"
)
EXIT_CODES = (
    "Exit codes: 0 done; 1 a file or its data cannot be used; 2 a wrong option; "
    "3 done, but with a warning under --strict; 4 too little memory."
)
SHEET = 'a table of text, or "-" for standard input'


def _add_names(command: ArgumentParser, flag: str, purpose: str, **settings: Any) -> None:
    settings = {"nargs": "+", "action": "extend", "default": []} | settings
    command.add_argument(flag, metavar="COLUMN", help=purpose, **settings)


def _add_reading(command: ArgumentParser) -> None:
    group = command.add_argument_group("reading, for a table that is ambiguous")
    delimiters = {"tab": "\t", "\\t": "\t", "space": " "}
    group.add_argument(
        "--delimiter",
        type=lambda text: delimiters.get(text, text),
        choices=[",", ";", "|", "\t", " "],
        metavar="MARK",
        help='what separates the cells: ",", ";", "|", tab or space',
    )
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help='"." or ","')
    group.add_argument("--encoding", help="unless it is UTF-8, UTF-16 or Windows-1252")
    _add_names(group, "--columns", "the names, if the table has no header")  # type: ignore[arg-type]


def _add_results(command: ArgumentParser, plot: str = "") -> None:
    command.add_argument("-o", "--out", metavar="FILE", help="instead of standard output")
    if plot:
        command.add_argument("--plot", metavar="FILE", help=f"draw {plot}, as .png, .pdf or .svg")


def _add_runs(command: ArgumentParser, is_output_required: bool = False) -> None:
    _add_names(command, "--output", "the simulator's results", required=is_output_required)
    command.add_argument("--skip-failed", action="store_true", help="leave failed runs out")
    _add_reading(command)


def _add_studies(add: Any) -> None:
    command = add("design", "studies:design", "choose space-filling runs")
    command.add_argument("inputs", nargs="+", metavar="INPUT", help=INPUT_FORMS)
    command.add_argument("-n", type=int, required=True, help="how many runs")
    command.add_argument("--method", choices=["lhs", "sobol", "halton"], default="lhs")
    command.add_argument("--seed", type=int, default=0)
    _add_results(command, "the design")

    command = add("ask", "studies:ask", "propose runs in a search for a minimum")
    command.add_argument("study", help="the study's file, which many jobs may share")
    command.add_argument("inputs", nargs="*", metavar="INPUT", help=f"to begin it, {INPUT_FORMS}")
    command.add_argument("-n", type=int, default=1, help="how many runs")
    command.add_argument("--objectives", type=int, default=1, help="how many values to minimise")
    command.add_argument("--constraints", type=int, default=0, help="how many must not exceed 0")
    command.add_argument("--noisy", action="store_true", help="the simulator is stochastic")
    command.add_argument("--seed", type=int, default=0)
    _add_results(command)

    command = add("tell", "studies:tell", "record results in a study")
    command.add_argument("study", help="the study's file")
    command.add_argument("runs", nargs="?", default="-", help=SHEET)
    _add_names(command, "--output", "the objectives and then the constraints; by default the rest")
    _add_reading(command)


def _add_surrogates(add: Any) -> None:
    command = add("fit", "surrogates:fit", "fit a model to a table of runs")
    command.add_argument("runs", nargs="?", default="-", help=SHEET)
    command.add_argument("-o", "--out", metavar="FILE", required=True, help="the model's file")
    command.add_argument("--model", choices=["auto", "kriging", "vecchia"], default="auto")
    _add_names(command, "--inputs", "by default all the other columns")
    _add_names(command, "--ignore", "columns that are no inputs, such as a run's number")
    _add_names(command, "--categorical", "inputs whose numbers stand for categories")
    command.add_argument("--noise", metavar="COLUMN", help="known noise variances")
    command.add_argument("--nugget", help='a noise variance, "estimate" or "varying"')
    command.add_argument("--mpi", action="store_true", help="share the fit among mpiexec's ranks")
    _add_runs(command, is_output_required=True)

    command = add("summary", "surrogates:summary", "describe a model, a table or a study's result")
    command.add_argument("file")

    command = add("validate", "surrogates:validate", "score a model on left-out or new runs")
    command.add_argument("model")
    command.add_argument("runs", nargs="?", help=f"test runs: {SHEET}")
    _add_results(command, "the errors")
    _add_runs(command)

    command = add("predict", "surrogates:predict", "predict at a table of points")
    command.add_argument("model")
    command.add_argument("points", nargs="?", default="-", help=SHEET)
    command.add_argument("--std", action="store_true", help="add standard deviations")
    command.add_argument(
        "--interval", type=float, nargs="?", const=0.95, metavar="LEVEL", help="add intervals"
    )
    _add_names(command, "--keep", "other columns to copy, such as a run's number")
    _add_results(command)
    _add_reading(command)

    command = add("sobol", "surrogates:sobol", "rank a model's inputs by Sobol' indices")
    command.add_argument("model")
    command.add_argument("inputs", nargs="*", metavar="INPUT", help="unless uniform as the runs")
    command.add_argument("-n", type=int, default=8192, help="the base size of the sample")
    command.add_argument("--seed", type=int, default=0)
    _add_results(command, "the indices")

    command = add("tabulate", "surrogates:tabulate", "compile a model into a lookup table")
    command.add_argument("model")
    command.add_argument("inputs", nargs="*", metavar="INPUT", help="other ranges than the runs'")
    command.add_argument("--tolerance", type=float, help="the RMS change allowed in the mean")
    command.add_argument("-o", "--out", metavar="FILE", required=True, help="the table's file")

    command = add("export", "surrogates:export", "write a model or a table for C and Fortran")
    command.add_argument("model")
    command.add_argument("folder", nargs="?", help="for source, or a .fkm file for the C library")
    command.add_argument("-o", "--out", metavar="TARGET", help="the same, as an option")
    command.add_argument("--name", default="surrogate", help="what the functions begin with")
    command.add_argument(
        "--no-variance", dest="variance", action="store_false", help="keep the file small"
    )

    command = add("c-library", "surrogates:c_library", "write the C library's sources")
    command.add_argument("folder", help="where the sources and a CMake file go")


def make_parser() -> ArgumentParser:
    parser = ArgumentParser(prog="fastkrig", description="A kriging engine.", epilog=EXIT_CODES)
    parser.add_argument("--version", action="version", version=f"fastkrig {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def add(name: str, function: str, purpose: str) -> ArgumentParser:
        command = commands.add_parser(name, help=purpose, description=purpose, epilog=EXIT_CODES)
        command.add_argument("--strict", action="store_true", help="exit with 3 after a warning")
        command.set_defaults(function=f"fastkrig.commands.{function}")
        return command

    _add_studies(add)
    _add_surrogates(add)
    add("demo", "demo:run", "study the flood model")
    add("info", "installation:info", "show versions, threads and the cache")
    command = add("warmup", "warmup:run", "compile everything once")
    command.add_argument("--processes", type=int, help="how many at once; one a core by default")
    command.add_argument(
        "--shared", metavar="FOLDER", help="fill a cache for all users: see FASTKRIG_SHARED_CACHE"
    )
    return parser
