"""Settings for this process and those that it starts. Import it before NumPy and torch."""

import os
import sys
from pathlib import Path

from tests.startup import sitecustomize

os.environ.pop("RAY_ADDRESS", None)
os.environ.pop("VISTA_API_KEY", None)
os.environ["ORT_DISABLE_TELEMETRY"] = "1"

# The cores are shared, so a thread that spins while it waits takes one from another test.
os.environ["OMP_WAIT_POLICY"] = "passive"
os.environ["OPENBLAS_NUM_THREADS"] = "1"

# Without bytecode, each of a hundred processes would compile VISTA anew.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
sys.dont_write_bytecode = False

_paths = str(Path(sitecustomize.__file__).parent), os.environ.get("PYTHONPATH")
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, _paths))
