"""Columns that only filters read: they change without a refresh, and can be added later."""

import shutil
from pathlib import Path

import pyarrow as pa
import pytest

import vista
from tests.grocery import DAYS, ITEMS, USERS, item_table
from tests.support import DAY, START, Lines, copy_of, endpoint, until, write
from vista.errors import VistaError
from vista.platform.admin.rollback import rollback
from vista.platform.batch_summarize.step import summarize
from vista.platform.prepare.tables import Tables
from vista.progress import QUIET
from vista.store.prepared.dataset import DatasetManifest
from vista.store.versioning.workspace import Workspace

RELEASED = Path(__file__).parents[1] / "released" / "0.2.0"
SOLD_OUT = {"where": {"in_stock": False}, "top_k": 100}
USUAL = set(range(9, ITEMS, 10))


@pytest.fixture
def shop(here, grocery, tmp_path):
    return copy_of(grocery, tmp_path)


def restock(workspace, table, **settings):
    file = write(Path(workspace.root.path).parent / "items.parquet", table)
    settings = {f"data.{name}": value for name, value in settings.items()}
    vista.prepare(None, workspace.root.url, settings=settings | {"data.item_table": file})


def ids(reply):
    return {int(each) for each in reply["item_ids"]}


def test_a_change_reaches_a_server_with_no_job_and_outlasts_swaps(shop, monkeypatch):
    versions = [shop.current(kind) for kind in ("data", "snapshots")]
    with endpoint(shop, "serve.poll_seconds=0.05") as client:

        def sold_out():
            return ids(client.post("/v1/recommend", json=SOLD_OUT).raise_for_status().json())

        def serving():
            return client.get("/readyz").json()["snapshot_id"]

        assert sold_out() == USUAL
        with monkeypatch.context() as patch:
            patch.setattr("vista.platform.cluster.workers.on_tasks", None)
            restock(shop, pa.table(item_table(sold_out=[1, 2]))[::-1])
        until(lambda: sold_out() == USUAL | {1, 2})
        assert [shop.current(kind) for kind in ("data", "snapshots")] == versions

        vista.summarize(shop.root.url, full=True)
        until(lambda: serving() != versions[1].name)
        assert sold_out() == USUAL | {1, 2}
        rollback(shop, shop.config())
        until(lambda: serving() == versions[1].name)
        assert sold_out() == USUAL | {1, 2}


def test_a_server_follows_them_on_s3(shop, s3_bucket, tmp_path):
    workspace, local = Workspace.at(f"{s3_bucket}/grocery"), Path(shop.root.path)
    for file in (each for each in local.rglob("*") if each.is_file()):
        (workspace.root / str(file.relative_to(local))).write_bytes(file.read_bytes())
    with endpoint(workspace, "serve.poll_seconds=0.05") as client:
        for item in (1, 2):
            table = write(tmp_path / "items.parquet", item_table(sold_out=[item]))
            vista.prepare(None, workspace.root.url, settings={"data.item_table": table})
            wanted = USUAL | {item}
            until(lambda w=wanted: ids(client.post("/v1/recommend", json=SOLD_OUT).json()) == w)


def test_a_damaged_file_is_named_and_the_last_filters_stay_until_it_is_written_again(shop):
    file = Path(shop.root.path) / "item-filters.parquet"
    with endpoint(shop, "serve.poll_seconds=0.05") as client:
        file.write_bytes(file.read_bytes()[:-9])
        assert "is damaged" in until(lambda: client.get("/readyz").json()["filters_error"])
        assert ids(client.post("/v1/recommend", json=SOLD_OUT).json()) == USUAL
        with pytest.raises(VistaError, match=f"{file} is damaged.*vista prepare"):
            vista.Ranker(shop.root.url)
        with endpoint(shop) as started_now:
            refusal = started_now.post("/v1/recommend", json=SOLD_OUT)
            assert (refusal.status_code, "is damaged" in refusal.text) == (409, True)
        with pytest.warns(UserWarning, match="was damaged"):
            vista.prepare(None, shop.root.url)
        until(lambda: client.get("/readyz").json()["filters_error"] is None)


def test_a_round_publishes_them_and_summarizes_only_the_users_with_new_events(shop, tmp_path):
    before = vista.Ranker(shop.root.url).score(2, [5], timestamp=START + DAYS * DAY)["scores"]
    restock(shop, item_table())
    write(tmp_path / "items.parquet", item_table(sold_out=[3]))
    event = {"user_id": [1], "item_id": [4], "timestamp": [START + DAYS * DAY]}
    vista.prepare(pa.table(event), shop.root.url)
    summarize(shop, shop.config(), said := Lines())
    assert f"{USERS - 1} unchanged" in said.text
    ranker = vista.Ranker(shop.root.url)
    assert ids(ranker.recommend(**SOLD_OUT)) == USUAL | {3}
    after = ranker.score(2, [5], timestamp=START + DAYS * DAY)["scores"]
    assert after["label"] == pytest.approx(before["label"], abs=0.01)


