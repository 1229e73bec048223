"""The `vista` command's entry point: one message and no traceback for a user's mistake."""

import signal
import sys

from vista.cli import analysis
from vista.cli.commands import app
from vista.cli.output import err
from vista.errors import VistaError

app.add_typer(analysis.app)


def main() -> None:
    # As an exception, so that the embedded cluster is stopped on the way out.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        app(prog_name="vista")
    except (VistaError, OSError) as error:
        err.print(f"Error: {error}")
        sys.exit(1)
