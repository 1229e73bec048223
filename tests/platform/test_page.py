"""What the route behind the server's page answers."""

import asyncio
from pathlib import Path
from types import SimpleNamespace

import httpx
import pyarrow.compute as pc
import pytest

import vista
from benchmarks.local import fit_locally, summarize_here
from tests.funnels import funnel_logs
from tests.support import SMALL, copy_of, endpoint, log, prepared, until, write
from vista.data.logs.request import parse_labels
from vista.data.objective import Objective
from vista.platform.admin.forget import forget
from vista.platform.scoring.preview import ITSELF, liked
from vista.store.versioning.workspace import Workspace

LOG = log(1500, 20)
KEY = {"Authorization": "Bearer 1234"}
PAGE = ["serve.page=true", "serve.api_key=1234", "serve.poll_seconds=0.1", "serve.max_pending=8"]


def title(item):
    return f"<img src=x onerror=alert({item})> & film {item}"


def with_titles(folder, events=LOG, title=title):
    items = {"item_id": range(100), "Title": [title(item) for item in range(100)]}
    items["brand"] = [f"b{item % 5}" for item in range(100)]
    workspace, table = Workspace.at(folder / "ws"), write(folder / "items.parquet", items)
    features = f"data.item_table={table}", "data.item_features=[brand]"
    prepared(workspace, events, *SMALL, "train.max_steps=20", *features)
    fit_locally(workspace, workspace.config())
    return workspace


@pytest.fixture(scope="module")
def titled(ray_cluster, tmp_path_factory):
    return with_titles(tmp_path_factory.mktemp("titled"))


@pytest.fixture(scope="module")
def client(titled):
    with endpoint(titled, *PAGE) as client:
        yield client


def shown(client, **body):
    return client.post("/page/list", json=body, headers=KEY).raise_for_status().json()


def test_the_history_is_the_logs_and_the_list_is_that_of_recommend(client, titled):
    view, own = shown(client, user_id=3), LOG.filter(pc.field("user_id") == 3).to_pylist()
    assert view["events"] == len(own)
    assert view["history"] == [
        {"item_id": str(e["item_id"]), "title": title(e["item_id"]), "note": f"label {e['label']}"}
        | {"because": []}
        for e in own[:-5:-1]
    ]
    clicked = view["items"][0]["item_id"]
    after = shown(client, user_id=3, clicks=[clicked])
    wanted = vista.Ranker(titled.root.url).recommend(3, recent=[{"item_id": clicked, "label": 1}])
    assert [line["item_id"] for line in after["items"]] == wanted["item_ids"]
    assert after["history"][0] == {
        "item_id": clicked,
        "title": title(clicked),
        "note": "label 1",
    } | {"because": []}


def test_it_has_the_reasons_and_what_goes_with_the_newest_item(grocery):
    ranker = vista.Ranker(grocery.root.url)
    with endpoint(grocery, *PAGE) as client:
        view = shown(client, user_id=3, clicks=[41])
    because = ranker.recommend(3, recent=[{"item_id": 41}], explain=True)["because"]
    assert any(because)
    for line, own in zip(view["items"], because, strict=True):
        assert line["because"] == [ITSELF if item == line["item_id"] else item for item in own]
    together = ranker.together([41], top_k=5)["item_ids"]
    assert [line["item_id"] for line in view["together"]] == together


def test_a_random_user_is_known_and_an_unknown_one_has_a_list(client):
    assert shown(client)["events"] > 0
    stranger = shown(client, user_id="nobody")
    assert (stranger["history"], len(stranger["items"])) == ([], 10)


def test_the_page_holds_no_data_and_its_route_needs_the_key(client):
    page = client.get("/page")
    assert "default-src 'none'" in page.headers["content-security-policy"]
    assert "film" not in page.text
    assert client.post("/page/list", json={"user_id": 3}).status_code == 401


def test_the_page_is_off_unless_asked_for_and_is_never_remembered(titled):
    assert "serve" not in titled.config(None, ["serve.page=true"]).chosen()
    with endpoint(titled) as plain:
        assert "--page" in plain.get("/page").json()["error"]["message"]
        assert plain.post("/page/list", json={"user_id": 3}).status_code == 404


