from contextlib import suppress
from itertools import count

import numpy as np
import pytest

from tests.support import END, copy_of, later_events, prepared, refresh, train_here
from vista.errors import VistaError
from vista.files import Location
from vista.platform.admin.rollback import release, rollback
from vista.platform.admin.status import status
from vista.platform.batch_summarize import bucket
from vista.platform.batch_summarize.step import backfill, summarize
from vista.platform.inference import Inference
from vista.store.prepared.dataset import Dataset
from vista.store.snapshots import snapshot
from vista.store.versioning import lease
from vista.store.versioning.lease import Lease

pytestmark = pytest.mark.usefixtures("quick", "brief_validation")


def test_retention_spares_what_is_served_and_its_model_until_the_claim_lapses(copy, monkeypatch):
    served, old_model = copy.current("snapshots"), copy.current("models")
    lease.Claim(copy).on([served.name])
    (copy.root / "snapshots" / "20200101T000000-00000000" / "part").write_bytes(b"")
    model, made = train_here(copy, "train.max_steps=1"), []
    for _ in range(3):
        summarize(copy, copy.config(None, ["summarize.keep=2"]))
        made.append(copy.current("snapshots"))
    assert copy.versions("snapshots") == [served, *made[1:]]
    assert copy.versions("models") == [old_model, model]

    (copy.root / "claims").remove()
    monkeypatch.setattr(lease, "CLAIM_SECONDS", -1)
    lease.Claim(copy).on([served.name])
    summarize(copy, copy.config())
    assert copy.versions("snapshots") == [made[2], copy.current("snapshots")]
    assert copy.versions("models") == [model]
    assert (copy.root / "claims").children() == []


def test_a_backfill_goes_once_it_is_replaced_or_its_model_is_out_of_use(copy):
    config, old_model = copy.config(None, ["summarize.keep=2"]), copy.current("models")
    backfill(copy, [str(END - 80 * 86_400)], None, config)
    prepared(copy, later_events(2), name="more")
    backfill(copy, [str(END - 80 * 86_400)], None, config)
    _, last = copy.versions("backfills")
    model = train_here(copy, "train.max_steps=1")
    summarize(copy, config)
    assert copy.versions("backfills") == [last]

    (training := lease.Claim(copy)).on([last.name])
    summarize(copy, config)
    assert (copy.versions("backfills"), copy.versions("models")) == ([last], [old_model, model])
    training.drop()
    summarize(copy, config)
    assert (copy.versions("backfills"), copy.versions("models")) == ([], [model])


def test_a_rollback_returns_to_the_previous_pair_and_holds_until_released(copy):
    good, good_model = copy.current("snapshots"), copy.current("models")
    with pytest.raises(VistaError, match="no snapshot before"):
        rollback(copy, copy.config())
    train_here(copy, "train.max_steps=1")
    bad, under_way = refresh(copy), Lease(copy, 60)
    assert under_way.take()

    assert rollback(copy, copy.config()) == good.name
    assert (copy.current("snapshots"), copy.current("models")) == (good, good_model)
    assert status(copy)["held"]
    with pytest.raises(VistaError, match="held after a rollback"):
        under_way.publish(bad)
    with pytest.raises(VistaError, match="held after a rollback"):
        summarize(copy, copy.config())

    release(copy)
    assert summarize(copy, copy.config()).model_version == good_model.name
    assert rollback(copy, copy.config()) == good.name
    with pytest.raises(VistaError, match="not a retained snapshot"):
        rollback(copy, copy.config(), bad.name)


def test_a_rollback_that_is_killed_at_any_write_is_finished_by_the_next(
    copy, tmp_path, monkeypatch
):
    good, good_model = refresh(copy).name, copy.current("models").name
    bad_model = train_here(copy, "train.max_steps=1").name
    refresh(copy, day=1)
    write, outcomes = Location.write_bytes, set()

    def write_until_killed(file, content):
        if next(budget, None) is None:
            raise KeyboardInterrupt
        write(file, content)

    for writes in count():
        workspace, budget = copy_of(copy, tmp_path / str(writes)), iter(range(writes))
        with monkeypatch.context() as patch, suppress(KeyboardInterrupt):
            patch.setattr(Location, "write_bytes", write_until_killed)
            rollback(workspace, workspace.config())
            break
        facts = status(workspace)
        outcomes.add((facts["snapshot_id"], facts["model_version"]))
        assert facts["unfinished_rollback"] == (good if writes else None)
        assert rollback(workspace, workspace.config()) == good
        facts = status(workspace)
        assert (facts["snapshot_id"], facts["model_version"]) == (good, good_model)
        assert (facts["held"], facts["unfinished_rollback"]) == (True, None)
    assert len(outcomes) == 3
    assert (good, bad_model) not in outcomes
    # One that has finished is no longer in the way of going back further.
    assert rollback(workspace, workspace.config()) < good


def not_finite(monkeypatch):
    original = Inference.summarize
    monkeypatch.setattr(Inference, "summarize", lambda *a: (original(*a)[0] / 0, {}))


def users_missing(monkeypatch):
    original = Dataset.read
    monkeypatch.setattr(Dataset, "read", lambda *a, **k: original(*a, **k).select(np.arange(3)))


def altered_in_storage(monkeypatch):
    original = bucket.read_back

    def read_back(folder, number, writers):
        file = folder / snapshot.part_name(number)
        file.write_bytes(file.read_bytes().replace(b"PAR1", b"PAR2", 1))
        return original(folder, number, writers)

    monkeypatch.setattr(bucket, "read_back", read_back)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (not_finite, "not finite"),
        (users_missing, "only 3 summaries"),
        (altered_in_storage, "checksum"),
    ],
)
def test_a_snapshot_that_fails_a_check_is_not_published(copy, monkeypatch, fault, message):
    before = copy.current("snapshots")
    fault(monkeypatch)
    with pytest.raises(VistaError, match=message):
        summarize(copy, copy.config(), full=True)
    assert copy.versions("snapshots") == [copy.current("snapshots")] == [before]
