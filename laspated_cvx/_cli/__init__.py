"""The command ``laspated-cvx``."""

import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module

from laspated_cvx._base.errors import LaspatedError
from laspated_cvx._cli import console
from laspated_cvx._cli.arguments import UsageError, parse

FAILED, BAD_USAGE, INTERRUPTED = 1, 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    try:
        with console.session():
            options = parse(argv)
            # Imported late, so that --help and a mistyped flag need not wait for the libraries.
            commands = import_module("laspated_cvx._cli.commands")
            return int(getattr(commands, options.command)(options))
    except SystemExit as done:  # after --help or --version
        return int(done.code or 0)
    except UsageError as error:
        console.complain("error", str(error))
        return BAD_USAGE
    except LaspatedError as error:
        console.complain("error", str(error))
    except MemoryError:
        console.complain("error", "Out of memory. Use larger zones, a longer --step or --no-type.")
    except OSError as error:
        place = f"{os.fsdecode(error.filename)}: " if isinstance(error.filename, str) else ""
        console.complain("error", f"{place}{error.strerror or error}.")
    except KeyboardInterrupt:
        with suppress(OSError):
            print("laspated-cvx: interrupted", file=sys.stderr)
        return INTERRUPTED
    return FAILED
