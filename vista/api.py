"""The pipeline's steps and a ranker, for Python. They take and return plain values.

Wherever a step takes files of rows, it also takes pandas, Polars and Arrow tables. A mistake in
the input raises `VistaError`.
"""

import hashlib
import os
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from vista import frames
from vista.config.load import Config
from vista.data.logs.request import as_plain
from vista.data.metrics import TaskMetrics
from vista.data.schema import ITEM, USER
from vista.errors import VistaError
from vista.files import scratch
from vista.platform import run as whole
from vista.platform.admin import promote as promoting
from vista.platform.admin import status as facts
from vista.platform.batch_summarize import step as summarizing
from vista.platform.evaluate import step as evaluating
from vista.platform.prepare import step as preparing
from vista.platform.prepare.given import as_files, as_list, as_logs, named
from vista.platform.scoring import step as scoring
from vista.platform.scoring.fields import Body, request_of
from vista.platform.scoring.messages import (
    RecommendRequest,
    Request,
    SimilarRequest,
    TogetherRequest,
)
from vista.platform.train import step as training
from vista.platform.train.online import train_online
from vista.progress import Cell, Progress
from vista.store.versioning.workspace import ITEM_TABLES, Workspace
from vista.timetable import ticking

Path = str | os.PathLike[str]
Frame = Any
"""A pandas, Polars or Arrow table."""
Paths = Path | Frame | Sequence[Path | Frame]
Settings = Mapping[str, Any] | None
Metrics = dict[str, dict[str, Any]]


def run(
    logs: Paths, workspace: Path, *, config: Path | None = None, settings: Settings = None
) -> Metrics:
    """Prepare the logs, train a model and summarize every user.

    Args:
        logs: A file, folder, glob, Kafka topic, DataFrame or Ray Dataset of events, or a list of
            them.
        workspace: The folder or `s3://` URI that holds everything, as `-w` does.
        config: A YAML file or a bundled recipe's name, as `-c` takes.
        settings: Single settings, such as `{"train.epochs": 5}`.

    Returns:
        Each task's metrics on the held-out events.

    Example:
        >>> vista.run("events.parquet", "ws")["label"]["auc"]
    """
    with _step(workspace, config, settings) as step:
        return _plain(whole.run(as_logs(logs), *step).metrics)


def prepare(
    logs: Paths | None,
    workspace: Path,
    *,
    remove: bool = False,
    config: Path | None = None,
    settings: Settings = None,
) -> None:
    """Read logs into per-user histories. New files are appended, and known ones are skipped.

    Args:
        logs: A file, folder, glob, Kafka topic, DataFrame or Ray Dataset of events, or a list of
            them. With None, only the item and user tables are read again.
        workspace: The folder or `s3://` URI that holds everything, as `-w` does.
        config: A YAML file or a bundled recipe's name, as `-c` takes.
        settings: Single settings, such as `{"train.epochs": 5}`.
        remove: Take these logs' events out again, in place of reading them.

    Example:
        >>> vista.prepare("today.parquet", "ws")
    """
    with _step(workspace, config, settings) as step:
        preparing.prepare(None if logs is None else as_logs(logs), *step, remove=remove)


def train(
    workspace: Path,
    *,
    online: bool = False,
    if_better: bool = False,
    config: Path | None = None,
    settings: Settings = None,
) -> Metrics | None:
    """Train on the prepared data, and publish the model.

    Args:
        workspace: The folder or `s3://` URI that holds everything, as `-w` does.
        online: Continue the published model on the new events only.
        if_better: Hold the model back if it is worse than the current one.
        config: A YAML file or a bundled recipe's name, as `-c` takes.
        settings: Single settings, such as `{"train.epochs": 5}`.

    Returns:
        Each task's metrics, or None if the model was not replaced.

    Example:
        >>> vista.train("ws", settings={"train.epochs": 1})
    """
    with _step(workspace, config, settings) as step:
        model = train_online(*step) if online else training.train(*step, if_better=if_better)
    return _plain(model.metrics) if model else None


