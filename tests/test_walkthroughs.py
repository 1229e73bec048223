"""The tutorial and the guides run as they are written, each in an empty folder."""

import json
import os
import re
import shlex
import signal
import subprocess
import sys
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import httpx
import numpy as np
import pandas as pd
import pytest

from benchmarks.tastes import rounds_of
from tests.support import SIZES, log, until, write
from tests.two_nodes import BIN, two_nodes
from vista.platform.cluster.connect import free_port
from vista.store.versioning.workspace import Workspace

pytestmark = pytest.mark.slow
DOCS = Path(__file__).parents[1] / "docs"


def walk(page, folder, env=None):
    """Runs the page's shell and Python blocks in order, and returns what each printed.

    Only the port differs from the page. A request waits until the server has the newest snapshot.
    """
    env = (env or os.environ) | {"PATH": f"{BIN}:{os.environ['PATH']}", "no_proxy": "127.0.0.1"}
    port, printed = free_port(), []
    blocks = re.findall(r"^```(sh|python)\n(.*?)^```", (DOCS / page).read_text(), re.M | re.S)
    with ExitStack() as servers:
        for language, code in blocks:
            code = code.replace("localhost:8000", f"127.0.0.1:{port}")
            code = re.sub(r"\bserve -w", f"serve --port {port} -w", code)
            if code.startswith("vista serve"):
                servers.enter_context(background(code, folder, env))
                continue
            if code.startswith("curl"):
                until(lambda: is_current(port, folder / "ws"), 180)
            program = ["bash", "-e"] if language == "sh" else [sys.executable]
            done = subprocess.run(
                [*program, "-c", code], cwd=folder, env=env, capture_output=True, text=True
            )
            print(code, done.stdout, done.stderr, sep="\n")
            assert done.returncode == 0
            printed.append(done.stdout)
    return printed


@contextmanager
def background(code, folder, env):
    with subprocess.Popen(shlex.split(code), cwd=folder, env=env) as process:
        try:
            yield
        finally:
            process.send_signal(signal.SIGTERM)


def is_current(port, root):
    with suppress(httpx.TransportError):
        reply = httpx.get(f"http://127.0.0.1:{port}/readyz", trust_env=False)
        return Workspace.at(root).require("snapshots").name in reply.text
    return False


def events():
    return log(6000, 60, 100).to_pandas().drop(columns="category")


def items():
    kinds = np.array(["running shoes", "rain jacket", "wool socks", "tent"])[np.arange(100) % 4]
    titles = [f"Model {number} {kind}" for number, kind in enumerate(kinds)]
    return pd.DataFrame({"item_id": range(100), "title": titles, "category": kinds})


def test_the_tutorial_ends_with_a_changed_list(tmp_path):
    printed = walk("tutorial.md", tmp_path)
    before, after = (json.loads(each) for each in printed if each.startswith("{"))
    rated = pd.read_csv(tmp_path / "logs/2016-10-06.csv").query("user_id == 450")["item_id"]
    assert len(rated) == 35
    assert before["model_version"] == after["model_version"]
    assert before["item_ids"] != after["item_ids"]
    assert not set(after["item_ids"]) & set(rated.astype(str))


def test_the_shop_lists_only_what_is_in_stock(tmp_path):
    views = events()
    carts = views.query("label == 1").assign(event_type="cart", timestamp=views["timestamp"] + 60)
    sales = carts[::2].assign(event_type="purchase", timestamp=carts["timestamp"] + 600)
    rows = pd.concat([views.assign(event_type="view"), carts, sales]).drop(columns="label")
    rows.to_csv(tmp_path / "shop.csv", index=False)
    items().assign(in_stock=np.arange(100) % 3 > 0).to_csv(tmp_path / "products.csv", index=False)
    pages = [eval(line) for line in walk("guides/shop.md", tmp_path)[2].splitlines()]
    pages[0] = [item for item, _ in pages[0]]
    assert list(map(len, pages)) == [5] * 7
    assert all(int(item) % 3 for page in pages for item in page)
    assert not set(pages[0]) & {*pages[1], *pages[2]}
    listed = pd.read_parquet(tmp_path / "lists.parquet")["item_id"].astype(int)
    assert len(listed) > 300
    assert (listed % 3 > 0).all()


def test_the_feed_scores_three_tasks(tmp_path):
    rows, rng = events().rename(columns={"label": "is_click"}), np.random.default_rng(0)
    rows["tab"] = rng.choice(["home", "search"], len(rows))
    rows["is_like"] = rows["is_click"] * (rng.random(len(rows)) < 0.3)
    rows["watch_time"] = rows["is_click"] * rng.exponential(30, len(rows)).round(1)
    rows.to_csv(tmp_path / "feed.csv", index=False)
    assert "watch_time" in walk("guides/feed.md", tmp_path)[0]


def test_a_new_item_is_like_those_with_its_words(tmp_path):
    events().to_csv(tmp_path / "events.csv", index=False)
    items().to_csv(tmp_path / "items.csv", index=False)
    similar = re.findall(r"\d+", walk("guides/new-items.md", tmp_path)[-2].splitlines()[0])
    assert len(similar) == 5
    assert sum(int(item) % 4 == 0 for item in similar) >= 3


def test_after_launch_beats_poor_lists_and_holds_a_bad_model_back(tmp_path):
    (tmp_path / "logs").mkdir()
    write(tmp_path / "logs/0.parquet", rounds_of(0, 20, *SIZES))
    write(tmp_path / "later.parquet", rounds_of(20, 22, *SIZES))
    user, place = np.divmod(np.arange(10 * SIZES[1]), 10)
    write(tmp_path / "theirs.parquet", {"user_id": user, "rank": place + 1, "item_id": place})
    judged, watched, gated, scheduled = walk("guides/after-launch.md", tmp_path)
    assert "lists beat the given lists" in judged
    assert f"on {2 * SIZES[0]} events" in watched
    assert "held model" in gated
    assert "Published snapshot" in scheduled
    assert Workspace.at(tmp_path / "ws").config().chosen() == {"train": {"every": "1w"}}


def test_the_cluster_trains_serves_and_rolls_back(tmp_path):
    (tmp_path / "logs").mkdir()
    write(tmp_path / "logs/0.parquet", log(3000))
    with two_nodes() as nodes:
        env = {"CLUSTER": nodes.dashboard, "SHARED": str(tmp_path)}
        env["RAY_AUTH_TOKEN"] = nodes.token_file.read_text()
        printed = walk("guides/cluster.md", tmp_path, nodes.env | env)
    assert "Training on 2 cpu worker(s)" in printed[0]
    assert "Stopped" in printed[-1]
