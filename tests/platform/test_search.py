import numpy as np
import pytest

from vista.data.catalog import Catalog
from vista.data.histories import Packed
from vista.data.schema import Schema
from vista.platform.ranking.search import ItemSearch
from vista.store.snapshots import index

ROWS = 6000


@pytest.fixture(scope="module")
def search():
    rng = np.random.default_rng(0)
    vectors = rng.normal(size=(ROWS, 16)).astype(np.float32) / 4
    items = {"shelf": np.arange(ROWS) % 100 + 1, "height": vectors[:, 0]}
    catalog = Catalog(Schema(tasks=("label",)), {}, items, np.ones(ROWS))
    stored = index.Index.build(vectors)
    return ItemSearch(catalog, vectors, stored)


@pytest.mark.parametrize(
    "where",
    [(), (("shelf", (1,), 1, 0),), (("shelf", (), 1, 50),), (("height", (), -9, 0),)],
    ids=["none", "1%", "half", "against the query"],
)
def test_the_index_finds_what_an_exact_search_does(search, where, monkeypatch):
    monkeypatch.setattr(index, "EXACT_UP_TO", 1000)
    subset, found = search.subset(where), []
    for query in np.random.default_rng(1).normal(size=(20, 16)).astype(np.float32):
        query[0] = 8
        scores = np.where(subset.passes, search.vectors @ query, -np.inf)
        excluded, exact = np.split(np.argsort(-scores)[:35], [5])
        barred = Packed({"item_id": excluded}, np.array([0, 5]))
        (rows,) = search.nearest(query[None], 30, barred, subset)
        assert subset.passes[rows].all()
        assert not np.isin(rows, excluded).any()
        found.append(np.isin(exact, rows).mean())
    assert np.mean(found) > 0.97
