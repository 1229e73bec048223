"""The one exception that means "the input is wrong", as opposed to "VISTA is wrong"."""

import re

CONTROLS = r"[\x00-\x08\x0b-\x1f\x7f-\x9f]"
"""The characters that a terminal may act on."""


def printable(text: str) -> str:
    """A message may quote a log, whose escape codes must be shown and not obeyed."""
    return re.sub(CONTROLS, lambda found: f"\\x{ord(found[0]):02x}", text)


class VistaError(ValueError):
    """A mistake that the user can mend. The message says what is wrong, where, and what to do."""

    def __str__(self) -> str:
        return printable(super().__str__())
