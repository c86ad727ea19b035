"""Who is let in."""

import ssl
import subprocess
from datetime import UTC, datetime, timedelta

import jwt
import pytest
import requests
from cryptography import x509

from harness import Vo, eventually, tool
from samples import dataset, stow
from tesela_services.contract import certificates
from tesela_services.contract.names import Identity


@pytest.fixture(scope="module")
def urls(shared):
    return {
        name: f"https://127.0.0.1:{s['ports']['https']}" for name, s in shared.services().items()
    }


def test_nothing_is_served_without_a_token(shared, urls):
    stranger = shared.session()
    for url in urls.values():
        assert stranger.get(f"{url}/v1/status").status_code == 401
    for service in ("centre/broker", "north/storage"):
        for path in ("/dicom-web/studies", "/dicom-web/studies/1.2"):
            response = stranger.get(urls[service] + path)
            assert (response.status_code, response.headers["WWW-Authenticate"]) == (401, "Bearer")
    assert stow(stranger, urls["north/storage"] + "/dicom-web", dataset()).status_code == 401


def test_a_reader_cannot_write_and_an_admin_token_is_not_the_lead(shared, urls):
    site, admin = urls["north/storage"], shared.session("admin")
    assert stow(shared.session("reader"), f"{site}/dicom-web", dataset()).status_code == 403
    assert admin.put(f"{site}/v1/key/sharing", json={}).status_code == 403
    assert admin.post(f"{urls['centre/registry']}/v1/enrolments", json={}).status_code == 403
    assert admin.post(f"{urls['north/indexer']}/v1/index/search", json={}).status_code == 403


def test_a_contributor_cannot_delete_or_read_the_trail(shared, urls):
    site, session = urls["north/storage"], shared.session("contributor")
    assert stow(session, f"{site}/dicom-web", sent := dataset()).ok
    assert session.delete(f"{site}/dicom-web/studies/{sent.StudyInstanceUID}").status_code == 403
    assert session.get(f"{site}/v1/audit").status_code == 403


def test_forged_and_expired_tokens_are_refused(shared, urls):
    def answer(token):
        headers = {"Authorization": f"Bearer {token}"}
        return shared.session().get(f"{urls['north/storage']}/dicom-web/studies", headers=headers)

    good = shared.token()
    assert answer(good).status_code == 200
    claims = jwt.decode(good, options={"verify_signature": False})
    unsigned, self_signed = (
        jwt.encode(claims, None, "none"),
        jwt.encode(claims, certificates.new_key(), "ES256"),
    )
    assert [answer(token).status_code for token in (unsigned, self_signed, "x", "é")] == [401] * 4
    brief = shared.token("reader", "--expires", "1s")
    assert eventually(lambda: "expired" in answer(brief).text)


def test_a_share_goes_only_to_the_storage_service_that_owns_it(shared, urls):
    server = urls["centre/keyserver"]
    held = shared.session("admin").get(f"{server}/v1/status").json()["held"]
    url = f"{server}/v1/shares/{next(one for one in held if one.startswith('north/'))}"
    others = [
        shared.session(certificate=shared.certificate_of(service))
        for service in ("south/storage", "north/indexer", "centre/broker")
    ]
    lead = shared.session(certificate=str(shared.state / "trust/operator.pem"))
    for other in (*others, lead, shared.session("admin")):
        assert [other.request(verb, url).status_code for verb in ("GET", "PUT", "DELETE")] == [
            403
        ] * 3
    assert (
        shared.session(certificate=shared.certificate_of("north/storage")).get(url).json()["value"]
    )


def test_one_site_cannot_read_another(shared, urls):
    south = shared.session(certificate=shared.certificate_of("south/storage"))
    assert south.post(f"{urls['north/indexer']}/v1/index/search", json={}).status_code == 403
    for service in ("north/storage", "centre/broker"):
        assert south.get(f"{urls[service]}/dicom-web/studies").status_code == 403


@pytest.mark.parametrize("same_name", [False, True])
def test_two_vos_run_side_by_side_and_refuse_each_other(shared, urls, tmp_path, same_name):
    with Vo(tmp_path, "shared") if same_name else Vo(tmp_path, "other", shared.home) as other:
        other.up("north")
        assert other.json("find")["studies"] == []
        site = f"{urls['north/storage']}/dicom-web/studies"
        headers = {"Authorization": f"Bearer {other.token('admin')}"}
        assert shared.session().get(site, headers=headers).status_code == 401
        for certificate in (
            other.certificate_of("centre/broker"),
            str(other.state / "trust/operator.pem"),
        ):
            with pytest.raises(requests.ConnectionError):
                shared.session(certificate=certificate).get(site)
        if not same_name:
            assert "--vo" in other.run("status", status=2).stderr
    assert shared.json("check")["ok"]


