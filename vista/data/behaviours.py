"""What the words in a behaviour's or a task's name say of it: its depth, and if it is welcome."""

import re
from enum import IntEnum
from functools import lru_cache
from itertools import pairwise


class Kind(IntEnum):
    """From `SHOWN` to `BOUGHT`, the steps of a funnel."""

    AGAINST = -2
    UNDONE = -1
    """It takes an earlier action back. The best items get the most of those too."""
    SHOWN = 0
    VIEWED = 1
    CLICKED = 2
    LIKED = 3
    """It follows a click, but no purchase implies it."""
    CARTED = 4
    CHECKED_OUT = 5
    BOUGHT = 6


# In the order in which they are tried: "remove from cart" is no cart, nor is "view cart" a view.
_STEMS = {
    Kind.AGAINST: "dislike hate skip hide hid hidden return refund cancel block report dismiss "
    "reject downvote thumbsdown negative neg bad notinterested bounce complain ignore mute",
    Kind.UNDONE: "remove delete unlike unfav unfavorite unfavourite unfollow unsubscribe unsave",
    Kind.CHECKED_OUT: "checkout payment shipping",
    Kind.BOUGHT: "purchase buy bought order transaction pay paid conversion convert sale booking "
    "subscribe install alipay",
    Kind.LIKED: "like love fav favorite favourite wishlist wish save bookmark star upvote thumbsup "
    "share forward comment follow collect pin rate review finish complete long download apply "
    "positive good",
    Kind.CARTED: "cart addtocart atc basket bag add",
    Kind.SHOWN: "impression impress imp exposure expose show shown display serve",
    Kind.CLICKED: "click clk tap select open play watch listen stream start",
    Kind.VIEWED: "view pv ipv pageview detail read seen see visit browse look",
}
_PATTERNS = {
    kind: re.compile(rf"({'|'.join(stems.split())})(s|es|d|[lp]?ed|[lp]?ing)?")
    for kind, stems in _STEMS.items()
}

_NEGATIONS = "non", "no", "never", "without", "didnt"
_COMING_BACK = re.compile(
    r"\breturn(s|ed|ing)? ?(to (the )?)?"
    r"(visit|user|customer|session|view|listen|read|next ?day|app\b|site)|\breturning\b"
)


def words(name: str) -> list[str]:
    """In lower case, from snake case, camel case or plain text."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


@lru_cache(maxsize=1024)
def kind_of(name: str) -> Kind | None:
    """None if no word is known."""
    parts = words(name)
    parts += [first + second for first, second in pairwise(parts) if first in ("thumbs", "un")]
    if "not" in parts:
        rest = kind_of(" ".join(part for part in parts if part != "not"))
        return Kind.LIKED if rest is Kind.AGAINST else Kind.AGAINST
    if _is_welcome(parts):
        return None
    # "no_clicks" and "no_of_clicks" may be counts.
    if len(parts) == 2 and parts[0] in _NEGATIONS and not parts[1].endswith("s"):
        return None if kind_of(parts[1]) is None else Kind.AGAINST
    # A name that has lost its case, such as "productviewed", may begin or end with a known word.
    ends = [end for p in parts for size in range(4, len(p) - 1) for end in (p[:size], p[-size:])]
    for tried in (parts, ends):
        for kind, pattern in _PATTERNS.items():
            if any(map(pattern.fullmatch, tried)):
                return kind
    return None


def _is_welcome(parts: list[str]) -> bool:
    """Whether an unwelcome word is negated, or is a return to the site and not of an item.

    That says nothing of a step in a funnel.
    """
    bare = [re.sub(f"^(un|not|{'|'.join(_NEGATIONS)})(?=...)", "", part) for part in parts]
    against = [at for at, part in enumerate(bare) if _PATTERNS[Kind.AGAINST].fullmatch(part)]
    if any(bare[at] != parts[at] or (at and parts[at - 1] in _NEGATIONS) for at in against):
        return True
    return bool(_COMING_BACK.search(" ".join(parts)) or (against and parts[-1] == "free"))


def is_plainly_against(name: str) -> bool:
    """Whether nothing else in the name could change what its unwelcome word means."""
    rest = [word for word in words(name) if word not in ("is", "has", "was")]
    return "not" in rest or bool(_PATTERNS[Kind.AGAINST].fullmatch("".join(rest)))


def implies(deeper: Kind | None, step: Kind | None) -> bool:
    """Whether a user who did the one has done the other too."""
    if deeper is None or step is None or step < Kind.SHOWN or step == Kind.LIKED:
        return False
    return deeper > step