@pytest.mark.parametrize(
    ("body", "code"),
    [
        (b" " * (8 << 20) + b"{}", 413),
        (b"[]", 422),
        (b'{"user": 1}', 422),
        (b'{"user_id": [1]}', 422),
        (b'{"clicks": [{"a": 1}]}', 422),
        (b'{"clicks": [null]}', 422),
        (b'{"clicks": [' + b"1," * 1000 + b"1]}", 422),
    ],
    ids=["size", "array", "key", "user", "object", "null", "many"],
)
def test_a_bad_request_is_refused(client, body, code):
    assert client.post("/page/list", content=body, headers=KEY).status_code == code


def test_overload_gets_503_and_then_passes(client):
    async def flood():
        body = {"clicks": list(range(100)) * 10}
        async with httpx.AsyncClient(base_url=client.base_url, trust_env=False, timeout=60) as many:
            asked = (many.post("/page/list", json=body, headers=KEY) for _ in range(60))
            return await asyncio.gather(*asked)

    assert {each.status_code for each in asyncio.run(flood())} == {200, 503}
    assert shown(client)["items"]


def test_a_swap_and_a_forget_reach_the_page_and_a_lost_table_is_named(titled, tmp_path):
    workspace = copy_of(titled, tmp_path)
    table = write(tmp_path / "items.parquet", {"item_id": [1], "name": ["One"]})
    with endpoint(workspace, *PAGE, f"data.item_table={table}") as client:
        assert shown(client, user_id=3, clicks=[1])["history"][0]["title"] == "One"
        Path(table).unlink()
        summarize_here(workspace)
        until(lambda: shown(client)["snapshot_id"] == workspace.require("snapshots").name)
        assert table in shown(client)["titles_problem"]
        forget(["3"], workspace, workspace.config())
        until(lambda: shown(client, user_id=3)["history"] == [])


def rows_of_a_like(workspace, feedback, *settings, stepwise):
    """In a log whose one column of feedback holds these values in turn."""
    ((column, values),) = feedback.items()
    events = LOG[:60].drop_columns("label").append_column(column, [values * (60 // len(values))])
    layout = prepared(workspace, events, *settings).manifest.layout
    objective = Objective.of(layout.events, workspace.config(None, settings).data.objective)
    scorer = SimpleNamespace(layout=layout, schema=layout.events, objective=objective)
    rows = liked(scorer, "a", stepwise=stepwise)
    assert [row.pop("item_id") for row in rows] == ["a"] * len(rows)
    return rows, layout


@pytest.mark.slow
@pytest.mark.parametrize(
    ("logged", "setting", "stepwise", "sent"),
    [
        ("view click cart buy", None, True, "view click cart buy"),
        ("view like cart buy", None, True, "view cart buy"),
        ("view click like hide", None, True, "view click like"),
        ("view cart buy", "data.objective={cart: 1}", True, "view cart"),
        ("view cart buy", "data.tasks=[cart, buy]", True, "view cart"),
        ("view hide", None, True, "view"),
        ("vu achat panier", "data.funnel=[vu, panier, achat]", True, "vu panier achat"),
        ("view cart buy", "data.objective={buy: 5, cart: 1}", False, "buy"),
        ("view like cart buy", "data.objective={buy: 5, like: 1}", False, "like buy"),
    ],
)
def test_a_like_is_the_behaviours_that_lead_to_what_is_rewarded(
    here, workspace, logged, setting, stepwise, sent
):
    settings = [setting] if setting else []
    rows, _ = rows_of_a_like(workspace, {"event": logged.split()}, *settings, stepwise=stepwise)
    assert rows == [{"event": each} for each in sent.split()]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("setting", "label"),
    [("data.tasks=[rating]", 1), ("data.rating_threshold=3", 1), ("data.kinds.rating=numeric", 5)],
)
def test_a_like_is_a_good_rating(here, workspace, setting, label):
    rows, layout = rows_of_a_like(workspace, {"rating": [1, 2, 3, 4, 5]}, setting, stepwise=False)
    assert parse_labels(rows, layout) == [[label]]


@pytest.mark.slow
def test_a_funnels_page_needs_no_prepared_data_and_takes_the_most_clicks(here, tmp_path):
    workspace = with_titles(tmp_path, funnel_logs(3, 60, 1500)[0])
    workspace.require("data").remove()
    with endpoint(workspace, *PAGE) as client:
        assert shown(client, user_id=3, clicks=[1])["clicked"] == 3
        assert shown(client, user_id=3, clicks=[1, 2] * 500)["history"][0]["item_id"] == "2"
