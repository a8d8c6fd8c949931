"""The command line: python -m fastkrig COMMAND."""

import argparse
from collections.abc import Sequence

from fastkrig import __version__
from fastkrig.commands import demo, installation, warmup
from fastkrig.embed.library import export_library
from fastkrig.embed.source import export_c
from fastkrig.errors import InputError, ModelFileError
from fastkrig.loading import load


def export(model: str, folder: str, name: str, variance: bool) -> None:
    print(*export_c(load(model), folder, name, variance=variance), sep="\n")


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m fastkrig", description="A kriging engine.")
    parser.add_argument("--version", action="version", version=f"fastkrig {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    commands.add_parser("demo", help="study the flood model").set_defaults(run=demo.run)
    info = commands.add_parser("info", help="show versions, threads and the cache")
    info.set_defaults(run=installation.info)
    warming = commands.add_parser("warmup", help="compile everything once")
    warming.add_argument("--processes", type=int, help="how many at once; one a core by default")
    warming.add_argument(
        "--shared", metavar="FOLDER", help="fill a cache for all users: see FASTKRIG_SHARED_CACHE"
    )
    warming.set_defaults(run=warmup.run)
    exporting = commands.add_parser("export", help="write a saved model as C and Fortran")
    exporting.add_argument("model", help="a file from Kriging.save")
    exporting.add_argument("folder", help="where the three files go")
    exporting.add_argument(
        "--name", default="surrogate", help="what the files and functions begin with"
    )
    exporting.add_argument(
        "--no-variance", dest="variance", action="store_false", help="keep the file small"
    )
    exporting.set_defaults(run=export)
    library = commands.add_parser("c-library", help="write the C library and its Fortran module")
    library.add_argument("folder", help="where the sources and a CMake file go")
    library.set_defaults(run=lambda folder: print(*export_library(folder), sep="\n"))
    options = vars(parser.parse_args(arguments))
    try:
        options.pop("run")(**options)
    except (InputError, ModelFileError, OSError) as error:
        parser.exit(1, f"error: {error}\n")


if __name__ == "__main__":
    main()
