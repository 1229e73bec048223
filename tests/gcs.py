"""Google Cloud Storage on loopback: an emulator, with the parts that it lacks."""

import gzip
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from http import HTTPStatus
from urllib.parse import parse_qs, unquote, urlsplit

import fsspec
import grpc
import pytest
from gcp_storage_emulator import server as emulator
from google.cloud.storage_control_v2 import StorageControlAsyncClient

from vista.platform.cluster.connect import free_port


@dataclass
class Bucket:
    url: str = "gs://logs"
    prefix: str = ""
    """The rights end there."""
    encoded: dict[str, bytes] = field(default_factory=dict)
    """Objects that are stored with `Content-Encoding: gzip`, by name."""

    def answer(self, handler):
        """Refuse, or serve an encoded object, as Google does. False leaves it to the emulator."""
        url = urlsplit(handler.path)
        query, name = parse_qs(url.query), unquote(url.path.partition("/o/")[2])
        if not (name or query.get("prefix", [""])[0]).startswith(self.prefix):
            return _reply(handler, HTTPStatus.FORBIDDEN, b'{"error": {"message": "Denied."}}')
        if name not in self.encoded or query.get("alt") != ["media"]:
            return False
        stored = self.encoded[name]
        if "gzip" not in handler.headers.get("Accept-Encoding", ""):
            return _reply(handler, HTTPStatus.OK, gzip.decompress(stored))
        first, last = map(int, handler.headers["Range"].removeprefix("bytes=").split("-"))
        encoding = ("Content-Encoding", "gzip")
        return _reply(handler, HTTPStatus.PARTIAL_CONTENT, stored[first : last + 1], encoding)

    def layout(self, request, context):
        """An empty message is an ordinary bucket."""
        if self.prefix:
            context.abort(grpc.StatusCode.PERMISSION_DENIED, "Denied.")
        return b""


def _reply(handler, status, body, *headers):
    handler.send_response(status)
    for header in (*headers, ("Content-Length", len(body))):
        handler.send_header(*header)
    handler.end_headers()
    handler.wfile.write(body)
    return True


@contextmanager
def gcs_bucket():
    bucket, port, hosts = Bucket(), free_port(), set()
    get, connect, resolve = (
        emulator.RequestHandler.do_GET,
        socket.socket.connect,
        socket.getaddrinfo,
    )

    # gcsfs asks for a bucket's layout by gRPC over TLS, which the emulator does not speak.
    control = grpc.server(ThreadPoolExecutor(1))
    methods = {"GetStorageLayout": grpc.unary_unary_rpc_method_handler(bucket.layout)}
    service = "google.storage.control.v2.StorageControl"
    control.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(service, methods)])
    address = f"127.0.0.1:{control.add_insecure_port('127.0.0.1:0')}"

    def channel(host="Google", **_):
        hosts.add(host.partition(":")[0])
        return grpc.aio.insecure_channel(address, [("grpc.enable_http_proxy", 0)])

    def local(host):
        hosts.add(host)
        assert host == "127.0.0.1"
        return host

    with pytest.MonkeyPatch.context() as patch, ExitStack() as stack:
        transport = StorageControlAsyncClient.get_transport_class("grpc_asyncio")
        patch.setattr(transport, "create_channel", staticmethod(channel))
        patch.setattr(emulator.RequestHandler, "do_GET", lambda h: bucket.answer(h) or get(h))
        patch.setattr(socket.socket, "connect", lambda s, to: connect(s, (local(to[0]), to[1])))
        patch.setattr(socket, "getaddrinfo", lambda to, *a, **k: resolve(local(to), *a, **k))
        # With these, gcsfs asks neither Google nor a metadata address for anything.
        patch.setenv("STORAGE_EMULATOR_HOST", f"http://127.0.0.1:{port}")
        patch.setitem(fsspec.config.conf, "gs", {"token": "anon"})
        server = emulator.create_server("127.0.0.1", port, in_memory=True, default_bucket="logs")
        stack.enter_context(server)
        control.start()
        stack.callback(control.stop, None)
        stack.callback(fsspec.get_filesystem_class("vista-gs").clear_instance_cache)
        yield bucket
    assert hosts == {"127.0.0.1"}
