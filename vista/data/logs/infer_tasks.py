"""Deciding what a log's tasks are."""

from collections.abc import Collection

import numpy as np

from vista.config.data import Column, DataConfig
from vista.data.logs import feedback, names, numbers
from vista.data.logs.formats.source import Source
from vista.data.logs.infer_behaviours import behaviour_labels
from vista.data.logs.layout import Label
from vista.data.logs.sample import Sample, stated_kind
from vista.data.tasks.kinds import KINDS
from vista.data.tasks.scale import Scale
from vista.errors import VistaError

_STARS, _GOOD_STARS = 5.0, 4.0
_STRAY_SHARE = 0.01


def infer_labels(
    sample: Sample, config: DataConfig, ids: tuple[str, str], taken: Collection[str]
) -> list[Label]:
    """One label per task, or none for positives only. `taken` columns have other roles."""
    labels = _choose(sample, config, ids, taken)
    url, tasks = sample.source.file.url, [label.task for label in labels]
    if len(set(tasks)) < len(tasks):
        raise VistaError(f"data.tasks names a task twice: {', '.join(tasks)}.")
    if config.rating_threshold is not None and all(label.threshold is None for label in labels):
        raise VistaError(
            f"{url}: data.rating_threshold is set, but no task is a rating. Name the column of "
            "ratings in data.tasks."
        )
    if config.funnel and not any(label.behaviour for label in labels):
        raise VistaError(
            f"{url}: data.funnel lists behaviours. Name their column in data.behaviour."
        )
    for label in labels:
        if label.column in taken:
            raise VistaError(
                f'{url}: column "{label.column}" is a label, so it cannot be an id, the time or '
                "a feature too. Change data.tasks or the other setting."
            )
    return labels


def _choose(
    sample: Sample, config: DataConfig, ids: tuple[str, str], taken: Collection[str]
) -> list[Label]:
    source = sample.source
    if config.tasks == []:
        return []
    free = [column for column in sample.distinct_names() if column not in taken]
    stated = config.tasks or []
    behaviour = config.behaviour
    if behaviour is not None:
        behaviour = source.require(behaviour, "data.behaviour")
    elif config.funnel or not all(map(source.find, stated)):
        behaviour = source.usual(names.BEHAVIOUR, "data.behaviour")
        behaviour = behaviour or feedback.behaviour_by_values(sample, free, *ids)
    if behaviour:
        values = set(numbers.behaviours(sample.text(behaviour).unique()).values.to_pylist())
        columns = [t for t in stated if isinstance(t, str) and t.lower() not in values]
        columns = [task for task in columns if source.find(task)]
        tasks = [str(task) for task in stated if task not in columns]
        labels = []
        if tasks or not stated:
            labels = behaviour_labels(sample, behaviour, ids[1], tasks, config)
        labels += [_named(sample, task, config) for task in columns]
        order = [names.split_type(str(task))[0] for task in stated]
        return sorted(labels, key=lambda label: order.index(label.task) if order else 0)
    if stated:
        return [_named(sample, task, config) for task in stated]
    if column := source.usual(names.LABEL, "data.tasks"):
        return [_label(sample, "label", column, config)]

    rating, behaviour, outcomes = _usual_feedback(source, free)
    if sum(map(bool, (rating, behaviour, outcomes))) > 1:
        found = ", ".join(filter(None, (rating, behaviour, *outcomes)))
        raise VistaError(
            f"{source.file.url}: which of {found} are the labels? Set data.tasks or data.behaviour."
        )
    if rating:
        if config.rating_threshold is None and feedback.distinct_numbers(sample, rating) == {1}:
            raise VistaError(
                f'{source.file.url}: every rating in the first rows of "{rating}" is 1. If every '
                f"row is a positive, set data.tasks=[]; otherwise set data.tasks=[{rating}]."
            )
        return [_label(sample, "label", rating, config)]
    if not (behaviour or outcomes):
        behaviour = feedback.behaviour_by_values(sample, free, *ids)
    if behaviour:
        return behaviour_labels(sample, behaviour, ids[1], (), config)
    if not outcomes:
        feedback.refuse_ignored_feedback(sample, free, *ids)
    against = (c for c in free if c not in outcomes and names.counts_against(c))
    outcomes += [column for column in against if _is_flag(sample, column)]
    return [_label(sample, column, column, config) for column in outcomes]


