"""Holds the workers' progress for the driver. Its actor imports only this file, and no torch."""

RELAY_SECONDS = 0.25


class Mailbox:
    def __init__(self) -> None:
        self.done, self.note = 0.0, "starting the workers"
        self.lines: list[tuple[str, bool]] = []

    def advance(self, done: float, note: str) -> None:
        self.done, self.note = done, note

    def say(self, line: str, warning: bool) -> None:
        self.lines.append((line, warning))

    def take(self) -> tuple[float, str, list[tuple[str, bool]]]:
        lines, self.lines = self.lines, []
        return self.done, self.note, lines
