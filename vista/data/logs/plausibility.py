"""Hold the columns that were chosen by their names against their values.

A reading that is probably wrong is refused, and one that is only doubtful gets a warning.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow.compute as pc

from vista.config.data import DataConfig
from vista.data.behaviours import is_plainly_against
from vista.data.logs import cells, names, times
from vista.data.logs.formats.item_lists import are_printed
from vista.data.logs.layout import Layout
from vista.data.logs.numbers import floats
from vista.data.logs.sample import ENOUGH_ROWS, Sample
from vista.data.logs.splits import TableOwner, table_ids
from vista.data.objective import named_weights
from vista.errors import VistaError

_ROWS_TO_REPEAT = 200
_YEAR_1995 = 788_918_400 * 10**6


def check_plausible(sample: Sample, layout: Layout, config: DataConfig) -> None:
    users = sample.text(layout.user)
    if are_printed(users):
        sample.doubts.append(
            f'"{layout.user}" holds lists, such as {users[0].as_py()[:40]}, and each was read as '
            "one user. If that is wrong, set data.user, or give each user a row."
        )
    for owner, column in (("user", layout.user), ("item", layout.item)):
        _check_join(sample, "user" if owner == "user" else "item", column, config)
        if sample.rows >= ENOUGH_ROWS:
            _check_ids(sample, owner, column, getattr(config, owner) is None, layout.unused)
    if layout.time and config.time is None and sample.rows >= ENOUGH_ROWS:
        _check_time(sample, layout, layout.time)
    sample.doubts += rows_that_are_no_events(sample, layout, config)
    for task, weight in named_weights(layout.events.tasks).items():
        if weight < 0 and not (config.objective or is_plainly_against(task)):
            sample.doubts.append(
                f"By its name, {task} counts against an item, and so lowers it in the lists. If it "
                f"is a good sign, set data.objective={{{task}: 1}}."
            )


def rows_that_are_no_events(sample: Sample, layout: Layout, config: DataConfig) -> Iterator[str]:
    """Returns, and ratings that stand for none."""
    if config.above_zero is not None:
        return
    rated = (label for label in layout.labels if label.threshold or label.kind == "rating")
    found = []
    for column in filter(None, (sample.source.find(label.column) for label in rated)):
        values, counts = np.unique(sample.numbers(column), return_counts=True)
        # A real scale has no more of its lowest mark than of the next few.
        if (
            3 < len(values) <= 21
            and values[0] == 0
            and counts[0] > max(3 * counts[1], counts[1:3].sum(), 0.05 * counts.sum())
        ):
            found.append((column, counts[0], "a rating of 0", 'dislikes. If 0 means "not rated"'))
    for column in sorted(filter(names.is_amount, sample.distinct_names()), key=names.is_money):
        values = sample.numbers(column)
        # A ledger may give every purchase as a negative sum.
        if (count := (values < 0).sum()) and (
            count < (values > 0).sum() or not names.is_money(column)
        ):
            found.append((column, count, "a negative value", "any other. If they are returns"))
            break
    for column, count, what, meaning in found:
        yield (
            f"{sample.source.file.url}: {count:,} of the first {sample.rows:,} rows have {what} in "
            f'column "{column}", and count as {meaning}, prepare a new workspace with '
            f"data.above_zero=[{column}] to leave them out. If not, set data.above_zero=[]."
        )


def _check_ids(
    sample: Sample, role: str, column: str, inferred: bool, unused: Sequence[str]
) -> None:
    def flaw(name: str) -> str | None:
        ids = sample.text(name)
        counts = ids.value_counts().field("counts").to_numpy()
        if sample.is_list(name):
            return None
        if 2 * len(ids) < sample.rows:
            return f"is empty in {1 - len(ids) / sample.rows:.0%} of the first rows"
        # Many items come only once, so it takes more rows to tell.
        if len(counts) == len(ids) and (role == "user" or len(ids) >= _ROWS_TO_REPEAT):
            return "is different in each of the first rows"
        commonest = ids.value_counts()[int(counts.argmax())]["values"].as_py()
        # A log that is sorted by its ids may well begin with a busy 0.
        first = commonest == "0" and len(counts) > 1 and np.diff(sample.codes(name)).min() >= 0
        if 2 * counts.max() > len(ids) and names.is_placeholder(commonest) and not first:
            return f'is "{commonest}" in {counts.max() / len(ids):.0%} of the first rows'
        return None

    if not (problem := flaw(column)):
        return
    rivals = [name for name in unused if names.could_be(role, name) and not flaw(name)]
    if "different" in problem and role == "item":
        rivals = [name for name in rivals if len(sample.text(name).unique()) < 0.9 * sample.rows]
    if inferred and rivals:
        raise VistaError(
            f'{sample.source.file.url}: "{column}" {problem}, and "{rivals[0]}" is not. Which is '
            f"the {role}? Set data.{role}={rivals[0]}, or data.{role}={column}."
        )
    # A large log's first rows may well be of as many users.
    if "different" not in problem or role == "item":
        sample.doubts.append(f'The {role}\'s column, "{column}", {problem}. Check data.{role}.')


def _check_time(sample: Sample, layout: Layout, column: str) -> None:
    user, own = sample.codes(layout.user), _times(sample, column, layout.time_format)
    order = np.argsort(user, kind="stable")
    within = np.diff(user[order]) == 0

    def steps(values: np.ndarray) -> np.ndarray:
        """Whether time goes on, stands or goes back, from each of a user's rows to the next."""
        return np.nan_to_num(np.sign(np.diff(values[order])))[within]

    def is_fixed(name: str) -> bool:
        ids = layout.user, layout.item
        return len(sample.text(name).unique()) < 2 or any(sample.follows(name, e) for e in ids)

    for name in layout.unused:
        text = sample.text(name)
        if not len(text) or names.is_id(name) or sample.is_list(name):
            continue
        if (time_format := times.infer_format(text[:1000])) == "position" or is_fixed(name):
            continue
        rival = _times(sample, name, time_format)
        if np.mean(rival > _YEAR_1995) < 0.9:
            continue
        ours, theirs = steps(own), steps(rival)
        against = np.sum(ours * theirs < 0) > 0.2 * np.sum(ours * theirs != 0)
        if (against and not layout.events.clock) or (not ours.any() and theirs.mean() != 0):
            raise VistaError(
                f'{sample.source.file.url}: "{column}" does not seem to say when each event took '
                f'place, and "{name}" does. Set data.time={name}, or data.time={column}.'
            )
        if against or np.sum(theirs != 0) > 1.5 * np.sum(ours != 0):
            how = "in another order" if against else "more finely"
            sample.doubts.append(
                f'"{name}" puts events {how} than "{column}", which was taken for the time. If it '
                f"is the better one, set data.time={name}."
            )
            return
    if not layout.events.clock and np.sum(steps(own) < 0) > 0.2 * within.sum():
        pairs = np.unique(np.stack([user, own]), axis=1)
        if np.mean(np.diff(pairs[1])[np.diff(pairs[0]) == 0] == 1) < 0.5:
            sample.doubts.append(
                f'"{column}" holds no clock times, and was read as each event\'s place in its '
                "user's history. If it is a duration or the like, set data.time."
            )


def _times(sample: Sample, column: str, time_format: str) -> np.ndarray:
    """With NaN where there is none."""
    return floats(times.times(sample.aligned(column), time_format).values)


def _check_join(sample: Sample, owner: TableOwner, column: str, config: DataConfig) -> None:
    listed = table_ids(owner, column, config)
    if listed is None or not len(listed):
        return
    logged = cells.plain_ids(sample.text(column)).values.drop_null().unique()
    missing = logged.filter(pc.invert(pc.is_in(logged, listed)))
    if 2 * len(missing) > len(logged):
        spare = listed.filter(pc.invert(pc.is_in(listed, logged)))
        sample.doubts.append(
            f"Only {len(logged) - len(missing):,} of {len(logged):,} {owner}s in the log's first "
            f"rows join data.{owner}_table, so the rest get no features. The log has "
            f'"{missing[0]}" and the table "{(spare if len(spare) else listed)[0]}": ids must '
            "match as text."
        )
