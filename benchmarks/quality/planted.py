"""Generated logs with a planted pattern each, and how well a model's lists follow it."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import torch

import vista
from benchmarks.local import fit_locally
from benchmarks.workspaces import prepare_table, preparing_here
from vista.data.columns import Array, Columns
from vista.store.versioning.workspace import Workspace

HOUR, DAY = 3600, 86_400
MONDAY = 1_704_067_200
Figures = dict[str, float]


@dataclass(frozen=True)
class Planted:
    """Trains the default model on each log, in a folder of its own."""

    folder: Path
    settings: tuple[str, ...] = ()

    def rhythm(self, users: int = 200, days: int = 84) -> Figures:
        """Each user has five weekday items and five weekend ones: the right share of a top 3."""
        rng = np.random.default_rng(0)
        own = rng.random((users, 100)).argsort(1)[:, :10].reshape(users, 2, 5)
        user, day = np.nonzero(rng.random((users, days)) < 0.8)
        item = own[user, (day % 7 >= 5).astype(int), rng.integers(0, 5, len(user))]
        time = MONDAY + day * DAY + rng.integers(8 * HOUR, 22 * HOUR, len(user))
        ranker = self._ranker("rhythm", _log(user, item, time))

        def right(day: int, weekend: int) -> float:
            time = MONDAY + (days + day) * DAY + 12 * HOUR
            tops = (_listed(ranker, each, 3, timestamp=time) for each in range(users))
            return float(np.mean([np.isin(t, own[u, weekend]) for u, t in enumerate(tops)]))

        return {"wednesday": right(2, 0), "saturday": right(5, 1)}

    def due(self, users: int = 150, days: int = 300) -> Figures:
        """Each user buys one item every 30 days: how often it is in their top 3, by its age."""
        rng = np.random.default_rng(0)
        staple, phase = rng.integers(0, 100, users), rng.integers(0, 30, users)
        user, day = np.nonzero(rng.random((users, days)) < 0.3)
        other = (staple[user] + 1 + rng.integers(0, 8, len(user))) % 100
        buyer, when = np.nonzero(np.arange(days) % 30 == phase[:, None])
        user, item, day = np.r_[user, buyer], np.r_[other, staple[buyer]], np.r_[day, when]
        time = MONDAY + day * DAY + rng.integers(8 * HOUR, 22 * HOUR, len(day))
        ranker, last = self._ranker("due", _log(user, item, time)), days - 30 + phase

        def listed(age: int) -> float:
            asked = np.flatnonzero(last + age >= days)
            times = (MONDAY + (last[asked] + age) * DAY + 12 * HOUR).tolist()
            pairs = zip(asked.tolist(), times, strict=True)
            return float(
                np.mean([staple[u] in _listed(ranker, u, 3, timestamp=t) for u, t in pairs])
            )

        return {"after 8 days": listed(8), "after 30 days": listed(30)}

    def grocery(self, users: int = 400, baskets: int = 12) -> Figures:
        """Of a visitor's top 10, the further items of the kind that their five events are of.

        Four purchases in ten are of bestsellers, and the first of those is in most baskets. The
        rest are of the household's kind, one of 12 with 15 items each, and often its favourites.
        """
        rng, count = np.random.default_rng(0), users * baskets * 12
        user, basket = np.divmod(np.arange(count) // 12, baskets)
        favourites = rng.integers(0, 15, (users, 5))[user, rng.integers(0, 5, count)]
        within = np.where(rng.random(count) < 0.3, favourites, rng.integers(0, 15, count))
        bestseller = np.minimum(rng.geometric(0.35, count), 20) - 1
        item = np.where(rng.random(count) < 0.4, bestseller, 20 + 15 * (user % 12) + within)
        held = np.zeros((users * baskets, 200))
        held[np.arange(count) // 12, item] = 1
        (user, basket), item = np.divmod(np.nonzero(held)[0], baskets), np.nonzero(held)[1]
        order = rng.permutation(len(item))
        time = MONDAY + (7 * basket + user % 7) * DAY + 8 * HOUR + 60 * user
        ranker, found = self._ranker("grocery", _log(user[order], item[order], time[order])), []
        for first in range(20, 200, 15):
            taken = first + rng.permutation(15)[:5]
            recent = [{"item_id": each} for each in taken.tolist()]
            together = held[:, taken].sum(1) @ held
            together[taken] = 0
            tops = _listed(ranker, "visitor", 10, recent=recent), np.argsort(-together)[:10]
            more = np.setdiff1d(np.arange(first, first + 15), taken)
            found.append([np.isin(top, more).sum() for top in tops])
        ours, counted = np.array(found, float).T
        return {"mean": ours.mean(), "fewest": ours.min(), "by co-occurrence": counted.mean()}

    def unrelated(self, users: int = 500, events: int = 15) -> Figures:
        """Four tastes of 50 items: NDCG and shares on taste, without and with random features."""
        rng, figures = np.random.default_rng(0), Figures()
        chance = (weights := 1 / np.arange(5, 55)) / weights.sum()
        own = np.array([rng.choice(50, events + 5, False, chance) for _ in range(users)])
        own += 50 * (np.arange(users) % 4)[:, None]
        user, item = np.arange(users).repeat(events), own[:, :events].ravel()
        time = MONDAY + np.sort(rng.integers(0, 90 * DAY, (users, events))).ravel()
        noise = {"category": rng.integers(0, 8, 200)[item], "tab": rng.integers(0, 5, len(item))}
        for name, more in {"plain": {}, "with features": noise}.items():
            settings = ["data.context_features=[tab]"] * bool(more)
            ranker = self._ranker(name, _log(user, item, time) | more, *settings)
            tops = np.array([_listed(ranker, each, 10) for each in range(users)])
            gains = 1 / np.log2(np.arange(10) + 2)
            hits = (tops[:, :, None] == own[:, None, events:]).any(2)
            alike = np.array([ranker.similar(each)["item_ids"] for each in range(200)], int)
            figures |= {
                f"{name}: ndcg": float(np.mean(hits @ gains) / gains[:5].sum()),
                f"{name}: lists on taste": float(np.mean(tops // 50 == own[:, :1] // 50)),
                f"{name}: similar on taste": float(np.mean(np.arange(200) // 50 == alike.T // 50)),
            }
        return figures

    def _ranker(self, name: str, log: Columns, *settings: str) -> vista.Ranker:
        workspace = Workspace.at(self.folder / name)
        workspace.root.remove()
        workspace.remember(workspace.config(None, [*settings, *self.settings]))
        with preparing_here():
            prepare_table(workspace, pa.table(log))
        fit_locally(workspace, workspace.config())
        return vista.Ranker(workspace.root.path)


def measured(pattern: Callable[[], Figures]) -> dict[str, object]:
    torch.set_num_threads(1)
    return {"tasks": {}, "figures": pattern()}


def _log(user: Array, item: Array, time: Array) -> Columns:
    return {"user_id": user, "item_id": item, "timestamp": time}


def _listed(ranker: vista.Ranker, user: int | str, top: int, **request: object) -> list[int]:
    reply = ranker.recommend(user, top_k=top, **request)  # type: ignore[arg-type]
    return [int(each) for each in reply["item_ids"]]
