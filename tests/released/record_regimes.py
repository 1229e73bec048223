"""Record release 0.2.0's models of logs with repeats and with short-lived items, which its first
sample lacks. It needs that release's code: `python -m tests.released.record_regimes`.
"""

import json
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa

import vista
from tests.released.record import IGNORED, NOW

SETTINGS = {"model.dim": 8, "model.heads": 2, "model.hidden": 8, "train.max_steps": 12}
HOUR = 3600


def repeats(rng, start=NOW - 400 * HOUR, stop=NOW - HOUR, count=1500):
    user = rng.integers(0, 12, count)
    item = (5 * user + rng.geometric(0.2, count)) % 40
    time = np.sort(rng.integers(start // HOUR, stop // HOUR, count)) * HOUR
    return {"user_id": user, "item_id": item, "timestamp": time, "category": item % 4}


def news(rng, start=NOW - 100 * HOUR, stop=NOW - HOUR, count=1500):
    time = np.sort(rng.integers(start, stop, count))
    item = (time - NOW + 100 * HOUR) // (2 * HOUR) + rng.integers(0, 2, count)
    return {"user_id": rng.integers(0, 60, count), "item_id": item, "timestamp": time}


def impressions(rng, **when):
    events = news(rng, **when)
    return events | {"label": rng.random(len(events["item_id"])) < 0.2 + events["item_id"] % 2 / 2}


LOGS = {"repeats": repeats, "news": news, "impressions": impressions}
RECENT = [{"item_id": 6, "timestamp": NOW - 60}, {"item_id": 39, "timestamp": NOW - 30}]
REQUESTS = [
    {"user_id": user, "items": list(range(0, 52, 3)), "timestamp": NOW} | more
    for user, more in [(0, {}), (5, {"recent": RECENT}), ("nobody", {"recent": RECENT})]
]


def record(work, out):
    expected = {}
    for name, make in LOGS.items():
        vista.run(pa.table(make(np.random.default_rng(0))), work / name, settings=SETTINGS)
        shutil.rmtree(work / name / "runs")
        shutil.copytree(work / name, out / name, ignore=IGNORED)
        ranker = vista.Ranker(work / name)
        expected[name] = [[each, ranker.score(**each)["scores"]] for each in REQUESTS]
    (out / "scores.json").write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    (out := Path(__file__).parent / "0.2.0-regimes").mkdir()
    with tempfile.TemporaryDirectory(prefix="vista-0.2.0-") as work:
        record(Path(work), out)
