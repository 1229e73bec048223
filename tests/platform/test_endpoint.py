"""The routes, in this process."""

import asyncio
import json
import socket
from contextlib import ExitStack

import httpx
import pytest
import schemathesis
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi import checks

from tests.support import copy_of, endpoint
from vista.config.load import load_config
from vista.config.steps import check_exposure
from vista.errors import VistaError

CHECKS = [not_a_server_error, checks.status_code_conformance, checks.response_schema_conformance]


@pytest.fixture(scope="module")
def client(trained, tmp_path_factory):
    workspace = copy_of(trained, tmp_path_factory.mktemp("endpoint"))
    with endpoint(workspace, "serve.max_pending=8") as client:
        yield client


@pytest.mark.parametrize("route", ["/v1/score", "/v1/recommend", "/v1/similar"])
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


@pytest.mark.parametrize(
    "place",
    [
        "user_id", "timestamp", "top_k", "context.tab",
        *(f"items.{name}" for name in ("item_id", "category", "tags", "price")),
        *(f"recent.{name}" for name in ("item_id", "timestamp", "label", "tab", "tags", "price")),
    ],
)  # fmt: skip
@settings(max_examples=40)
@given(value=values)
def test_any_value_of_a_known_field_gets_finite_scores_or_a_422_that_names_it(client, place, value):
    body = {"user_id": 1, "items": [{"item_id": 1}], "recent": [{"item_id": 2}], "context": {}}
    outer, _, inner = place.partition(".")
    holder = body if not inner else body[outer] if outer == "context" else body[outer][0]
    holder[inner or outer] = value
    response = client.post("/v1/score", content=json.dumps(body))
    if response.status_code == 200:
        assert 0 <= response.json()["scores"]["label"][0] <= 1
    else:
        assert response.status_code == 422
        assert response.json()["error"]["field"].startswith((outer, "body"))


@pytest.mark.parametrize(
    ("body", "code", "field"),
    [
        (b" " * (8 << 20) + b"{}", 413, "body"),
        (b'{"user_id": 1, "items": ' + b"[" * 100_000, 422, "body"),
        (b"\xff\xfe", 422, "body"),
        (json.dumps({"user_id": 1, "items": [], "recent": [{"item_id": 1}] * 1001}), 422, "recent"),
        (json.dumps({"user_id": "u" * 100_000, "items": [1]}), 422, "user_id"),
        (json.dumps({"user_id": 1, "items": [], "k" * 100_000: 1}), 422, "k" * 100),
        (b"[]", 422, "body"),
    ],
    ids=["size", "nesting", "encoding", "recent", "id", "key", "array"],
)
def test_past_a_limit_the_cause_is_named(client, body, code, field):
    response = client.post("/v1/score", content=body)
    assert (response.status_code, response.json()["error"]["field"]) == (code, field)
    assert len(response.content) < 500


def test_the_largest_request_and_an_empty_one_are_answered(client):
    recent = [{"item_id": each, "label": 1} for each in range(1000)]
    for count in (10_000, 0):
        body = {"user_id": 1, "items": list(range(count)), "recent": recent}
        assert len(client.post("/v1/score", json=body).json()["scores"]["label"]) == count


def test_overload_gets_503_and_then_passes(client):
    async def flood():
        body = {"user_id": 1, "items": list(range(3000))}
        async with httpx.AsyncClient(base_url=client.base_url, trust_env=False, timeout=60) as many:
            return await asyncio.gather(*(many.post("/v1/score", json=body) for _ in range(60)))

    responses = asyncio.run(flood())
    assert {each.status_code for each in responses} == {200, 503}
    assert all(each.headers["retry-after"] for each in responses if each.status_code == 503)
    assert client.post("/v1/score", json={"user_id": 1, "items": [1]}).status_code == 200


def test_stalled_uploads_keep_nobody_out_and_only_so_many_are_held(client):
    head = b"POST /v1/score HTTP/1.1\r\nHost: x\r\nContent-Length: 28\r\n\r\n"
    with ExitStack() as stack:
        stalled = []
        for _ in range(12):
            address = client.base_url.host, client.base_url.port
            stalled.append(stack.enter_context(socket.create_connection(address, 60)))
            stalled[-1].sendall(head + b'{"user_id": 1, ')
            assert client.get("/healthz").status_code == 200  # So that they arrive in order.
        assert client.post("/v1/score", json={"user_id": 1, "items": [1]}).status_code == 200
        for each in stalled[5:]:
            each.sendall(b'"items": [1]}')
        assert [each.recv(12)[-3:] for each in stalled] == [b"503"] * 5 + [b"200"] * 7


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "ranker.example"])
def test_beyond_loopback_needs_a_key_or_the_flag(host):
    with pytest.raises(VistaError, match="--open"):
        check_exposure(host, load_config().serve)
    for setting in ("serve.open=true", "serve.api_key=k"):
        check_exposure(host, load_config(overrides=[setting]).serve)
