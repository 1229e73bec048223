"""The routes, in this process."""

import asyncio
import json
import select
import socket
from contextlib import ExitStack

import httpx
import pytest
import schemathesis
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi import checks

from tests.support import HEAVY_REQUESTS, REQUESTS, copy_of, endpoint
from vista.config.load import load_config
from vista.config.steps import check_exposure
from vista.errors import VistaError

CHECKS = [not_a_server_error, checks.status_code_conformance, checks.response_schema_conformance]


@pytest.fixture(scope="module")
def client(trained, tmp_path_factory):
    workspace = copy_of(trained, tmp_path_factory.mktemp("endpoint"))
    with endpoint(workspace, "serve.max_pending=8") as client:
        yield client


@pytest.mark.parametrize("route", REQUESTS)
def test_schemathesis_finds_no_500_and_no_undocumented_answer(client, monkeypatch, route):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    operation = schemathesis.openapi.from_dict(client.get("/openapi.json").json())[route]["POST"]
    codes = set()

    @settings(max_examples=120, suppress_health_check=list(HealthCheck))
    @given(st.one_of([operation.as_strategy(mode) for mode in schemathesis.GenerationMode]))
    def check(case):
        codes.add(case.call_and_validate(str(client.base_url), checks=CHECKS).status_code)

    check()
    assert {200, 422} <= codes


values = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(10**400), 10**400)
    | st.integers(0, 9)
    | st.floats()
    | st.text(max_size=8),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2)
    ),
    max_leaves=3,
)


OF_A_USER = ["user_id", "timestamp", "top_k", "context.tab", "objective.label"]
OF_A_USER += [
    f"recent.{name}" for name in ("item_id", "timestamp", "label", "tab", "tags", "price")
]
OF_A_LIST = ["exclude", "where", "where.category", "where.tags", "where.price"]
OF_A_LIST += ["where.age_days", "where.tags.not", "offset", "at_most", "at_most.tags"]
CONTROLS = ["seen", "items", "explain", "boost", "boost.by", "boost.where", "boost.where.price"]
FIELDS = {
    "/v1/score": [*OF_A_USER, *(f"items.{x}" for x in ("item_id", "category", "tags", "price"))],
    "/v1/recommend": [*OF_A_USER, *OF_A_LIST, *CONTROLS],
    "/v1/similar": ["item_id", "top_k", *OF_A_LIST],
    "/v1/together": ["items", "top_k", *OF_A_LIST],
}


@pytest.mark.parametrize(
    ("route", "place"), [(route, place) for route, places in FIELDS.items() for place in places]
)
@given(value=values)
def test_any_value_of_a_known_field_gets_finite_scores_or_a_422_that_names_it(
    client, route, place, value
):
    outer, *inner = place.split(".")
    for name in inner[::-1]:
        value = {name: value}
    if inner and outer in ("items", "recent", "boost"):
        value = [({"where": {}, "by": 2} if outer == "boost" else {"item_id": 2}) | value]
    response = client.post(route, content=json.dumps(REQUESTS[route] | {outer: value}))
    if response.status_code == 200:
        scores = next(iter(response.json()["scores"].values()))
        assert scores or place.startswith(("where", "offset", "items"))
        low, high = {"/v1/similar": (-1.001, 1.001), "/v1/together": (0, 1e9)}.get(route, (0, 1))
        assert all(low <= each <= high for each in scores)
    else:
        assert response.status_code == 422
        assert response.json()["error"]["field"].startswith((outer, "body"))


@pytest.mark.parametrize("route", REQUESTS)
@pytest.mark.parametrize(
    ("body", "code"),
    [
        (b" " * (8 << 20) + b"{}", 413),
        (b'{"user_id": 1, "items": ' + b"[" * 100_000, 422),
        (b"\xff\xfe", 422),
        (b"[]", 422),
        (b"{", 422),
    ],
    ids=["size", "nesting", "encoding", "array", "cut off"],
)
def test_a_body_that_cannot_be_read_is_named(client, route, body, code):
    response = client.post(route, content=body)
    assert (response.status_code, response.json()["error"]["field"]) == (code, "body")
    assert len(response.content) < 500


