"""Deputies of the lead, each in a home of their own, with no shared state."""

import json
import time
from datetime import timedelta

import pytest

from deputies import deputy, invitation, machine, piped_login
from harness import Vo, eventually
from intruder import Intruder
from samples import dataset, encoded, saved
from tesela.federation.credential import Credential
from tesela_services.contract import certificates
from tesela_services.contract.operators import Login, Warrant, deputy_identity

pytestmark = pytest.mark.xdist_group("operators")


@pytest.fixture(scope="module")
def lead(tmp_path_factory):
    with Vo(tmp_path_factory.mktemp("operators")) as vo:
        vo.up("a", extra="templates: [breast]")
        yield vo


@pytest.fixture(scope="module")
def ana(lead):
    return deputy(lead, "Ana")


def credential_of(own):
    return Credential.load(own.state / "deputy/record.json")


def session_of(own):
    own.run("token", "list")
    return own.session(certificate=str(own.state / "deputy/tls.pem"))


def states(lead):
    return {one["name"]: one["state"] for one in lead.json("operator", "list")["operators"]}


def test_a_deputy_does_what_goes_through_services_and_is_named_in_the_trails(lead, ana):
    status = ana.json("status")
    assert status["healthy"] and not status["pending_steps"]
    assert status["sites"][0]["dicomweb"] == lead.places()["a"]["dicomweb"]
    assert ana.json("check")["ok"]
    made = dataset(pixels=bytes(range(256)) * 8192, Rows=1024, Columns=1024)
    ana.run("store", "--site", "a", saved(ana.folder, made))
    assert made.StudyInstanceUID in [one["study_uid"] for one in ana.json("find")["studies"]]
    ana.run("get", made.StudyInstanceUID, "--out", ana.folder / "got")
    assert [one.read_bytes() for one in (ana.folder / "got").rglob("*.dcm")] == [encoded(made)]
    assert "breast" in ana.run("template", "list").stdout
    assert "inventory lists it" in ana.run("template", "remove", "breast", "-y", status=2).stderr
    (query := ana.folder / "query.yaml").write_text("template: breast\n")
    assert ana.json("query", query)["count"] == 0
    ana.token()
    ana.run("audit", "--verify")

    events = ana.json("audit", "--user", "centre/operator-ana")["events"]
    seen = {(one["site"], one["action"]) for one in events}
    assert {("a", "store"), ("a", "search"), ("a", "retrieve"), ("centre", "admin")} <= seen
    assert states(ana)["ana"] == "active"
    root = (lead.state / "trust/root.key").read_bytes()
    assert not any(root in one.read_bytes() for one in ana.home.rglob("*") if one.is_file())


def test_every_other_command_says_what_it_needs(lead, ana):
    commands = ("up", f"up {lead.file}", f"plan {lead.file}", "down", "destroy --yes", "logs")
    commands += ("site add b", "rollback", "keys rotate", "erase --site a --patient-id 1 --yes")
    for command in commands:
        assert "share the state" in ana.run(*command.split(), status=2).stderr, command
    for command in ("operator invite x", "operator remove ana", "ca rotate", "ca reset --yes"):
        assert "a deputy cannot" in ana.run(*command.split(), status=2).stderr, command
    assert lead.json("status")["healthy"] and ana.json("status")["healthy"]


def test_the_registry_keeps_from_a_deputy_what_would_outlast_them(lead, ana):
    session, registry = session_of(ana), lead.url("centre/registry")
    request = certificates.request_for(certificates.new_key())
    as_registry = {"site": "centre", "service": "registry", "request": request, "names": []}
    refused = {
        "POST /v1/operators": credential_of(ana).warrant.model_dump(),
        "POST /v1/operators/ana/removal": {},
        "GET /v1/snapshot": None,
        "POST /v1/authority/retirement": None,
        "POST /v1/renewals": {"request": request},
        "POST /v1/enrolments": as_registry,
        "POST /v1/tokens": {"role": "admin", "user": "Centre/Operator", "seconds": 60},
    }
    for route, body in refused.items():
        method, path = route.split()
        assert session.request(method, registry + path, json=body).status_code == 403, route
    assert session.get(f"{registry}/v1/operators").status_code == 200
    assert lead.session("admin").get(f"{registry}/v1/passage").status_code == 403