def evaluate(
    workspace: Path,
    *,
    rows: Paths | None = None,
    lists: Paths | None = None,
    config: Path | None = None,
    settings: Settings = None,
) -> Metrics:
    """Measure the published model.

    Args:
        workspace: The folder or `s3://` URI that holds everything, as `-w` does.
        rows: Later events, to judge the snapshot on. Unset, the held-out events are used.
        lists: Another system's `user_id`, `rank` and `item_id`, to judge on the same users.
        config: A YAML file or a bundled recipe's name, as `-c` takes.
        settings: Single settings, such as `{"train.epochs": 5}`.

    Returns:
        Each task's metrics.

    Example:
        >>> vista.evaluate("ws", rows="today.parquet")
    """
    with _step(workspace, config, settings) as step:
        events, given = (as_list(() if each is None else each) for each in (rows, lists))
        if rows is not None and not events:
            raise VistaError("rows is empty. Name some files, or leave it out.")
        with as_files([*events, *given]) as files:
            return _plain(evaluating.evaluate(*step, files[: len(events)], files[len(events) :]))


def promote(workspace: Path, model: str | None = None) -> str:
    """Publish the model that `if_better` held back.

    Args:
        workspace: The folder or `s3://` URI that holds everything, as `-w` does.
        model: The version of any other stored model, to publish instead.

    Returns:
        The version that is now current.

    Example:
        >>> vista.promote("ws", vista.status("ws")["model_version"])
    """
    with _step(workspace, None, None) as (opened, _, progress):
        return promoting.promote(opened, model, progress)


def summarize(
    workspace: Path, *, full: bool = False, config: Path | None = None, settings: Settings = None
) -> None:
    """Write and publish a snapshot of every user's summary.

    Args:
        workspace: The folder or `s3://` URI that holds everything, as `-w` does.
        full: Reuse nothing of the last snapshot.
        config: A YAML file or a bundled recipe's name, as `-c` takes.
        settings: Single settings, such as `{"train.epochs": 5}`.

    Example:
        >>> vista.summarize("ws")
    """
    with _step(workspace, config, settings) as step:
        summarizing.summarize(*step, full=full)


def score(
    rows: Paths,
    workspace: Path,
    out: Path | None = None,
    *,
    config: Path | None = None,
    settings: Settings = None,
) -> int | Frame:
    """Score pairs of a user and an item, in the order given.

    Args:
        rows: Files or a DataFrame with a user, an item and any context features.
        workspace: The folder or `s3://` URI that holds everything, as `-w` does.
        out: A Parquet file to write, in place of returning a table.
        config: A YAML file or a bundled recipe's name, as `-c` takes.
        settings: Single settings, such as `{"train.epochs": 5}`.

    Returns:
        A table of the kind that `rows` is, or an Arrow table for files. With `out`, the number
        of rows written.

    Example:
        >>> vista.score("today.parquet", "ws")["score_label"]
    """
    with _step(workspace, config, settings) as (opened, chosen, progress):
        return _result(
            rows, out, lambda files, file: scoring.score(files, opened, file, chosen, progress)
        )


def recommend(
    users: Paths | None,
    workspace: Path,
    out: Path | None = None,
    *,
    top: int = 10,
    seen: str | None = None,
    where: Mapping[str, Any] | None = None,
    objective: Mapping[str, float] | None = None,
    offset: int = 0,
    items: Sequence[str | int] | None = None,
    exclude: Sequence[str | int] | None = None,
    at_most: Mapping[str, int] | None = None,
    boost: Sequence[Mapping[str, Any]] | None = None,
    explain: bool = False,
    together: bool = False,
    config: Path | None = None,
    settings: Settings = None,
) -> int | Frame:
    """Make a list of the best items in the catalogue for each of many users.

    Args:
        users: Files or a DataFrame with a `user_id` column. None means every user.
        workspace: The folder or `s3://` URI that holds everything, as `-w` does.
        out: A Parquet file to write, in place of returning a table.
        top: The length of each list.
        seen: `exclude`, `allow` or list `only` a user's earlier items. Unset, it follows the log.
        where: A filter on item features, such as `{"category": ["jazz", "soul"]}`.
        objective: Weights of the tasks' scores, whose sum orders the items.
        offset: Begin after so many items of each list.
        items: List only these.
        exclude: Items to leave out.
        at_most: How many items may share a feature's value, such as `{"category": 2}`.
        boost: Multiplies items' odds, as in `[{"where": {"brand": "ours"}, "by": 1.5}]`.
        explain: Add a column `because`, with the user's own items that raised each one most.
        together: Make a list for each item instead, of what is taken with it. `users` is None,
            and the table has `with_item_id` in place of `user_id`.
        config: A YAML file or a bundled recipe's name, as `-c` takes.
        settings: Single settings, such as `{"train.epochs": 5}`.

    Returns:
        A table of `user_id`, `rank`, `item_id` and `score`, of the kind that `users` is, or else
        an Arrow table. With `out`, the number of lists written.

    Example:
        >>> vista.recommend(None, "ws", top=5)
    """
    rules = {"top_k": top, "seen": seen, "where": where, "objective": objective, "offset": offset}
    more = {"items": items, "exclude": exclude, "at_most": at_most, "boost": boost}
    wanted = as_plain(rules | more | {"explain": explain or None})
    with _step(workspace, config, settings) as (opened, chosen, progress):
        return _result(
            () if users is None else users,
            out,
            lambda files, file: scoring.recommend(
                files, opened, file, wanted, chosen, progress, together
            ),
        )


