"""The `vista` command's entry point: one message and no traceback for a user's mistake."""

import gc
import io
import os
import signal
import sys

from vista.cli import operations
from vista.cli.commands import app
from vista.cli.common import err
from vista.errors import VistaError
from vista.files import STORAGE_ERRORS
from vista.platform.cluster.connect import BRIEF_SPIN

app.add_typer(operations.app)


def main() -> None:
    # As an exception, so that the embedded cluster is stopped on the way out.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    if isinstance(sys.stdout, io.TextIOWrapper):  # A log's text may not fit the locale.
        sys.stdout.reconfigure(errors="backslashreplace")
    for name, value in BRIEF_SPIN.items():
        os.environ.setdefault(name, value)
    try:
        app(with_every(sys.argv[1:]), prog_name="vista")
    except (VistaError, *STORAGE_ERRORS) as error:
        err.print(f"Error: {error}")
        sys.exit(1)
    finally:
        gc.freeze()  # Or the exit spends a second walking the objects of torch and Ray.


def with_every(words: list[str]) -> list[str]:
    """Typer has no option whose value may be left out."""
    if words[:1] == ["summarize"] and "--every" in words:
        after = words.index("--every") + 1
        if after == len(words) or words[after].startswith("-"):
            return [*words[:after], operations.BARE, *words[after:]]
    return words
