"""Training, a refresh and a request's `recent` tell the ranker the same of a history."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tests.support import END, SMALL, prepared, train_here
from vista.data.holdout import Holdout
from vista.data.schema import ITEM, TIME
from vista.features.user import ITEMS, VALUES
from vista.platform.batch_summarize.step import summarize
from vista.platform.evaluate.replay import Replay
from vista.platform.ranking.users import Users
from vista.platform.scoring.messages import Request
from vista.platform.scoring.requests import encode
from vista.platform.scoring.scorer import open_scorer
from vista.store.models.manifests import ModelManifest
from vista.store.snapshots.snapshot import SUMS

OLD, NEW, CATALOGUE, SEEN = 3000, 450, 500, 50


def test_features_are_equal_on_a_history_that_overflows_every_bound(here, workspace):
    rng, step = np.random.default_rng(0), np.arange(OLD + NEW)
    item = np.r_[np.arange(CATALOGUE), rng.integers(0, CATALOGUE, len(step) - CATALOGUE)]
    log = pa.table(
        {
            "user_id": np.where(step < OLD, step % 4, 0),
            "item_id": item,
            "timestamp": END + rng.integers(1, 5000, len(step)).cumsum(),
            "category": item % 150,
            "tab": rng.integers(0, 50, len(step)),
            "label": rng.random(len(step)) < 0.7,
        }
    )
    settings = ["data.context_features=[tab]", "model.neighbours=4", f"model.seen_events={SEEN}"]
    prepared(workspace, log[:OLD], *SMALL, *settings)
    plan = ModelManifest.read(train_here(workspace, "train.max_steps=2"))

    def refreshed():
        summarize(workspace, workspace.config())
        return open_scorer(workspace, workspace.require("snapshots"), "float32")

    before = refreshed()
    dataset, after = prepared(workspace, log[OLD:], name="new"), refreshed()
    now, zero = log["timestamp"][-1].as_py() + 600, np.zeros(1, np.int64)
    asked = {"user_id": 0, "items": list(range(CATALOGUE)), "timestamp": now}
    asked["context"] = {"tab": log["tab"][-1].as_py()}
    recent = log[OLD:].drop_columns(["user_id", "category"]).to_pylist()
    served, live = encode(after, Request(**asked)), encode(before, Request(**asked, recent=recent))

    # The log itself says what each bounded part must hold. `tests/features` checks the sums.
    own = log.filter(pc.field("user_id") == 0).to_pydict()
    taken, window = [str(each) for each in own["item_id"]], after.config.recent
    assert 0 < window < SEEN < NEW
    assert set(after.few_item_ids(after.seen(served.entry))) == set(taken[-SEEN:])
    assert set(after.few_item_ids(after.seen(live.entry))) == set(taken[-SEEN - NEW :])
    for entry in (served.entry, live.entry):
        assert entry.events == len(taken)
        assert after.few_item_ids(entry.recent[ITEM]) == taken[-window:]
        assert (entry.recent[TIME] // 10**6).tolist() == own["timestamp"][-window:]
        # One row for all events, and then full columns of items, categories and tabs.
        assert len(entry.state[SUMS][TIME]) == 1 + ITEMS + VALUES

    def features(tables, users):
        request = {name: values[:1] for name, values in served.columns.items()}
        items = {name: values[None] for name, values in served.columns.items()}
        own = after.statistics(tables, users.states, users.state, request, items, listed=True)
        last = slice(users.stop[0] - users.recent[0], users.stop[0])
        return [*own, users.events, users.last_time, users.past[TIME][last]]

    histories = dataset.read(range(len(dataset.manifest.buckets)))
    user = zero + histories.users.index("0").as_py()
    moments = user, histories.events.lengths[user], histories.events.lengths[user]
    holdout = Holdout(share=0.1, since=now * 10**6)
    plan = plan.model_copy(update={"holdout": holdout, "tuning": None})
    replay = Replay(dataset, plan, histories.events.columns)
    ((_, sums),) = replay.snapshots([0])
    trained = features(
        sums.tables(), Users.at(histories, moments, after.inference, after.statistics, 9)
    )
    assert trained[1].any((0, 1)).all()
    for query in (served, live):
        found = features(after.tables, Users.of([query.entry], after.statistics))
        for ours, theirs in zip(found, trained, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-4)
