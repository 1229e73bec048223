"""Live quality: how each snapshot did on the events that came next, and when that is alarming.

It holds means over users, and nothing of any one user.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from pydantic import BaseModel

from vista.data.estimates import NDCG, Estimate, direction, ne_of
from vista.data.list_quality import MODEL, SYSTEM_TITLES, ListFigures, pooled, strongest, verdict
from vista.store.versioning.formats import Document
from vista.store.versioning.workspace import LIVE, Workspace
from vista.timetable import stamp

KEPT, RECENT, _PAST = 360, 12, 84
"""In rounds. At the usual two hours: a month, a day and a week."""
_CLEAR, _FEWEST_USERS, _FEWEST_ROUNDS = 3.5, 30, 3
"""An alarm needs so many standard errors and users, and a fall so many rounds before it."""
_STILL = 2
"""Once a fall has raised an alarm, so many standard errors keep it up."""
_NDCG_DRIFT, _NE_DRIFT = 0.05, 0.015
"""From round to round, NDCG moves by at least this share with nothing wrong, and NE by this."""
_MARGIN = 0.02
"""The share by which a baseline must be clearly ahead."""


class Round(BaseModel, frozen=True):
    judged_at: float
    snapshot_id: str
    model_version: str
    append: int
    """The prepared data's number. The next round begins after it."""
    period: str
    """The first and the last event's time."""
    events: int
    lists: dict[str, ListFigures] = {}
    """By system. Empty if no known user took anything."""
    empty_lists: int = 0
    short_lists: int = 0
    ne: dict[str, Estimate] = {}
    """By task."""
    alarms: dict[str, str] = {}
    """By what fell, or by the baseline that is ahead."""

    @property
    def figures(self) -> dict[str, Estimate]:
        lists = {NDCG: self.lists[MODEL].ndcg} if self.lists else {}
        return lists | {ne_of(task): each for task, each in self.ne.items()}


class Live(Document):
    rounds: tuple[Round, ...] = ()

    @classmethod
    def of(cls, workspace: Workspace) -> "Live":
        return cls.read(workspace.root / LIVE)

    def after(self, new: Round) -> "Live":
        """With a further round, and its alarms."""
        rounds = [each for each in self.rounds if each.append != new.append] + [new]
        alarms: dict[str, str] = {}
        # A small round shows little by itself, and a sudden change is diluted among many.
        for recent in (rounds[-RECENT:], rounds[-1:]):
            span = "the last round" if len(recent) == 1 else f"the last {len(recent)} rounds"
            found = *_falls(rounds[: -len(recent)][-_PAST:], recent), *_defeats(recent)
            alarms |= {key: f"In {span}, {text}." for key, text in found}
        rounds[-1] = new.model_copy(update={"alarms": alarms})
        return self.but(rounds=tuple(rounds[-KEPT:]))

    def recent_lists(self) -> tuple[int, dict[str, ListFigures]]:
        """The number of recent rounds, and their figures together."""
        recent = self.rounds[-RECENT:]
        return len(recent), _lists_of(recent)

    def last_round(self) -> str:
        last = self.rounds[-1]
        figures = [f"{name} {each.mean:.4f}" for name, each in last.figures.items()]
        if last.empty_lists or last.short_lists:
            figures.append(f"{last.empty_lists:,} empty and {last.short_lists:,} short lists")
        return (
            f"Live, model {last.model_version} had {', '.join(figures) or 'nothing to measure'} "
            f"on {last.events:,} events from {last.period}."
        )

    def lines(self) -> list[str]:
        """The trend in words."""
        if not self.rounds:
            return ["Nothing has been measured live yet. Each refresh with new events does that."]
        alarms, (count, lists) = self.rounds[-1].alarms.values(), self.recent_lists()
        lines = [*(f"Alarm: {each}" for each in alarms), self.last_round()]
        if best := strongest(lists):
            found = verdict(best, lists[best])
            lines.append(f"Over the last {count} round(s), the served lists {found}")
        if not alarms:
            enough = len(self.rounds) > _FEWEST_ROUNDS
            lines.append("It has not fallen clearly." if enough else "It is too early for a trend.")
        return lines

    def facts(self) -> dict[str, Any] | None:
        """For `status`: the last round in plain values, and the recent ones together."""
        if not self.rounds:
            return None
        last, (count, lists) = self.rounds[-1], self.recent_lists()
        return (
            last.model_dump(exclude={"lists", "append"})
            | _flat(last.lists)
            | {"judged_at": stamp(last.judged_at), "alarms": list(last.alarms.values())}
            | {"ne": {task: each.mean for task, each in last.ne.items()}}
            | {"recent": {"rounds": count} | _flat(lists)}
        )


