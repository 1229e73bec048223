"""Items' given vectors: a column of the item table, or its text through a sentence model."""

import hashlib
from collections.abc import Sequence
from itertools import chain

import numpy as np
import pyarrow as pa

from vista.data.catalog import Listed, Vectors
from vista.data.columns import Array
from vista.errors import VistaError
from vista.models.inputs import VECTOR
from vista.platform.cluster.gpu import gpu_problem
from vista.progress import Progress

_TEXTS = 4096
"""Between two reports of progress."""


def add_vectors(
    known: Vectors | None, tables: Sequence[pa.Table], source: tuple[str, ...], progress: Progress
) -> tuple[Vectors, list[Array]]:
    """The vectors, with those that are new in these tables, and each table row's place in them."""
    contents = [_contents(table) for table in tables]
    keys = [[_key(content) for content in part] for part in contents]
    by_key = {key: each for key, each in zip(chain(*keys), chain(*contents), strict=True) if key}
    before = known.keys if known else Listed.empty()
    after = before.grown(pa.array(by_key, pa.large_string()))
    new = [by_key[key] for key in after.ids[len(before.ids) :].to_pylist()]
    if new:
        added = _embedded(new, source[1], progress) if source[0] == "text" else _stacked(new)
        old = known.values if known else np.zeros_like(added[:1])
        if old.shape[1] != added.shape[1]:
            raise VistaError(
                f"The new item vectors have {added.shape[1]} numbers, and this workspace's have "
                f"{old.shape[1]}."
            )
        known = Vectors(after, np.concatenate([old, added]))
    if known is None:
        raise VistaError("No item has any data.item_text or data.item_vector in the item table.")
    return known, [after.encode(pa.array(part, pa.large_string())) for part in keys]


def _contents(table: pa.Table) -> list[bytes]:
    """Each row's text in UTF-8, or its float32 numbers. Empty if it has none."""
    if VECTOR in table.column_names:
        rows = table[VECTOR].to_numpy()
        return [b"" if row is None else row.astype(np.float32).tobytes() for row in rows]
    columns = [table[n].to_pylist() for n in table.column_names if n.startswith(f"{VECTOR}/")]
    return [". ".join(filter(None, row)).encode() for row in zip(*columns, strict=True)]


def _key(content: bytes) -> str | None:
    return hashlib.blake2b(content, digest_size=16).hexdigest() if content else None


def _stacked(rows: list[bytes]) -> Array:
    if len(widths := {len(row) // 4 for row in rows}) > 1:
        raise VistaError(
            f"data.item_vector holds vectors of {min(widths)} numbers and of {max(widths)}."
        )
    vectors = np.frombuffer(b"".join(rows), np.float32).reshape(len(rows), -1)
    if not np.isfinite(vectors).all():
        raise VistaError("data.item_vector holds a number that is missing or not finite.")
    return vectors


def _embedded(texts: list[bytes], name: str, progress: Progress) -> Array:
    import torch

    try:
        from sentence_transformers import SentenceTransformer
        from transformers.utils.logging import disable_progress_bar
    except ImportError as error:
        raise VistaError(
            f"data.item_text needs the `text` extra: pip install sentence-transformers ({error})."
        ) from error
    disable_progress_bar()
    if problem := torch.cuda.is_available() and gpu_problem():
        progress.warn(f"Embedding text on the CPU, since PyTorch cannot use the GPU: {problem}")
    try:
        model = SentenceTransformer(name, device="cpu" if problem else None)
    except (OSError, ValueError) as error:
        raise VistaError(f"Cannot load data.text_model {name}: {error}") from error
    parts = []
    with progress.bar("Embedding the items' text", len(texts)) as advance:
        for start in range(0, len(texts), _TEXTS):
            parts.append(model.encode([text.decode() for text in texts[start : start + _TEXTS]]))
            advance(start + len(parts[-1]), "")
    progress.say(f"Embedded the text of {len(texts):,} items.")
    return np.concatenate(parts, dtype=np.float32)
