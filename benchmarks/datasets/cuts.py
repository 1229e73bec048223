"""Each benchmark's cut, from the files of its download to `train`, `test` and maybe `items`."""

# ruff: noqa: SIM300 (it takes the columns below for constants)

import html
import json
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.datasets.downloads import (
    complete,
    read_csv,
    read_dat,
    read_json_lines,
    read_lists,
    reading,
)

Cut = dict[str, pl.DataFrame]

USER, ITEM, TIME = pl.col("user_id"), pl.col("item_id"), pl.col("timestamp")
EVENT = ["user_id", "item_id", "timestamp"]
POSITIVE = pl.lit(1, pl.Int64).alias("label")
HISTORY = pl.len().over("user_id")
MICROSECONDS = pl.Datetime("us")

# Our copy of Last.fm-1K held 98 users. Most start with 2009, some in an earlier month, and ten
# have only one play, which is taken to be their last.
LASTFM_ABSENT = {13, 26, 42, 45, 47, 57, 58, 61, 62, 78, 80}
LASTFM_ONE_PLAY = [14, 27, 43, 48, 49, 59, 60, 71, 81, 88]
LASTFM_SINCE = (
    {user: "2009-01" for user in [*range(1, 101), 813] if user not in LASTFM_ABSENT}
    | {3: "2005-10", 7: "2006-01", 9: "2007-01", 16: "2005-08", 18: "2005-08", 24: "2007-01"}
    | {28: "2005-11", 39: "2006-06", 106: "2008-07", 201: "2007-02", 230: "2008-09"}
    | {277: "2005-12", 369: "2008-03", 372: "2007-05", 609: "2007-10", 970: "2007-12"}
)


def amazon_beauty(sequences: Path, attributes: Path) -> Cut:
    """The time is the position in the user's history, and the category the item's last attribute.

    The test has each user's last item, and a uniform negative that the user never interacted with.
    """
    with reading(sequences, "lines of a user's number and then their items' numbers"):
        lines = [line.split() for line in sequences.read_text().splitlines()]
        rows = [(int(line[0]), int(item), at) for line in lines for at, item in enumerate(line[1:])]
        events = complete(pl.DataFrame(rows, EVENT, orient="row"))
    with reading(attributes, "a JSON object that lists every item's attributes"):
        listed = json.loads(attributes.read_text())
        last = {item: int(listed[str(item)][-1]) for item in events["item_id"].unique()}
    category = ITEM.replace_strict(last, return_dtype=pl.Int64).alias("category")
    train, test = _hold_out_last(events, 1)
    test = _with_negatives(test, catalogue=events, avoid=events)
    return {
        "train": train.select(USER, ITEM, category, TIME),
        "test": test.select(USER, ITEM, category, TIME, "label"),
    }


def amazon_games(reviews: Path, metadata: Path) -> Cut:
    """The five-core of the distinct reviews of items that have a title, split after June 2016.

    Our files hold no Amazon ids and nothing after 2016, so these steps could not be confirmed.
    """
    keys = {"reviewerID": pl.String, "asin": pl.String, "unixReviewTime": pl.Int64}
    events = read_json_lines(reviews, keys).rename(dict(zip(keys, EVENT, strict=True)))
    titles = read_json_lines(metadata, {"asin": pl.String, "title": pl.String}, "title")
    titles = titles.filter(pl.col("title") != "").unique("asin", keep="first")
    events = events.unique(maintain_order=True).filter(_among(titles["asin"], ITEM))
    while len(core := events.filter(HISTORY >= 5, pl.len().over(ITEM) >= 5)) < len(events):
        events = core
    events = events.with_columns(
        (pl.col("user_id", "item_id").rank("dense") + 99).cast(pl.Int64),
        _from_seconds(TIME),
        asin=ITEM,
    ).filter(TIME < datetime(2017, 1, 1))
    items = events.select(ITEM, "asin").unique().join(titles, "asin").drop("asin").sort(ITEM)
    events = events.select(EVENT).sort(USER, TIME, maintain_order=True)
    train, test = _split(events, TIME >= datetime(2016, 7, 1))
    return {
        "train": train,
        "test": test.filter(_among(train["user_id"], USER)).with_columns(POSITIVE),
        "items": items.with_columns(pl.col("title").map_elements(html.unescape, pl.String)),
    }


