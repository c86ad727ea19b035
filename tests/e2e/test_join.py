"""Hospitals that join by invitation."""

import contextlib
import json
import os
import socket
import ssl
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import Vo, eventually, tool
from hospitals import SAMPLE, invite, joined, web_proxy
from port_blocks import free_port
from samples import dataset, path_of, saved, stow, wado
from tesela.federation.invitation import Invitation
from tesela_services.contract import certificates
from tesela_services.contract.names import Identity


def altered(line, **fields):
    return Invitation.parse(line).model_copy(update=fields).line()


def test_a_hospital_joins_while_queries_go_on_and_is_locked_out_once_removed(vo, hospital):
    vo.up("a", extra="# kept")
    before, session, places = vo.pids(), vo.session("contributor"), vo.places()
    broker, done = places["centre"]["dicomweb"], threading.Event()
    stow(session, places["a"]["dicomweb"], theirs := dataset())

    def query():
        answers = set()
        while not done.wait(0.05):
            response = session.get(f"{broker}/studies")
            answers.add((response.status_code, response.headers.get("Warning")))
        return answers

    with ThreadPoolExecutor(1) as pool:
        queries = pool.submit(query)
        try:
            line = invite(vo, "north")
            assert vo.json("status")["healthy"]
            assert vo.json("check")["ok"]
            killed = hospital.spawn("join", line)
            eventually((hospital.state / "local/north/storage/unit.json").exists)
            killed.kill()
            killed.communicate()
            shown = hospital.run("join", line, "--ae-title", "NORD").stdout
            vo.run("up")
        finally:
            done.set()
    assert queries.result() == {(200, None)}
    assert before.items() <= vo.pids().items()
    assert "# kept" in vo.file.read_text()
    assert sorted(vo.places()["a"]["key"]["holders"]) == ["a", "centre", "north"]
    assert vo.steps() == hospital.json("plan")["steps"] == []

    port = hospital.places()["north"]["dimse"]["port"]
    assert ("NORD" in shown, str(port) in shown) == (True, True)
    sent = dataset(os.urandom(5 << 20))
    subprocess.run(
        [tool("storescu", "dcmtk"), "127.0.0.1", str(port), saved(vo.folder, sent)], check=True
    )
    hospital.run("down")
    assert vo.json("find", status=3)["missing_sites"] == ["north"]
    hospital.run("up")
    assert len(wado(session, broker + path_of(sent))[0]) > 5 << 20
    assert vo.json("check")["ok"] and hospital.json("check")["ok"] and hospital.json("doctor")["ok"]
    assert "connected to the centre" in hospital.run("logs").stdout

    # Each side has only its own keys, and only its own rights.
    keys = [
        path.read_text()
        for path in hospital.state.rglob("*")
        if path.name in ("key.pem", "site.key")
    ]
    lead = b"".join(path.read_bytes() for path in vo.state.rglob("*") if path.is_file())
    assert len(keys) == 5 and not any(key.encode() in lead for key in keys)
    assert not list(hospital.state.rglob("root.key"))
    assert "own admin" in vo.run("logs", "north", status=2).stderr
    assert "only the lead" in hospital.run("token", status=2).stderr
    admin = vo.session(
        certificate=tuple(str(hospital.state / "trust" / n) for n in ("site.pem", "site.key"))
    )
    registry = vo.url("centre/registry")
    assert len(admin.get(f"{broker}/studies").json()) == 1
    assert admin.get(broker + path_of(theirs)).status_code == 404
    assert admin.get(f"{places['a']['dicomweb']}/studies").status_code == 403
    order = {"site": "a", "service": "storage", "request": "", "names": []}
    assert admin.post(f"{registry}/v1/enrolments", json=order).status_code == 403

    storage = vo.session(certificate=hospital.certificate_of("north/storage"))
    sharing = json.loads((hospital.home_of("north/storage") / "data/key.json").read_text())[
        "sharing"
    ]
    share = f"{vo.url('centre/keyserver')}/v1/shares/north/{sharing['id']}"
    assert storage.get(share).status_code == 200
    assert "--yes" in vo.run("site", "remove", "north", status=2).stderr
    vo.run("site", "remove", "north", "--yes")
    eventually(lambda: "revoked" in storage.get(share).text, 5)
    eventually(lambda: "revoked" in hospital.run("logs", "north/link").stdout, 10)
    assert sorted(vo.places()["a"]["key"]["holders"]) == ["a", "centre"]
    assert "north" not in vo.file.read_text()
    eventually(lambda: hospital.run("status").stdout.count("revoked") == 4)
    assert "north was removed from its VO" in hospital.run("up", status=1).stderr
    assert hospital.json("get", sent.StudyInstanceUID)["files"]

    hospital.run("join", invite(vo, "north"))
    assert vo.json("find")["count"] == 2


