"""The connections between a worker and each of its ranks.

They are not MPI's: a rank must be able to report while the others wait in a collective, and must not spin when idle.
"""

import contextlib
import os
import queue
import secrets
import socket
import threading
from multiprocessing import AuthenticationError
from multiprocessing.connection import Client, Connection, Listener

_ADDRESS_VARIABLE = "RAREHPC_WORKER"
# The kernel answers these probes whatever the process does, so only a lost node fails them: after a minute.
_KEEPALIVE = {"TCP_KEEPIDLE": 30, "TCP_KEEPINTVL": 10, "TCP_KEEPCNT": 3, "TCP_USER_TIMEOUT": 60_000, "TCP_NODELAY": 1}


class Reception:
    """Takes the connections of those who know its key, which only the ranks' environment holds."""

    def __init__(self, host: str, count: int) -> None:
        key = secrets.token_hex(32)
        self._listener = Listener((host, 0), backlog=count, authkey=key.encode())
        self.variables = {_ADDRESS_VARIABLE: f"{host} {self._listener.address[1]} {key}"}
        self.arrived: queue.SimpleQueue[Connection] = queue.SimpleQueue()
        self._is_open = True
        threading.Thread(target=self._accept, args=(count,), daemon=True).start()

    def close(self) -> None:
        self._is_open = False
        self._listener.close()

    def _accept(self, count: int) -> None:
        while count and self._is_open:
            with contextlib.suppress(AuthenticationError, EOFError, OSError):
                self.arrived.put(_kept_alive(self._listener.accept()))
                count -= 1


def connect_to_worker() -> Connection:
    host, port, key = os.environ.pop(_ADDRESS_VARIABLE).split()
    return _kept_alive(Client((host, int(port)), authkey=key.encode()))


def _kept_alive(link: Connection) -> Connection:
    with socket.socket(fileno=os.dup(link.fileno())) as own:
        own.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name, value in _KEEPALIVE.items():
            if hasattr(socket, name):
                own.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
    return link
