"""Logs on gs:// and abfs://, from emulators on loopback.

Set VISTA_TEST_AZURE to the connection string of an Azurite that you run, to test that one.
"""

import os
import sys
import uuid

import fsspec
import pytest

from tests.data.logs.reading import HEADER, T, events, read, write
from vista.data.logs.discover import find_files, fingerprint
from vista.errors import VistaError
from vista.files import Location
from vista.platform.cluster.connect import free_port
from vista.store.versioning.workspace import Workspace


@pytest.fixture
def gs(monkeypatch):
    from gcp_storage_emulator.server import create_server

    server = create_server("127.0.0.1", port := free_port(), in_memory=True, default_bucket="logs")
    server.start()
    # With these, gcsfs asks neither Google nor a metadata address for anything.
    monkeypatch.setenv("STORAGE_EMULATOR_HOST", f"http://127.0.0.1:{port}")
    monkeypatch.setitem(fsspec.config.conf, "gs", {"token": "anon", "skip_instance_cache": True})
    yield "gs://logs"
    server.stop()


@pytest.fixture
def abfs(monkeypatch):
    if "VISTA_TEST_AZURE" not in os.environ:
        pytest.skip("VISTA_TEST_AZURE is not set")
    monkeypatch.setenv("AZURE_STORAGE_CONNECTION_STRING", os.environ["VISTA_TEST_AZURE"])
    name = uuid.uuid4().hex
    Location(f"abfs://{name}").fs.mkdir(name)
    return f"abfs://{name}"


@pytest.mark.parametrize("cloud", ["gs", "abfs"])
def test_files_folders_and_globs_are_read(request, tmp_path, cloud):
    root = Location.of(request.getfixturevalue(cloud)) / "events"
    parquet = write(tmp_path / "file", events(3)).read_bytes()
    files = {"category=a/1.csv": f"{HEADER}\nu,i,{T}".encode(), "category=b/2.parquet": parquet}
    for name, content in (files | {"_SUCCESS": b"x"}).items():
        root.fs.pipe_file((root / name).path, content)
    assert read(root)["feature:category"] == ["a", "b", "b", "b"]
    assert (
        len(read(root / "*/*.parquet").rows) == len(read(root / "category=b/2.parquet").rows) == 3
    )
    assert len({fingerprint(file) for file in find_files([root.url])}) == 2
    with pytest.raises(VistaError, match="no such file"):
        read(root / "absent.csv")


def test_an_azure_account_stays_in_the_url_and_out_of_the_path():
    folder = Location("abfss://logs@shop.dfs.core.windows.net/events")
    assert folder.path == "logs/events"
    assert folder.with_path("logs/events/1.csv") == folder / "1.csv"


@pytest.mark.parametrize(("url", "extra"), [("gs://b/log", "gcs"), ("abfs://c/log", "azure")])
def test_a_cloud_needs_its_extra_and_holds_no_workspace(monkeypatch, url, extra):
    for name in ("gcsfs", "adlfs"):
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(VistaError, match=rf"\.\[{extra}\]"):
        find_files([url])
    with pytest.raises(VistaError, match="only reads"):
        Workspace.at(url)
