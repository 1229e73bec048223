"""The one exception that means "the input is wrong", as opposed to "VISTA is wrong"."""


class VistaError(ValueError):
    """A mistake that the user can mend. The message says what is wrong, where, and what to do."""
