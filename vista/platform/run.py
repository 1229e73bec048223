"""`vista run`: from logs to a snapshot, on one cluster."""

from collections.abc import Sequence

from vista.config.load import Config
from vista.platform.batch_summarize.step import summarize
from vista.platform.cluster.connect import one_cluster
from vista.platform.prepare.given import Log
from vista.platform.prepare.step import prepare
from vista.platform.train.step import train
from vista.progress import QUIET, Progress
from vista.store.models.manifests import ModelManifest
from vista.store.versioning.workspace import Workspace


def run(
    logs: Sequence[Log], workspace: Workspace, config: Config, progress: Progress = QUIET
) -> ModelManifest:
    with one_cluster():
        prepare(logs, workspace, config, progress)
        model = train(workspace, config, progress)
        summarize(workspace, config, progress)
    assert model
    return model
