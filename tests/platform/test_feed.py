"""Workers are threads here, which plan and build their steps and do not train."""

import threading
from collections import Counter

import numpy as np
import pyarrow as pa
import pytest

from tests.support import SMALL, log, on_workers, prepared
from vista.data.columns import ranges
from vista.platform.cluster.world import World
from vista.platform.train.feed import Feed
from vista.platform.train.groups import prefetched
from vista.platform.train.step import open_run
from vista.store.models.manifests import Position, RunManifest
from vista.store.prepared.dataset import Dataset

SETTINGS = [*SMALL, "train.embedding_l2=3", "train.unknown_rate=0", "train.holdout=0.3"]


@pytest.fixture
def feeds(here, workspace, monkeypatch):
    """Prepares a log in 16 buckets, and gives a way to run `work(feed)` on so many workers."""
    monkeypatch.setattr("vista.platform.prepare.job._FEWEST_BUCKETS", 16)
    monkeypatch.setattr("vista.platform.train.groups.GROUP_SIZE", 500)

    def prepare(table):
        dataset = prepared(workspace, table, *SETTINGS)
        run = RunManifest.read(open_run(workspace, dataset, workspace.config()))
        inputs, world = run.inputs_for(dataset.schema, 0), World()
        whole = Feed(dataset, run, world, inputs).sample()
        time, tuning = (
            whole.histories.targets.columns["time"],
            ranges(whole.tuning, whole.held_out)[0],
        )
        return (
            lambda count, work: on_workers(
                count, lambda own: work(Feed(dataset, run, own, inputs))
            ),
            Counter(time[whole.fitted]),
            Counter(time[tuning]),
        )

    return prepare


def times_of(batches):
    """No two events of a generated log have one time."""
    rows = ((b.histories, ranges(b.examples.first, b.examples.stop)[0]) for b in batches)
    return Counter(time for own, index in rows for time in own.targets.columns["time"][index])


@pytest.mark.parametrize(("workers", "users"), [(1, 60), (3, 60), (20, 60), (3, 1)])
def test_each_row_is_trained_on_or_validated_once_and_each_id_pays_its_whole_penalty(
    feeds, workers, users
):
    table = log(3000, users, 1500)
    run, fitted, tuning = feeds(table)

    def work(own):
        validated = [batch for batch, _ in own.validation()]
        return list(own.epoch(Position())), validated, own.dataset.catalog

    steps, validated, (catalog, *_) = zip(*run(workers, work), strict=True)
    for together in zip(*steps, strict=True):
        assert {step.rows for step in together} == {sum(len(s.batch.rows.labels) for s in together)}
    assert times_of(step.batch for own in steps for step in own) == fitted
    judged = times_of(b for together in zip(*validated, strict=True) for b in together)
    assert judged == tuning

    paid = np.zeros(catalog.table_rows["item_id"])
    for step in (step for own in steps for step in own):
        paid[step.ids["item_id"]] += step.penalty["item_id"]
    items = table["item_id"].filter(np.isin(table["timestamp"].to_numpy() * 10**6, list(fitted)))
    items = items.cast(pa.string())
    trained = catalog.encode(pa.table({"item_id": items}))["item_id"]
    np.testing.assert_allclose(paid, 3 * np.isin(np.arange(len(paid)), trained), rtol=1e-5)


def test_a_worker_reads_only_its_own_buckets(feeds, monkeypatch):
    run, *_ = feeds(log(16_000, 8000))
    monkeypatch.setattr("vista.platform.train.groups.GROUP_SIZE", 1 << 22)
    read, reads = Dataset.read, []
    monkeypatch.setattr(Dataset, "read", lambda self, own: reads.append(own) or read(self, own))
    run(4, lambda own: (next(own.epoch(Position())), list(own.validation())))
    assert [len(each) for each in reads] == [4] * 4
    assert sorted(bucket for each in reads for bucket in each) == list(range(16))


@pytest.mark.parametrize(("before", "after"), [(2, 2), (1, 3), (3, 1)])
def test_resuming_leaves_no_row_out_and_repeats_none_on_as_many_workers(feeds, before, after):
    run, fitted, _ = feeds(log(3000))
    begun = [steps[: 2 * len(steps) // 3] for steps in run(before, steps_from(Position()))]
    rest = run(after, steps_from(begun[0][-1].after))
    used = times_of(step.batch for steps in begun + rest for step in steps)
    assert used.keys() == fitted.keys()
    assert used.total() <= fitted.total() * (1 if before == after else 1.5)


def steps_from(position):
    return lambda own: list(own.epoch(position))


def test_the_next_steps_are_built_while_one_is_trained_on():
    built = [threading.Event() for _ in range(9)]
    steps = prefetched(lambda number: built[number].set() or number, range(9))
    assert next(steps) == 0
    assert built[2].wait(30)
    assert not built[3].is_set()
    assert list(steps) == list(range(1, 9))


@pytest.mark.parametrize(("counted", "share", "epochs"), [(1, 0.6, 1), (0, 0.125, 20)])
def test_repeats_are_left_to_the_heads_only_if_those_have_the_users_sums(
    workspace, counted, share, epochs
):
    prepared(workspace, log(3000, 5, 4))
    config = workspace.config(None, [f"model.counted={counted}"])
    run = RunManifest.read(open_run(workspace, Dataset.open(workspace.require("data")), config))
    assert (run.tuning.share, run.train.epochs) == (share, epochs)
