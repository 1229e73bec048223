"""How good several systems' lists were for the same users, as figures and in words."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Literal

from pydantic import BaseModel

from vista.data.estimates import Estimate

MODEL, GIVEN = "model", "given"
POPULAR, OWN_FREQUENCY, FOLLOWS = "popular", "own_frequency", "follows"
SYSTEM_TITLES = {
    MODEL: "this model",
    POPULAR: "popular now",
    OWN_FREQUENCY: "own frequency",
    FOLLOWS: "what follows",
    GIVEN: "the given lists",
}
ALL, REPEATS, NEW_ITEMS = "all", "repeat items", "new items"
"""Groups of the relevant items. The other groups are of users, by the length of their history."""
LIST_HEADERS = ["top ten of all items", "NDCG@10", "recall@10", "coverage"]
_VERDICTS = {1: "better", 0: "tie", -1: "worse"}
Table = tuple[list[str], list[list[str]]]
"""Headers and rows."""


class ListFigures(BaseModel, frozen=True):
    """Of one system's top tens."""

    ndcg: Estimate
    recall: float
    lead: Estimate
    """The model's NDCG less this one's, user by user."""

    def flat(self, system: str) -> dict[str, float]:
        """Such as `ndcg` for the model, and `popular_lead_low` for a baseline."""
        figures = {"ndcg": self.ndcg.mean, "recall": self.recall}
        if system != MODEL:
            figures["lead_low"], figures["lead_high"] = self.lead.interval()
        return {_prefix(system) + name: value for name, value in figures.items()}


class Baseline(BaseModel, frozen=True):
    """A score: one signal of an item, plus a share of its popularity. Each is at most 1."""

    signal: str
    popularity: str
    share: float = 0

    def __str__(self) -> str:
        return self.signal + f", plus {self.share:g} of {self.popularity}" * bool(self.share)


Aim = Literal["next", "horizon"]
"""A user's very next event or basket, or their next `train.horizon` events."""
Choices = dict[Aim, dict[str, Baseline]]
"""The baselines' best settings for each."""


class ListQuality(BaseModel, frozen=True):
    groups: dict[str, dict[str, ListFigures]]
    """By group and system. A group without users is left out."""
    coverage: dict[str, float]
    """By system, the distinct items that it listed over those of the log."""
    empty: int
    short: int
    """Of the model's lists. The empty ones do not count as short too."""
    baselines: dict[str, Baseline] = {}
    """As they were chosen on earlier events."""
    later_baselines: Choices = {}
    """Of a validation: as they were chosen on its own events, for those that come after."""

    def flat(self) -> dict[str, float]:
        """A group's figures have its name first, as in `repeat_items/popular_ndcg`."""
        flat = {f"{_prefix(system)}coverage": share for system, share in self.coverage.items()}
        for group, systems in self.groups.items():
            where = "" if group == ALL else f"{group.replace(' ', '_')}/"
            flat[f"{where}users"] = systems[MODEL].ndcg.users
            for system, figures in systems.items():
                flat |= {where + name: value for name, value in figures.flat(system).items()}
        return flat | {"empty_lists": self.empty, "short_lists": self.short}

    def table(self) -> Table:
        rows = []
        for system, own in self.groups[ALL].items():
            figures = (f"{v:.4f}" for v in (own.ndcg.mean, own.recall, self.coverage[system]))
            lead = ["", ""] if system == MODEL else [str(own.lead), _VERDICTS[own.lead.sign()]]
            rows.append([SYSTEM_TITLES[system], *figures, *lead])
        return [*LIST_HEADERS, "the model's lead (95%)", "the model is"], rows

    def breakdown(self) -> Table:
        """Each group's NDCG, with the lead over the system that did best in it."""
        rows = []
        for group, systems in ((g, s) for g, s in self.groups.items() if g != ALL):
            figures = [f"{each.ndcg.mean:.4f}" for each in systems.values()]
            rows.append([group, f"{systems[MODEL].ndcg.users:,}", *figures])
            if best := strongest(systems):
                rows[-1] += [str(systems[best].lead), _VERDICTS[systems[best].lead.sign()]]
        headers = ["NDCG@10 by group", "users", *map(SYSTEM_TITLES.__getitem__, self.groups[ALL])]
        leads = ["lead over the best (95%)", "the model is"] * (len(self.groups[ALL]) > 1)
        return headers + leads, rows

    def notes(self) -> Iterator[str]:
        for system, baseline in self.baselines.items():
            yield f'"{SYSTEM_TITLES[system].capitalize()}" ranks by {baseline}.'
        if self.empty or self.short:
            yield f"{self.empty:,} of the model's lists are empty, and {self.short:,} are short."

    @property
    def beaten(self) -> bool:
        """Whether another system did as well, even if only by chance."""
        best = strongest(self.groups[ALL])
        return best is not None and self.groups[ALL][best].lead.mean <= 0

    def verdicts(self) -> Iterator[str]:
        systems = self.groups[ALL]
        if best := strongest({name: own for name, own in systems.items() if name != GIVEN}):
            yield f"The model's lists {verdict(best, systems[best])}"
        if GIVEN in systems:
            yield f"The model's lists {verdict(GIVEN, systems[GIVEN])}"


def _prefix(system: str) -> str:
    return "" if system == MODEL else f"{system}_"


def pooled(parts: Sequence[ListFigures]) -> ListFigures:
    ndcg = Estimate.pooled(part.ndcg for part in parts)
    recall = sum(part.recall * part.ndcg.users for part in parts) / ndcg.users
    return ListFigures(ndcg=ndcg, recall=recall, lead=Estimate.pooled(part.lead for part in parts))


def strongest(systems: Mapping[str, ListFigures]) -> str | None:
    """The best system besides the model."""
    others = [name for name in systems if name != MODEL]
    return max(others, key=lambda name: systems[name].ndcg.mean, default=None)


def verdict(system: str, theirs: ListFigures) -> str:
    """The rest of a sentence about the model's lists."""
    title = SYSTEM_TITLES[system]
    rival = title if system == GIVEN else f'the best baseline, "{title}"'
    how = {1: "beat", 0: "tie with", -1: "are worse than"}[theirs.lead.sign()]
    return (
        f"{how} {rival}: NDCG@10 is {theirs.ndcg.mean + theirs.lead.mean:.4f} "
        f"against {theirs.ndcg.mean:.4f}, a lead of {theirs.lead} over {theirs.lead.users:,} users."
    )
