"""An S3 workspace for a role that has rights to its prefix and to nothing else."""

import pyarrow.fs
from s3fs import S3FileSystem

import vista
from tests.support import log, write
from vista.files import Location


def test_a_run_asks_for_nothing_outside_its_prefix(here, s3_bucket, tmp_path, monkeypatch):
    call, refused = S3FileSystem._call_s3, []

    async def under_the_policy(fs, method, *given, **request):
        keys = [each["Key"] for each in request.get("Delete", {}).get("Objects", ())]
        keys = keys or [request.get("Key") or request.get("Prefix", "")]
        if not all(f"{key}/".startswith("team/ws/") for key in keys):
            refused.append((method, keys))
            raise PermissionError("Access Denied")
        return await call(fs, method, *given, **request)

    monkeypatch.setattr(S3FileSystem, "_call_s3", under_the_policy)
    root = Location.of(f"{s3_bucket}/team/ws")
    settings = {"train.max_steps": 1, "train.refit": False}
    vista.run(write(tmp_path / "log.parquet", log(600)), root.url, settings=settings)
    assert vista.status(root.url)["snapshot_id"]
    # As Ray Train does with the storage that it is given.
    pyarrow.fs.PyFileSystem(pyarrow.fs.FSSpecHandler(root.fs)).create_dir(f"{root.path}/runs/ray")
    assert refused == []
