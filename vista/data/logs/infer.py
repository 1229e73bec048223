"""Deciding what a log's columns mean, and whether a later file or setting agrees."""

from collections.abc import Callable, Sequence

import pyarrow.compute as pc

from vista.config.data import Column, DataConfig
from vista.data.logs import formats, names, times
from vista.data.logs.discover import LogFile
from vista.data.logs.formats.source import Part, Source
from vista.data.logs.infer_features import (
    Found,
    infer_features,
    infer_kind,
    infer_separator,
    stated_kind,
)
from vista.data.logs.infer_tasks import infer_labels
from vista.data.logs.layout import Layout
from vista.data.logs.rejects import check_rejects
from vista.data.logs.rows import log_fields
from vista.data.logs.sample import Sample, spread
from vista.data.logs.splits import Split, open_log, read_split
from vista.data.schema import ITEM, Schema
from vista.errors import VistaError

_DECIDES: dict[str, Callable[[Layout], object]] = {
    "user": lambda layout: names.key(layout.user),
    "item": lambda layout: names.key(layout.item),
    "time": lambda layout: names.key(layout.time or ""),
    "time_format": lambda layout: layout.time_format,
    "tasks": lambda layout: {names.key(label.task) for label in layout.labels},
    "behaviour": lambda layout: {names.key(x.column) for x in layout.labels if x.behaviour},
    "rating_threshold": lambda layout: {label.threshold for label in layout.labels},
    "item_features": lambda layout: {f.name for f in layout.events.features_of("item")},
    "user_features": lambda layout: {f.name for f in layout.events.features_of("user")},
    "context_features": lambda layout: {f.name for f in layout.events.features_of("context")},
    "kinds": lambda layout: {f.name: f.kind for f in layout.events.features},
    "history": lambda layout: {name: names.key(c) for name, c in layout.history.items()},
}
"""The settings that a workspace cannot change, and the part of the layout that each decides."""


def infer_layout(
    files: Sequence[LogFile], config: DataConfig, known: Layout | None = None
) -> Layout:
    """Infer the layout from the first rows, or check that these files fit the `known` one."""
    if known is None:
        layout, sample = _infer(files, config)
        _check_first_rows(sample.source, layout, config)
        return layout
    _check_settings(files, config, known)
    for file in files:
        if source := open_log(file, known, config):
            _check_conflicts(source, known, config)
            _check_first_rows(source, known, config)
    return known


def _sample(files: Sequence[LogFile], config: DataConfig) -> Sample:
    wanted = (config.user, config.item, config.time, *(config.tasks or ()))
    expected = [name for name in (*wanted, *(config.columns or ())) if isinstance(name, str)]
    # If the few files are all empty, as parts of a Spark job can be, look through the rest.
    for group in (spread(files), *([file] for file in files)):
        sources = [s for file in group if (s := formats.open_source(file, config, expected))]
        if sources and (sample := Sample(sources)):
            return sample
    others = f", nor have the {len(files) - 1} other files" if len(files) > 1 else ""
    raise VistaError(f"The log is empty: {files[0].url} has no rows{others}.")


def _infer(files: Sequence[LogFile], config: DataConfig) -> tuple[Layout, Sample]:
    sample = _sample(files, config)
    source = sample.source
    if config.columns and not source.named:
        raise VistaError(
            f"data.columns has {len(config.columns)} names, but {source.file.url} has "
            f"{len(source.stored)} columns."
        )
    user = _role(source, config.user, names.USER, "user")
    item = _role(source, config.item, names.ITEM, "item")
    pasts = _history_columns(source, config, item)
    time = None if pasts else _role(source, config.time, names.TIME, "time")
    if len({user, item, time}) < 3:
        raise VistaError("data.user, data.item and data.time must be three different columns.")
    time_format = (
        config.time_format or times.infer_format(sample.text(time)) if time else "position"
    )

    found = infer_features(sample, config, user, item, [c for c in pasts if c != item])
    own = [column for feature, column, _ in found if not feature.joined]
    labels = infer_labels(sample, config, {user, item, time or user, *own, *pasts.values()})
    if pasts and not labels:
        raise VistaError(
            f"{source.file.url}: rows that bring their own history need labels. Set data.tasks."
        )
    layout = Layout(
        events=Schema(
            tasks=tuple(label.task for label in labels) or ("label",),
            features=tuple(feature for feature, _, _ in found),
            positives_only=not labels,
            clock=time_format != "position",
            own_history=bool(pasts),
        ),
        user=user,
        item=item,
        time=time,
        time_format=time_format,
        labels=tuple(labels),
        features={feature.name: column for feature, column, _ in found},
        separators={f.name: separator for f, _, separator in found if f.kind == "multi"},
        history={_history_name(column, item, found): past for column, past in pasts.items()},
        history_separator=_history_separator(sample, item, pasts[item]) if pasts else "^",
        width=None if source.named else len(source.stored),
        settings=config.model_dump(mode="json", include=set(_DECIDES)),
    )
    return layout, sample


