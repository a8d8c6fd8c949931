"""The command line: python -m fastkrig COMMAND."""

import argparse
from collections.abc import Sequence

from fastkrig import __version__, demo


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m fastkrig", description="A kriging engine.")
    parser.add_argument("--version", action="version", version=f"fastkrig {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    commands.add_parser("demo", help="study the flood model").set_defaults(run=demo.run)
    options = vars(parser.parse_args(arguments))
    options.pop("run")(**options)


if __name__ == "__main__":
    main()