def ebnerd_news(history: Path, behaviors: Path, later_history: Path, later_behaviors: Path) -> Cut:
    """Weeks of reads as positives, and then every article shown, with whether it was clicked.

    The last four hours that are kept are the test.
    """
    read = {
        "user_id": pl.Int64,
        "article_id_fixed": pl.Int64,
        "impression_time_fixed": MICROSECONDS,
    }
    reads = pl.concat(read_lists(file, read, *list(read)[1:]) for file in (history, later_history))
    reads = reads.rename(dict(zip(read, EVENT, strict=True))).unique(maintain_order=True)
    shown = {"user_id": pl.Int64, "article_ids_inview": pl.Int64, "impression_time": MICROSECONDS}
    columns = shown | {"article_ids_clicked": pl.List(pl.Int64)}
    impressions = pl.concat(
        read_lists(file, columns, "article_ids_inview") for file in (behaviors, later_behaviors)
    ).rename(dict(zip(shown, EVENT, strict=True)))
    clicked = ITEM.is_in(pl.col("article_ids_clicked")).cast(pl.Int64).alias("label")
    # The later histories repeat the first week of impressions, as reads.
    reads = reads.filter(TIME < datetime(2023, 5, 18, 7)).with_columns(POSITIVE)
    events = pl.concat([reads, impressions.select(*EVENT, clicked)])
    events = events.filter(TIME < datetime(2023, 5, 26, 19)).sort(TIME, USER, maintain_order=True)
    train, test = _split(events, TIME >= datetime(2023, 5, 26, 15))
    return {"train": train, "test": test}


def kuairand_pure(log: Path, videos: Path) -> Cut:
    """Distinct rows from 25 April 2022 on, with the last 20% in time as the test.

    The category is the video's first tag.
    """
    kept = ["tab", "is_click", "long_view", "is_like"]
    # Read only so that rows which differ in them are not taken for duplicates.
    others = ["hourmin", "is_follow", "is_comment", "is_forward", "is_hate", "play_time_ms"]
    others += ["duration_ms", "profile_stay_time", "comment_stay_time", "is_profile_enter"]
    columns = dict.fromkeys(["user_id", "video_id", "date", "time_ms", *kept], pl.Int64)
    events = read_csv(log, columns | dict.fromkeys(others, pl.String), *others)
    events = events.filter(pl.col("date") >= 20220425).unique(maintain_order=True)
    tags = read_csv(videos, {"video_id": pl.Int64, "tag": pl.String}, "tag")
    category = pl.col("tag").str.extract(r"(\d+)").fill_null("none").alias("category")
    events = _join(events, tags, "video_id", videos)
    events = events.rename({"video_id": "item_id", "time_ms": "timestamp"})
    events = events.select(*EVENT, category, *kept).sort(TIME, maintain_order=True)
    train, test = _split(events, TIME >= TIME.quantile(0.8, "linear"))
    return {"train": train, "test": test}