def _role(source: Source, wanted: Column | None, usual: names.Tiers, role: str) -> str:
    if wanted is not None:
        return source.require(wanted, f"data.{role}")
    if column := source.usual(usual, f"data.{role}"):
        return column
    raise VistaError(
        f"{source.file.url}: which column is the {role}? Set data.{role}. {source.listing()}"
    )


def _history_columns(source: Source, config: DataConfig, item: str) -> dict[str, str]:
    """Each column whose past the rows bring, the item first, and the column with that past."""
    if config.history is not None:
        pairs = {
            source.require(column, "data.history"): source.require(past, "data.history")
            for column, past in config.history.items()
        }
        if pairs and item not in pairs:
            raise VistaError(f'data.history must include the item\'s column, "{item}".')
    elif config.time is None and source.usual(names.history_of(item), "data.history"):
        pasts = {c: source.usual(names.history_of(c), "data.history") for c in source.columns if c}
        wanted = config.item_features
        features = pasts if wanted is None else {source.find(column) for column in wanted}
        pairs = {c: past for c, past in pasts.items() if past and (c == item or c in features)}
    else:
        pairs = {}
    return {item: pairs[item], **pairs} if pairs else {}


def _history_separator(sample: Sample, item: str, past: str) -> str:
    items = sample.text(item)
    marks = [m for m in "|;, " if not pc.any(pc.match_substring(items, m)).as_py()]
    return infer_separator(sample, past, "".join(["^", *marks]))


def _history_name(column: str, item: str, found: list[Found]) -> str:
    if column == item:
        return ITEM
    for feature, own, _ in found:
        if own == column and (feature.owner, feature.kind) == ("item", "categorical"):
            return feature.column
    raise VistaError(f'data.history: "{column}" is not a categorical one of data.item_features.')


def _check_first_rows(source: Source, layout: Layout, config: DataConfig) -> None:
    """Stop now if most of a file's start is malformed, and not after reading all of it."""
    fields = log_fields(source, layout, config, scoring=False, labelled=False)
    for rows, rejects in read_split(Split(source, Part(sample=True), fields)):
        malformed = rejects.filter(pc.field("malformed"))
        if 2 * len(malformed) > len(rows) + len(rejects):
            first = malformed.slice(0, 1).to_pylist()[0]
            check_rejects(len(rows) + len(rejects), len(malformed), first, config)
        return


def _check_settings(files: Sequence[LogFile], config: DataConfig, known: Layout) -> None:
    def contradiction(key: str) -> VistaError:
        return VistaError(
            f"data.{key}={getattr(config, key)} contradicts how this workspace's log was read "
            f"({'; '.join(known.describe())}). Leave it as it was, or use a new workspace."
        )

    for owner, table in (("item", config.item_table), ("user", config.user_table)):
        if table and not any(f.joined and f.owner == owner for f in known.events.features):
            raise contradiction(f"{owner}_table")
    stated = config.model_dump(
        mode="json", include=set(_DECIDES), exclude_unset=True, exclude_none=True
    )
    changed = [key for key, value in stated.items() if value != known.settings.get(key)]
    if known.time_format == "auto" and config.time_format != "position":
        # This only says how the new files spell the same clock.
        changed = [key for key in changed if key != "time_format"]
    if changed:
        fresh, _ = _infer(files, config)
        for key in changed:
            if _DECIDES[key](fresh) != _DECIDES[key](known):
                raise contradiction(key)


def _check_conflicts(source: Source, known: Layout, config: DataConfig) -> None:
    """Catch the changes of meaning that would read without a fault."""
    log_fields(source, known, config, scoring=False, labelled=False)
    sample = Sample([source])

    def conflict(column: str, now: str, before: str) -> VistaError:
        return VistaError(
            f'{source.file.url}: column "{column}" holds {now}, but in this workspace it holds '
            f"{before}."
        )

    time = known.time and (source.find(known.time) or source.find("timestamp"))
    if time and not config.time_format and len(text := sample.text(time)):
        found, before = times.infer_format(text), known.time_format
        if found == "position" and known.events.clock:
            raise conflict(time, "positions", "clock times")
        if found != "position" and not known.events.clock:
            raise conflict(time, "clock times", "positions")
        if found not in ("auto", before):
            raise conflict(time, f"{found} dates", "another kind (see data.time_format)")
    for feature in known.events.features:
        column = source.find(known.features[feature.name])
        if not column or feature.joined:
            continue
        if feature.kind == "categorical":
            kind = stated_kind(feature.name, column, config) or infer_kind(sample, column)
            if kind != "categorical":
                raise conflict(column, f"{kind} values", "categorical ones (see data.kinds)")
        elif separator := known.separators.get(feature.name):
            mark = infer_separator(sample, column, separator + "|^")
            if mark != separator:
                raise conflict(
                    column, f'values joined by "{mark}"', f'ones joined by "{separator}"'
                )
    if known.events.positives_only and known.settings["tasks"] is None:
        for column in filter(names.is_outcome, source.columns):
            if column not in known.features.values():
                raise conflict(column, "labels", "nothing: the log is of positives only")
