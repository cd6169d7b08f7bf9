import contextlib
import re
import socket
from http.client import HTTPConnection
from pathlib import Path

import distributed
import pytest
from distributed.security import Security

from rarehpc.cluster.opening import _start_scheduler
from rarehpc.cluster.settings import ClusterSettings


@pytest.mark.slow
def test_the_dashboards_styles_and_images_are_served_and_the_logs_are_not():
    """The scheduler alone serves them, so this needs neither workers nor bokeh."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    page = (Path(distributed.__file__).parent / "http/templates/base.html").read_text()
    linked = set(re.findall(r'"(statics/[^"]+)"', page))
    assert {Path(name).suffix for name in linked} >= {".css", ".svg"}

    def status_of(name):
        with contextlib.closing(HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
            connection.request("GET", f"/{name}")
            return connection.getresponse().status

    with contextlib.ExitStack() as stack:
        settings = ClusterSettings(kind="slurm", workers=1, dashboard=port)
        _start_scheduler(settings, Security.temporary(), "127.0.0.1", print, stack)
        assert {name: status_of(name) for name in linked} == dict.fromkeys(linked, 200)
        assert status_of("info/main/logs.html") == 404