def lastfm_long(plays: Path) -> Cut:
    """Items are artists. The test has each one's first play among a user's last tenth, or last 100.

    Our files came from a partial copy, with 98 users and gaps that the full download may fill. So
    treat this cut as a nearby benchmark, and not as a rerun of ours.
    """
    rows = []
    since = {f"user_{user:06}": month for user, month in LASTFM_SINCE.items()}
    layout = "lines of user, time, artist id, artist, track id and track, with tabs between"
    # Line by line: the file has 19 million, and quotation marks that do not pair.
    with reading(plays, layout), plays.open(encoding="utf-8", newline="\n") as lines:
        for line in lines:
            if line[:11] in since:
                user, time, _, artist, *_ = line.split("\t")
                if time >= since[user]:
                    rows.append((int(user[5:]), artist, time))
        if not rows:
            raise ValueError("no line is a play by one of the benchmark's users")
        events = pl.DataFrame(rows, EVENT, orient="row")
        events = events.with_columns(TIME.str.to_datetime("%Y-%m-%dT%H:%M:%SZ", time_unit="us"))
    events = events.sort(USER, TIME, maintain_order=True)
    events = events.filter(~USER.is_in(LASTFM_ONE_PLAY) | USER.is_last_distinct())
    train, test = _hold_out_last(events, (HISTORY // 10).clip(upper_bound=100))
    test = test.unique([USER, ITEM], keep="first", maintain_order=True)
    return {"train": train, "test": test.with_columns(POSITIVE)}


def movielens_1m_next(ratings: Path, movies: Path) -> Cut:
    """Every rating of a film with five or more is an event, and each user's last is the test.

    A user's ratings in the same second are set a millisecond apart, in the published order.
    """
    events = read_dat(
        ratings, dict.fromkeys(["user_id", "item_id", "rating", "timestamp"], pl.Int64)
    )
    items = read_dat(movies, {"item_id": pl.Int64, "title": pl.String, "genres": pl.String})
    events = events.filter(pl.len().over(ITEM) >= 5).sort(USER, TIME, maintain_order=True)
    tie = pl.duration(milliseconds=pl.int_range(pl.len()).over(USER, TIME))
    train, test = _hold_out_last(events.select(USER, ITEM, _from_seconds(TIME) + tie), 1)
    items = _join(events.select(ITEM.unique().sort()), items, "item_id", movies)
    return {"train": train, "test": test.with_columns(POSITIVE), "items": items}


def movielens_small(ratings: Path, movies: Path) -> Cut:
    """A positive is a rating of 4 or more. The test is each user's last 20%, rounded down."""
    columns = {"userId": pl.Int64, "movieId": pl.Int64, "rating": pl.Float64, "timestamp": pl.Int64}
    genres = read_csv(movies, {"movieId": pl.Int64, "genres": pl.String})
    events = _join(read_csv(ratings, columns), genres, "movieId", movies).select(
        user_id="userId",
        item_id="movieId",
        timestamp=TIME,
        category=pl.col("genres").str.split("|").list.first(),
        label=(pl.col("rating") >= 4).cast(pl.Int64),
    )
    train, test = _hold_out_last(events.sort(USER, TIME, maintain_order=True), HISTORY // 5)
    return {"train": train, "test": test}


def online_retail(invoices: Path) -> Cut:
    """Distinct purchases by known customers. The test is the last 14 days, with uniform negatives.

    It keeps only the customers and items that are in the training log.
    """
    if invoices.suffix == ".xlsx":
        raise ValueError(f"{invoices}: save the workbook as CSV, and give that file.")
    columns = {"CustomerID": pl.Float64, "StockCode": pl.String, "InvoiceDate": pl.String}
    rows = read_csv(invoices, columns | {"Quantity": pl.Int64}, "CustomerID")
    rows = rows.rename(dict(zip(columns, EVENT, strict=True)))
    rows = rows.filter(USER.is_not_null(), pl.col("Quantity") > 0)
    with reading(invoices, "times such as 2010-12-31 08:26:00 or 12/31/2010 8:26"):
        form = "%m/%d/%Y %H:%M" if rows["timestamp"].str.contains("/").any() else "%Y-%m-%d %T"
        events = rows.select(USER.cast(pl.Int64), ITEM, TIME.str.to_datetime(form, time_unit="us"))
        if (events["timestamp"].dt.year() < 100).any():
            raise ValueError("the years have two digits")
    events = events.unique(maintain_order=True).sort(TIME, maintain_order=True)
    train, test = _split(events, TIME > TIME.max() - timedelta(days=14))
    test = test.filter(_among(train["user_id"], USER), _among(train["item_id"], ITEM))
    return {"train": train, "test": _with_negatives(test, catalogue=train, avoid=test)}


def _among(values: pl.Series, column: pl.Expr) -> pl.Expr:
    return column.is_in(values.implode())


def _from_seconds(time: pl.Expr) -> pl.Expr:
    return (time * 1_000_000).cast(MICROSECONDS)


def _join(events: pl.DataFrame, items: pl.DataFrame, key: str, file: Path) -> pl.DataFrame:
    if missing := set(events[key].unique()) - set(items[key]):
        raise ValueError(f"{file}: item {min(missing)} is missing. Is it of the same download?")
    return events.join(items.unique(key, keep="first"), key, maintain_order="left")


def _split(events: pl.DataFrame, is_test: pl.Expr) -> tuple[pl.DataFrame, pl.DataFrame]:
    return events.filter(~is_test), events.filter(is_test)


def _hold_out_last(events: pl.DataFrame, count: pl.Expr | int) -> tuple[pl.DataFrame, pl.DataFrame]:
    return _split(events, pl.int_range(pl.len()).over(USER) + count >= HISTORY)


def _with_negatives(
    test: pl.DataFrame, catalogue: pl.DataFrame, avoid: pl.DataFrame
) -> pl.DataFrame:
    """Give each test row a uniform negative that its user lacks in `avoid`, and shuffle."""
    items = catalogue["item_id"].unique().sort().to_list()
    taken = {user: set(own) for user, own in avoid.group_by(USER).agg(ITEM).iter_rows()}
    # Unlike a Generator's, a RandomState's draws are the same in every release of NumPy.
    random, drawn = np.random.RandomState(0), []
    for user in test["user_id"]:
        if len(taken[user]) == len(items):
            raise ValueError(f"user {user} has every item, so no negative can be drawn.")
        while (item := items[random.randint(len(items))]) in taken[user]:
            pass
        drawn.append(item)
    negatives = test.with_columns(pl.Series("item_id", drawn, test["item_id"].dtype), POSITIVE * 0)
    rows = pl.concat([test.with_columns(POSITIVE), negatives])
    return rows[np.random.RandomState(0).permutation(len(rows))]