@pytest.mark.parametrize(
    ("routes", "field", "value"),
    [
        ("score recommend", "recent", [{"item_id": 1}] * 1001),
        ("score recommend", "user_id", "u" * 100_000),
        ("score recommend similar together", "k" * 100_000, 1),
        ("recommend similar together", "exclude", [1] * 10_001),
        ("recommend similar together", "top_k", 1001),
        ("recommend similar together", "offset", 1001),
        ("recommend similar together", "at_most", dict.fromkeys(map(str, range(9)), 1)),
        ("recommend similar together", "where", {"category": list(range(10_001))}),
        ("recommend", "items", [1] * 10_001),
        ("recommend", "boost", [{"where": {}, "by": 2}] * 9),
        ("similar", "item_id", "i" * 100_000),
        ("together", "items", [1] * 1001),
        ("together", "items", []),
    ],
    ids=lambda value: value[:10] if isinstance(value, str) else "",
)
def test_past_a_limit_the_cause_is_named(client, routes, field, value):
    for route in (f"/v1/{name}" for name in routes.split()):
        response = client.post(route, json=REQUESTS[route] | {field: value})
        named = response.json()["error"]["field"].partition(".")[0]
        assert (response.status_code, named) == (422, field[:100])
        assert len(response.content) < 500


def test_the_largest_request_and_an_empty_one_are_answered(client):
    recent = [{"item_id": each, "label": 1} for each in range(1000)]
    for count in (10_000, 0):
        body = {"user_id": 1, "items": list(range(count)), "recent": recent}
        assert len(client.post("/v1/score", json=body).json()["scores"]["label"]) == count


def test_a_list_with_every_field_at_its_limit_is_answered(client):
    body = {"user_id": 1, "top_k": 1000, "items": list(range(10_000)), "explain": True}
    body["boost"] = [{"where": {"category": list(range(10_000))}, "by": 1e9}] * 8
    body["at_most"] = {"category": 10_000}
    lists = [client.post("/v1/recommend", json=body | {"offset": at}).json() for at in (0, 1000)]
    assert [len(each["because"]) for each in lists] == [200, 0]
    assert len(lists[0]["warnings"]) <= 5


@pytest.mark.parametrize("route", REQUESTS)
def test_overload_gets_503_and_then_passes(client, route):
    async def flood():
        body = json.dumps(HEAVY_REQUESTS[route])
        async with httpx.AsyncClient(base_url=client.base_url, trust_env=False, timeout=60) as many:
            return await asyncio.gather(*(many.post(route, content=body) for _ in range(60)))

    responses = asyncio.run(flood())
    assert {each.status_code for each in responses} == {200, 503}
    assert all(each.headers["retry-after"] for each in responses if each.status_code == 503)
    assert client.post(route, json=REQUESTS[route]).status_code == 200


@pytest.mark.parametrize("route", REQUESTS)
def test_stalled_uploads_keep_nobody_out_and_only_so_many_are_held(client, route):
    body = json.dumps(REQUESTS[route]).encode()
    head = f"POST {route} HTTP/1.1\r\nHost: x\r\nContent-Length: {len(body)}\r\n\r\n".encode()
    with ExitStack() as stack:
        address, opened, held = (client.base_url.host, client.base_url.port), [], set()
        # Only a refusal shows that the server has read an upload. So nine fill it up and cause
        # one, and each of the next twelve causes another, which fixes their order.
        for _ in range(9 + 12):
            opened.append(stack.enter_context(socket.create_connection(address, 60)))
            opened[-1].sendall(head + body[:10])
            held.add(opened[-1])
            if len(held) > 8:
                held.remove(select.select(held, [], [], 60)[0][0])
        stalled = opened[9:]
        assert client.post(route, content=body).status_code == 200
        for each in stalled[5:]:
            each.sendall(body[10:])
        assert [each.recv(12)[-3:] for each in stalled] == [b"503"] * 5 + [b"200"] * 7


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "ranker.example"])
def test_beyond_loopback_needs_a_key_or_the_flag(host):
    with pytest.raises(VistaError, match="--open"):
        check_exposure(host, load_config().serve)
    for setting in ("serve.open=true", "serve.api_key=k"):
        check_exposure(host, load_config(overrides=[setting]).serve)
