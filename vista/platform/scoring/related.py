"""Lists about items, for no user: similar items, and items that co-occur in baskets or visits."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from vista.data.columns import Array, Columns, offsets_of
from vista.data.histories import Packed
from vista.data.schema import ITEM
from vista.features.candidates import take_turns
from vista.platform.ranking.search import Quota
from vista.platform.scoring.fields import BadField, NoLists, item_rows
from vista.platform.scoring.lists import KEY, ListRules, Rank, make_lists
from vista.platform.scoring.messages import ListRequest, SimilarRequest, TogetherRequest
from vista.platform.scoring.rules import known_items, list_rules
from vista.platform.scoring.scorer import Scorer


def related(scorer: Scorer, request: SimilarRequest | TogetherRequest) -> dict[str, Any]:
    if isinstance(request, SimilarRequest):
        rules, warnings = list_rules(scorer, request)
        name, own = "similarity", item_rows(scorer.catalog, ITEM, [request.item_id])
        if not own.all():
            raise BadField(ITEM, "this item is in neither the log nor the item table.")
        found = _list_beside(own, _like(scorer, int(own[0])), rules)
    else:
        rules, warnings = together_rules(scorer, request)
        name, (own, unknown) = "strength", known_items(scorer, request.items)
        found, warnings = together(scorer, np.unique(own), rules), warnings + unknown
        if len(found[KEY]) and not (found[KEY].any() or rules.offset):
            warnings.append(
                "items: no basket or visit has held one of them with an item that may be listed, "
                "so the list is of popular items."
            )
    return {
        "item_ids": scorer.few_item_ids(found[ITEM]),
        "scores": {name: found[KEY].tolist()},
        **scorer.stamps,
    } | ({"warnings": warnings} if warnings else {})


def together_rules(scorer: Scorer, request: ListRequest) -> tuple[ListRules, list[str]]:
    if problem := scorer.no_lists or scorer.no_partners:
        raise NoLists(problem)
    return list_rules(scorer, request)


def together(scorer: Scorer, items: Array, rules: ListRules) -> Columns:
    """The list of items that co-occur with these distinct item rows, keyed by strength."""
    return _list_beside(items, _taken_with(scorer, *scorer.partners(items)), rules)


def _list_beside(own: Array, rank: Rank, rules: ListRules) -> Columns:
    return make_lists(rank, [replace(rules, excluded=np.append(rules.excluded, own))])[0]


def _like(scorer: Scorer, row: int) -> Rank:
    search, vector = scorer.search, scorer.item_vector(row)

    def rank(_: list[int], excluded: Packed, wanted: Sequence[Quota]) -> Packed:
        rows = search.nearest(vector[None], wanted[0].count, excluded, wanted[0].subset)[0]
        rows = rows[rows > 0]
        return _one_list(rows, search.vectors[rows] @ vector)

    return rank


def _taken_with(scorer: Scorer, partners: Array, strengths: Array) -> Rank:
    """Rank the co-occurring `partners`. Popular items fill the list, with a strength of 0."""
    best = partners[np.argsort(-strengths, kind="stable")]

    def rank(lists: list[int], excluded: Packed, wanted: Sequence[Quota]) -> Packed:
        count, subset, _ = wanted[0]
        rows = take_turns((best[None],), count, excluded, subset.passes)[0]
        rows = rows[rows > 0]
        keys = strengths[partners.searchsorted(rows)]
        if more := count - len(rows):
            barred = np.append(excluded.columns[ITEM], rows)
            excluded = Packed({ITEM: barred}, offsets_of([len(barred)]))
            popular = take_turns((scorer.by_popularity[None],), more, excluded, subset.passes)[0]
            rows = np.append(rows, popular[popular > 0])
        return _one_list(rows, np.pad(keys, (0, len(rows) - len(keys))))

    return rank


def _one_list(rows: Array, keys: Array) -> Packed:
    return Packed({ITEM: rows, KEY: keys}, offsets_of([len(rows)]))