def test_an_invitation_works_once_and_only_while_it_is_current(lead):
    replaced, line = invitation(lead, "bea"), invitation(lead, "bea")
    assert states(lead)["bea"] == "invited"
    first, second = machine(lead), machine(lead)
    assert "was replaced" in second.run("login", replaced, status=1).stderr
    assert "cut short" in second.run("login", line[:-20], status=2).stderr
    assert "another folder" in lead.run("login", line, status=2).stderr
    first.run("login", line)
    first.run("login", line)
    assert "used already" in second.run("login", line, status=1).stderr
    assert "remove bea" in lead.run("operator", "invite", "bea", status=2).stderr

    brief = invitation(lead, "brief", "--expires", "1s")
    eventually(lambda: states(lead)["brief"] == "expired")
    assert "expired on" in second.run("login", brief, status=1).stderr
    withdrawn = invitation(lead, "brief")
    lead.run("operator", "remove", "brief")
    assert "removed" in second.run("login", withdrawn, status=1).stderr
    assert not second.state.exists()


def test_the_key_of_the_registry_makes_no_operator(lead, ana):
    intruder, storage = Intruder(lead), lead.url("a/storage")
    for name in ("centre/operator-ana", "centre/operator-eve"):
        assert intruder.as_member(name).get(f"{storage}/v1/status").status_code == 403
    own = credential_of(ana)
    its_key = certificates.load_key(
        (lead.home_of("centre/registry") / "identity/key.pem").read_bytes()
    )
    warrant = Warrant.signed(its_key, lead.name, "eve", own.keys[-1].public_key(), 2**40)
    forged = own.model_copy(update={"warrant": warrant}).with_new_key()
    order = Login(proof=forged.proof, request=certificates.request_for(forged.keys[0]))
    logins = f"{lead.url('centre/registry')}/v1/operators/logins"
    answer = lead.session().post(logins, data=order.model_dump_json())
    assert answer.status_code == 403 and "did not invite" in answer.text


def test_a_removal_ends_open_connections_and_all_that_the_deputy_issued(lead):
    carl, storage = deputy(lead, "carl"), lead.url("a/storage")
    kept, his, borrowed = lead.session("reader"), carl.session("admin"), session_of(carl)
    key, file = certificates.new_key(), carl.folder / "enrolled.pem"
    order = {"site": "a", "service": "keyserver", "request": certificates.request_for(key)}
    enrolment = f"{lead.url('centre/registry')}/v1/enrolments"
    chain = borrowed.post(enrolment, json=order | {"names": []}).json()["chain"]
    file.write_bytes(chain.encode() + certificates.key_pem(key))
    enrolled = carl.session(certificate=str(file))

    def answers():
        at_site = [one.get(f"{storage}/metrics").status_code for one in (kept, his, borrowed)]
        return [*at_site, enrolled.get(enrolment.replace("enrolments", "trust")).status_code]

    listing = enrolment.replace("enrolments", "directory")
    altered = borrowed.get(listing).json() | {"groups": {"his": ["a"]}}
    assert borrowed.put(listing, json=altered).ok
    assert answers() == [200, 200, 200, 200]
    removed = lead.json("operator", "remove", "carl")
    assert answers() == [200, 401, 403, 403]
    assert lead.session("admin").get(listing).json()["groups"] == {}
    assert len(removed["tokens"]) == 1 and removed["services"] == ["a/keyserver"]
    assert "not an operator any more" in carl.run("status", status=1).stderr
    assert "carl" not in states(lead) and lead.json("status")["healthy"]

    again = deputy(lead, "carl")
    token = again.session("reader")
    assert borrowed.get(f"{storage}/metrics").status_code == 403
    assert "Kept 1 token" in lead.run("operator", "remove", "carl", "--keep-issued").stdout
    assert token.get(f"{storage}/metrics").status_code == 200


def test_a_job_with_an_empty_home_logs_in_with_an_exported_credential(lead, ana):
    [line] = ana.run("operator", "export").stdout.splitlines()
    job = machine(lead)
    assert piped_login(job, f"{line}\r\n".encode("utf-16")).returncode == 0
    assert job.token()
    assert "could not be revoked" in lead.run("operator", "export", status=2).stderr
    assert piped_login(machine(lead), b"").returncode == 2


