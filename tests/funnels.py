"""A generated funnel, logged with a row for each step or for each impression, and its scores."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

import vista
from benchmarks.local import fit_locally
from vista.platform.cluster.connect import one_cluster
from vista.platform.prepare.step import prepare
from vista.store.versioning.workspace import Workspace

USERS, ITEMS, START, DAYS = 120, 100, 1_700_000_000, 60
STEPS = ("view", "cart", "buy")


def funnel_logs(steps: int, longest_delay: float, impressions: int) -> tuple[pa.Table, pa.Table]:
    """A row for each step, and a row for each impression with its deepest step.

    User `u` carts 60% of the items `i` with `u % 4 == i % 4` and 5% of the rest, and buys half of
    those. Delays are log-uniform from a second up. The first log lacks what came after its end.
    """
    rng = np.random.default_rng(0)
    user, item = np.divmod(rng.choice(USERS * ITEMS, impressions, replace=False), ITEMS)
    time = START + np.sort(rng.integers(0, DAYS * 86_400, impressions))
    carted = rng.random(impressions) < np.where(user % 4 == item % 4, 0.6, 0.05)
    depth = carted * (1 + (steps > 2) * (rng.random(impressions) < 0.5))
    delays = (longest_delay ** rng.random((2, impressions))).astype(np.int64).cumsum(0)

    def rows(kept: np.ndarray, step: np.ndarray, times: np.ndarray) -> pa.Table:
        columns = {"user_id": user, "item_id": item, "category": item % 4, "timestamp": times}
        return pa.table(columns | {"event": np.array(STEPS)[step]}).filter(kept)

    times = [time, *(time + delays)]
    parts = [
        rows((depth >= step) & (times[step] <= time[-1]), np.full(impressions, step), times[step])
        for step in range(steps)
    ]
    return pa.concat_tables(parts).sort_by("timestamp"), rows(depth >= 0, depth, time)


def scores_of(folder: Path, files: Sequence[pa.Table], *settings: str) -> dict[str, np.ndarray]:
    """Each task's `[users, items]`, from a workspace that took these files one by one."""
    workspace = Workspace.at(folder / "ws")
    workspace.root.remove()
    with one_cluster():
        for table in files:
            prepare([table], workspace, workspace.config())
    fit_locally(workspace, workspace.config(None, settings))
    user, item = np.divmod(np.arange(USERS * ITEMS), ITEMS)
    scores = vista.score(pa.table({"user_id": user, "item_id": item}), workspace.root.url)
    assert isinstance(scores, pa.Table)
    names = (name for name in scores.column_names if name.startswith("score_"))
    return {name[6:]: scores[name].to_numpy().reshape(USERS, ITEMS) for name in names}


def split_up(log: pa.Table) -> list[pa.Table]:
    """The first half in time, then the rest's views, and then the rest's actions."""
    early = pc.field("timestamp") < START + DAYS * 43_200
    views = pc.field("event") == STEPS[0]
    return [log.filter(each) for each in (early, ~early & views, ~early & ~views)]


def groups_of(log: pa.Table) -> dict[str, np.ndarray]:
    """Masks of `[users, items]`."""
    seen = np.zeros((USERS, ITEMS), bool)
    seen[log["user_id"].to_numpy(), log["item_id"].to_numpy()] = True
    liked = np.arange(USERS)[:, None] % 4 == np.arange(ITEMS) % 4
    tastes, views = {"on taste": liked, "off taste": ~liked}, {"seen": seen, "unseen": ~seen}
    return {f"{a}, {b}": tastes[a] & views[b] for a in tastes for b in views}