def status(workspace: Path) -> dict[str, Any]:
    """Describe what a workspace holds.

    Args:
        workspace: The folder or `s3://` URI that holds everything, as `-w` does.

    Returns:
        What `vista status --json` prints.

    Example:
        >>> vista.status("ws")["events"]
    """
    return facts.status(Workspace.at(workspace))


class Ranker:
    """Answers requests in this process, from the snapshot that is current when it is made.

    Args:
        workspace: The folder or `s3://` URI that holds everything, as `-w` does.
        config: A YAML file or a bundled recipe's name, as `-c` takes.
        settings: Single settings, such as `{"train.epochs": 5}`.

    Example:
        >>> ranker = vista.Ranker("ws")
    """

    def __init__(
        self, workspace: Path, *, config: Path | None = None, settings: Settings = None
    ) -> None:
        from vista.platform.scoring.scorer import current_scorer

        opened, chosen = _opened(workspace, config, settings)
        self._stale_seconds = chosen.serve.stale_seconds
        self._scorer = current_scorer(opened, chosen.serve.precision, chosen.data.objective)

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
        """Score the given items for one user, as `POST /v1/score` does.

        Args:
            user_id: Your own id. An unknown user gets cold-start scores.
            items: Ids, or dicts with an `item_id` and item features, or a DataFrame.
            context: Context features, and user features that override the stored ones.
            recent: Events since the snapshot: an `item_id`, and any labels and `timestamp`.
            timestamp: When the items would be shown, written as the log writes time.
            top_k: Return only this many, best first. Unset, items keep their order.
            objective: Weights of the tasks' scores, whose sum orders the items.

        Returns:
            A dict with `item_ids`, and under `scores` a list for each task.

        Example:
            >>> ranker.score("u42", ["a", "b"])["scores"]["label"]
        """
        given = {"user_id": user_id, "items": items, "context": context, "recent": recent}
        return self._answer(
            Request, given | {"timestamp": timestamp, "top_k": top_k, "objective": objective}
        )

    def recommend(
        self,
        user_id: str | int | None = None,
        *,
        top_k: int = 10,
        exclude: Sequence[str | int] | None = None,
        where: Mapping[str, Any] | None = None,
        seen: str | None = None,
        context: Mapping[str, Any] | None = None,
        recent: Sequence[Mapping[str, Any]] | Frame | None = None,
        timestamp: str | float | None = None,
        objective: Mapping[str, float] | None = None,
        offset: int = 0,
        items: Sequence[str | int] | Frame | None = None,
        at_most: Mapping[str, int] | None = None,
        boost: Sequence[Mapping[str, Any]] | None = None,
        explain: bool = False,
    ) -> dict[str, Any]:
        """One user's best items in the catalogue, as `POST /v1/recommend` gives them.

        Args:
            user_id: Your own id. A visitor needs none.
            top_k: The length of the list.
            exclude: Items to leave out.
            where: A filter on item features, such as `{"category": ["jazz", "soul"]}`.
            seen: `exclude`, `allow` or list `only` the user's earlier items. Unset, as in the log.
            context: Context features, and user features that override the stored ones.
            recent: Events since the snapshot: an `item_id`, and any labels and `timestamp`.
            timestamp: When the items would be shown, written as the log writes time.
            objective: Weights of the tasks' scores, whose sum orders the items.
            offset: Begin after so many items of the same list.
            items: List only these.
            at_most: How many items may share a feature's value, such as `{"category": 2}`.
            boost: Multiplies items' odds, as in `[{"where": {"brand": "ours"}, "by": 1.5}]`.
            explain: Add `because`: for each item, the user's own items that raised it most.

        Returns:
            A dict with `item_ids`, best first, and under `scores` a list for each task.

        Example:
            >>> ranker.recommend("u42", recent=[{"item_id": "a", "label": 1}])["item_ids"]
        """
        given = {"user_id": user_id, "context": context, "recent": recent, "timestamp": timestamp}
        rules = {"top_k": top_k, "exclude": exclude, "where": where, "seen": seen}
        more = {"offset": offset, "items": items, "at_most": at_most, "boost": boost}
        reply = {"objective": objective, "explain": explain}
        return self._answer(RecommendRequest, given | rules | more | reply)

    def similar(
        self,
        item_id: str | int,
        *,
        top_k: int = 10,
        exclude: Sequence[str | int] | None = None,
        where: Mapping[str, Any] | None = None,
        offset: int = 0,
        at_most: Mapping[str, int] | None = None,
    ) -> dict[str, Any]:
        """The items most like one item, as `POST /v1/similar` gives them.

        Args:
            item_id: An item of the log or of the item table.
            top_k: The length of the list.
            exclude: Items to leave out.
            where: A filter on item features, such as `{"category": ["jazz", "soul"]}`.
            offset: Begin after so many items of the same list.
            at_most: How many items may share a feature's value, such as `{"category": 2}`.

        Returns:
            A dict with `item_ids`, and their cosines under `scores["similarity"]`.

        Example:
            >>> ranker.similar(7, top_k=5)["item_ids"]
        """
        rules = {"top_k": top_k, "exclude": exclude, "where": where, "at_most": at_most}
        return self._related(SimilarRequest, rules | {"item_id": item_id, "offset": offset})

    def together(
        self,
        items: Sequence[str | int] | Frame,
        *,
        top_k: int = 10,
        exclude: Sequence[str | int] | None = None,
        where: Mapping[str, Any] | None = None,
        offset: int = 0,
        at_most: Mapping[str, int] | None = None,
    ) -> dict[str, Any]:
        """What is taken with these items in one basket or visit, as `POST /v1/together` gives it.

        Args:
            items: A basket, or a list of one item.
            top_k: The length of the list.
            exclude: Items to leave out.
            where: A filter on item features, such as `{"category": ["jazz", "soul"]}`.
            offset: Begin after so many items of the same list.
            at_most: How many items may share a feature's value, such as `{"category": 2}`.

        Returns:
            A dict with `item_ids`, best first, and under `scores["strength"]` their ties.

        Example:
            >>> ranker.together([7, 8], top_k=5)["item_ids"]
        """
        rules = {"top_k": top_k, "exclude": exclude, "where": where, "at_most": at_most}
        return self._related(TogetherRequest, rules | {"items": items, "offset": offset})

    def _related(
        self, kind: type[SimilarRequest | TogetherRequest], given: Mapping[str, Any]
    ) -> dict[str, Any]:
        from vista.platform.scoring.related import related

        return related(self._scorer, self._request(kind, given))

    def _answer(
        self, kind: type[Request | RecommendRequest], given: Mapping[str, Any]
    ) -> dict[str, Any]:
        from vista.platform.scoring.requests import answer, encode

        query = encode(self._scorer, self._request(kind, given))
        return answer(self._scorer, [query], self._stale_seconds)[0]

    def _request(self, kind: type[Body], given: Mapping[str, Any]) -> Body:
        body = dict(given)
        for field in (key for key, value in given.items() if frames.is_frame(value)):
            table = self._rows(field, given[field])
            whole = field == "recent" or kind is Request
            body[field] = (table if whole else table[ITEM]).to_pylist()
        return request_of(kind, as_plain(body))

    def _rows(self, field: str, frame: Frame) -> pa.Table:
        """A table with the names that a request uses. Columns may have the log's own names."""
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
        return table


@contextmanager
def _step(
    root: Path, recipe: Path | None, settings: Settings
) -> Iterator[tuple[Workspace, Config, Progress]]:
    """What every step takes. Its lines, warnings and errors name DataFrames as such."""
    workspace, config = _opened(root, recipe, settings)
    progress = Cell(partial(named, workspace))
    try:
        with ticking(1, progress.draw):
            yield workspace, config, progress
    except VistaError as error:
        error.args = (named(workspace, str(error)),)
        raise
    finally:
        progress.draw("")  # A traceback can keep a generator's bar open.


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


def _result(given: Paths, out: Path | None, step: Callable[[list[str], str], int]) -> int | Frame:
    given = as_list(given)
    with as_files(given) as files:
        if out is not None:
            return step(files, os.fspath(out))
        with tempfile.TemporaryDirectory(dir=scratch()) as folder:
            step(files, file := f"{folder}/result.parquet")
            return frames.like(given[0] if given else None)(pq.read_table(file))


def _plain(metrics: Mapping[str, TaskMetrics]) -> Metrics:
    return {task: figures.flat() for task, figures in metrics.items()}
