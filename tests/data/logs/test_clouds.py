"""Logs on gs:// and abfs://, from emulators on loopback.

Set VISTA_TEST_AZURE to the connection string of an Azurite that you run, to test that one.
"""

import gzip
import hashlib
import os
import sys
import uuid

import pytest

from tests.data.logs.reading import HEADER, T, events, read, write
from vista.data.logs import limits
from vista.data.logs.discover import find_files, fingerprint
from vista.errors import VistaError
from vista.files import Location
from vista.store.versioning.workspace import Workspace


@pytest.fixture
def bucket():
    from tests.gcs import gcs_bucket

    with gcs_bucket() as bucket:
        yield bucket


@pytest.fixture
def gs(bucket):
    return bucket.url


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


@pytest.mark.parametrize("prefix", ["team/", "team/events/"])
def test_rights_to_a_prefix_are_enough_on_gs(bucket, prefix, caplog):
    from gcsfs.extended_gcsfs import ExtendedGcsFileSystem

    root = Location.of(bucket.url) / "team/events"
    assert isinstance(root.fs, ExtendedGcsFileSystem)  # The one that users get.
    root.fs.pipe_file((root / "day=1/1.csv").path, f"{HEADER}\nu,i,{T}".encode())
    bucket.prefix = prefix
    root.fs.clear_instance_cache()  # A new one, which has yet to ask for the bucket's layout.
    for location in (root, root / "*/*.csv", root / "day=1/1.csv"):
        assert len(read(location).rows) == 1
    assert caplog.text.count("Could not determine bucket type") == 1
    with pytest.raises(VistaError, match=r"cannot list it: Forbidden.* Denied"):
        read(f"{bucket.url}/others")


def test_an_object_with_gzip_encoding_is_read_in_several_ranges(bucket):
    ids = [hashlib.sha512(b"%d" % row).hexdigest() for row in range(70_000)]
    lines = "\n".join([HEADER, *(f"u,{item},{T}" for item in ids)])
    stored = bucket.encoded["log.csv"] = gzip.compress(lines.encode(), 1)
    assert len(stored) > limits.READ_BYTES
    file = Location.of(bucket.url) / "log.csv"
    file.fs.pipe_file(file.path, stored)
    assert read(file)["item_id"] == ids
    assert file.sha256() == hashlib.sha256(stored).hexdigest()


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