def _is_flag(sample: Sample, column: str) -> bool:
    return (
        feedback.distinct_numbers(sample, column) == {0, 1}
        and len(sample.text(column)) == sample.rows
    )


def _usual_feedback(source: Source, free: list[str]) -> tuple[str | None, str | None, list[str]]:
    """The free columns whose names say that they are the rating, the behaviour, and outcomes."""
    rating = source.usual(names.RATING, "data.tasks")
    behaviour = source.usual(names.BEHAVIOUR, "data.behaviour")
    rating, behaviour = (column if column in free else None for column in (rating, behaviour))
    listed = source.item_lists.subsets if source.item_lists else ()
    leaves = {
        column: column.rpartition(".")[2] if column in source.nested else column for column in free
    }
    return rating, behaviour, [c for c in free if names.is_outcome(leaves[c]) or c in listed]


def check_positives_only(source: Source, taken: Collection[str]) -> None:
    """Refuse a column whose name would have made it a task in a first file.

    Values are no evidence here: a column of counts may hold only 0 and 1 in one small file.
    """
    free = [column for column in source.columns if column and column not in taken]
    rating, behaviour, outcomes = _usual_feedback(source, free)
    for column in (source.usual(names.LABEL, "data.tasks"), rating, behaviour, *outcomes):
        if column:
            raise VistaError(
                f'{source.file.url} has labels, in column "{column}", but the log holds positives '
                "only. If every row is a positive, set data.tasks=[]. Otherwise remove that column "
                "and the negative rows, or use a new workspace."
            )


def _named(sample: Sample, task: Column, config: DataConfig) -> Label:
    column = sample.source.require(task, "data.tasks")
    if isinstance(task, str):
        name = names.split_type(task)[0]
    elif sample.source.named:
        name = column
    else:
        name = "label" if config.tasks == [task] else f"label_{task}"
    return _label(sample, name, column, config, named=True)


def _label(
    sample: Sample, task: str, column: str, config: DataConfig, *, named: bool = False
) -> Label:
    """A column that is `named` in `data.tasks` may be a numeric task without being declared one."""
    values = numbers.floats(numbers.flags(sample.text(column)).values)
    values = values[np.isfinite(values)]
    graded = not np.isin(values, (0, 1)).all()
    is_rating = any(names.key(column.rpartition(".")[2]) in tier for tier in names.RATING)
    if stated_kind(task, column, config) == "numeric":
        return _numeric(sample, config, task if named else column, column, is_rating)
    if config.rating_threshold is not None and (graded or is_rating):
        return Label(task=task, column=column, threshold=config.rating_threshold)
    if named and not is_rating:
        amounts = sample.numbers(column)
        others = np.sum(~np.isin(amounts, (0, 1)))
        if others > _STRAY_SHARE * len(amounts) or len(np.unique(amounts)) > 16:
            return _numeric(sample, config, task, column, is_rating)
    if not (graded and is_rating):
        return Label(task=task, column=column)
    if values.min() < 0 or values.max() <= 1 or np.mean(values > _STARS) > _STRAY_SHARE:
        raise VistaError(
            f'{sample.source.file.url}: the ratings in "{column}" run from {values.min():g} to '
            f"{values.max():g}. Set data.rating_threshold to the lowest that is a positive."
        )
    return Label(task=task, column=column, threshold=_GOOD_STARS, highest=_STARS)


def _numeric(sample: Sample, config: DataConfig, task: str, column: str, is_rating: bool) -> Label:
    values = sample.numbers(column)
    if not is_rating and np.sum(values < 0) <= _STRAY_SHARE * len(values):
        values = np.pad(values[values >= 0], (0, sample.rows - len(sample.text(column))))
    if column in (sample.source.require(e, "data.above_zero") for e in config.above_zero or ()):
        values = values[values > 0]
    if not len(values) or not (scale := Scale.of(values, ratings=is_rating)).deviation:
        raise VistaError(
            f'{sample.source.file.url}: the first rows of "{column}" hold no two different '
            "numbers, so there is no telling a numeric task's scale. Start with a fuller file."
        )
    kind = next(name for name in reversed(KINDS) if KINDS[name].suits(scale, is_rating))
    return Label(task=task, column=column, kind=kind, scale=scale)
