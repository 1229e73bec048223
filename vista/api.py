"""The pipeline's steps and a ranker, for Python. They take and return plain values.

`workspace`, `config` and `settings` are the command line's `-w`, `-c` and `--set`. Wherever a step
takes files of rows, it also takes pandas, Polars and Arrow tables.
"""

import hashlib
import os
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from pydantic import BaseModel

from vista import frames
from vista.config.load import Config
from vista.data.logs import as_plain
from vista.data.schema import ITEM, USER
from vista.errors import VistaError
from vista.files import Location, scratch
from vista.platform import run as whole
from vista.platform.admin import status as facts
from vista.platform.batch_summarize import step as summarizing
from vista.platform.evaluate import step as evaluating
from vista.platform.prepare import step as preparing
from vista.platform.scoring import step as scoring
from vista.platform.scoring.messages import RecommendRequest, Request, SimilarRequest
from vista.platform.train import step as training
from vista.platform.train.online import train_online
from vista.store.versioning.workspace import ITEM_TABLES, Workspace

Path = str | os.PathLike[str]
Frame = Any
"""A pandas, Polars or Arrow table."""
Paths = Path | Frame | Sequence[Path | Frame]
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
    with _as_files(rows) as files:
        return _plain(scoring.evaluate_rows(files, *opened))


def summarize(
    workspace: Path, *, full: bool = False, config: Path | None = None, settings: Settings = None
) -> None:
    """Write and publish a snapshot of every user's summary."""
    summarizing.summarize(*_opened(workspace, config, settings), full=full)


def score(
    rows: Paths,
    workspace: Path,
    out: Path | None = None,
    *,
    config: Path | None = None,
    settings: Settings = None,
) -> int | Frame:
    """Score each row of `rows`, in order.

    With `out`, writes a Parquet file and returns the number of rows. Otherwise returns a table of
    the kind that `rows` is, or an Arrow table for files.
    """
    opened, chosen = _opened(workspace, config, settings)
    return _result(rows, out, lambda files, file: scoring.score(files, opened, file, chosen))


def recommend(
    users: Paths | None,
    workspace: Path,
    out: Path | None = None,
    *,
    top: int = 10,
    seen: str | None = None,
    where: Mapping[str, Any] | None = None,
    objective: Mapping[str, float] | None = None,
    config: Path | None = None,
    settings: Settings = None,
) -> int | Frame:
    """The best items for each row of `users`, or for every user.

    With `out`, writes a Parquet file and returns the number of lists. Otherwise returns a table of
    the kind that `users` is, or an Arrow table for files and for every user.
    """
    opened, chosen = _opened(workspace, config, settings)
    wanted = as_plain({"top_k": top, "seen": seen, "where": where, "objective": objective})
    return _result(
        () if users is None else users,
        out,
        lambda files, file: scoring.recommend(files, opened, file, wanted, chosen),
    )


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
        self._scorer = Scorer(
            opened, opened.require("snapshots"), chosen.serve.precision, chosen.data.objective
        )
        # Copied now, while retention cannot yet have removed it.
        self._scorer.summaries.get(None)
        if not self._scorer.no_lists:
            self._scorer.search.subset(())

    def score(
        self,
        user_id: str | int,
        items: Sequence[str | int | Mapping[str, Any]] | Frame,
        *,
        context: Mapping[str, Any] | None = None,
        recent: Sequence[Mapping[str, Any]] | Frame | None = None,
        timestamp: str | float | None = None,
        top_k: int | None = None,
        objective: Mapping[str, float] | None = None,
    ) -> dict[str, Any]:
        """The arguments and the result are those of `POST /v1/score`."""
        given = {"user_id": user_id, "items": items, "context": context, "recent": recent}
        return self._answer(
            Request, given | {"timestamp": timestamp, "top_k": top_k, "objective": objective}
        )

    def recommend(
        self,
        user_id: str | int,
        *,
        top_k: int = 10,
        exclude: Sequence[str | int] | None = None,
        where: Mapping[str, Any] | None = None,
        seen: str | None = None,
        context: Mapping[str, Any] | None = None,
        recent: Sequence[Mapping[str, Any]] | Frame | None = None,
        timestamp: str | float | None = None,
        objective: Mapping[str, float] | None = None,
    ) -> dict[str, Any]:
        """The arguments and the result are those of `POST /v1/recommend`."""
        given = {"user_id": user_id, "context": context, "recent": recent, "timestamp": timestamp}
        rules = {
            "top_k": top_k,
            "exclude": exclude,
            "where": where,
            "seen": seen,
            "objective": objective,
        }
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

        body = self._body({"item_id": item_id, "top_k": top_k, "exclude": exclude, "where": where})
        return similar(self._scorer, request_of(SimilarRequest, body))

    def _answer(
        self, kind: type[Request | RecommendRequest], body: Mapping[str, Any]
    ) -> dict[str, Any]:
        from vista.platform.scoring.requests import answer, encode, request_of

        query = encode(self._scorer, request_of(kind, self._body(body)))
        return answer(self._scorer, [query], self._stale_seconds)[0]

    def _body(self, given: Mapping[str, Any]) -> dict[str, Any]:
        tables = {key: value for key, value in given.items() if frames.is_frame(value)}
        return as_plain({**given, **{key: self._rows(key, each) for key, each in tables.items()}})

    def _rows(self, field: str, frame: Frame) -> list[Any]:
        """A table's rows as that field takes them. Columns may have the log's own names."""
        table, layout = frames.to_arrow(frame), self._scorer.layout
        for own, name in ((layout.item, ITEM), (layout.time, "timestamp"), (layout.user, USER)):
            if own in table.column_names and name not in table.column_names:
                table = table.rename_columns({own: name})
        if ITEM not in table.column_names:
            raise VistaError(f'{field}: the table has no column "{layout.item}" or "{ITEM}".')
        if USER in table.column_names:
            if len(table[USER].unique()) > 1:
                raise VistaError(f"{field}: the table has several users' rows. Use `vista.score`.")
            table = table.drop_columns(USER)
        return list((table[ITEM] if field == "exclude" else table).to_pylist())


