"""`vista report`: gather what there is to show of the current model, and write the page."""

from vista.config.load import Config
from vista.errors import VistaError
from vista.files import Location
from vista.progress import QUIET, Progress
from vista.store.live import Live
from vista.store.models.manifests import ModelManifest
from vista.store.removal.exclusion import restarted_on_change
from vista.store.snapshots.snapshot import Snapshot
from vista.store.versioning.workspace import Workspace

_NO_SNAPSHOT = "There is no snapshot to make lists from. Run vista summarize to write one."


@restarted_on_change
def report(workspace: Workspace, out: str, config: Config, progress: Progress = QUIET) -> None:
    destination = Location.of(out)
    if not destination.name.endswith((".html", ".htm")):
        raise VistaError(f"--out {out}: the report is a web page, so name an .html file.")
    model = workspace.require("models")
    manifest = ModelManifest.read(model)
    from vista.platform.analysis.report import contents
    from vista.platform.analysis.report.page import Page
    from vista.platform.evaluate.step import data_to_evaluate

    dataset = data_to_evaluate(workspace, manifest, progress)
    snapshot = workspace.current("snapshots")
    page = Page(
        model.name,
        manifest,
        dataset,
        contents.read_curves(workspace, model.name),
        contents.score_held_out(dataset, model, config.summarize, progress),
        contents.map_summaries(snapshot) if snapshot else None,
        contents.preview_users(workspace, snapshot, config) if snapshot else _NO_SNAPSHOT,
        Snapshot.open(snapshot) if snapshot else None,
        Live.of(workspace),
        workspace.pointer("models").held_back,
    )
    destination.write_bytes(page.html().encode())
    progress.say(f"Wrote the report on model {model.name} to {destination}.")