def _flat(lists: dict[str, ListFigures]) -> dict[str, Any]:
    flat: dict[str, Any] = {"users": lists[MODEL].ndcg.users if lists else 0, "ndcg": None}
    for system, figures in lists.items():
        flat |= figures.flat(system)
    return flat


def _lists_of(rounds: Sequence[Round]) -> dict[str, ListFigures]:
    """Of the systems that the last round with lists has, over the rounds that have them all."""
    judged = [each.lists for each in rounds if each.lists]
    judged = [each for each in judged if each.keys() >= judged[-1].keys()]
    return {name: pooled([each[name] for each in judged]) for name in judged[-1]} if judged else {}


def _figure_of(name: str, rounds: Sequence[Round]) -> list[Estimate]:
    return [each.figures[name] for each in rounds if name in each.figures]


def _falls(past: Sequence[Round], recent: Sequence[Round]) -> Iterator[tuple[str, str]]:
    for name in recent[-1].figures:
        # Rounds under an alarm are not the usual, until they are nearly all that there are.
        usual = _figure_of(name, [each for each in past if name not in each.alarms])
        if len(usual) < _FEWEST_ROUNDS:
            usual = _figure_of(name, past)
        before, now = Estimate.pooled(usual), Estimate.pooled(_figure_of(name, recent))
        if len(usual) < _FEWEST_ROUNDS or min(before.users, now.users) < _FEWEST_USERS:
            continue
        of_a_user = max(each.error**2 * each.users for each in (before, now))
        means, users = np.array([(each.mean, each.users) for each in usual]).T
        spread = users @ (means - before.mean) ** 2 - (len(usual) - 1) * of_a_user
        least = before.mean * (_NDCG_DRIFT if name == NDCG else _NE_DRIFT)
        drift = max(spread / before.users, least**2)
        error = math.sqrt(drift + of_a_user / now.users + of_a_user / before.users)
        errors = _STILL if name in (*past, *recent)[-2].alarms else _CLEAR
        if (before.mean - now.mean) * direction(name) > errors * error:
            how = "fell" if name == NDCG else "rose"
            yield name, f"{name} {how} to {now.mean:.4f}, from its usual {before.mean:.4f}"


def _defeats(recent: Sequence[Round]) -> Iterator[tuple[str, str]]:
    lists = _lists_of(recent)
    for system, theirs in lists.items():
        clear = theirs.lead.sign(_MARGIN * theirs.ndcg.mean, _CLEAR) < 0
        if clear and theirs.lead.users >= _FEWEST_USERS:
            figures = f"{lists[MODEL].ndcg.mean:.4f} against {theirs.ndcg.mean:.4f}"
            yield system, f'the baseline "{SYSTEM_TITLES[system]}" did better: {NDCG} {figures}'
    for task in recent[-1].ne:
        ne = Estimate.pooled(_figure_of(ne_of(task), recent))
        if ne.users >= _FEWEST_USERS and ne.interval(_CLEAR)[0] > 1 + _MARGIN:
            yield (
                f"mean of {task}",
                f"always predicting the mean did better: NE of {task} {ne.mean:.4f}",
            )
