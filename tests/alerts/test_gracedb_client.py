"""What GraceDB's own client must not do to the process that it runs in."""

import sys
import threading
from contextlib import closing
from types import ModuleType

import pytest
from requests.adapters import HTTPAdapter
from testbed.gracedb_stand_in import StandIn

from rpstream.alerts.gracedb import GraceDb
from rpstream.pipeline.settings import Alerts


def test_a_request_does_not_undo_the_imports_of_other_threads(monkeypatch):
    done, imported = threading.Event(), []

    def import_modules():
        while not done.wait(1e-4):
            imported.append(name := f"made_up_{len(imported)}")
            monkeypatch.setitem(sys.modules, name, ModuleType(name))

    with closing(StandIn().start()) as server:
        client = GraceDb(Alerts(server=server.url, pipeline="pycbc"))
        (importer := threading.Thread(target=import_modules)).start()
        try:
            for _ in range(50):
                assert client.find({"end_time": 1, "end_time_ns": 0}) is None
        finally:
            done.set()
            importer.join()
    assert imported and not set(imported) - set(sys.modules)


@pytest.mark.parametrize(("host", "expected"), [("127.0.0.1", "Basic bWU6d29yZA=="), ("another", None)])
def test_the_servers_own_entry_in_netrc_is_used(tmp_path, monkeypatch, host, expected):
    (netrc := tmp_path / "netrc").write_text(f"machine {host} login me password word")
    netrc.chmod(0o600)
    monkeypatch.setenv("NETRC", str(netrc))
    sent, send = set(), HTTPAdapter.send

    def noted(adapter, request, **options):
        sent.add(request.headers.get("Authorization"))
        return send(adapter, request, **options)

    monkeypatch.setattr(HTTPAdapter, "send", noted)
    with closing(StandIn().start()) as server:
        GraceDb(Alerts(server=server.url, pipeline="pycbc")).require_names()
    assert sent == {expected}
