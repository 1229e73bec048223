"""Holds the workers' progress for the driver. Its actor imports only this file, and no torch."""

RELAY_SECONDS = 0.25


class Mailbox:
    def __init__(self) -> None:
        self.done, self.note = 0.0, "starting the workers"
        self.lines: list[str] = []

    def advance(self, done: float, note: str) -> None:
        self.done, self.note = done, note

    def say(self, line: str) -> None:
        self.lines.append(line)

    def take(self) -> tuple[float, str, list[str]]:
        lines, self.lines = self.lines, []
        return self.done, self.note, lines
