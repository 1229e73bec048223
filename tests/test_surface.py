"""What users may rely on. `surface.json` may gain entries, and must never lose or change one."""

import inspect
import json
import pickle
from datetime import UTC, datetime
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
import torch
import typer.main

import vista
from tests.support import log, write
from vista.cli.main import app
from vista.config.load import all_keys
from vista.platform.scoring.messages import (
    RecommendRequest,
    Refusal,
    Request,
    Response,
    SimilarRequest,
    SimilarResponse,
    TogetherRequest,
    TogetherResponse,
)
from vista.platform.serve.routes import build_app

PINNED = Path(__file__).with_name("surface.json")


def parameters(function):
    signature = inspect.signature(function)
    bare = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
    return str(signature.replace(parameters=bare, return_annotation=signature.empty))


def python():
    for name in vista.__all__:
        thing = getattr(vista, name)
        yield name if name == "VistaError" else f"{name}{parameters(thing)}"
        for member, value in vars(thing).items() if inspect.isclass(thing) else ():
            if inspect.isfunction(value) and not member.startswith("_"):
                yield f"{name}.{member}{parameters(value)}"


def flags():
    yield from (" ".join(each.opts) for each in typer.main.get_command(app).params)
    for name, command in typer.main.get_command(app).commands.items():
        yield name
        for each in command.params:
            yield f"{name} {' '.join(each.opts)}{' (required)' * each.required}"


def http():
    for path, methods in build_app(Mock(), None).openapi()["paths"].items():
        for method, operation in methods.items():
            yield from (f"{method.upper()} {path} {code}" for code in operation["responses"])
    requests = Request, RecommendRequest, SimilarRequest, TogetherRequest
    for model in (*requests, Response, SimilarResponse, TogetherResponse, Refusal):
        schema = model.model_json_schema()
        for part in (schema, *schema.get("$defs", {}).values()):
            for name, field in part["properties"].items():
                shape = {k: v for k, v in field.items() if k not in ("title", "description")}
                required = " (required)" * (name in part.get("required", ()))
                yield f"{part['title']}.{name}{required} {json.dumps(shape, sort_keys=True)}"


def weights():
    """People keep checkpoints of `Model`."""
    for attention in ("qla", "qla_causal", "softmax"):
        for name, values in vista.Model(attention=attention).state_dict().items():
            yield f"{attention} {name} {list(values.shape)}"


def surface():
    parts = {"python": python(), "flags": flags(), "http": http(), "settings": all_keys()}
    parts["weights"] = weights()
    return {name: sorted(set(entries)) for name, entries in parts.items()}


def test_the_public_surface_is_the_pinned_one():
    now, pinned = surface(), json.loads(PINNED.read_text())
    assert now.keys() == pinned.keys()
    for part, entries in now.items():
        assert [each for each in entries if each not in pinned[part]] == []
        replaces = {"python": extends, "flags": relaxes, "http": relaxes}.get(part, str.__eq__)
        earlier = [each for each in pinned[part] if each not in entries]
        assert [old for old in earlier if not any(replaces(new, old) for new in entries)] == []


def relaxes(new, old):
    """Whether a flag, or a request's field, still takes all that it took."""
    (name, after), (was, before) = (
        (head.strip(), json.loads("{" + (shape or "}")))
        for head, _, shape in (each.partition("{") for each in (new, old))
    )
    if name not in (was, was.removesuffix(" (required)")) or (before and "Request." not in name):
        return False
    if "(required)" in was:
        after.pop("default", None)
    return covers(after, before)


def covers(new, old, key=None):
    if key in ("enum", "type") and isinstance(old, list):
        return set(old) <= set(new)
    if isinstance(old, dict):
        return new.keys() == old.keys() and all(covers(new[k], old[k], k) for k in old)
    if isinstance(old, list):
        return len(new) == len(old) and all(map(covers, new, old))
    return new == old


