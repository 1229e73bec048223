"""`vista submit`, as far as it goes without a cluster. `tests/test_cluster.py` has the rest."""

import json
import subprocess
import sys
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
import ray

from vista.errors import VistaError
from vista.platform.cluster.submit import _bundle, submit


@contextmanager
def dashboard(ray_version):
    """Tells its version to the holder of the token, and fails whatever else it is asked."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            known = (self.path, self.headers["Authorization"]) == ("/api/version", "Bearer token")
            self.send_response(200 if known else 500)
            self.end_headers()
            self.wfile.write(
                json.dumps({"ray_version": ray_version}).encode() if known else b"sent"
            )

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


@pytest.mark.parametrize(
    ("theirs", "outcome"),
    [
        ("2.9.3", r"runs Ray 2\.9\.3, and this VISTA needs Ray 2\."),
        ("3.0.0.dev0", r"runs Ray 3\.0"),
        (ray.__version__.rpartition(".")[0] + ".99", "500: sent"),
    ],
)
def test_only_a_cluster_of_the_same_minor_release_is_sent_the_job(theirs, outcome, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("RAY_AUTH_TOKEN", "token")
    with dashboard(theirs) as address, pytest.raises(VistaError, match=outcome):
        submit(address, ["doctor"], print)


def test_the_code_that_is_sent_runs_by_itself(tmp_path):
    _bundle(tmp_path, None)
    code = "from vista.config.load import bundled_recipes; print(bundled_recipes()['default'])"
    found = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert found.strip() == str(tmp_path / "vista/configs/default.yaml")
    assert (tmp_path / "vista/__main__.py").is_file()
