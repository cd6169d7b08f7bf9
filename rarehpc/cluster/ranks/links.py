"""The connections between a worker and each of its ranks.

They are not MPI's: a rank must be able to report while the others wait in a collective, and must not spin when idle.
"""

import contextlib
import os
import queue
import secrets
import socket
import threading
import time
from multiprocessing import AuthenticationError
from multiprocessing.connection import Client, Connection, answer_challenge, deliver_challenge

HANDSHAKE_SECONDS = 30.0
_POLL_SECONDS = 0.5
_ADDRESS_VARIABLE = "RAREHPC_WORKER"
# The kernel answers these probes whatever the process does, so only a lost node fails them: after a minute.
_KEEPALIVE = {"TCP_KEEPIDLE": 30, "TCP_KEEPINTVL": 10, "TCP_KEEPCNT": 3, "TCP_USER_TIMEOUT": 60_000, "TCP_NODELAY": 1}


class Reception:
    """Takes the connections of those who know its key, which only the ranks' environment holds."""

    def __init__(self, host: str) -> None:
        self._key = secrets.token_hex(32)
        self._listener = socket.create_server((host, 0), backlog=socket.SOMAXCONN)
        self._listener.settimeout(_POLL_SECONDS)
        self.variables = {_ADDRESS_VARIABLE: f"{host} {self._listener.getsockname()[1]} {self._key}"}
        self.arrived: queue.SimpleQueue[Connection] = queue.SimpleQueue()
        self._is_open = True
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self) -> None:
        self._is_open = False
        self._listener.close()

    def _accept(self) -> None:
        while self._is_open:
            try:
                caller, _ = self._listener.accept()
            except TimeoutError:
                continue
            except OSError:  # too many open files, until some callers have had their time
                time.sleep(_POLL_SECONDS)
                continue
            # A thread for each, so that one that says nothing, as a port scanner may, holds up no rank.
            threading.Thread(target=self._admit, args=(caller,), daemon=True).start()

    def _admit(self, caller: socket.socket) -> None:
        with caller, contextlib.suppress(OSError):
            caller.setblocking(True)
            link = Connection(os.dup(caller.fileno()))
            limit = threading.Timer(HANDSHAKE_SECONDS, _hang_up, args=(caller,))
            limit.daemon = True
            limit.start()
            try:
                deliver_challenge(link, self._key.encode())
                answer_challenge(link, self._key.encode())
            except (AuthenticationError, AssertionError, EOFError, OSError):
                link.close()
            else:
                self.arrived.put(_kept_alive(link))
            finally:
                limit.cancel()


def _hang_up(caller: socket.socket) -> None:
    with contextlib.suppress(OSError):
        caller.shutdown(socket.SHUT_RDWR)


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