@pytest.mark.parametrize(
    ("new", "old", "fits"),
    [
        ("run logs", "run logs (required)", True),
        ("run logs (required)", "run logs", False),
        ('Request.a {"enum": [1, 2]}', 'Request.a {"enum": [1]}', True),
        ('Request.a {"enum": [2]}', 'Request.a {"enum": [1]}', False),
        ('Request.a {"default": 2}', 'Request.a {"default": 1}', False),
        ('Request.a {"enum": [1], "maximum": 1}', 'Request.a {"enum": [1]}', False),
        ('Response.a {"enum": [1, 2]}', 'Response.a {"enum": [1]}', False),
    ],
)
def test_a_flag_or_a_requests_field_may_only_take_more(new, old, fits):
    assert relaxes(new, old) == fits


def extends(new, old):
    """Whether every call of the old signature means the same to the new one."""
    if new.partition("(")[0] != old.partition("(")[0]:
        return False
    before, after = (
        inspect.signature(eval(f"lambda {each.partition('(')[2][:-1]}: None")).parameters
        for each in (old, new)
    )
    by_position = [name for name, p in before.items() if p.kind != p.KEYWORD_ONLY]
    return (
        list(after)[: len(by_position)] == by_position
        and all(name in after and after[name].kind == p.kind for name, p in before.items())
        and all(p.default in (p.empty, after[name].default) for name, p in before.items())
        and all(p.default is not p.empty for name, p in after.items() if name not in before)
    )


@pytest.mark.parametrize(
    ("new", "fits"),
    [
        ("f(a, b=None, *, c=1, d=2)", True),
        ("f(b, a, *, c=1)", False),
        ("f(a, b, *, c=2)", False),
        ("f(a, b, *, c=1, d)", False),
        ("f(a, *, b, c=1)", False),
        ("f(a, b)", False),
    ],
)
def test_a_signature_may_only_gain_what_is_optional(new, fits):
    assert extends(new, "f(a, b, *, c=1)") == fits


def test_every_public_name_is_documented():
    page = (Path(__file__).parents[1] / "docs" / "python.md").read_text()
    assert [name for name in vista.__all__ if f"`{name}" not in page] == []


def test_the_steps_and_the_ranker_from_python(quick, tmp_path):
    workspace, rows = tmp_path / "ws", write(tmp_path / "rows.parquet", log(900)[:5])
    settings = {"train.max_steps": 2, "train.refit": False, "data.item_features": ["category"]}
    metrics = vista.run(write(tmp_path / "log.parquet", log(900)), workspace, settings=settings)
    assert vista.evaluate(workspace)["label"] == pytest.approx(metrics["label"], abs=1e-4)
    assert vista.status(workspace)["events"] == 900
    assert vista.train(workspace, online=True) is None
    assert vista.score([rows], workspace, tmp_path / "out.parquet") == 5

    ranker = vista.Ranker(workspace)
    everything, best = (ranker.score(1, (1, 2, 3), top_k=k)["scores"]["label"] for k in (None, 1))
    assert best == pytest.approx([max(everything)])
    with pytest.raises(vista.VistaError, match="top_k") as caught:
        ranker.score(1, [1], top_k=0)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)

    when = datetime(2024, 3, 1, tzinfo=UTC)
    plain = ranker.score(1, [1, 2], timestamp=when.timestamp(), top_k=1)
    for items in (np.array([1, 2]), np.array(["1", "2"]), torch.tensor([1, 2])):
        given = ranker.score(np.int64(1), items, timestamp=when, top_k=np.int64(1))
        assert given["scores"] == plain["scores"]
    reader = vista.SnapshotReader(workspace)
    assert reader.lookup(np.array([1, 99_999])).found.tolist() == [True, False]
    with pytest.raises(vista.VistaError, match="must be a list"):
        reader.lookup("12")


def test_in_the_public_model_a_candidate_reads_only_its_own_user():
    torch.manual_seed(0)
    model, events, items = (
        vista.Model(),
        torch.randn(30, 32, requires_grad=True),
        torch.randn(3, 32),
    )
    read = model(
        vista.Jagged(events, torch.tensor([0, 10, 30])),
        vista.Jagged(items, torch.tensor([0, 1, 3])),
    )
    read[0, 0].backward()
    assert events.grad.any(1).tolist() == [True] * 10 + [False] * 20
