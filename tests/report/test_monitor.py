import fcntl
import http.client
import re
import signal
import subprocess
import sys
from urllib.parse import urlsplit

import pytest

from agisdb.report import monitor as module


def ask(url, path="/", method="GET", **headers):
    connection = http.client.HTTPConnection(urlsplit(url).netloc, timeout=300)
    try:
        connection.request(method, path, headers=headers)
        response = connection.getresponse()
        return response.status, response.read().decode()
    finally:
        connection.close()


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.slow
def test_it_draws_only_when_asked_and_once_for_each_commit(epochs, monkeypatch):
    drawn, render = [], module.render
    monkeypatch.setattr(module, "render", lambda *given: drawn.append(given[1]) or render(*given))
    database = epochs()
    with database.monitor(port=0) as monitor:
        first = ask(monitor.url, "/version")[1]
        assert not drawn
        assert ask(monitor.url) == ask(monitor.url) and drawn == [first]
        last = database.solve(model="5p")
        assert drawn == [first]
        assert f"iteration {last.iteration}" in ask(monitor.url)[1]
        assert drawn == [first, ask(monitor.url, "/version")[1]]


def test_it_changes_nothing_and_holds_no_lease_while_idle(epochs):
    database = epochs()
    before = contents(database.path)
    with database.monitor(port=0) as monitor:
        assert ask(monitor.url)[0] == 200
        leases = list(database.path.glob("files/*/lease"))
        assert leases
        for lease in leases:
            with lease.open() as file:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        assert ask(monitor.url, method="POST")[0] == 501
        assert ask(monitor.url, "/state.duckdb")[0] == 404
    assert contents(database.path) == before


def test_on_loopback_it_answers_only_to_local_names(epochs):
    with epochs().monitor(port=0) as monitor:
        assert urlsplit(monitor.url).hostname == "127.0.0.1"
        for name in ("localhost:9000", "LOCALHOST", "127.0.0.1:1", "[::1]:80"):
            assert ask(monitor.url, "/version", Host=name)[0] == 200
        for name in ("example.invalid", "localhost.example.invalid:80", "", "[::1"):
            assert ask(monitor.url, "/version", Host=name)[0] == 403


def test_it_outlives_a_database_that_is_away(epochs, tmp_path):
    database = epochs()
    with database.monitor(port=0) as monitor:
        database.path.rename(tmp_path / "away")
        status, message = ask(monitor.url)
        assert status == 503 and "no such folder" in message
        (tmp_path / "away").rename(database.path)
        assert ask(monitor.url)[0] == 200


def test_a_port_in_use_or_out_of_range_is_one_message(epochs, cli):
    database = epochs()
    with database.monitor(port=0) as monitor:
        port = urlsplit(monitor.url).port
        result = cli("monitor", database.path, "--port", port)
    assert result.status == 1 and f"port {port} is in use" in result.err
    result = cli("monitor", database.path, "--port", 70000)
    assert result.status == 2 and "from 0 to 65535" in result.err


@pytest.mark.slow
def test_the_command_prints_its_address_and_ends_on_ctrl_c(epochs):
    start = "import signal as s, agisdb.commands as c; s.signal(s.SIGINT, s.default_int_handler); c.main()"
    command = [sys.executable, "-c", start, "monitor", str(epochs().path), "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            address = re.search(r"http://\S+", process.stderr.readline())
            assert address and ask(address[0], "/version")[0] == 200
            process.send_signal(signal.SIGINT)
            out, err = process.communicate(timeout=120)
        finally:
            process.kill()
    assert (process.returncode, out, err.strip()) == (130, "", "")
