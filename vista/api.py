"""The pipeline's steps and a ranker, for Python. They take and return plain values.

`workspace`, `config` and `settings` are the command line's `-w`, `-c` and `--set`.
"""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from pydantic import BaseModel

from vista.config.load import Config
from vista.data.logs import as_plain
from vista.errors import VistaError
from vista.platform import run as whole
from vista.platform.admin import status as facts
from vista.platform.batch_summarize import step as summarizing
from vista.platform.evaluate import step as evaluating
from vista.platform.prepare import step as preparing
from vista.platform.scoring import step as scoring
from vista.platform.scoring.messages import RecommendRequest, Request, SimilarRequest
from vista.platform.train import step as training
from vista.platform.train.online import train_online
from vista.store.versioning.workspace import Workspace

Path = str | os.PathLike[str]
Paths = Path | Sequence[Path]
Settings = Mapping[str, Any] | None
Metrics = dict[str, dict[str, Any]]


def run(
    logs: Paths, workspace: Path, *, config: Path | None = None, settings: Settings = None
) -> Metrics:
    """Prepare, train and summarize. Returns each task's metrics on the held-out events."""
    return _plain(whole.run(_listed(logs), *_opened(workspace, config, settings)).metrics)


def prepare(
    logs: Paths, workspace: Path, *, config: Path | None = None, settings: Settings = None
) -> None:
    """Read logs into per-user histories. New files are appended; known ones are skipped."""
    preparing.prepare(_listed(logs), *_opened(workspace, config, settings))


def train(
    workspace: Path, *, online: bool = False, config: Path | None = None, settings: Settings = None
) -> Metrics | None:
    """Publish a model and return its metrics. None if an online run promoted nothing."""
    model = (train_online if online else training.train)(*_opened(workspace, config, settings))
    return _plain(model.metrics) if model else None


def evaluate(
    workspace: Path,
    *,
    rows: Paths | None = None,
    config: Path | None = None,
    settings: Settings = None,
) -> Metrics:
    """Metrics on the held-out events, or on labelled `rows` scored from the snapshot."""
    opened = _opened(workspace, config, settings)
    if rows is None:
        return _plain(evaluating.evaluate(*opened))
    return _plain(scoring.evaluate_rows(_listed(rows), *opened))


def summarize(
    workspace: Path, *, full: bool = False, config: Path | None = None, settings: Settings = None
) -> None:
    """Write and publish a snapshot of every user's summary."""
    summarizing.summarize(*_opened(workspace, config, settings), full=full)


def score(
    rows: Paths,
    workspace: Path,
    out: Path,
    *,
    config: Path | None = None,
    settings: Settings = None,
) -> int:
    """Write one Parquet row per row of `rows`, in order. Returns their number."""
    opened, chosen = _opened(workspace, config, settings)
    return scoring.score(_listed(rows), opened, os.fspath(out), chosen)


def recommend(
    users: Paths | None,
    workspace: Path,
    out: Path,
    *,
    top: int = 10,
    seen: str | None = None,
    where: Mapping[str, Any] | None = None,
    config: Path | None = None,
    settings: Settings = None,
) -> int:
    """Write the best items for each row of `users`, or for every user. Returns how many lists."""
    opened, chosen = _opened(workspace, config, settings)
    wanted = as_plain({"top_k": top, "seen": seen, "where": where})
    return scoring.recommend(_listed(users or ()), opened, os.fspath(out), wanted, chosen)


def status(workspace: Path) -> dict[str, Any]:
    """What `vista status --json` prints."""
    return facts.status(Workspace.at(workspace))


class Ranker:
    """The endpoint's answers in this process, from the snapshot that is current now."""

    def __init__(
        self, workspace: Path, *, config: Path | None = None, settings: Settings = None
    ) -> None:
        from vista.platform.scoring.scorer import Scorer

        opened, chosen = _opened(workspace, config, settings)
        self._stale_seconds = chosen.serve.stale_seconds
        self._scorer = Scorer(opened, opened.require("snapshots"), chosen.serve.precision)
        # Copied now, while retention cannot yet have removed it.
        self._scorer.summaries.get(None)
        if not self._scorer.no_lists:
            self._scorer.search.subset(())

    def score(
        self,
        user_id: str | int,
        items: Sequence[str | int | Mapping[str, Any]],
        *,
        context: Mapping[str, Any] | None = None,
        recent: Sequence[Mapping[str, Any]] | None = None,
        timestamp: str | float | None = None,
        top_k: int | None = None,
    ) -> dict[str, Any]:
        """The arguments and the result are those of `POST /v1/score`."""
        given = {"user_id": user_id, "items": items, "context": context, "recent": recent}
        return self._answer(Request, given | {"timestamp": timestamp, "top_k": top_k})

    def recommend(
        self,
        user_id: str | int,
        *,
        top_k: int = 10,
        exclude: Sequence[str | int] | None = None,
        where: Mapping[str, Any] | None = None,
        seen: str | None = None,
        context: Mapping[str, Any] | None = None,
        recent: Sequence[Mapping[str, Any]] | None = None,
        timestamp: str | float | None = None,
    ) -> dict[str, Any]:
        """The arguments and the result are those of `POST /v1/recommend`."""
        given = {"user_id": user_id, "context": context, "recent": recent, "timestamp": timestamp}
        rules = {"top_k": top_k, "exclude": exclude, "where": where, "seen": seen}
        return self._answer(RecommendRequest, given | rules)

    def similar(
        self,
        item_id: str | int,
        *,
        top_k: int = 10,
        exclude: Sequence[str | int] | None = None,
        where: Mapping[str, Any] | None = None,
    ) -> dict[str, Any]:
        """The arguments and the result are those of `POST /v1/similar`."""
        from vista.platform.scoring.requests import request_of, similar

        body = as_plain({"item_id": item_id, "top_k": top_k, "exclude": exclude, "where": where})
        return similar(self._scorer, request_of(SimilarRequest, body))

    def _answer(
        self, kind: type[Request | RecommendRequest], body: Mapping[str, Any]
    ) -> dict[str, Any]:
        from vista.platform.scoring.requests import answer, encode, request_of

        query = encode(self._scorer, request_of(kind, as_plain(body)))
        return answer(self._scorer, [query], self._stale_seconds)[0]


def _opened(root: Path, recipe: Path | None, settings: Settings) -> tuple[Workspace, Config]:
    if not isinstance(settings or {}, Mapping):
        raise VistaError('settings is a dict, such as {"train.epochs": 5}.')
    workspace = Workspace.at(root)
    overrides = [
        (key, os.fspath(value) if isinstance(value, os.PathLike) else value)
        for key, value in (settings or {}).items()
    ]
    return workspace, workspace.config(os.fspath(recipe) if recipe else None, overrides)


def _listed(paths: Paths) -> list[str]:
    return [
        os.fspath(each) for each in ([paths] if isinstance(paths, str | os.PathLike) else paths)
    ]


def _plain(metrics: Mapping[str, BaseModel]) -> Metrics:
    return {task: figures.model_dump() for task, figures in metrics.items()}
