"""Deciding what a log's tasks are."""

from collections.abc import Collection

import numpy as np

from vista.config.data import Column, DataConfig
from vista.data.logs import names, numbers
from vista.data.logs.formats.source import Source
from vista.data.logs.layout import Label
from vista.data.logs.sample import Sample
from vista.errors import VistaError

_MAX_BEHAVIOURS = 16
_STARS, _GOOD_STARS = 5.0, 4.0
_STRAY_SHARE = 0.01


def infer_labels(sample: Sample, config: DataConfig, taken: Collection[str]) -> list[Label]:
    """One label per task, or none for positives only. `taken` columns have other roles."""
    labels = _choose(sample, config, taken)
    url, tasks = sample.source.file.url, [label.task for label in labels]
    if len(set(tasks)) < len(tasks):
        raise VistaError(f"data.tasks names a task twice: {', '.join(tasks)}.")
    if config.rating_threshold is not None and all(label.threshold is None for label in labels):
        raise VistaError(
            f"{url}: data.rating_threshold is set, but no task is a rating. Name the column of "
            "ratings in data.tasks."
        )
    for label in labels:
        if label.column in taken:
            raise VistaError(
                f'{url}: column "{label.column}" is a label, so it cannot be an id, the time or '
                "a feature too. Change data.tasks or the other setting."
            )
    return labels


def _choose(sample: Sample, config: DataConfig, taken: Collection[str]) -> list[Label]:
    source = sample.source
    if config.tasks == []:
        return []
    if config.behaviour is not None:
        return _behaviours(sample, source.require(config.behaviour, "data.behaviour"), config)
    if config.tasks:
        if not any(source.find(task) for task in config.tasks) and (
            column := source.usual(names.BEHAVIOUR, "data.behaviour")
        ):
            return _behaviours(sample, column, config)
        return [_named(sample, task, config) for task in config.tasks]
    if column := source.usual(names.LABEL, "data.tasks"):
        return [_label(sample, "label", column, config)]

    free = _free(source, taken)
    rating, behaviour, outcomes = _usual_feedback(source, free)
    if sum(map(bool, (rating, behaviour, outcomes))) > 1:
        found = ", ".join(filter(None, (rating, behaviour, *outcomes)))
        raise VistaError(
            f"{source.file.url}: which of {found} are the labels? Set data.tasks or data.behaviour."
        )
    if rating:
        if config.rating_threshold is None and _distinct(sample, rating) == {1}:
            raise VistaError(
                f'{source.file.url}: every rating in the first rows of "{rating}" is 1. If every '
                f"row is a positive, set data.tasks=[]; otherwise set data.tasks=[{rating}]."
            )
        return [_label(sample, "label", rating, config)]
    if behaviour:
        return _behaviours(sample, behaviour, config)
    if not outcomes:
        _refuse_unclaimed_labels(sample, free)
    return [_label(sample, column, column, config) for column in outcomes]


def _free(source: Source, taken: Collection[str]) -> list[str]:
    return [column for column in source.columns if column and column not in taken]


def _usual_feedback(source: Source, free: list[str]) -> tuple[str | None, str | None, list[str]]:
    """The free columns whose names say that they are the rating, the behaviour, and outcomes."""
    rating = source.usual(names.RATING, "data.tasks")
    behaviour = source.usual(names.BEHAVIOUR, "data.behaviour")
    rating, behaviour = (column if column in free else None for column in (rating, behaviour))
    return rating, behaviour, [column for column in free if names.is_outcome(column)]


def check_positives_only(source: Source, taken: Collection[str]) -> None:
    """Refuse a column whose name would have made it a task in a first file.

    Values are no evidence here: a column of counts may hold only 0 and 1 in one small file.
    """
    rating, behaviour, outcomes = _usual_feedback(source, _free(source, taken))
    for column in (source.usual(names.LABEL, "data.tasks"), rating, behaviour, *outcomes):
        if column:
            raise VistaError(
                f'{source.file.url} has labels, in column "{column}", but the log holds positives '
                "only. If every row is a positive, set data.tasks=[]. Otherwise remove that column "
                "and the negative rows, or use a new workspace."
            )


def _refuse_unclaimed_labels(sample: Sample, free: list[str]) -> None:
    """Reading negatives as positives would train without complaint, and learn nothing."""
    source = sample.source
    values = {c: _distinct(sample, c) for c in free if source.columns.count(c) == 1}
    binary = [column for column in values if values[column] in ({0, 1}, {-1, 1})]
    unnamed = [] if source.named else [column for column in free if column in source.stored]
    if suspects := binary or unnamed:
        advice = f"data.tasks=[{suspects[0]}]"
        if not binary:
            advice += " or data.behaviour"
        elif -1 in values[binary[0]]:
            advice += " and data.rating_threshold=1"
        raise VistaError(
            f"{source.file.url}: are there labels in column {', '.join(suspects)}? If so, set "
            f"{advice}. If every row is a positive, set data.tasks=[]."
        )


def _distinct(sample: Sample, column: str) -> set[float]:
    """The column's first few distinct values, with NaN for any that is no number or flag."""
    return set(numbers.floats(numbers.flags(sample.text(column).unique()[:16]).values))


def _named(sample: Sample, task: Column, config: DataConfig) -> Label:
    column = sample.source.require(task, "data.tasks")
    if isinstance(task, str):
        return _label(sample, names.split_type(task)[0], column, config)
    if sample.source.named:
        return _label(sample, column, column, config)
    return _label(sample, "label" if config.tasks == [task] else f"label_{task}", column, config)


def _label(sample: Sample, task: str, column: str, config: DataConfig) -> Label:
    values = numbers.floats(numbers.flags(sample.text(column)).values)
    values = values[np.isfinite(values)]
    graded = not np.isin(values, (0, 1)).all()
    is_rating = any(names.key(column) in tier for tier in names.RATING)
    if config.rating_threshold is not None and (graded or is_rating):
        return Label(task=task, column=column, threshold=config.rating_threshold)
    if not (graded and is_rating):
        return Label(task=task, column=column)
    if values.min() < 0 or values.max() <= 1 or np.mean(values > _STARS) > _STRAY_SHARE:
        raise VistaError(
            f'{sample.source.file.url}: the ratings in "{column}" run from {values.min():g} to '
            f"{values.max():g}. Set data.rating_threshold to the lowest that is a positive."
        )
    return Label(task=task, column=column, threshold=_GOOD_STARS, highest=_STARS)


def _behaviours(sample: Sample, column: str, config: DataConfig) -> list[Label]:
    seen = sorted(numbers.behaviours(sample.text(column)).values.drop_null().unique().to_pylist())
    found = (
        f'{sample.source.file.url}: the first rows of column "{column}" hold '
        f"{', '.join(seen[:_MAX_BEHAVIOURS]) or 'nothing'}"
    )
    if config.tasks:
        tasks = [str(task) for task in config.tasks]
        if not any(task.lower() in seen for task in tasks):
            raise VistaError(f"{found}, and none of data.tasks: {', '.join(tasks)}.")
        return [Label(task=task, column=column, behaviour=task.lower()) for task in tasks]
    tasks = [value for value in seen if value not in names.VIEWS]
    if not tasks or not 2 <= len(seen) <= _MAX_BEHAVIOURS:
        raise VistaError(
            f"{found}. List the behaviours to predict in data.tasks, or set data.tasks=[] if "
            "every row is a positive."
        )
    return [Label(task=task, column=column, behaviour=task, seen=tuple(seen)) for task in tasks]