def test_a_removed_site_is_locked_out_and_can_be_added_again(vo):
    vo.up("a", "b")
    stow(vo.session("contributor"), vo.places()["b"]["dicomweb"], sent := dataset())
    former = vo.session(certificate=vo.certificate_of("b/storage"))
    url = f"{vo.url('centre/ontology')}/v1/templates"
    assert former.get(url).status_code == 200
    vo.up("a")
    assert eventually(lambda: "revoked" in former.get(url).text)
    vo.up("a", "b")
    assert former.get(url).status_code == 403
    assert len(vo.json("get", sent.StudyInstanceUID)["files"]) == 1


def test_dimse_admits_only_the_listed_callers(vo):
    vo.up(
        "a: {storage: {callers: [{host: 127.0.0.1, ae_title: CT1}]}}",
        "b: {storage: {callers: [{host: 127.0.0.9}]}}",
    )
    places = vo.places()

    def echo(site, title):
        command = [
            tool("echoscu", "dcmtk"),
            "-aet",
            title,
            "127.0.0.1",
            str(places[site]["dimse"]["port"]),
        ]
        return subprocess.run(command, capture_output=True).returncode == 0

    assert [echo("a", "CT1"), echo("a", "CT2"), echo("b", "CT1")] == [True, False, False]


def test_listening_and_advertised_addresses_are_separate(vo):
    long_name = ".".join(["imaging-" + "x" * 40] * 3) + ".example"
    vo.up(f"a: {{listen: 127.0.0.2, advertise: [{long_name}, 127.0.0.2, '2001:db8::1']}}")
    storage = vo.services()["a/storage"]
    shown = ssl.get_server_certificate(("127.0.0.2", storage["ports"]["https"]))
    names = {
        str(n.value) for n in certificates.names_in(x509.load_pem_x509_certificate(shown.encode()))
    }
    assert {"127.0.0.2", long_name, "2001:db8::1", "spiffe://test/a/storage"} <= names
    assert storage["host"] == long_name
    assert vo.services()["a/indexer"]["host"] == "127.0.0.1"


def stopped_with(vo, lifetime, issuer=None):
    """Leaves the stopped key server of `a` such a certificate, by default from the VO's root."""
    chain = vo.home_of("a/keyserver") / "identity/certificate.pem"
    old = x509.load_pem_x509_certificate(chain.read_bytes())
    issuer = issuer or certificates.Issuer.load(
        *((vo.state / "trust" / n).read_bytes() for n in ("root.key", "ca.pem"))
    )
    me = Identity(vo="test", site="a", service="keyserver")
    chain.write_text(issuer.leaf(me, old.public_key(), certificates.names_in(old), lifetime))


def shows_a_new_certificate(vo):
    address = ("127.0.0.1", vo.services()["a/keyserver"]["ports"]["https"])
    shown = x509.load_pem_x509_certificate(ssl.get_server_certificate(address).encode())
    return shown.not_valid_after_utc > datetime.now(UTC) + timedelta(days=29)


def asked_the_operator(vo):
    """How often, with the first time of all."""
    return vo.run("logs", "a/keyserver").stdout.count("which `tesela up` issues")


def test_a_certificate_near_its_end_is_replaced_by_the_service(vo, monkeypatch):
    vo.up("a")
    vo.run("down")
    monkeypatch.setattr(certificates, "CLOCK_SKEW", timedelta(days=20))  # as if that old
    stopped_with(vo, timedelta(days=1))
    vo.run("up")
    eventually(lambda: shows_a_new_certificate(vo))
    assert asked_the_operator(vo) == 1


@pytest.mark.parametrize("seconds_left", [-60, 10], ids=["before", "during"])
def test_a_certificate_that_expires_before_or_during_up_is_replaced_by_up(vo, seconds_left):
    vo.up("a")
    vo.run("down")
    # The registry does not know this issuer, so no renewal can come first.
    stopped_with(vo, timedelta(seconds=seconds_left), certificates.Issuer.new_root("test"))
    vo.run("up")
    assert shows_a_new_certificate(vo)
    assert not (vo.home_of("a/keyserver") / "identity/request.pem").exists()