@pytest.mark.parametrize("by_proxy", [False, True], ids=["directly", "by a proxy"])
def test_a_site_that_was_removed_while_its_link_was_down_learns_so(vo, hospital, by_proxy):
    with contextlib.ExitStack() as stack:
        options = []
        if by_proxy:
            proxy, _ = stack.enter_context(web_proxy(vo.folder, "127.0.0.1"))
            options = ["--proxy", f"me:hunter2@{proxy}"]
        joined(vo, hospital, *options)
        port = str(hospital.places()["north"]["dimse"]["port"])

        def is_acknowledged():
            sending = [tool("storescu", "dcmtk"), "127.0.0.1", port, saved(vo.folder, dataset())]
            return subprocess.run(sending, capture_output=True).returncode == 0

        hospital.halt("north/link")
        vo.run("site", "remove", "north", "--yes")
        assert is_acknowledged()
        hospital.run("resume")
        eventually(lambda: hospital.run("status").stdout.count("revoked") == 4)
        assert not is_acknowledged()


def test_each_bad_invitation_gets_its_own_message(vo, hospital, tmp_path):
    vo.up("a")

    def refusal(line, who=hospital, status=1):
        error = who.run("join", line, status=status).stderr
        assert who is vo or not who.state.exists()
        return error

    brief = invite(vo, "north", "--expires", "1s")
    time.sleep(1)
    assert "it expired on" in refusal(brief)
    line = invite(vo, "north")
    assert "was altered, or cut short" in refusal(line[:-20], status=2)
    assert "did not issue it" in refusal(altered(line, site="a"))
    assert "another federation" in refusal(altered(line, ca="00" * 32))
    assert "outgoing TCP to 127.0.0.1" in refusal(altered(line, port=free_port()))
    assert "TESELA_HOME" in refusal(line, who=vo, status=2)
    vo.run("site", "invite", "north", "--withdraw")
    assert "withdrawn" in refusal(line)

    line = invite(vo, "north")
    slow = tmp_path / "slow"
    slow.mkdir()
    (slow / "sitecustomize.py").write_text(
        "import time\nreal = time.time\ntime.time = lambda: real() - 47 * 60\n"
    )
    hospital.env["PYTHONPATH"] = str(slow)
    assert "is 47 minutes behind that of the centre" in refusal(line)
    assert [
        c["check"]
        for c in json.loads(hospital.run("doctor", line, "--json", status=1).stdout)["checks"]
        if c["state"] == "failed"
    ] == ["clock"]
    del hospital.env["PYTHONPATH"]
    hospital.run("join", line)
    with Vo(slow) as second:
        assert "used on another machine" in refusal(line, who=second)

    # What would take the site down, cut it off or endanger a key is refused and not kept.
    pids, inventory = hospital.pids(), vo.file.read_text()
    assert "--listen" in hospital.run("join", "--listen", "192.0.2.7", status=1).stderr
    assert (hospital.pids(), hospital.json("plan")["steps"]) == (pids, [])
    moving = ["site", "invite", "south", "--address", f"127.0.0.1:{free_port()}"]
    assert "cuts off north" in vo.run(*moving, status=2).stderr
    vo.file.write_text(inventory + "keys: {threshold: 3}\n")
    vo.run("up", vo.file)
    assert "the key of a may depend" in vo.run("site", "invite", "north", status=1).stderr


def test_a_proxy_that_opens_tls_is_named(hospital, tmp_path):
    issuer, key = certificates.Issuer.new_root("inspector"), certificates.new_key()
    who = Identity(vo="x", site="centre", service="registry")
    chain = issuer.leaf(who, key.public_key(), certificates.alternative_names(who, ()))
    (tmp_path / "fake.pem").write_bytes(certificates.key_pem(key) + chain.encode())
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(tmp_path / "fake.pem")
    received = []

    def intercept(server):
        for _ in range(2):
            with server.accept()[0] as line:
                if line.recv(4096).startswith(b"CONNECT"):
                    line.sendall(b"HTTP/1.1 200 OK\r\n\r\n")
                    with tls.wrap_socket(line, server_side=True) as opened:
                        received.append(opened.recv(4096))

    with socket.create_server(("127.0.0.1", 0)) as server:
        (thread := threading.Thread(target=intercept, args=[server], daemon=True)).start()
        proxy = f"127.0.0.1:{server.getsockname()[1]}"
        error = hospital.run(
            "join", altered(SAMPLE.line(), host="127.0.0.1"), "--proxy", proxy, status=1
        ).stderr
        thread.join(10)
    assert "its certificate is from 'CN=Tesela root of inspector" in error
    assert not any(received)
