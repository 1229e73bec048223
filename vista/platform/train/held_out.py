"""A trained model's held-out events, to be scored by the weights that never saw them."""

from dataclasses import dataclass

from vista.data.batches import Assembler
from vista.data.columns import Array
from vista.files import Location
from vista.progress import Progress
from vista.store.archive import Archive
from vista.store.dataset import Dataset
from vista.store.model_manifest import ModelManifest
from vista.store.trends import TRENDS, read_trends
from vista.store.workspace import Workspace


def data_to_evaluate(workspace: Workspace, trained: ModelManifest, progress: Progress) -> Dataset:
    dataset = Dataset.open(workspace.require("data"))
    if trained.holdout.since is None and trained.data_version != dataset.version:
        # Each user's cut moves as events are added, and could come to include ones trained on.
        progress.say("Evaluating on the data that the model was trained with, without later files.")
        return Dataset.open(workspace.root / "data" / trained.data_version)
    return dataset


@dataclass
class HeldOutBuckets:
    dataset: Dataset
    folder: Location

    def __post_init__(self) -> None:
        self.manifest = manifest = ModelManifest.read(self.folder)
        self.archive = Archive.at(manifest.upstream.snapshots) if manifest.upstream else None
        self.trends = None
        if manifest.span:
            checksum = manifest.weights["validated"][TRENDS]
            self.trends = read_trends(self.folder / "validated", checksum)

    def __call__(self, bucket: int) -> tuple[Assembler, Array]:
        """The bucket's assembler, and each of its users' first held-out target."""
        histories = self.dataset.read([bucket])
        cached = self.archive.for_targets(histories) if self.archive else None
        counted = self.manifest.model.counted
        assemble = Assembler(histories, self.dataset.catalog, counted, self.trends, cached=cached)
        return assemble, self.manifest.holdout.first(histories)
