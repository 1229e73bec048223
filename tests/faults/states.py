"""What must be true of a workspace after any fault, and after the rerun."""

import os
from contextlib import suppress
from pathlib import Path

import psutil
import ray

import vista
from tests.support import stored_weights
from vista.files import TEMPORARY
from vista.store.models.manifests import RunManifest
from vista.store.prepared.dataset import Dataset
from vista.store.versioning.workspace import SEGMENTS


def joined():
    """The environment of a command that uses the tests' cluster."""
    return os.environ | {"RAY_ADDRESS": ray.get_runtime_context().gcs_address}


def assert_whole(workspace):
    facts = vista.status(workspace.root.url)
    dataset = Dataset.open(workspace.current("data"))
    assert dataset.read(range(len(dataset.manifest.buckets))).events.offsets[-1] == facts["events"]
    stored_weights(workspace.current("models"))
    assert vista.Ranker(workspace.root.url).score(0, [1])["summary"]["status"] == "hit"


def age(workspace):
    """A half-written file is left for some minutes, in case its writer is alive."""
    for file in Path(workspace.root.path).rglob(f"*{TEMPORARY}"):
        os.utime(file, (0, 0))


def assert_no_debris(workspace):
    files = workspace.root.fs.find(workspace.root.path, detail=True)
    assert [path for path in files if path.endswith(TEMPORARY)] == []
    paths = [path for path, entry in files.items() if entry["type"] == "file" and entry["size"]]
    assert [
        p for p in paths if {"staging", "checkpoints", "ray", "inbox"} & set(p.split("/"))
    ] == []
    for kind in ("data", "models", "snapshots"):
        drafts = set(workspace.versions(kind)) - set(workspace.finished(kind))
        left = [p for p in paths for draft in drafts if p.startswith(f"{draft.path}/")]
        assert not left, f"{left} are left beside {workspace.current(kind)}"
    # A version's segments outlive it, for as long as a later version lists them.
    listed = {
        file.path
        for dataset in map(Dataset.open, workspace.finished("data"))
        for bucket in range(len(dataset.manifest.buckets))
        for file in dataset.segment_files(bucket)
    }
    unlisted = {p for p in paths if f"{SEGMENTS}/" in p} - listed
    assert not unlisted, unlisted


def steps_done(workspace):
    run = RunManifest.read(workspace.current("runs"))
    return 0 if run.finished else run.state.steps


def ray_workers(kind):
    """This process's own descendants that run such an actor."""
    found = []
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            found += [process] * process.name().startswith(f"ray::{kind}")
    return found


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
