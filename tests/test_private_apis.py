"""Ray's and PyTorch's private names have modules of their own, and are still where we expect."""

import ast
import pkgutil
import re
from pathlib import Path

import pytest

SOURCE = Path(__file__).parents[1] / "vista"
HOMES = [SOURCE / "ops/torch_private.py", SOURCE / "platform/cluster/ray_private.py"]
HOMES += [SOURCE / "legacy/torch_private.py"]


def private_names(file):
    """The dotted names under `ray` and `torch` that the file uses, and that have a private part."""
    nodes, imported = list(ast.walk(ast.parse(file.read_text()))), {"ray": "ray"}
    for node in nodes:
        if isinstance(node, ast.Import):
            imported |= {each.asname or each.name: each.name for each in node.names}
        elif isinstance(node, ast.ImportFrom):
            imported |= {a.asname or a.name: f"{node.module}.{a.name}" for a in node.names}
    names = set(imported.values())
    for node in (each for each in nodes if isinstance(each, ast.Attribute)):
        if match := re.fullmatch(r"(\w+)(\.[\w.]+)", ast.unparse(node)):
            names.add(imported.get(match[1], "") + match[2])
    return sorted(name for name in names if re.match(r"(ray|torch)(\.\w+)*\._[^_]", name))


def test_no_other_module_uses_a_private_name():
    found = {file: private_names(file) for file in SOURCE.rglob("*.py")}
    assert {file for file, names in found.items() if names} == set(HOMES)


@pytest.mark.usefixtures("ray_cluster")
@pytest.mark.parametrize("home", HOMES, ids=lambda file: file.stem)
def test_every_private_name_still_exists(home):
    for name in private_names(home):
        try:
            pkgutil.resolve_name(name)
        except (ImportError, AttributeError) as error:
            pytest.fail(f"This version has moved {name} ({error}). Update {home.name}.")