def _opened(root: Path, recipe: Path | None, settings: Settings) -> tuple[Workspace, Config]:
    if not isinstance(settings or {}, Mapping):
        raise VistaError('settings is a dict, such as {"train.epochs": 5}.')
    workspace = Workspace.at(root)
    overrides = [(key, _setting(workspace, key, value)) for key, value in (settings or {}).items()]
    return workspace, workspace.config(os.fspath(recipe) if recipe else None, overrides)


def _setting(workspace: Workspace, key: str, value: Any) -> Any:
    if not frames.is_frame(value):
        return os.fspath(value) if isinstance(value, os.PathLike) else value
    if key != "data.item_table":
        # A copy of a user table would be out of the reach of `vista forget`.
        raise VistaError(f"{key} cannot be a DataFrame. For a table, write it to a file first.")
    # Every later `prepare` looks at the table again, so the workspace keeps it.
    content = frames.as_parquet(frames.to_arrow(value))
    file = workspace.root / ITEM_TABLES / f"{hashlib.sha256(content).hexdigest()[:16]}.parquet"
    file.write_bytes(content)
    return file.url


def _several(given: Paths) -> list[Any]:
    if isinstance(given, str | os.PathLike) or frames.is_frame(given):
        return [given]
    return list(given)


def _listed(given: Paths) -> list[str | pa.Table]:
    listed = _several(given)
    for each in listed:
        if not (frames.is_frame(each) or isinstance(each, str | os.PathLike)):
            raise VistaError(f"Give files or DataFrames, and not a {type(each).__name__}.")
    return [frames.to_arrow(each) if frames.is_frame(each) else os.fspath(each) for each in listed]


@contextmanager
def _as_files(given: Paths) -> Iterator[list[str]]:
    """For a step that reads its rows in this process."""
    with tempfile.TemporaryDirectory(dir=scratch()) as folder:
        files = []
        for number, each in enumerate(_listed(given)):
            files.append(
                each if isinstance(each, str) else f"{folder}/DataFrame-{number:05}.parquet"
            )
            if not isinstance(each, str):
                Location(files[-1]).write_bytes(frames.as_parquet(each))
        yield files


def _result(given: Paths, out: Path | None, step: Callable[[list[str], str], int]) -> int | Frame:
    given = _several(given)
    with _as_files(given) as files:
        if out is not None:
            return step(files, os.fspath(out))
        with tempfile.TemporaryDirectory(dir=scratch()) as folder:
            step(files, file := f"{folder}/result.parquet")
            return frames.like(given[0] if given else None)(pq.read_table(file))


def _plain(metrics: Mapping[str, BaseModel]) -> Metrics:
    return {task: figures.model_dump() for task, figures in metrics.items()}
