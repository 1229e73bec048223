"""A list request's fields, checked and encoded as the rules of its list."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from vista.data.catalog import Hashed
from vista.data.columns import Array
from vista.data.logs.request import BadValue, parse_features
from vista.data.schema import ITEM, Feature
from vista.platform.ranking.attributes import AGE, Attribute, Attributes, Condition, Where
from vista.platform.ranking.search import Subset
from vista.platform.scoring.fields import BadField, NoLists, item_rows, only
from vista.platform.scoring.lists import Boost, Cap, ListRules
from vista.platform.scoring.messages import MOST_VALUES, ListRequest, RecommendRequest
from vista.platform.scoring.scorer import Scorer

_TWINS = {"true": "1", "false": "0", "1": "true", "0": "false"}
"""A column of flags may hold either spelling."""
_NAMED_VALUES = 3
"""A reply suggests the nearest value for at most this many values that no item has."""


def list_rules(scorer: Scorer, request: ListRequest) -> tuple[ListRules, list[str]]:
    """The rules of a request's list, and the warnings for its reply."""
    if scorer.no_lists:
        raise NoLists(scorer.no_lists)
    reader = _Reader(attributes := scorer.attributes, scorer.schema.clock)
    rules = ListRules(
        request.top_k,
        attributes.subset(reader.where("where", request.where or {})),
        request.offset,
        item_rows(scorer.catalog, "exclude[{}]", request.exclude or []),
        caps=[
            Cap(*reader.attribute("at_most", name).codes, most)
            for name, most in (request.at_most or {}).items()
        ],
    )
    if not isinstance(request, RecommendRequest):
        return rules, reader.warnings()
    assert scorer.lists
    if request.seen in ("exclude", "only") and not scorer.seen_events:
        instead = "exclude" if request.seen == "exclude" else "items"
        raise BadField("seen", f"this model keeps no seen items. List them in `{instead}`.")
    seen = request.seen or ("allow" if scorer.lists.repeats else "exclude")
    recent = [event.get(ITEM) for event in request.recent or () if seen != "allow"]
    boosts, subset, unknown = [], rules.subset, list[str]()
    for at, boost in enumerate(request.boost or ()):
        meets = attributes.subset(reader.where(f"boost[{at}].where", boost.where))
        favoured = meets if boost.by > 1 else Subset(~meets.passes)
        boosts += [Boost(favoured, abs(np.log(boost.by)))] * (boost.by != 1)
    if request.items is not None:
        rows, unknown = known_items(scorer, request.items)
        subset = subset.among(rows)
    rows = item_rows(scorer.catalog, "recent[{}].item_id", recent)
    rules = replace(
        rules, subset=subset, seen=seen, recent=rows, boosts=boosts, explain=request.explain
    )
    return rules, [*reader.warnings(), *unknown]


def known_items(scorer: Scorer, ids: Sequence[Any]) -> tuple[Array, list[str]]:
    """The rows of a request's `items`, and a warning of any that have none."""
    rows = item_rows(scorer.catalog, "items[{}]", ids)
    if rows.all():
        return rows, []
    first = _shown(ids[int(rows.argmin())])
    return rows[rows > 0], [
        f"items: {np.count_nonzero(rows == 0):,} of them, such as {first}, "
        "are in neither the log nor the item table of this snapshot."
    ]


@dataclass
class _Reader:
    """Parses a request's conditions on items, and collects warnings about them."""

    attributes: Attributes
    clock: bool
    absent: list[tuple[str, Attribute, str | float]] = field(default_factory=list)
    """The values that no item has, with their fields."""

    def attribute(self, prefix: str, name: str) -> Attribute:
        named = self.attributes.named
        if name == AGE and name not in named:
            older = "this snapshot has no ages. Run `vista prepare`, and then `vista summarize`."
            untimed = "this log's times are positions, so its items have no age."
            raise BadField(f"{prefix}.{AGE}", older if self.clock else untimed)
        if name not in named and self.attributes.problem:
            raise NoLists(f"The item filters cannot be read: {self.attributes.problem}")
        only(f"{prefix}.", {name: None}, named)
        if isinstance(named[name].vocabulary, Hashed):
            problem = "it is in data.hash_rows, so its values cannot be told apart."
            raise BadField(f"{prefix}.{name}", problem)
        return named[name]

    def where(self, prefix: str, where: Mapping[str, Any]) -> Where:
        return tuple(
            condition
            for name in sorted(where)
            for condition in self._conditions(
                f"{prefix}.{name}", self.attribute(prefix, name), where[name]
            )
        )

    def warnings(self) -> list[str]:
        lines = []
        for name, attribute, value in self.absent[:_NAMED_VALUES]:
            nearest = self.attributes.nearest(attribute, value)
            if isinstance(value, str):
                value, nearest = _shown(value), nearest and _shown(nearest)
            hint = f"The nearest value is {nearest}." if nearest else "No item has any value."
            lines.append(f"{name}: no item has {value}. {hint}")
        if more := len(self.absent) - len(lines):
            lines.append(f"{more:,} more of the values are no item's either.")
        return lines

    def _conditions(self, name: str, attribute: Attribute, wanted: Any) -> Iterator[Condition]:
        if isinstance(wanted, dict):
            only(f"{name}.", wanted, {"min", "max", "not"})
            if "not" in wanted:
                negated = self._condition(f"{name}.not", attribute, wanted["not"])
                yield negated._replace(negated=True)
                if not (wanted := {key: wanted[key] for key in wanted.keys() - {"not"}}):
                    return
        yield self._condition(name, attribute, wanted)

    def _condition(self, name: str, attribute: Attribute, wanted: Any) -> Condition:
        feature, vocabulary = attribute.feature, attribute.vocabulary
        if isinstance(wanted, dict):
            only(f"{name}.", wanted, {"min", "max"})
            if vocabulary and len(attribute.held) and np.isnan(attribute.numbers).all():
                raise BadField(name, "none of its values is a number. Give a value, or a list.")
            numeric = feature.model_copy(update={"kind": "numeric"})
            ends = self._values(name, numeric, attribute, list(wanted.values()))
            bounds = dict(zip(wanted, ends, strict=True))
            low, high = bounds.get("min", -np.inf), bounds.get("max", np.inf)
            return Condition(feature.name, (), low, high)
        given = wanted if isinstance(wanted, list) else [wanted]
        values = list(dict.fromkeys(self._values(name, feature, attribute, given)))
        found: set[float] = set()
        for value in values:
            twins = (value, _TWINS.get(value, value))
            codes: Any = map(vocabulary.encode_one, twins) if vocabulary else twins
            if held := {code for code in codes if attribute.is_held(code)}:
                found |= held
            else:
                self.absent.append((name, attribute, value))
        return Condition(feature.name, tuple(sorted(found)))

    def _values(self, name: str, feature: Feature, attribute: Attribute, given: list) -> list:
        """Parse a condition's values as the log's own are parsed."""
        if len(given) > MOST_VALUES or any(isinstance(each, dict | None) for each in given):
            raise BadField(name, f"give a value, or a list of at most {MOST_VALUES:,}.")
        try:
            read = parse_features(given, feature, attribute.layout)
        except BadValue as error:
            raise BadField(name, str(error)) from None
        if feature.kind == "numeric" and not np.isfinite(np.array(read, float)).all():
            raise BadField(name, "give numbers.")
        if feature.kind == "multi":
            read = [each for cell in read for each in cell or [""]]
        return ["" if each is None else each for each in read]


def _shown(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)[:80]
