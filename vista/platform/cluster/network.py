"""Which of a node's networks its training workers talk over."""

import os

import psutil


def bind_gloo(address: str) -> None:
    """Use the interface that has this address, unless the user has named one.

    Gloo would listen on whatever the node's name resolves to, which is often a loopback address.
    """
    for name, addresses in psutil.net_if_addrs().items():
        if any(each.address == address for each in addresses):
            os.environ.setdefault("GLOO_SOCKET_IFNAME", name)
