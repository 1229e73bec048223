"""Deciding what a log's columns mean: the ids, the time, and the features with their kinds."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import pyarrow.compute as pc

from vista.config.data import ROW_ORDER, Column, DataConfig
from vista.data.logs import cells, checks, formats, names, times
from vista.data.logs.discover import LogFile
from vista.data.logs.formats.source import Source
from vista.data.logs.infer_lists import infer_item_lists
from vista.data.logs.infer_orders import infer_orders
from vista.data.logs.infer_tasks import infer_labels
from vista.data.logs.layout import Layout, Orders
from vista.data.logs.plausibility import check_plausible, rows_that_are_no_events
from vista.data.logs.rows import log_fields
from vista.data.logs.sample import (
    Sample,
    infer_kind,
    infer_separator,
    infer_width,
    is_measured,
    refers_to,
    spread,
    stated_kind,
)
from vista.data.logs.splits import TableOwner, id_column, open_log, open_table
from vista.data.schema import ITEM, Feature, Owner, Schema
from vista.errors import VistaError

_SEPARATORS = "|^;,"


class Found(NamedTuple):
    feature: Feature
    column: str
    separator: str


def infer_layout(
    files: Sequence[LogFile], config: DataConfig, known: Layout | None = None
) -> Layout:
    """Infer the layout from the first rows, or check that these files fit the `known` one."""
    if known is None:
        layout, sample = _infer(files, config)
        check_plausible(sample, layout, config)
        checks.check_first_rows(sample.source, layout, config)
        return layout.model_copy(update={"doubts": tuple(sample.doubts)})
    checks.check_settings(config, known, lambda: _infer(files, config)[0])
    unused: dict[str, None] = {}
    doubts: list[str] = []
    for file in files:
        if source := open_log(file, known, config):
            checks.check_conflicts(sample := Sample([source]), known, config)
            doubts = doubts or list(rows_that_are_no_events(sample, known, config))
            checks.check_first_rows(source, known, config)
            unused |= dict.fromkeys(_unused(source, known, config))
    return known.model_copy(update={"unused": tuple(unused), "doubts": tuple(doubts)})


def _unused(source: Source, layout: Layout, config: DataConfig) -> tuple[str, ...]:
    """The columns that nothing is read from, and the fields beside those that are read."""
    used = {f.column for f in log_fields(source, layout, config)}
    parents = {steps[0] for name, steps in source.nested.items() if name in used}
    inside = [name for name, steps in source.nested.items() if steps[0] in parents]
    every = dict.fromkeys([*source.columns, *inside])
    return tuple(name for name in every if name and name not in used | parents)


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
    lists = None if pasts else infer_item_lists(sample, item, config)
    beside = source.nested.get(item, ())[:-1]
    scope = tuple(name for name, steps in source.nested.items() if steps[:-1] == beside)
    if lists or scope:
        doubts, sources = sample.doubts, (s for s in sample.sources if s.find(item))
        scoped = (replace(s, item_lists=lists, scope=scope if s is source else ()) for s in sources)
        sample = Sample(list(scoped))
        sample.doubts, source = doubts, sample.source
    untimed = config.time_format == ROW_ORDER
    if untimed and config.time is not None:
        raise VistaError(f"data.time is set, but {ROW_ORDER} means that there is none. Unset one.")
    time = None if pasts or untimed else _role(source, config.time, names.TIME, "time")
    if orders := None if pasts or lists else infer_orders(sample, user, item, time):
        doubts, sample = sample.doubts, Sample([replace(s, orders=orders) for s in sample.sources])
        sample.doubts, source = doubts, sample.source
    if len({user, item, time}) < 3:
        raise VistaError("data.user, data.item and data.time must be three different columns.")
    time_format = (
        config.time_format or times.infer_format(sample.text(time)) if time else "position"
    )

    found = infer_features(sample, config, user, item, [c for c in pasts if c != item])
    own = [column for feature, column, _ in found if not feature.joined]
    labels = infer_labels(
        sample, config, (user, item), {user, item, time or user, *own, *pasts.values()}
    )
    if orders:
        needed = {user, time, *(label.column for label in labels)}
        filled = tuple(column for column in orders.columns if column in needed)
        orders = Orders(key=orders.key, columns=filled) if filled else None
    read = [(f.name, column) for f, column, _ in found]
    read += [(x.task, x.column) for x in labels if x.scale]
    read += [(str(column), str(column)) for column in config.item_filters]
    for column in config.kinds:
        if not any(refers_to(column, *each) for each in read):
            raise VistaError(
                f'data.kinds names "{column}", which is no numeric task, and is not in '
                "data.item_features, data.item_filters, data.user_features or "
                "data.context_features."
            )
    if pasts and not labels:
        raise VistaError(
            f"{source.file.url}: rows that bring their own history need labels. Set data.tasks."
        )
    layout = Layout(
        events=Schema(
            tasks=tuple(label.task for label in labels) or ("label",),
            features=tuple(feature for feature, _, _ in found),
            task_kinds=tuple(label.kind for label in labels),
            scales=tuple(x.scale for x in labels) if any(x.scale for x in labels) else (),
            actions=bool(time) and any(label.impressions for label in labels),
            vector_source=config.vector_source,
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
        settings=config.model_dump(mode="json", include=set(checks.DECIDES)),
        item_lists=lists,
        orders=orders,
        above_zero=tuple(source.require(e, "data.above_zero") for e in config.above_zero or ()),
        window=_window(config, time_format),
        whole_decimals=True,
    )
    return layout.model_copy(update={"unused": _unused(source, layout, config)}), sample


def _window(config: DataConfig, time_format: str) -> int:
    micros = round(1e6 * config.funnel_seconds)
    # A position says nothing of how long ago.
    return 1 << 62 if micros and time_format == "position" else micros


def _role(source: Source, wanted: Column | None, usual: names.Tiers, role: str) -> str:
    if wanted is not None:
        found = source.require(wanted, f"data.{role}")
        if found in source.objects:
            field = next((name for name, steps in source.nested.items() if steps[0] == found), "")
            raise VistaError(
                f'{source.file.url}: column "{found}" holds objects. Name a field of theirs, as '
                f"in data.{role}={field}."
            )
        return found
    if column := source.usual(usual, f"data.{role}", nested=True):
        return column
    none = f" If there is none, set data.time_format={ROW_ORDER} to read the rows in their order."
    raise VistaError(
        f"{source.file.url}: which column is the {role}? Set data.{role}. {source.listing()}"
        + none * (role == "time")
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
        if pairs and config.time is not None:
            raise VistaError(
                "data.time and data.history are both set, but rows that bring their own history "
                "have no time. Unset one."
            )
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


def infer_features(
    log: Sample, config: DataConfig, user: str, item: str, with_history: list[str]
) -> list[Found]:
    """`with_history` are the columns besides the item whose past each row brings."""
    items = _table("item", config, item, config.item_features or [])
    users = _table("user", config, user, config.user_features)
    if config.user_features and users is None:
        raise VistaError(
            "data.user_features are columns of data.user_table, which is not set. For columns of "
            "the log, use data.context_features."
        )
    context = [
        _feature(log, column, "context", False, config, log.rows)
        for column in config.context_features
    ]
    wanted = config.item_features
    if wanted is None:
        taken = {user, item, *(found.column for found in context)}
        wanted = [
            column
            for column in _default_item_features(log, items, with_history)
            if column not in taken
            and not any(refers_to(f, column, "") for f in config.item_filters)
        ]
    found = []
    for column in wanted:
        # A position is the table's if there is one. A name is the log's if both have it.
        in_log = isinstance(column, str) and log.source.find(column)
        sample = log if items is None or in_log else items
        owners = sample.rows if sample is items else len(log.text(item).unique())
        found.append(_feature(sample, column, "item", sample is items, config, owners))
    if users is not None:
        found += [
            _feature(users, column, "user", True, config, users.rows)
            for column in config.user_features
        ]
    found += context

    for owner, table in (("item", items), ("user", users)):
        joined = any(f.owner == owner and f.joined for f, _, _ in found)
        log.doubts += table.doubts if table else []
        if table is not None and not (joined or (owner == "item" and config.needs_item_table)):
            raise VistaError(
                f"No feature comes from {table.source.file.url}. Name some in "
                f"data.{owner}_features. {table.source.listing()}"
            )
    keys = [names.key(feature.name) for feature, _, _ in found]
    for feature, _, _ in found:
        if keys.count(names.key(feature.name)) > 1:
            raise VistaError(f'"{feature.name}" is named as a feature twice. Keep one.')
    return found


def infer_filters(layout: Layout, config: DataConfig, known: Layout | None) -> Layout:
    """The log's layout, with `data.item_filters` as its only features.

    Those of the `known` one keep their kinds, unless `data.kinds` says otherwise.
    """
    table = _table("item", config, layout.item, config.item_filters)
    if not table:
        raise VistaError(f"{config.item_table} (data.item_table) has no rows, so the filters stay.")
    before = {feature.name: feature.kind for feature in known.events.features} if known else {}
    taken, found = {names.key(f.name): "a feature" for f in layout.events.features_of("item")}, []
    doubts: list[str] = []
    for wanted in config.item_filters:
        column = table.source.require(wanted, "data.item_filters")
        name = _name(table, wanted, column, "item")
        if (key := names.key(name)) in taken:
            raise VistaError(
                f'data.item_filters: "{name}" is {taken[key]} already, which requests can use.'
            )
        taken[key] = "a filter"
        kind = stated_kind(name, column, config) or before.get(name) or infer_kind(table, column)
        is_list = cells.matches(table.text(column), "[|^]").any()
        if kind == "categorical" and is_list and not stated_kind(name, column, config):
            doubts.append(
                f'The filter "{name}" now seems to hold lists, and each is read as one value. '
                f"Set data.kinds={{{name}: multi}}, or else data.kinds={{{name}: categorical}}."
            )
        feature = Feature(name=name, kind=kind, owner="item", joined=True)
        found.append(Found(feature, column, infer_separator(table, column, _SEPARATORS)))
    features = tuple(feature for feature, _, _ in found)
    return layout.model_copy(
        update={
            "events": layout.events.model_copy(update={"features": features, "vector_source": ()}),
            "features": {feature.name: column for feature, column, _ in found},
            "separators": {f.name: separator for f, _, separator in found if f.kind == "multi"},
            "doubts": tuple(doubts),
        }
    )


def _table(
    owner: TableOwner, config: DataConfig, log_column: str, wanted: list[Column]
) -> Sample | None:
    sources = open_table(owner, config, [log_column, *map(str, wanted)])
    for source in sources:
        id_column(owner, source, log_column)
    return Sample(spread(sources)) if sources else None


def _default_item_features(log: Sample, items: Sample | None, with_history: list[str]) -> list[str]:
    found = [*with_history, log.source.usual(names.CATEGORY, "data.item_features")]
    if items is not None:
        found.append(items.source.usual(names.TABLE_CATEGORY, "data.item_features"))
    return list({names.key(column): column for column in found if column}.values())


def _name(sample: Sample, wanted: Column, column: str, owner: Owner) -> str:
    if not sample.source.named and column in sample.source.stored:
        return f"{owner}_{column}"
    if wanted == column and names.key(column) == "category":
        return "category"
    return column if isinstance(wanted, int) else names.split_type(wanted)[0]


def _feature(
    sample: Sample, wanted: Column, owner: Owner, joined: bool, config: DataConfig, owners: int
) -> Found:
    column = sample.source.require(wanted, f"data.{owner}_features")
    name = _name(sample, wanted, column, owner)
    kind = stated_kind(name, column, config)
    if kind is None and (kind := infer_kind(sample, column)) == "categorical":
        kind = "numeric" if is_measured(sample, column, owners) else kind
    separator, width = infer_separator(sample, column, _SEPARATORS), None
    if kind == "multi" and owner != "user":
        width = config.max_values or infer_width(sample, column, separator)
    feature = Feature(name=name, kind=kind, owner=owner, joined=joined, width=width)
    return Found(feature, column, separator)
