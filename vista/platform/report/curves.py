"""Learning curves, from the TensorBoard events of the run that made a model."""

import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path

from tensorboard.backend.event_processing import event_accumulator  # type: ignore[import-untyped]

from vista.files import scratch
from vista.store.formats import MANIFEST
from vista.store.run import RunManifest
from vista.store.workspace import Workspace

_MOST_POINTS = 1000


@dataclass(frozen=True)
class Curves:
    scalars: dict[str, list[tuple[float, float]]]
    """Steps and values, by tag. A long curve is a uniform sample of its points."""
    refit_from: int | None


def read_curves(workspace: Workspace, model_version: str) -> Curves | None:
    """None if the workspace no longer has the run, or its events."""
    for folder in reversed((workspace.root / "runs").children()):
        run = RunManifest.read(folder) if (folder / MANIFEST).is_file() else None
        if run and run.model_version == model_version:
            break
    else:
        return None
    with tempfile.TemporaryDirectory(dir=scratch()) as local:
        for file in (folder / "tensorboard").children():
            with file.open() as source, (Path(local) / file.name).open("wb") as copy:
                shutil.copyfileobj(source, copy)
        events = event_accumulator.EventAccumulator(local, {"scalars": _MOST_POINTS}).Reload()
    scalars = {
        tag: [(event.step, event.value) for event in events.Scalars(tag)]
        for tag in events.Tags()["scalars"]
    }
    refit_from = run.state.validated_at if run.train.refit else None
    return Curves(scalars, refit_from) if scalars else None
