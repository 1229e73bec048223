"""A quick test fails if Python code in its process looks up or dials anything beyond loopback."""

import ipaddress
import os
import socket

import pytest


def is_loopback(host):
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host in (None, "localhost")


@pytest.fixture(scope="session")
def refused_hosts(quick_suite):
    refused, resolve, connect = [], socket.getaddrinfo, socket.socket.connect

    def check(host):
        if not is_loopback(host):
            refused.append(host)
            raise OSError(f"Quick tests stay on loopback, and {host} is beyond it.")

    def local_resolve(host, *arguments, **options):
        check(host)
        return resolve(host, *arguments, **options)

    def local_connect(client, address):
        if client.family != socket.AF_UNIX:
            check(address[0])
        return connect(client, address)

    outside_servers = any(name.startswith("VISTA_TEST_") for name in os.environ)
    with pytest.MonkeyPatch.context() as patch:
        if quick_suite and not outside_servers:
            patch.setattr(socket, "getaddrinfo", local_resolve)
            patch.setattr(socket.socket, "connect", local_connect)
        yield refused


@pytest.fixture(autouse=True)
def stays_on_loopback(refused_hosts):
    """A client may swallow the refusal, and so hide a wait that others would have."""
    yield
    hosts, refused_hosts[:] = set(refused_hosts), []
    assert not hosts, f"The test reached for {hosts}."
