"""The server's page, in a real browser."""

import os
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright

import vista
from tests.funnels import funnel_logs
from tests.platform.test_page import shown, title, with_titles
from tests.programs import program
from tests.support import endpoint, started, until
from vista.platform.cluster.connect import free_port

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("here")]
ROUTE = "**/page/list"
PHONE = {"is_mobile": True, "has_touch": True}


@pytest.fixture(scope="module")
def titled(ray_cluster, tmp_path_factory):
    return with_titles(tmp_path_factory.mktemp("titled"))


@pytest.fixture(scope="module")
def client(titled):
    with endpoint(titled, "serve.page=true") as client:
        yield client


@contextmanager
def browser_page(**device):
    only_loopback = "--host-resolver-rules=MAP * ~NOTFOUND , EXCLUDE 127.0.0.1"
    path, problems = program("chromium"), []
    expect.set_options(timeout=20_000)
    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=path, args=[only_loopback]).new_page(**device)
        page.on("dialog", lambda dialog: problems.append(dialog))
        page.on("pageerror", lambda error: problems.append(error))
        yield page
    assert problems == []


@contextmanager
def page_of_user_3(client, **device):
    with browser_page(**device) as page:
        page.goto(f"{client.base_url}/page")
        expect(page.locator("main")).to_be_visible()
        choose(page, "3")
        expect_view(page, client, "3")
        yield page


@pytest.fixture
def page(client):
    with page_of_user_3(client) as page:
        yield page


def choose(page, user):
    page.get_by_label("User").fill(user)
    page.get_by_role("button", name="Show").click()


def listed(client, *clicks):
    return [line["item_id"] for line in shown(client, user_id=3, clicks=clicks)["items"]]


def expect_view(page, client, user, *clicks):
    view = shown(client, user_id=user, clicks=clicks)
    for part in ("history", "items", "together"):
        expect(page.locator(f"#{part} span")).to_have_text([line["title"] for line in view[part]])
    reasons = [" · ".join(line["because"]) for line in view["items"] if line["because"]]
    expect(page.locator("#items em")).to_have_text([f"Because of {each}" for each in reasons])
    expect(page.locator("main")).to_be_visible()
    expect(page.get_by_label("User")).to_have_value(user)


def hold(page):
    """Keep the page's requests from the server. The result waits for the nth, and returns it."""
    routes = []
    page.route(ROUTE, lambda route: routes.append(route))
    # Playwright runs handlers only during one of its own calls.
    return lambda nth: until(lambda: page.title() and routes[nth:], 20)[0]


def release(page, route):
    with page.expect_request_finished(lambda request: request == route.request):
        route.continue_()


def middle_of_row(page, nth):
    box = page.locator("#items button").nth(nth).bounding_box()
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


def test_a_click_changes_the_list_and_can_be_undone(client):
    with browser_page() as page:
        asked = []
        page.on("request", lambda request: asked.append(request.url))
        page.goto(f"{client.base_url}/page")
        choose(page, "3")
        expect_view(page, client, "3")
        page.locator("#items button").first.click()
        expect_view(page, client, "3", listed(client)[0])
        page.get_by_role("button", name="Undo").click()
        expect_view(page, client, "3")
        assert page.locator("img").count() == 0
        assert all(url.startswith(f"{client.base_url}/page") for url in asked)


def test_a_failed_request_leaves_no_other_users_data(page, client):
    page.locator("#items button").first.click()
    expect_view(page, client, "3", listed(client)[0])
    page.route(ROUTE, lambda route: route.abort())
    choose(page, "5")
    expect(page.get_by_role("alert")).to_be_visible()
    expect(page.locator("main")).to_be_hidden()
    expect(page.locator("#facts")).to_be_empty()
    expect(page.get_by_role("button", name="Undo")).to_be_disabled()


def test_a_slow_request_leaves_no_other_users_data(page, client):
    request = hold(page)
    choose(page, "5")
    slow = request(0)
    expect(page.locator("main")).to_be_hidden()
    expect(page.get_by_role("status")).to_have_text("Loading...")
    choose(page, "7")
    release(page, request(1))
    expect_view(page, client, "7")
    release(page, slow)
    page.get_by_label("User").fill("9")
    expect(page.get_by_role("heading", name="Top ten")).to_have_text("Top ten for 7")
    assert page.url.endswith("?user=7")


