import io

import httpx
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

from tests.support import SMALL, Lines, log
from vista.data.logs.discover import find_files
from vista.errors import VistaError
from vista.files import Location
from vista.platform.admin.status import status
from vista.platform.batch_summarize.step import summarize
from vista.platform.cluster.connect import free_port
from vista.platform.prepare.step import prepare
from vista.platform.run import run
from vista.platform.scoring.step import score
from vista.platform.serve.step import serving
from vista.store.versioning.workspace import Workspace

pytestmark = pytest.mark.usefixtures("ray_cluster")


@pytest.mark.slow
def test_the_whole_loop_with_logs_and_workspace_on_s3(s3_bucket):
    bucket, table, said = Location.of(s3_bucket), log(3000), Lines()
    for day in range(2):
        with (bucket / f"logs/day={day}/part.parquet").create() as file:
            pq.write_table(table[1000 * day : 1000 * (day + 1)], file)
    (bucket / "logs/_SUCCESS").write_bytes(b"")
    with (bucket / "more.csv").create() as file:
        pyarrow.csv.write_csv(table[2000:2010], file)
    workspace = Workspace.at(f"{s3_bucket}/ws")
    config = workspace.config(None, [*SMALL, "train.max_steps=5", "train.workers=2"])

    run([f"{s3_bucket}/logs"], workspace, config)
    prepare([f"{s3_bucket}/*.csv"], workspace, workspace.config())
    summarize(workspace, workspace.config(), said)
    assert status(workspace)["events"] == 2010
    assert f"{60 - len(table[2000:2010]['user_id'].unique())} unchanged" in said.text
    assert (workspace.current("runs") / "tensorboard").children()

    score([f"{s3_bucket}/more.csv"], workspace, f"{s3_bucket}/scores.parquet", config)
    scores = pq.read_table(io.BytesIO((bucket / "scores.parquet").read_bytes()))
    row = table.to_pylist()[2000]
    request = {"user_id": row["user_id"], "items": [row["item_id"]], "timestamp": row["timestamp"]}
    with serving(workspace, config, "127.0.0.1", free_port()) as url:
        reply = httpx.post(f"{url}/v1/score", json=request, trust_env=False).json()
    assert reply["scores"]["label"] == pytest.approx([scores["score_label"][0].as_py()], abs=1e-5)


def test_a_failed_prepare_leaves_nothing_on_s3(s3_bucket):
    file, workspace = Location.of(s3_bucket) / "bad/log.csv", Workspace.at(f"{s3_bucket}/failed")
    good = b"".join(b"u,i%d,%d\n" % (n, 1_700_000_000 + n) for n in range(20_000))
    file.write_bytes(b"user_id,item_id,timestamp\n" + good + b"u,i,soon\n" * 900)
    with pytest.raises(VistaError, match=r"log\.csv"):
        prepare([file.url], workspace, workspace.config())
    assert [name for name in file.fs.find(file.path.split("/")[0]) if "/failed/" in name] == []


@pytest.mark.slow
def test_a_listing_of_several_pages_is_read_and_removed_whole(s3_bucket):
    folder = Location.of(s3_bucket) / "paged"
    folder.fs.pipe({f"{folder.path}/day={n % 2}/{n}.csv": b"x" for n in range(2100)})
    assert len((folder / "day=0").children()) == 1050
    for pattern in ("", "/*/*.csv", "/**/*.csv"):
        assert len(find_files([folder.url + pattern])) == 2100
    folder.remove()
    with pytest.raises(VistaError, match=r"no (data files|such file)"):
        find_files([folder.url])