def test_a_change_to_a_feature_beside_them_still_reaches_the_model(shop):
    restock(shop, item_table(sold_out=[3]) | {"colour": ["Red"] * ITEMS})
    vista.summarize(shop.root.url)
    reply = vista.Ranker(shop.root.url).recommend(where={"colour": "Red", "in_stock": False})
    assert ids(reply) == USUAL | {3}


def test_one_can_be_added_and_another_dropped(shop):
    regions = [["north", "south"][: item % 3] for item in range(ITEMS)]
    restock(shop, item_table() | {"regions": regions}, item_filters=["regions", "weight"])
    ranker = vista.Ranker(shop.root.url)
    assert ids(ranker.recommend(where={"regions": "south"}, top_k=100)) == set(range(2, ITEMS, 3))
    capped = ids(ranker.recommend(at_most={"regions": 2}, top_k=100))
    assert sum(item % 3 > 0 for item in capped) == 2 == len(capped) - ITEMS // 3
    with pytest.raises(VistaError, match=r"where\.in_stock: unknown field.*regions"):
        ranker.recommend(**SOLD_OUT)
    restock(shop, item_table(), item_filters=[], kinds={})
    with pytest.raises(VistaError, match=r"where\.regions: unknown field"):
        vista.Ranker(shop.root.url).recommend(where={"regions": "south"})


def test_they_can_be_added_to_a_workspace_of_0_2_0_that_had_no_item_table(here, tmp_path):
    root, table = shutil.copytree(RELEASED / "funnel", tmp_path / "ws"), tmp_path / "stock.csv"
    first, second, third = vista.Ranker(root).recommend(1, top_k=3)["item_ids"]
    table.write_text(f"item_id,in_stock\n{first},false\n{second},true\n{third},true\n")
    settings = {"data.item_table": str(table), "data.item_filters": ["in_stock"]}
    vista.prepare(None, root, settings=settings)
    assert vista.Ranker(root).recommend(1, where={"in_stock": True})["item_ids"] == [second, third]
    with pytest.raises(VistaError, match="Unset it"):
        vista.prepare(None, root, settings={"data.item_filters": []})
    vista.prepare(None, root, settings={"data.item_filters": [], "data.item_table": None})
    assert not (root / "item-filters.parquet").exists()


def test_a_table_without_rows_does_not_empty_the_shop(shop):
    with pytest.raises(VistaError, match=r"has no rows|is empty"):
        restock(shop, pa.table(item_table())[:0])
    assert ids(vista.Ranker(shop.root.url).recommend(**SOLD_OUT)) == USUAL


def test_a_slow_command_brings_back_neither_old_stock_nor_old_settings(shop):
    restock(shop, item_table())
    write(shop.config().data.item_table, item_table(sold_out=[1]))
    layout = DatasetManifest.read(shop.require("data")).layout
    settings = shop.config().data, shop.config().data.model_copy(update={"item_filters": []})
    slow = [Tables.of(shop, layout, each) for each in settings]
    restock(shop, item_table(sold_out=[2, 3]))
    for tables in slow:
        tables.publish(shop, QUIET)
        assert ids(vista.Ranker(shop.root.url).recommend(**SOLD_OUT)) == USUAL | {2, 3}


def test_a_bad_cell_leaves_the_items_other_filters_and_new_lists_are_warned_of(shop):
    table = item_table() | {"weight": ["1"] * (ITEMS - 1) + ["heavy"], "brand": ["a|b"] * ITEMS}
    with pytest.warns(UserWarning, match="filter") as caught:
        restock(shop, table, max_malformed=0.05)
    lists, cells = (str(each.message) for each in caught)
    assert ("seems to hold lists" in lists, "heavy" in cells) == (True, True)
    ranker = vista.Ranker(shop.root.url)
    assert ids(ranker.recommend(**SOLD_OUT)) == USUAL
    assert ids(ranker.recommend(where={"weight": {"not": 1}})) == {ITEMS - 1}


@pytest.mark.parametrize(
    ("settings", "problem"),
    [
        ({"item_filters": ["instock2"]}, "instock2"),
        ({"item_filters": ["colour"]}, '"colour" is a feature already'),
        ({"kinds": {"brand": "numeric"}}, "brand"),
        ({"item_features": ["colour"]}, "item_features"),
    ],
)
def test_a_bad_setting_is_named_and_the_filters_stay(shop, settings, problem):
    with pytest.raises(VistaError, match=problem):
        restock(shop, item_table(sold_out=[1]), **settings)
    assert ids(vista.Ranker(shop.root.url).recommend(**SOLD_OUT)) == USUAL