@pytest.mark.parametrize("device", [{}, PHONE], ids=["mouse", "touch"])
def test_a_double_click_likes_one_item(client, device):
    first = listed(client)[0]
    after = listed(client, first)
    with page_of_user_3(client, **device) as page:
        request, spot = hold(page), middle_of_row(page, 0)
        devtools = page.context.new_cdp_session(page)

        def press(count):
            # Stated times keep the two presses close, however long the reply between them takes.
            event = {"x": spot[0], "y": spot[1], "timestamp": began + count / 10}
            if device:
                event = {"touchPoints": [event], "timestamp": event.pop("timestamp")}
                devtools.send("Input.dispatchTouchEvent", event | {"type": "touchStart"})
                end = {"type": "touchEnd", "touchPoints": []}
                devtools.send("Input.dispatchTouchEvent", event | end)
            for kind in () if device else ("mousePressed", "mouseReleased"):
                button = {"type": kind, "button": "left", "clickCount": count}
                devtools.send("Input.dispatchMouseEvent", event | button)

        began = page.evaluate("Date.now() / 1000")
        page.evaluate("seen = 0; addEventListener('click', () => seen++)")
        press(1)
        release(page, request(0))
        expect_view(page, client, "3", first)
        press(2)
        until(lambda: page.evaluate("seen") == 2, 20)
        page.locator("#items button").nth(3).click()
        assert request(1).request.post_data_json["clicks"] == [first, after[3]]


def test_a_second_click_before_the_reply_counts_unless_on_the_same_item(page, client):
    request, rows, items = hold(page), page.locator("#items button"), listed(client)
    for nth in (0, 1, 0):
        rows.nth(nth).click()
    assert request(1).request.post_data_json["clicks"] == items[:2]
    release(page, request(1))
    release(page, request(0))
    expect_view(page, client, "3", *items[:2])


def test_a_reply_between_press_and_release_loses_no_click(page, client):
    request, items = hold(page), listed(client)
    page.locator("#items button").first.click()
    page.mouse.move(*middle_of_row(page, 2))
    page.mouse.down()
    release(page, request(0))
    page.evaluate("new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")
    page.mouse.up()
    assert request(1).request.post_data_json["clicks"] == [items[0], items[2]]


def test_a_failed_click_is_dropped_and_can_be_made_again(page, client):
    page.route(ROUTE, lambda route: route.abort(), times=1)
    page.locator("#items button").first.click()
    expect(page.get_by_role("alert")).to_be_visible()
    expect(page.get_by_role("button", name="Undo")).to_be_disabled()
    page.locator("#items button").first.press("Enter")
    expect_view(page, client, "3", listed(client)[0])
    expect(page.get_by_role("alert")).to_be_hidden()


@pytest.mark.parametrize(
    ("log", "steps"), [(0, ["view", "cart", "buy"]), (1, ["buy"])], ids=["steps", "outcomes"]
)
def test_a_click_in_a_funnel_sends_the_rows_that_the_log_would_hold(tmp_path, log, steps):
    workspace = with_titles(tmp_path, funnel_logs(3, 60, 1500)[log])
    notes = {"view": "buy 0, cart 0", "cart": "buy 0, cart 1", "buy": "buy 1, cart 1"}
    with endpoint(workspace, "serve.page=true") as client, page_of_user_3(client) as page:
        recent = [{"item_id": listed(client)[0], "event": step} for step in steps]
        page.locator("#items button").first.click()
        expect(page.locator(".clicked small")).to_have_text([notes[each] for each in steps[::-1]])
        wanted = vista.Ranker(workspace.root.url).recommend(3, recent=recent)["item_ids"]
        expect(page.locator("#items span")).to_have_text(list(map(title, wanted)))


