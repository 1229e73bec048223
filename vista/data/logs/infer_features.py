"""Deciding which columns are features, where each comes from, and of what kind it is."""

from typing import NamedTuple

import pyarrow.compute as pc

from vista.config.data import Column, DataConfig
from vista.data.logs import cells, names, numbers, tables
from vista.data.logs.sample import Sample, spread
from vista.data.schema import Feature, Kind, Owner
from vista.errors import VistaError

_AMOUNT = r"^-?\p{Sc}\s?-?\d[\d.,]*$|^-?\d[\d.,]*\s?(\p{Sc}|%)$|^-?\d+[.,]\d+ \pL{1,3}$"
_DECLARED: dict[str, Kind] = {"token": "categorical", "token_seq": "multi", "float": "numeric"}


class Found(NamedTuple):
    feature: Feature
    column: str
    separator: str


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
        _feature(log, column, "context", False, config) for column in config.context_features
    ]
    wanted = config.item_features
    if wanted is None:
        taken = {user, item, *(found.column for found in context)}
        wanted = [c for c in _default_item_features(log, items, with_history) if c not in taken]
    found = []
    for column in wanted:
        # A position is the table's if there is one. A name is the log's if both have it.
        in_log = isinstance(column, str) and log.source.find(column)
        sample = log if items is None or in_log else items
        found.append(_feature(sample, column, "item", sample is items, config))
    if users is not None:
        found += [_feature(users, column, "user", True, config) for column in config.user_features]
    found += context

    for owner, table in (("item", items), ("user", users)):
        if table is not None and not any(f.owner == owner and f.joined for f, _, _ in found):
            raise VistaError(
                f"No feature comes from {table.source.file.url}. Name some in "
                f"data.{owner}_features. {table.source.listing()}"
            )
    _check_names(found, config)
    return found


def _table(
    owner: tables.TableOwner, config: DataConfig, log_column: str, wanted: list[Column]
) -> Sample | None:
    sources = tables.open_table(owner, config, [log_column, *map(str, wanted)])
    for source in sources:
        tables.id_column(owner, source, log_column)
    return Sample(spread(sources)) if sources else None


def _default_item_features(log: Sample, items: Sample | None, with_history: list[str]) -> list[str]:
    found = [*with_history, log.source.usual(names.CATEGORY, "data.item_features")]
    if items is not None:
        found.append(items.source.usual(names.TABLE_CATEGORY, "data.item_features"))
    return list({names.key(column): column for column in found if column}.values())


def _check_names(found: list[Found], config: DataConfig) -> None:
    keys = [names.key(feature.name) for feature, _, _ in found]
    for feature, _, _ in found:
        if keys.count(names.key(feature.name)) > 1:
            raise VistaError(f'"{feature.name}" is named as a feature twice. Keep one.')
    for column in config.kinds:
        if not any(_means(column, feature.name, own) for feature, own, _ in found):
            raise VistaError(
                f'data.kinds names "{column}", which is not in data.item_features, '
                "data.user_features or data.context_features."
            )


def _means(setting: Column, name: str, column: str) -> bool:
    return names.key(str(setting)) in (names.key(name), names.key(column))


def stated_kind(name: str, column: str, config: DataConfig) -> Kind | None:
    return next((kind for key, kind in config.kinds.items() if _means(key, name, column)), None)


def _feature(
    sample: Sample, wanted: Column, owner: Owner, joined: bool, config: DataConfig
) -> Found:
    column = sample.source.require(wanted, f"data.{owner}_features")
    name = column if isinstance(wanted, int) else names.split_type(wanted)[0]
    if not sample.source.named and column in sample.source.stored:
        name = f"{owner}_{column}"
    elif wanted == column and names.key(column) == "category":
        name = "category"
    kind = stated_kind(name, column, config) or infer_kind(sample, column)
    feature = Feature(name=name, kind=kind, owner=owner, joined=joined)
    return Found(feature, column, infer_separator(sample, column, "|^;,"))


def infer_kind(sample: Sample, column: str) -> Kind:
    source, text, decimal = sample.source, sample.text(column), sample.decimal(column)
    if (declared := source.declared.get(column)) in _DECLARED:
        return _DECLARED[declared]
    if sample.is_list(column) or cells.matches(text, f"[|^]|{cells.PRINTED_LIST}").any():
        return "multi"
    amounts = text.filter(cells.matches(text, _AMOUNT))
    if 2 * len(amounts) > len(text):
        raise VistaError(
            f'{source.file.url}: column "{column}" holds numbers with a unit, such as '
            f'"{amounts[0]}". Remove the unit, or set data.kinds={{{column}: categorical}}.'
        )
    if decimal == "." and cells.matches(text, r"^\d+(,\d+)+$").any():
        raise VistaError(
            f'{source.file.url}: does column "{column}" hold lists, or numbers with commas? '
            f"Set data.kinds={{{column}: multi}} or data.kinds={{{column}: numeric}}."
        )
    values, faults = numbers.numbers(text, decimal or ",")
    read = numbers.floats(values.drop_null())
    unread = sum(int(rows.sum()) for rows, _ in faults)
    return "categorical" if unread > 0.1 * len(read) or (read % 1 == 0).all() else "numeric"


def infer_separator(sample: Sample, column: str, marks: str) -> str:
    """The first of `marks` that occurs in the column, or else the first of them."""
    if sample.source.declared.get(column) == "token_seq":
        return " "
    text = sample.text(column)
    return next((m for m in marks if pc.any(pc.match_substring(text, m)).as_py()), marks[0])
