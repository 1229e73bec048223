"""The server's page and the report's lists: their contents, and both in a real browser."""

import asyncio
from contextlib import contextmanager
from pathlib import Path

import httpx
import pyarrow.compute as pc
import pytest

import vista
from benchmarks.local import fit_locally, summarize_here
from benchmarks.programs import program
from tests.support import SMALL, copy_of, endpoint, log, prepared, until, write
from vista.platform.admin.forget import forget
from vista.platform.analysis.report.step import report
from vista.store.versioning.workspace import Workspace

LOG = log(1500, 20)
KEY = {"Authorization": "Bearer 1234"}
PAGE = ["serve.page=true", "serve.api_key=1234", "serve.poll_seconds=0.1", "serve.max_pending=8"]


def title(item):
    return f"<img src=x onerror=alert({item})> & film {item}"


@pytest.fixture(scope="module")
def titled(ray_cluster, tmp_path_factory):
    folder = tmp_path_factory.mktemp("titled")
    items = {"item_id": range(100), "Title": [title(item) for item in range(100)]}
    items["brand"] = [f"b{item % 5}" for item in range(100)]
    workspace, table = Workspace.at(folder / "ws"), write(folder / "items.parquet", items)
    features = f"data.item_table={table}", "data.item_features=[brand]"
    prepared(workspace, LOG, *SMALL, "train.max_steps=20", *features)
    fit_locally(workspace, workspace.config())
    return workspace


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
        for e in own[:-5:-1]
    ]
    clicked = view["items"][0]["item_id"]
    after = shown(client, user_id=3, clicks=[clicked])
    wanted = vista.Ranker(titled.root.url).recommend(3, recent=[{"item_id": clicked, "label": 1}])
    assert [line["item_id"] for line in after["items"]] == wanted["item_ids"]
    assert after["history"][0] == {"item_id": clicked, "title": title(clicked), "note": "label 1"}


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


@contextmanager
def browser_page():
    from playwright.sync_api import sync_playwright

    only_loopback = "--host-resolver-rules=MAP * ~NOTFOUND , EXCLUDE 127.0.0.1"
    path, problems = program("chromium"), []
    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=path, args=[only_loopback]).new_page()
        page.on("dialog", problems.append)
        page.on("pageerror", problems.append)
        yield page
    assert problems == []


@pytest.mark.slow
def test_in_a_browser_a_click_changes_the_list(client, tmp_path):
    from playwright.sync_api import expect

    with browser_page() as page:
        asked = []
        page.on("request", lambda request: asked.append(request.url))
        page.goto(f"{client.base_url}/page")
        expect(page.get_by_role("alert")).to_contain_text("API key")
        page.get_by_label("API key").fill("1234")
        page.get_by_label("User").fill("3")
        page.get_by_role("button", name="Show").click()
        listed, history = page.locator("#items span"), page.locator("#history span")
        before = [line["title"] for line in shown(client, user_id=3)["items"]]
        expect(listed).to_have_text(before)

        listed.first.click()
        expect(history.first).to_have_text(before[0])
        page.get_by_role("button", name="Undo").click()
        expect(history.first).not_to_have_text(before[0])
        expect(listed).to_have_text(before)
        assert page.locator("img").count() == 0
        assert all(url.startswith(f"{client.base_url}/page") for url in asked)


@pytest.mark.slow
def test_in_a_browser_the_report_shows_histories_beside_lists(titled, tmp_path):
    report(titled, str(file := tmp_path / "report.html"), titled.config())
    with browser_page() as page:
        page.goto(file.as_uri())
        user = page.locator("h3").first.inner_text().split()[1].rstrip(",")
        history, listed = page.locator("h3 + .row").first.locator("table").all()
        titles = listed.locator("td:first-child").all_inner_texts()
        assert titles == list(map(title, vista.Ranker(titled.root.url).recommend(user)["item_ids"]))
        assert history.bounding_box()["x"] < listed.bounding_box()["x"]
        assert history.bounding_box()["y"] == listed.bounding_box()["y"]
        assert page.locator("img").count() == 0