def test_a_real_server_tells_a_missing_key_from_a_wrong_one_and_from_its_end(
    titled, client, tmp_path
):
    port, output, key = free_port(), tmp_path / "output", "s\u00e9same-\u043a\u043b\u044e\u0447"
    words, env = ["serve", "-w", titled.root, "--page", "--port", port], {"VISTA_API_KEY": key}
    with started(*words, output=output, env=os.environ | env) as server, browser_page() as page:
        until(lambda: "Try lists" in output.read_text() or server.poll() is not None, 180)
        page.goto(address := f"http://127.0.0.1:{port}/page?user=3")
        alert, field = page.get_by_role("alert"), page.get_by_label("API key")
        expect(alert).to_have_text("Enter this server's API key.")
        field.fill("1234")
        field.press("Enter")
        expect(alert).to_have_text("That API key is wrong.")
        field.fill(key)
        field.press("Enter")
        expect_view(page, client, "3")
        expect(alert).to_be_hidden()
        assert page.url == address
        assert page.evaluate("[localStorage.length, sessionStorage.length]") == [0, 0]

        server.terminate()
        server.wait(60)
        page.locator("#items button").first.click()
        expect(alert).to_contain_text("The server cannot be reached.")


def test_a_refusal_or_an_unreadable_reply_gets_a_plain_message(page):
    busy = "The server is busy or not ready. Try again in a moment."
    unreadable = "The server gave no list (HTTP {}): its reply could not be read."
    request = hold(page)
    replies = [
        (503, "<h1>Service Unavailable</h1>", busy),
        (502, "<h1>Bad Gateway</h1>", unreadable.format(502)),
        (503, '{"error": {"field": null, "message": "Too many requests are waiting."}}', busy),
        (200, "<h1>Sign in</h1>", unreadable.format(200)),
        (404, '{"detail": "Not Found"}', unreadable.format(404)),
        (
            409,
            '{"error": {"message": "No lists."}}',
            "The server gave no list (HTTP 409): No lists.",
        ),
    ]
    for nth, (status, body, message) in enumerate(replies):
        choose(page, "3")
        request(nth).fulfill(status=status, body=body)
        expect(page.get_by_role("alert")).to_have_text(message)


def test_the_address_keeps_the_user(client):
    with browser_page() as page:
        page.goto(f"{client.base_url}/page?user=3")
        expect_view(page, client, "3")
        choose(page, odd := "a&b #c+d/\u00e9")
        expect_view(page, client, odd)
        page.reload()
        expect_view(page, client, odd)
        page.get_by_role("button", name="A random user").click()
        expect(page.locator("main")).to_be_visible()
        drawn = page.get_by_label("User").input_value()
        expect(page).to_have_url(f"{client.base_url}/page?user={drawn}")
        # Neither a click nor showing the same user again is a step for Back.
        page.locator("#items button").first.click()
        choose(page, drawn)
        back, forward = page.go_back, page.go_forward
        for move, user in ((back, odd), (back, "3"), (forward, odd), (forward, drawn)):
            move()
            expect_view(page, client, user)


def long_title(item):
    return ["Up", "Dr. Strangelove or: How I Learned to Stop Worrying (1964)", "W" * 70][item % 3]


@pytest.fixture(scope="module")
def wordy(ray_cluster, tmp_path_factory):
    workspace = with_titles(
        tmp_path_factory.mktemp("wordy"), funnel_logs(3, 60, 1500)[0], long_title
    )
    with endpoint(workspace, "serve.page=true", "serve.api_key=1234") as client:
        yield client


@pytest.mark.parametrize("width", [375, 320])
def test_the_page_fits_a_phone(wordy, width):
    with browser_page(viewport={"width": width, "height": 640}, **PHONE) as page:
        page.goto(f"{wordy.base_url}/page")
        page.get_by_label("API key").fill("1234")
        choose(page, "3")
        expect_view(page, wordy, "3")

        def each(selector, figure):
            return page.locator(selector).evaluate_all(f"(all) => all.map((e) => {figure})")

        assert page.evaluate("document.documentElement.scrollWidth") == width
        assert min(each("li span:has-text('Strangelove')", "e.offsetWidth")) > 0.8 * width
        assert max(each("li small", "e.offsetHeight")) < 25  # One line.
        assert min(each("input, button", "Math.min(e.offsetWidth, e.offsetHeight)")) >= 44
        assert min(each("input", "parseFloat(getComputedStyle(e).fontSize)")) >= 16
        expect(page.locator("#items button").first).to_be_in_viewport()

        page.route(ROUTE, lambda route: route.abort())
        page.locator("#items button").last.tap()
        expect(page.get_by_role("alert")).to_be_in_viewport(ratio=1)
