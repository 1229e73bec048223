"""The names that columns usually have, and how two names are compared."""

import re
import unicodedata
from collections.abc import Sequence

Tiers = Sequence[Sequence[str]]
"""Groups of names, the surest first. Two columns of one group are ambiguous."""


def _tiers(*groups: str) -> Tiers:
    return [group.split() for group in groups]


USER = _tiers(
    "userid",
    "user uid customerid reviewerid visitorid memberid accountid clientid userpseudoid",
    "customer username",
)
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
VIEWS = {"pv", "view", "pageview", "page_view", "view_item", "impression", "exposure"}
"""Behaviours that are the absence of the others, and so no task of their own."""

_OUTCOME = re.compile(
    "target|y|(is|has|was)?(clk|click(ed)?|liked?|follow(ed)?|commented|forward(ed)?|shared?|"
    "hate|longview|profileenter|purchased?|buy|bought|conversion|converted|addtocart|finish(ed)?|"
    "favou?rited?|watched)|iscomment"
)
_TYPED = re.compile(r"(.+):(token|token_seq|float|float_seq)", re.IGNORECASE)


def key(name: str) -> str:
    """What is left of a name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def is_outcome(name: str) -> bool:
    return _OUTCOME.fullmatch(key(name)) is not None


def split_type(name: str) -> tuple[str, str | None]:
    """The two halves of RecBole's `name:type`."""
    match = _TYPED.fullmatch(name)
    return (match[1], match[2].lower()) if match else (name, None)


def history_of(name: str) -> Tiers:
    """The names of a column that lists the past values of column `name`."""
    stems = {key(name), key(name).removesuffix("id")}
    forms = ("{}history", "{}hist", "{}seq", "{}sequence", "hist{}", "history{}")
    return [[form.format(stem) for stem in stems for form in forms]]
