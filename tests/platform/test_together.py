"""What is taken with an item, in one basket or visit."""

import shutil
from pathlib import Path

import pytest

import vista
from tests.grocery import MILK, SOLD, baskets, item_table, partner
from tests.support import endpoint, log, write
from vista.errors import VistaError

RELEASED = Path(__file__).parents[1] / "released" / "0.2.0-regimes"


@pytest.fixture(scope="module")
def ranker(grocery):
    return vista.Ranker(grocery.root.url)


def ids(reply):
    return [int(each) for each in reply["item_ids"]]


def test_an_items_partner_comes_before_what_is_in_every_basket(ranker):
    firsts = {item: ids(ranker.together([item]))[0] for item in range(1, SOLD - 1)}
    assert firsts == {item: partner(item) for item in firsts}
    reply = ranker.together([MILK, 11, "11", 12, 31, 52])
    assert set(ids(reply)[:2]) == {32, 51}
    assert not {MILK, 11, 12, 31, 52} & set(ids(reply))
    assert reply["scores"]["strength"] == sorted(reply["scores"]["strength"], reverse=True)


def test_it_takes_the_rules_of_other_lists(ranker):
    table, every = item_table(), ids(ranker.together([11], top_k=1000))
    assert sorted([*every, 11]) == table["item_id"].tolist()
    allowed = [item for item in every if table["in_stock"][item] and item != 12]
    rules = {"where": {"in_stock": True}, "exclude": [12]}
    assert ids(ranker.together([11], offset=10, **rules)) == allowed[10:20]
    colours = table["colour"][allowed].tolist()
    firsts = [allowed[at] for at in sorted(map(colours.index, set(colours)))]
    assert ids(ranker.together([11], at_most={"colour": 1}, **rules)) == firsts


@pytest.mark.parametrize("item", [SOLD + 1, "unknown"])
def test_an_item_that_was_never_taken_gets_popular_ones_and_a_warning(ranker, item):
    reply = ranker.together([item])
    assert (ids(reply)[0], reply["scores"]["strength"]) == (MILK, [0] * 10)
    assert "popular" in reply["warnings"][-1]


def test_http_and_the_table_of_every_item_agree_with_the_ranker(grocery, ranker):
    rules = {"where": {"in_stock": True}, "at_most": {"brand": 1}}
    rows = vista.recommend(None, grocery.root.url, top=3, together=True, **rules).to_pylist()
    assert {int(row["with_item_id"]) for row in rows} == set(baskets()["item_id"])
    wanted = ranker.together([11], top_k=3, **rules)
    assert [row["item_id"] for row in rows if row["with_item_id"] == "11"] == wanted["item_ids"]
    with endpoint(grocery) as client:
        assert (
            client.post("/v1/together", json=rules | {"items": [11], "top_k": 3}).json() == wanted
        )
    with pytest.raises(VistaError, match="seen: unknown field"):
        vista.recommend(None, grocery.root.url, together=True, seen="only")


def test_a_model_of_0_2_0_answers_from_its_own_pairs_if_it_has_any(tmp_path):
    answered = []
    for name in ("impressions", "news", "repeats"):
        ranker = vista.Ranker(shutil.copytree(RELEASED / name, tmp_path / name))
        item = ranker.recommend()["item_ids"][0]
        try:
            answered.append(ranker.together([item])["scores"]["strength"][0] > 0)
        except VistaError as error:
            answered.append("Run `vista train`" in str(error) and None)
    assert set(answered) == {True, None}


def test_a_model_without_pairs_says_how_to_get_them(quick, brief_validation, workspace, tmp_path):
    settings = {"model.neighbours": 0, "train.max_steps": 1}
    vista.run(write(tmp_path / "log.parquet", log(600)), workspace.root.url, settings=settings)
    with endpoint(workspace, "serve.page=true") as client:
        reply = client.post("/v1/together", json={"items": [1]})
        assert (reply.status_code, "model.neighbours" in reply.text) == (409, True)
        assert client.post("/page/list", json={}).json()["together"] == []