def test_a_deputy_whose_certificate_has_expired_gets_another(lead):
    dora, home = deputy(lead, "dora"), lead.home_of("centre/registry") / "identity"
    issuer = certificates.Issuer.load(
        *((home / name).read_bytes() for name in ("key.pem", "certificate.pem"))
    )
    own, who = credential_of(dora), deputy_identity(lead.name, "dora")
    names = certificates.alternative_names(who, ())
    old = issuer.leaf(who, own.keys[0].public_key(), names, timedelta(seconds=-60))
    own.model_copy(update={"chain": old}).save(dora.state / "deputy/record.json")
    assert dora.token() and credential_of(dora).chain != old


def test_a_restore_does_not_bring_back_a_removed_deputy_or_her_token(tmp_path):
    with Vo(tmp_path) as lead:
        lead.env["TESELA_PASSPHRASE"] = "this protects nothing"
        lead.up("a")
        ana = deputy(lead, "ana")
        hers = ana.session("reader"), session_of(ana)

        def answers():
            urls = (f"{lead.url(ref)}/metrics" for ref in ("a/storage", "centre/registry"))
            return [session.get(url).status_code for url in urls for session in hers]

        assert answers() == [200] * 4
        lead.run("backup", tmp_path / "vo.backup")
        lead.run("operator", "remove", "ana")
        lead.run("destroy", "--yes")

        lead.run("restore", tmp_path / "vo.backup")

        assert answers() == [401, 403] * 2 and not states(lead)


@pytest.mark.long
def test_a_deputy_outlasts_a_new_site_a_rotation_and_anothers_removal_but_no_reset(tmp_path):
    with Vo(tmp_path) as lead:
        lead.up("a")
        ana, unused = deputy(lead, "ana"), invitation(lead, "bea")
        lead.up("a", "b: {link: {}}")
        lead.run("ca", "rotate")
        assert {one["site"] for one in ana.json("check")["checks"]} == {"centre", "a", "b"}
        carl, enrolments = deputy(lead, "carl"), f"{lead.url('centre/registry')}/v1/enrolments"
        order = {"request": certificates.request_for(certificates.new_key()), "names": []}
        for service in ("link", "storage", "keyserver", "indexer"):
            assert session_of(carl).post(enrolments, json=order | {"site": "b", "service": service})
        lead.run("operator", "remove", "carl")
        assert ana.json("check")["ok"] and lead.steps() == []
        pids = lead.pids()
        lead.run("operator", "remove", "carl")
        assert lead.pids() == pids
        session, began = session_of(ana), time.time()
        lead.run("ca", "reset", "--yes")
        assert session.get(f"{lead.url('a/storage')}/v1/status").status_code == 403
        assert "new invitation" in ana.run("status", status=1).stderr
        assert "ca reset" in machine(lead).run("login", unused, status=1).stderr
        ana.run("login", invitation(lead, "ana"))
        assert ana.json("status")["healthy"] and credential_of(ana).oldest_generation > began


@pytest.mark.long
def test_through_the_relay_a_deputy_gets_no_more_at_a_joined_site_than_the_lead(tmp_path):
    (tmp_path / "hospital").mkdir()
    with Vo(tmp_path) as lead, Vo(tmp_path / "hospital") as hospital:
        lead.up("a")
        ana = deputy(lead, "ana", "--address", "127.0.0.1")
        relay = lead.json("status")["centre"]["relay"]
        assert tuple(credential_of(ana).entry[:2]) == ("127.0.0.1", relay["port"])
        access = {"users": {"centre/operator": "none", "centre/operator-ana": "retrieve"}}
        (policy := tmp_path / "policy.yaml").write_text(json.dumps({"access": access}))
        line = lead.run("site", "invite", "north").stdout.strip()
        hospital.run("join", line, "--policy", policy, "--yes")
        lead.run("up")
        hospital.run("store", "--site", "north", saved(tmp_path, dataset()))
        assert ana.json("status")["healthy"]
        found = ana.json("find")
        assert not found["studies"] and found["withheld_sites"] == ["north"]
        storage = hospital.url("north/storage")
        assert session_of(ana).get(f"{storage}/v1/snapshot").status_code == 403
        assert hospital.json("audit", "--user", "centre/operator-ana")["events"]

        lead.run("site", "invite", "south")
        invitations = f"{lead.url('centre/registry')}/v1/invitations"
        assert session_of(ana).post(invitations, json={"site": "south", "seconds": 999}).ok
        session = session_of(ana)
        assert lead.json("operator", "remove", "ana")["invited_sites"] == ["south"]
        assert "not an operator any more" in session.get(f"{storage}/v1/status").text
