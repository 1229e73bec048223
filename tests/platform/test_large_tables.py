import gc
import os
import resource
import subprocess
import sys
from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import vista
from tests.support import copy_of, log, prepared, refresh, train_here
from vista.data import catalog
from vista.data.hashing import hash_ids
from vista.files import Location
from vista.platform.inference import Inference, fetch_rows
from vista.platform.scoring.scorer import open_scorer
from vista.platform.serve.service import Follower
from vista.store import mapped
from vista.store.models.manifests import ModelManifest
from vista.store.models.weights import read_tables
from vista.store.prepared.dataset import Dataset
from vista.store.versioning.workspace import Workspace


@given(st.lists(st.text(), min_size=1, unique=True), st.lists(st.text() | st.just("\ud800")))
def test_a_large_vocabulary_finds_the_rows_that_a_dictionary_does(ids, others):
    asked, row_of = [*ids, *others], {each: row for row, each in enumerate(ids, 1)}
    listed = catalog.Listed(pa.array(ids, pa.large_string()))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(catalog, "_LARGEST_DICTIONARY", 0)
        assert listed.encode_texts(asked, len(asked)).tolist() == [row_of.get(a, 0) for a in asked]
        for each in set(asked) - {"\ud800"}:
            assert listed.encode_one(each) == row_of.get(each, 0)
    assert "_row_of" not in vars(listed)


@given(
    st.lists(st.text(), min_size=1, unique=True), st.lists(st.integers(0, 2**64 - 1) | st.none())
)
def test_hashes_find_the_rows_that_their_ids_do(ids, others):
    listed = catalog.Listed(pa.array(ids, pa.large_string()))
    hashes = hash_ids(listed.ids).tolist()
    asked = [*hashes, *(each ^ 1 for each in hashes), *others, 0, 2**64 - 1]
    row_of = {each: row for row, each in enumerate(hashes, 1)}
    assert listed.encode(pa.array(asked, pa.uint64())).tolist() == [row_of.get(a, 0) for a in asked]


def test_a_node_keeps_one_copy_of_the_tables_while_any_view_lives(copy, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    folder = copy.current("models")
    first, second = (read_tables(folder, ModelManifest.read(folder)) for _ in range(2))
    assert len(list(tmp_path.rglob("*.npy"))) == len(first)
    view, expected = second["item_id"][3:], first["item_id"][3:].clone()
    del first, second
    assert list(tmp_path.rglob("*.npy"))
    assert torch.equal(view, expected)
    del view
    gc.collect()
    assert list(tmp_path.rglob("*.npy")) == []


def test_mapped_items_give_the_answers_of_those_in_memory(copy, monkeypatch):
    def answers():
        ranker = vista.Ranker(copy.root.url)
        replies = ranker.score(1, list(range(250))), ranker.recommend(1), ranker.similar(5)
        return ranker._scorer.item_tokens.flags.writeable, replies

    in_memory, expected = answers()
    monkeypatch.setattr(mapped, "CHUNK_ROWS", 64)
    writeable, found = answers()
    assert (in_memory, writeable) == (True, False)
    for reply, wanted in zip(found, expected, strict=True):
        assert reply["item_ids"] == wanted["item_ids"]
        for task, scores in wanted["scores"].items():
            assert reply["scores"][task] == pytest.approx(scores, abs=1e-4)


def test_a_gpus_way_of_fetching_rows_summarizes_as_whole_tables_do(trained):
    dataset = Dataset.open(trained.current("data"))
    whole = Inference.load(trained.current("models"), "cpu", "float32")
    fetching = replace(whole, tables=partial(fetch_rows, whole.model, whole.tables, None))
    events = dataset.read([0]).events
    items = events.columns["item_id"].copy()
    items[::7] = len(whole.tables["item_id"]) + 5  # Newer than the model.
    events = replace(events, columns=events.columns | {"item_id": items})
    torch.testing.assert_close(fetching.summarize(events)[0], whole.summarize(events)[0])


def test_a_swap_keeps_an_unchanged_model_and_loads_a_changed_one(copy, here, brief_validation):
    follower = Follower(copy, copy.config())
    first = follower.scorer
    refresh(copy)
    follower.poll()
    second = follower.scorer
    assert second.snapshot_id != first.snapshot_id
    assert second.inference is first.inference
    assert second.compiled is first.compiled
    assert second._repool is first._repool is not None

    train_here(copy, "train.max_steps=1")
    refresh(copy, day=1)
    follower.poll()
    tables = (each.inference.tables["item_id"] for each in (follower.scorer, second))
    assert not torch.equal(*tables)
    assert follower.scorer.compiled is not second.compiled
    assert follower.scorer._repool is not second._repool


def test_a_replica_downloads_each_part_and_table_once(trained, s3_bucket, tmp_path, monkeypatch):
    remote = Workspace.at(f"{s3_bucket}/downloads")
    remote.root.fs.put(copy_of(trained, tmp_path).root.path, remote.root.path, recursive=True)
    opened = Counter()
    for method in ("open", "read_bytes"):

        def counted(file, *arguments, real=getattr(Location, method), **options):  # noqa: B008
            opened[file.name] += 1
            return real(file, *arguments, **options)

        monkeypatch.setattr(Location, method, counted)
    assert open_scorer(remote, remote.current("snapshots"), "auto").summaries.get("1").known
    large = [count for name, count in opened.items() if name.startswith(("part-", "tables-"))]
    assert large == [1] * 6


_UNDER_A_CAP = """
import sys, torch, vista
from benchmarks.local import summarize_here
from vista.store.versioning.workspace import Workspace
torch.set_num_threads(1)
workspace = Workspace.at(sys.argv[1])
summarize_here(workspace, workspace.current("snapshots"))
print(*vista.Ranker(sys.argv[1]).score(1, [1, 2, 3])["scores"]["label"])
"""


@pytest.mark.slow
def test_a_table_of_twice_the_memory_cap_is_summarized_and_served(workspace, here):
    # The limit counts memory that is only reserved. Libraries reserve 0.9 GB as they are imported,
    # and Arrow's own allocator would reserve one more.
    cap, dim = 3 << 29, 512
    settings = [f"data.hash_rows={{item_id: {2 * cap // (4 * dim)}}}", f"model.dim={dim}"]
    prepared(workspace, log(600), *settings, "model.factors=false", "model.retriever_layers=0")
    model = train_here(workspace, "train.max_steps=1", "train.refit=false")
    assert read_tables(model, ModelManifest.read(model))["item_id"].nbytes > 2 * cap
    for _ in range(2):  # The second snapshot goes on from the first one's sums.
        output = subprocess.check_output(
            [sys.executable, "-c", _UNDER_A_CAP, workspace.root.url],
            env=os.environ | {"ARROW_DEFAULT_MEMORY_POOL": "system"},
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (cap, cap)),
        )
        uncapped = vista.Ranker(workspace.root.url).score(1, [1, 2, 3])["scores"]["label"]
        assert np.array(output.split(), float) == pytest.approx(uncapped, abs=1e-3)
