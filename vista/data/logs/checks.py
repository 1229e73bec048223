"""Whether a file, or a setting, agrees with a layout that is already decided."""

from collections.abc import Callable
from typing import Any

import pyarrow.compute as pc

from vista.config.data import ROW_ORDER, DataConfig
from vista.data.logs import names, times
from vista.data.logs.cells import mask
from vista.data.logs.formats.item_lists import are_printed
from vista.data.logs.formats.source import Source
from vista.data.logs.layout import Layout
from vista.data.logs.rejects import RowCount, check_file
from vista.data.logs.rows import log_fields
from vista.data.logs.sample import Sample, infer_kind, infer_separator, stated_kind
from vista.data.logs.splits import first_chunk
from vista.data.schema import ITEM, TIME
from vista.errors import VistaError

DECIDES: dict[str, Callable[[Layout], Any]] = {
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
    "kinds": lambda layout: (
        {f.name: f.kind for f in layout.events.features}
        | {label.task: "numeric" for label in layout.labels if label.scale}
    ),
    "funnel": lambda layout: {(x.task, x.deeper, x.impressions) for x in layout.labels},
    "funnel_window": lambda layout: layout.window,
    "above_zero": lambda layout: set(map(names.key, layout.above_zero)),
    "max_values": lambda layout: {f.width for f in layout.events.features},
    "item_separator": lambda layout: layout.item_lists and layout.item_lists.separator,
    "history": lambda layout: {name: names.key(c) for name, c in layout.history.items()},
}
"""The settings that a workspace cannot change, and the part of the layout that each decides."""


def check_first_rows(source: Source, layout: Layout, config: DataConfig) -> None:
    """Stop now if most of a file's start is malformed, and not after reading all of it."""
    if chunk := first_chunk(source, layout, config):
        (count := RowCount()).add(*chunk)
        if 2 * count.malformed > count.rows + count.rejected:
            check_file([count], config)


def check_settings(config: DataConfig, known: Layout, infer: Callable[[], Layout]) -> None:
    """`infer` gives the layout that the new files would have in a workspace of their own."""

    def contradiction(key: str) -> VistaError:
        return VistaError(
            f"data.{key}={getattr(config, key)} contradicts how this workspace's log was read "
            f"({'; '.join(known.describe())}). Leave it as it was, or use a new workspace."
        )

    for owner, table in (("item", config.item_table), ("user", config.user_table)):
        joined = any(f.joined and f.owner == owner for f in known.events.features)
        if table and not (joined or (owner == "item" and config.needs_item_table)):
            filters = ", or name its columns in data.item_filters" * (owner == "item")
            raise VistaError(
                f"data.{owner}_table={table} contradicts how this workspace's log was read: no "
                f"feature comes from it. Unset it{filters}, or use a new workspace."
            )
    if config.vector_source != known.events.vector_source:
        raise VistaError(
            "data.item_text, data.text_model or data.item_vector is not what this workspace was "
            "prepared with. Leave them as they were, or use a new workspace."
        )
    stated = config.model_dump(
        mode="json", include=set(DECIDES), exclude_unset=True, exclude_none=True
    )
    changed = [key for key, value in stated.items() if value != known.settings.get(key)]
    if known.time_format == "auto" and config.time_format not in ("position", ROW_ORDER):
        # This only says how the new files spell the same clock.
        changed = [key for key in changed if key != "time_format"]
    if config.above_zero == [] and not known.above_zero:  # It only ends the warning.
        changed = [key for key in changed if key != "above_zero"]
    if changed:
        fresh = infer()
        for key in changed:
            now, before = DECIDES[key](fresh), DECIDES[key](known)
            if key == "kinds":
                # The kinds that it does not state stay as they were inferred then.
                named = {names.key(str(each)) for each in config.kinds}
                now = before | {
                    name: kind
                    for name, kind in now.items()
                    if named & {names.key(name), names.key(fresh.features.get(name, name))}
                }
            if now != before:
                raise contradiction(key)


def check_without_logs(config: DataConfig, remembered: DataConfig, known: Layout) -> None:
    """With no file to read them against, the settings that decide the layout must stay."""
    check_settings(config, known, lambda: known)
    filters = {names.key(str(each)) for each in (*config.item_filters, *remembered.item_filters)}
    now, before = (each.model_dump(include=set(DECIDES)) for each in (config, remembered))
    for each in (now, before):
        each["kinds"] = {k: v for k, v in each["kinds"].items() if names.key(str(k)) not in filters}
    if changed := [key for key in DECIDES if now[key] != before[key]]:
        raise VistaError(f"data.{changed[0]} says how logs are read, so name a log to change it.")


def check_conflicts(sample: Sample, known: Layout, config: DataConfig) -> None:
    """Catch the changes of meaning that would read without a fault."""
    fields = log_fields(source := sample.source, known, config)

    def conflict(
        column: str, now: str, before: str, advice: str = "Convert the column"
    ) -> VistaError:
        return VistaError(
            f'{source.file.url}: column "{column}" holds {now}, but in this workspace it holds '
            f"{before}. {advice}, or use a new workspace."
        )

    item = next(field.column for field in fields if field.name == ITEM)
    single = known.whole_decimals and not known.item_lists and config.item_separator != "none"
    if single and are_printed(sample.text(item)):
        raise conflict(item, "lists", "single ids", "Give each item a row")
    time = next((field.column for field in fields if field.name == TIME), None)
    if time and known.time_format == "auto" and config.time_format in times.PER_SECOND:
        # The setting is remembered, and may have been meant for an earlier file.
        text = sample.text(time)
        stated, sized = (times.times(text, each).values for each in (config.time_format, "auto"))
        if 2 * mask(pc.not_equal(stated, sized)).sum() > len(text):
            before = f"times that data.time_format={config.time_format} fits"
            raise conflict(time, "times in another unit", before, "Set data.time_format=null")
    if time and not config.time_format and len(text := sample.text(time)):
        found, before = times.infer_format(text), known.time_format
        if found == "position" and known.events.clock:
            raise conflict(time, "positions", "clock times")
        if found != "position" and not known.events.clock:
            raise conflict(time, "clock times", "positions")
        if found not in ("auto", before):
            setting = f"Set data.time_format={found}"
            advice = setting if before == "auto" else "Write them in ISO 8601"
            raise conflict(time, f"{found} dates", "another kind", advice)
    for feature in known.events.features:
        column = source.find(known.features[feature.name])
        if not column or feature.joined:
            continue
        if feature.kind == "categorical":
            kind = stated_kind(feature.name, column, config) or infer_kind(sample, column)
            if kind != "categorical":
                advice = f"Set data.kinds={{{feature.name}: categorical}} to read them as such"
                raise conflict(column, f"{kind} values", "categorical ones", advice)
        elif separator := known.separators.get(feature.name):
            mark = infer_separator(sample, column, separator + "|^")
            if mark != separator:
                raise conflict(
                    column, f'values joined by "{mark}"', f'ones joined by "{separator}"'
                )
