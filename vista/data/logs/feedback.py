"""Before a log is read as positives only: could one of its unused columns be feedback?

Reading negatives as positives would train without complaint, and learn the wrong thing.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from vista.data.behaviours import Kind, kind_of
from vista.data.logs import names, numbers
from vista.data.logs.infer_behaviours import MOST_BEHAVIOURS, commonest_first
from vista.data.logs.sample import ENOUGH_ROWS, Sample
from vista.errors import VistaError

_ALL_POSITIVE = "If every row is a positive, set data.tasks=[]."


def behaviour_by_values(sample: Sample, free: Sequence[str], user: str, item: str) -> str | None:
    """The one column that mostly holds words for what a user did, whatever its name."""

    def holds_behaviours(column: str) -> bool:
        values = commonest_first(sample, column, item)
        kinds = [kind for kind in map(kind_of, values[:MOST_BEHAVIOURS]) if kind is not None]
        likely = len(values) <= MOST_BEHAVIOURS and len(set(kinds)) > 1
        likely &= 2 * len(kinds) > len(values) and not names.describes(column)
        return likely and not (sample.follows(column, user) or sample.follows(column, item))

    found = list(filter(holds_behaviours, free))
    return found[0] if len(found) == 1 else None


def refuse_ignored_feedback(sample: Sample, free: Sequence[str], user: str, item: str) -> None:
    source = sample.source
    values = {column: distinct_numbers(sample, column) for column in free}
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
            f"{advice}. {_ALL_POSITIVE}"
        )
    asked = {
        column: question
        for column in free
        if not names.describes(column) and (question := _question(sample, column, item))
        # A user's country, or an item's length, is no answer of the one to the other.
        if not (sample.follows(column, user) or sample.follows(column, item))
    }
    if asked:
        column = min(asked, key=partial(_unlikeliness, sample))
        others = [each for each in asked if each != column]
        more = f" So could {', '.join(others)}." if others else ""
        raise VistaError(
            f'{source.file.url}: column "{column}" could be feedback.{more} {asked[column]} '
            f"{_ALL_POSITIVE}"
        )


def distinct_numbers(sample: Sample, column: str) -> set[float]:
    """The column's first few distinct values, with NaN for any that is no number or flag."""
    return set(numbers.floats(numbers.flags(sample.text(column).unique()[:16]).values))


def _unlikeliness(sample: Sample, column: str) -> tuple[bool, bool]:
    values = sample.numbers(column)
    named = names.suggests_feedback(column) or (kind_of(column) or 0) > Kind.VIEWED
    return not named, bool(len(values) and np.mean(values <= 1) <= 0.1)


def _question(sample: Sample, column: str, item: str) -> str | None:
    text, named = sample.text(column), names.suggests_feedback(column)
    distinct = len(text.unique())
    if distinct < 2 or sample.rows < ENOUGH_ROWS:
        return None
    values = sample.numbers(column)
    few = distinct <= min(MOST_BEHAVIOURS if named else 8, len(text) // 4)
    if 2 * len(values) < len(text):
        listed = ", ".join(value[:30] for value in commonest_first(sample, column, item)[:8])
        advice = f"If those are what the user did, set data.behaviour={column}."
        return f"It holds {listed}. {advice}" if few else None
    whole = bool((values % 1 == 0).all())
    ratios = not whole and values.min() >= 0 and np.mean(values <= 1) > 0.5
    # A few zeros are also in any code or index that counts from there.
    zeros = values.min() == 0 and np.mean(values == 0) > max(0.1, 2 / distinct * (distinct > 8))
    if not (named or ratios or zeros or few) or np.median(values) > 1e8:
        return None
    codes = f" If they are codes for behaviours, set data.behaviour={column}." * (few and whole)
    return (
        f"It holds numbers from {values.min():g} to {values.max():g}. To predict them, set "
        f"data.tasks=[{column}]. To predict whether they reach some value, also set "
        f"data.rating_threshold to that.{codes}"
    )
