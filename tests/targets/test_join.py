import base64
import re
import socket

import pytest

from containers import docker
from harness import eventually
from hospitals import invite, served, web_proxy
from port_blocks import free_port
from samples import dataset, encoded, path_of, saved, wado


def test_a_hospital_joins_in_containers_through_a_proxy_with_a_password(
    vo, hospital, images, lan, tmp_path
):
    with web_proxy(tmp_path, lan.gateway) as (proxy, log):
        vo.up("a")
        line = invite(vo, "north")  # Only the proxy can reach that address from a container.
        wrong = hospital.run("join", line, "--proxy", f"me:wrong@{proxy}", status=1)
        assert "the proxy answers 40" in wrong.stderr
        hospital.run("join", line, "--target", "docker", "--proxy", f"me:hunter2@{proxy}")
        hospital.run("store", "--site", "north", saved(tmp_path, sent := dataset()))
        assert wado(vo.session("reader"), vo.places()["north"]["dicomweb"] + path_of(sent)) == [
            encoded(sent)
        ]
        assert "CONNECT 127.0.0.1:" in log.read_text()
        containers = docker("ps", "-q", "--filter=label=org.tesela.site=north").split()
        assert (
            "hunter2"
            not in docker("inspect", *containers)
            + hospital.run("logs").stdout
            + hospital.run("status").stdout
        )


@pytest.mark.long
def test_a_host_that_can_only_dial_out_joins_from_a_bundle_and_outlives_a_cut_and_a_reboot(vo, lan):
    host = lan.host(bare=True)
    vo.up("a", extra=f"centre: {{relay: {{address: {lan.gateway}, listen: {lan.gateway}}}}}")
    line = vo.run("site", "invite", "north").stdout.strip()
    relay = vo.places()["centre"]["relay"]
    only_out = {"outgoing": f"ip daddr {relay['host']} tcp dport {relay['port']} accept"}
    host.firewall(**only_out)
    vo.run("bundle")
    docker("cp", vo.folder / "tesela.pyz", f"{host.id}:/opt/")
    host.sh("loginctl enable-linger ops")
    shown = host.sh(
        f"python3 /opt/tesela.pyz {line} --allow {lan.gateway} --dimse-port 11112", "ops"
    )
    assert ("NORTH" in shown, "11112" in shown) == (True, True)
    with pytest.raises(TimeoutError):
        socket.create_connection((host.address, 11112), timeout=1)
    session, broker = vo.session("reader"), vo.places()["centre"]["dicomweb"]

    def store():
        content = base64.b64encode(encoded(sent := dataset())).decode()
        host.sh("base64 -d >~/one.dcm && tesela store --site north ~/one.dcm", "ops", content)
        return sent

    def arrives(*objects):
        eventually(lambda: len(session.get(f"{broker}/studies").json()) == len(objects), 90)
        assert all(wado(session, broker + path_of(one)) == [encoded(one)] for one in objects)

    arrives(first := store())
    host.firewall()
    second = store()
    assert vo.json("find", status=3)["missing_sites"] == ["north"]
    eventually(lambda: "north has gone" in vo.run("logs", "centre/relay").stdout, 60)
    host.firewall(**only_out)
    arrives(first, second)
    unit = re.search(r"tesela-\S+-watch.service", host.sh("tesela watch --install", "ops"))[0]
    host.reboot()
    arrives(first, second)
    watches = f"grep -qs {unit} /proc/[0-9]*/cgroup"
    eventually(lambda: "healthy" in host.sh(f"journalctl -q _SYSTEMD_USER_UNIT={unit}"), 90)
    host.sh(watches)
    host.sh("tesela check && tesela destroy --yes", "ops")
    assert host.run(watches).returncode != 0
    assert host.sh("find ~/.config/systemd ~/.local/state/tesela ! -type d", "ops") == ""


@pytest.mark.long
@pytest.mark.parametrize("how", ["member", "removed"])
def test_a_hospital_in_containers_follows_the_relay_and_leaves(how, vo, hospital, images, lan):
    def relay(port):
        address = f"address: {lan.gateway}, listen: {lan.gateway}, tunnel_port: {port}"
        vo.up("a", "north: {target: joined}", extra=f"centre: {{relay: {{{address}}}}}")

    relay(free_port())
    hospital.env["TESELA_PASSPHRASE"] = "correct horse"
    hospital.run("join", vo.run("site", "invite", "north").stdout.strip(), "--target", "docker")
    hospital.run("store", "--site", "north", saved(vo.folder, sent := dataset()))
    dimse, backup = hospital.places()["north"]["dimse"], []
    if how == "member":
        relay(port := free_port())
        eventually(lambda: hospital.places()["centre"]["relay"]["port"] == port)
    else:
        backup = ["--backup", vo.folder / "north.backup"]
        hospital.run("backup", backup[1])
        vo.run("site", "remove", "north", "--yes")
        hospital.run("down")
        assert "`tesela leave`" in hospital.run("status").stdout
    shown = hospital.run("leave", "--yes", *backup).stdout
    assert ("centre knows that north has left" in shown) == (how == "member")
    hospital.run("down")
    hospital.run("up")
    assert served(hospital) == [encoded(sent)] and hospital.places()["north"]["dimse"] == dimse
    assert "north/link" not in hospital.services() and vo.json("find")["missing_sites"] == []
