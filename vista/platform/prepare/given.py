"""Steps read a caller's DataFrames from files of our own, which no message should name."""

import re

from vista.files import scratch
from vista.store.versioning.workspace import ITEM_TABLES, Workspace


def file_name(number: int, count: int) -> str:
    """For one of `count` DataFrames, numbered from 1. The names sort in that order."""
    return f"DataFrame-{number:05}.parquet" if count > 1 else "DataFrame.parquet"


def named(workspace: Workspace, text: str) -> str:
    """Put the caller's words for those files in `text`, and rows in place of their lines."""
    root, temporary = re.escape(workspace.root.url), re.escape(str(scratch().absolute()))
    folder = f"(?:{root}/inbox|{temporary})/[^/]+"
    for file, name in (
        (f"{folder}/DataFrame", "the DataFrame"),
        (rf"{folder}/DataFrame-0*(\d+)", r"DataFrame \1"),
        (rf"{root}/{ITEM_TABLES}/\w+", "the DataFrame in data.item_table"),
        (f"{folder}/result", "a table"),
    ):
        text = re.sub(rf"{file}\.parquet, line (?P<n>\d+)", rf"{name}, row \g<n> (from 1)", text)
        text = re.sub(rf"{file}\.parquet", name, text)
    return text
