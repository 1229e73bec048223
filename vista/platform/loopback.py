"""Keep two of Ray Serve's side ports on loopback. Ray has no setting for either."""

from typing import Any


def bind_loopback() -> None:
    """Runs first in each worker of an embedded cluster, before Ray Serve imports these names."""
    from ray._common import tls_utils
    from ray._private.authentication import http_token_authentication as metrics

    add_port, start_metrics = tls_utils.add_port_to_grpc_server, metrics.start_metrics_wsgi_server

    def add_loopback_port(server: Any, address: str) -> int:
        return int(add_port(server, address.replace("[::]", "127.0.0.1")))

    def start_loopback_metrics(port: int, app: Any, **options: Any) -> Any:
        return start_metrics(port, app, addr="127.0.0.1", **options)

    tls_utils.add_port_to_grpc_server = add_loopback_port
    metrics.start_metrics_wsgi_server = start_loopback_metrics  # type: ignore[assignment]
