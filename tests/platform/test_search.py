import numpy as np
import pytest

from vista.data.histories import Packed
from vista.platform.ranking.search import ItemSearch, Subset
from vista.store.snapshots import index

ROWS = 6000
ROW = np.arange(ROWS)


@pytest.fixture(scope="module")
def search():
    rng = np.random.default_rng(0)
    vectors = rng.normal(size=(ROWS, 16)).astype(np.float32) / 4
    return ItemSearch(vectors, index.Index.build(vectors))


FILTERS = {
    "none": lambda vectors: ROW > 0,
    "1%": lambda vectors: ROW % 100 == 1,
    "half": lambda vectors: ROW % 2 == 1,
    "against the query": lambda vectors: (vectors[:, 0] < 0) & (ROW > 0),
}


@pytest.mark.parametrize("name", FILTERS)
def test_the_index_finds_what_an_exact_search_does(search, name, monkeypatch):
    monkeypatch.setattr(index, "EXACT_UP_TO", 1000)
    subset, found = Subset(FILTERS[name](search.vectors)), []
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
