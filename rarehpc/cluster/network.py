"""The addresses of this host."""

import socket

import psutil

from rarehpc.cluster.settings import ClusterSettings
from rarehpc.errors import InputError, RarehpcError
from rarehpc.validation import unknown


def interface_addresses() -> dict[str, str]:
    cards = psutil.net_if_addrs().items()
    return {name: entry.address for name, entries in cards for entry in entries if entry.family == socket.AF_INET}


def scheduler_host(settings: ClusterSettings) -> str:
    """The address at which workers reach this process. Left to itself, Dask would probe a public one."""
    if settings.interface is not None:
        if settings.interface not in interface_addresses():
            raise InputError(f"cluster: {unknown('interface', settings.interface, interface_addresses())}")
        return interface_addresses()[settings.interface]
    try:
        return socket.gethostbyname(socket.gethostname())
    except OSError:
        raise RarehpcError(
            f"This host's name has no address. Set cluster.interface to one of: {', '.join(interface_addresses())}."
        ) from None
