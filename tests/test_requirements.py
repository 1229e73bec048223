"""What pip is asked for. Resolving it takes an index, so these read the declarations."""

import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]


@pytest.mark.parametrize(("machine", "asked"), [("x86_64", True), ("aarch64", False)])
def test_torchrec_is_asked_for_only_where_fbgemm_has_wheels(machine, asked):
    (torchrec,) = (e for e in map(Requirement, PROJECT["dependencies"]) if e.name == "torchrec")
    assert torchrec.marker.evaluate({"sys_platform": "linux", "platform_machine": machine}) == asked


def test_no_deltalake_is_allowed_that_lacks_what_we_call():
    # `scan` came in 1.6.6, and the files' deletion vectors in 1.7.
    (deltalake,) = map(Requirement, PROJECT["optional-dependencies"]["delta"])
    assert list(deltalake.specifier.filter(["1.6.0", "1.6.6", "1.7.0"])) == ["1.7.0"]
