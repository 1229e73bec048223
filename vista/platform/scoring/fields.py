"""Reading a request's fields, with errors that name the one at fault."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from pydantic import BaseModel, ValidationError

from vista.data.catalog import Catalog, Listed
from vista.data.columns import Array
from vista.data.logs.request import BadValue, canonical_ids
from vista.data.schema import ITEM
from vista.errors import VistaError

Body = TypeVar("Body", bound=BaseModel)


class BadField(VistaError):
    def __init__(self, field: str, problem: str) -> None:
        self.field, self.problem = field[:100], problem  # An unknown key may be of any length.
        super().__init__(f"{self.field}: {problem}")

    def __reduce__(self) -> tuple[type, tuple[str, str]]:
        return type(self), (self.field, self.problem)


class NoLists(VistaError):
    """The model that is served cannot make this kind of list."""


def request_of(kind: type[Body], body: object) -> Body:
    if not isinstance(body, dict):
        raise BadField("body", "Send a JSON object.")
    # Pydantic would describe every unknown key, which for a large body takes seconds.
    only("", body, kind.model_fields)
    try:
        return kind.model_validate(body)
    except ValidationError as error:
        problem = error.errors()[0]
        path = "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in problem["loc"])
        raise BadField(path.lstrip("."), problem["msg"]) from None


def item_rows(catalog: Catalog, field: str, ids: Sequence[Any]) -> Array:
    """Each id's row in the catalogue, or 0 for an unknown item."""
    vocabulary = catalog.vocabularies[ITEM]
    if ids and isinstance(vocabulary, Listed) and set(map(type, ids)) <= {str, int}:
        # An id that matches the vocabulary exactly needs no parsing.
        rows = vocabulary.encode_texts(map(str, ids), len(ids))
    else:
        rows = np.zeros(len(ids), np.int32)
    if unread := (rows == 0).nonzero()[0].tolist():
        read = read_ids(field, [ids[index] for index in unread], unread)
        rows[unread] = list(map(vocabulary.encode_one, read))
    return rows


def read_ids(field: str, values: Sequence[Any], indices: Sequence[int] = ()) -> list[str]:
    with naming(field, indices):
        for index, value in enumerate(values):
            if type(value) not in (str, int, float):
                raise BadValue.at(index, "an id is required, as a string or a number.")
        return canonical_ids(values)


@contextmanager
def naming(field: str, indices: Sequence[int] = ()) -> Iterator[None]:
    """Turn a `BadValue` into a `BadField` that names `field`.

    A `{}` in `field` becomes the value's index, or its entry in `indices`.
    """
    try:
        yield
    except BadValue as error:
        index = indices[error.index] if indices else error.index
        raise BadField(field.format(index), str(error)) from None


def only(prefix: str, given: Mapping[str, Any], allowed: Collection[str]) -> None:
    """Refuse any key that is not `allowed`."""
    for key in given:
        if key not in allowed:
            takes = ", ".join(sorted(allowed)) or "nothing here"
            raise BadField(prefix + key, f"unknown field. This ranker takes {takes}.")
