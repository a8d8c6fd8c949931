"""The command line: fastkrig COMMAND, or python -m fastkrig COMMAND."""

import io
import os
import pkgutil
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from fastkrig.commands.parser import make_parser
from fastkrig.errors import InputError, KrigingWarning, ModelFileError, NotFittedError

BAD_INPUT = 1
WARNED = 3
NO_MEMORY = 4
# As a shell reports the signals.
INTERRUPTED = 130
CLOSED_PIPE = 141


def _run(options: Namespace) -> bool:
    """Run a command, with its warnings as plain lines on standard error. Tell if it warned."""
    shown = set()

    def show(message: Any, *_: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print(f"warning: {message}", file=sys.stderr)

    with warnings.catch_warnings(action="always", category=KrigingWarning):
        warnings.showwarning = show  # type: ignore[assignment]
        pkgutil.resolve_name(options.function)(options)
    return bool(shown)


def main(arguments: Sequence[str] | None = None) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a batch job's locale may lack Q²
    parser = make_parser()
    options, rest = parser.parse_known_args(arguments)
    # argparse does not collect positional arguments that follow an option.
    if "inputs" in options and all("=" in word and word[0] != "-" for word in rest):
        options.inputs += rest
    elif rest:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    try:
        has_warned = _run(options)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # nothing more to flush
        parser.exit(CLOSED_PIPE)
    except (InputError, ModelFileError, NotFittedError, OSError, ImportError) as error:
        parser.exit(BAD_INPUT, f"error: {error}\n")
    except MemoryError as error:
        parser.exit(NO_MEMORY, f"error: {error}\n")
    except KeyboardInterrupt:
        parser.exit(INTERRUPTED)
    if has_warned and options.strict:
        parser.exit(WARNED)


if __name__ == "__main__":
    main()
