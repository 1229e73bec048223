"""Work that repeats: when scheduled rounds fall due, in UTC, and ticking in the background."""

import logging
import math
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime

from croniter import CroniterError, croniter

from vista.errors import VistaError

_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 604_800}
_PART = r"(\d+(?:\.\d+)?)([smhdw])"


def seconds_of(period: str) -> float | None:
    """Of a period such as `1h30m`. None if it is not one."""
    if not re.fullmatch(f"({_PART})+", period):
        return None
    return sum(float(count) * _UNITS[unit] for count, unit in re.findall(_PART, period))


@dataclass(frozen=True)
class Timetable:
    text: str
    period: float | None

    @classmethod
    def parse(cls, text: str) -> "Timetable":
        if (period := seconds_of(text)) is not None:
            if period >= 1:
                return cls(text, period)
        elif croniter.is_valid(text):
            try:
                cls(text, None).after(0)
            except CroniterError:
                raise VistaError(f"the cron expression {text!r} never falls due") from None
            return cls(text, None)
        raise VistaError(
            f"cannot read {text!r} as a period of a second or more, such as 2h or 1h30m, "
            "or as a cron expression, such as '0 */2 * * *'"
        )

    def latest(self, now: float) -> float:
        """The last time due, up to and including `now`. Every scheduler works out the same one."""
        if self.period:
            return now // self.period * self.period
        return croniter(self.text, _utc(math.floor(now) + 1)).get_prev(float)

    def after(self, now: float) -> float:
        if self.period:
            return self.latest(now) + self.period
        return croniter(self.text, _utc(math.floor(now))).get_next(float)


def _utc(seconds: float) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)


def stamp(seconds: float) -> str:
    return _utc(seconds).strftime("%Y-%m-%dT%H:%M:%SZ")


def moment(time: int, clock: bool) -> str:
    """A log's time, which is in microseconds or else a position."""
    return stamp(time / 1e6) if clock else f"position {time:,}"


@contextmanager
def ticking(seconds: float, work: Callable[[], object]) -> Iterator[None]:
    """Call `work` this often on a thread, which has ended when the block does."""
    done = threading.Event()

    def repeat() -> None:
        while not done.wait(seconds):
            try:
                work()
            except Exception:  # Nothing would notice that the thread had ended.
                logging.getLogger(__name__).exception("This will be tried again.")

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
