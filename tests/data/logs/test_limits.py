import gzip
import json
import os
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pytest

from tests.data.logs.reading import HEADER, T, events, write
from vista.errors import VistaError

MB = 1 << 20
ROW = f"u,i,{T}\n"

# The cap is on top of what the imports have mapped, which differs between machines.
CAPPED = """
import json, resource, sys, time
import psutil
from reading import read
from vista.errors import VistaError

cap = psutil.Process().memory_info().vms + (768 << 20)
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for path in sys.argv[1:]:
    start = time.process_time()
    try:
        read(path)
    except VistaError as error:
        print(json.dumps([str(error), time.process_time() - start]))
    else:
        sys.exit(f"{path} was accepted")
"""


def bomb(start, filler):
    """4 GB of `filler` after `start`, in a few MB."""
    return (
        gzip.compress(start.encode())
        + gzip.compress(filler.encode() * (4 * MB // len(filler))) * 1024
    )


def test_values_at_the_limits_are_read_and_past_them_rejected(load):
    tags = ["|".join(map(str, range(count))) for count in (64, 1, 65, 1)]
    result = load(events(4, user_id=["x" * 512, "x" * 513, "u", "u"], category=tags))
    assert (len(result.rows[0]["user_id"]), len(result.rows[0]["feature:category"])) == (512, 64)
    assert result.rejected_lines == [2, 3]


def test_a_line_at_the_limit_is_read_and_past_it_refused(load):
    longest = ROW.strip().ljust(MB)
    assert len(load(f"{HEADER}\n{ROW}{longest}\n").rows) == 2
    with pytest.raises(VistaError, match="line 3: longer than the limit"):
        load(f"{HEADER}\n{ROW}{longest} \n")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a cap on address space")
def test_input_past_the_limits_is_refused_quickly_under_a_memory_cap(tmp_path):
    record = json.dumps({"user_id": "u", "item_id": "i", "timestamp": T})
    repeated = pa.DictionaryArray.from_arrays(np.zeros(20_000, np.int32), ["x" * (MB // 2)])
    cases = [
        (bomb("", "x"), "line 1: longer than"),
        (bomb(f"{HEADER}\n" + ROW * 200_000, "x"), "line 200002: longer than"),
        (bomb(f"{HEADER}\n{ROW}", "\n"), "blank lines"),
        (bomb(f"{HEADER}\n", "x" * 100_000 + ROW), "limit of 512 bytes"),
        (bomb(f"{HEADER},category\n", ROW.strip() + "," + "a|" * 100_000 + "\n"), "64 values"),
        (bomb(record + "\n", record[:-1] + ', "x": ' + "[" * 500_000 + "\n"), "nested deeper"),
        (bomb(f"{HEADER}\n", 'u,"' + '""' * 200_000 + "x\n"), "never closed"),
        (bomb("", "a," * 400_000 + "\n"), "2,000 columns"),
        (events(20_000, user_id=repeated), "limit of 512 bytes"),
        (events(1, user_id=["x" * (8 * MB)]), "rows are longer than"),
    ]
    paths = [write(tmp_path / str(number), content) for number, (content, _) in enumerate(cases)]
    # Arrow's own allocator, and each thread's arena, reserve far more than they use.
    plain = {"ARROW_DEFAULT_MEMORY_POOL": "system", "MALLOC_ARENA_MAX": "1"}
    run = subprocess.run(
        [sys.executable, "-c", CAPPED, *paths],
        env=os.environ
        | plain
        | {"PYTHONPATH": os.pathsep.join([os.path.dirname(__file__), *sys.path])},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    for line, (_, expected) in zip(run.stdout.splitlines(), cases, strict=True):
        message, seconds = json.loads(line)
        assert expected in message
        assert seconds < 5, message


def test_reading_imports_neither_ray_nor_torch():
    code = "import sys, vista.data.logs; sys.exit(bool({'ray', 'torch'} & set(sys.modules)))"
    subprocess.run([sys.executable, "-c", code], check=True)
