"""The names that columns usually have, and how two names are compared."""

import re
import unicodedata
from collections.abc import Sequence

from vista.data.behaviours import Kind, kind_of, words

Tiers = Sequence[Sequence[str]]
"""Groups of names, the surest first. Two columns of one group are ambiguous."""


def _tiers(*groups: str) -> Tiers:
    return [group.split() for group in groups]


def _set(text: str) -> set[str]:
    return set(text.split())


USER = _tiers(
    "userid",
    "user uid customerid reviewerid visitorid memberid accountid clientid userpseudoid",
    "customer username",
)
TITLE = ["title", "name", "item_name", "product_name", "headline", "description"]
ITEM = _tiers(
    "itemid",
    "item iid productid movieid videoid asin stockcode sku skuid articleid trackid songid bookid "
    "isbn businessid contentid newsid adid gameid animeid recipeid postid",
    "product movie video",
)
TIME = _tiers(
    "timestamp",
    "ts timems timestampms eventtime eventtimestamp eventts unixtime unixreviewtime datetime "
    "createdat invoicedate",
    "time date eventdate orderdate reviewtime tdat",
    "position step dt",
)
CATEGORY = _tiers("category", "categoryid cateid")
TABLE_CATEGORY = [*CATEGORY, *_tiers("categories genres genre")]
LABEL = _tiers("label")
RATING = _tiers("rating", "overall stars ratings bookrating")
BEHAVIOUR = _tiers(
    "behaviour behavior behaviourtype behaviortype eventtype actiontype interactiontype btag",
    "event action eventname interaction",
)

_OUTCOME = re.compile(
    "target|y|(is|has|was)?(clk|click(ed)?|liked?|follow(ed)?|commented|forward(ed)?|shared?|"
    "hate|longview|profileenter|purchased?|buy|bought|conversion|converted|addtocart|finish(ed)?|"
    "favou?rited?|watched)|iscomment"
)
_TYPED = re.compile(r"(.+):(token|token_seq|float|float_seq)", re.IGNORECASE)

_MEASURES = _set(
    "price cost amount revenue total value fee cents usd eur gbp salary income weight length "
    "duration runtime seconds minutes count popularity views sales stock distance"
)
_CODES = _set("id ids code key no number sku zip category type class group band tier bucket")
_DESCRIPTIVE = _set(
    "price cost amount revenue total subtotal fee tax shipping discount quantity qty units "
    "currency payment position pos rank index slot row hour day weekday dow week month year "
    "season device platform os browser app version country region city state locale language "
    "lang channel source medium campaign referrer referer page tab surface placement section "
    "store shop site warehouse category genre brand color colour size gender sex age experiment "
    "variant group split fold lat lon latitude longitude weather id code"
)
_FEEDBACK = _set(
    "feedback weight score strength confidence relevance preference ratio rate percent pct "
    "progress completion dwell watched spent engagement reward response reaction outcome result "
    "status verb type kind action event behaviour behavior interaction vote sentiment"
)
_ROLES = {
    "user": re.compile("user|customer|visitor|member|account|client|anonymous|cookie|^uid$"),
    "item": re.compile("item|product|movie|video|sku|article|track|song|content"),
}
_PLACEHOLDERS = _set("0 1 null none nan na undefined unknown anonymous anon guest notset")


def key(name: str) -> str:
    """What is left of a name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def is_outcome(name: str) -> bool:
    return _OUTCOME.fullmatch(key(name)) is not None


def counts_against(name: str) -> bool:
    return kind_of(name) is Kind.AGAINST and len(words(name)) <= 2


def is_id(name: str) -> bool:
    """Whether its last word says that its values only tell things apart."""
    return not _CODES.isdisjoint(words(name)[-1:]) or key(name).endswith(("id", "code"))


def is_measure(name: str) -> bool:
    return not is_id(name) and (not _MEASURES.isdisjoint(words(name)) or "price" in key(name))


def is_amount(name: str) -> bool:
    """Whether it says how much was bought, or for how much."""
    counted = re.search("quantity|qty|^units", key(name)) or is_money(name)
    return bool(counted) and not re.search("discount|change|diff|delta", key(name))


def is_money(name: str) -> bool:
    return re.search("price|amount|revenue|total", key(name)) is not None


def describes(name: str) -> bool:
    """Whether it names a circumstance of an event, which is no feedback whatever its values."""
    known = not _DESCRIPTIVE.isdisjoint(words(name)) or re.search("price|quantity|id$", key(name))
    return bool(known) and _FEEDBACK.isdisjoint(set(words(name)) - {"type", "rate", "event"})


def suggests_feedback(name: str) -> bool:
    """A plain count of plays does not: each row is then a positive all the same."""
    timed = not {"time", "duration", "seconds", "ms"}.isdisjoint(words(name))
    return not _FEEDBACK.isdisjoint(words(name)) or (timed and kind_of(name) is not None)


def could_be(role: str, name: str) -> bool:
    """Whether it may name the "user" or the "item"."""
    plain = key(name) in {each for tier in (USER if role == "user" else ITEM) for each in tier}
    return plain or bool(_ROLES[role].search(key(name)) and {"id", "ids"} & set(words(name)))


def is_placeholder(value: str) -> bool:
    return key(value) in _PLACEHOLDERS and value != "1"  # Its key is that of -1 too.


def split_type(name: str) -> tuple[str, str | None]:
    """The two halves of RecBole's `name:type`."""
    match = _TYPED.fullmatch(name)
    return (match[1], match[2].lower()) if match else (name, None)


def history_of(name: str) -> Tiers:
    """The names of a column that lists the past values of column `name`."""
    stems = {key(name), key(name).removesuffix("id")}
    forms = ("{}history", "{}hist", "{}seq", "{}sequence", "hist{}", "history{}")
    return [[form.format(stem) for stem in stems for form in forms]]
