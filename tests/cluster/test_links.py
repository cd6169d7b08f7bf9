import contextlib
import socket
from multiprocessing import AuthenticationError
from multiprocessing.connection import Client

import pytest

from rarehpc.cluster.ranks import links


@pytest.fixture
def reception(monkeypatch):
    with contextlib.closing(links.Reception("127.0.0.1")) as opened:
        for name, value in opened.variables.items():
            monkeypatch.setenv(name, value)
        yield opened


def address(reception):
    (text,) = reception.variables.values()
    return text.split()[0], int(text.split()[1])


def test_idle_connections_and_a_wrong_key_hold_up_no_rank(reception):
    with contextlib.ExitStack() as stack:
        for _ in range(5):
            idle = stack.enter_context(socket.create_connection(address(reception), timeout=20))
            assert idle.recv(1)  # its handshake has begun
        with pytest.raises(AuthenticationError):
            Client(address(reception), authkey=b"wrong")
        with links.connect_to_worker() as rank, reception.arrived.get(timeout=20) as link:
            rank.send("ready")
            assert link.recv() == "ready"
    assert reception.arrived.empty()


def test_an_idle_connection_is_closed(reception, monkeypatch):
    monkeypatch.setattr(links, "HANDSHAKE_SECONDS", 0.05)
    with socket.create_connection(address(reception), timeout=20) as idle, idle.makefile("rb") as received:
        assert b"CHALLENGE" in received.read()  # which returns only once the other side has closed
    assert reception.arrived.empty()
