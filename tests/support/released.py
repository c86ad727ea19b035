"""What a release stored, kept in `releases/` for every later one to open.

`python tests/support/released.py` adds this version's folder. Its keys protect nothing.
"""

import contextlib
import hashlib
import io
import json
import os
import sys
import tarfile
import tempfile
from pathlib import Path

from buckets import s3_server
from cohorts import manifest_in, query_file
from databases import postgresql
from harness import ROOT, Vo, eventually
from hospitals import invite
from port_blocks import fixed_ports
from samples import dataset, encoded, path_of, saved, stow, wado
from tesela_services import __version__

RELEASES = ROOT / "tests/releases"
NAME, PASSPHRASE = "released", "this protects nothing"
STATE, BACKUP, ANSWERS = "state.tar.xz", "vo.backup", "answers.json"
# Since 0.2.0: a joined site's own, and what PostgreSQL and the bucket held.
JOINED_STATE, JOINED_BACKUP, SERVERS = "joined.tar.xz", "joined.backup", "servers.tar.xz"
ERASED = "ERASED-1"

# Shares of `port_blocks.FIXED`.
_LEAD_PORTS, _JOINED_PORTS, _S3_PORT = "19000-19079", "19080-19098", 19099
_BUCKET, _DUMP, _DATASET = "released", "postgresql.sql", "everything"
_S3 = f"{{endpoint: 'http://127.0.0.1:{_S3_PORT}', bucket: {_BUCKET}, credentials_env: S3_LOGIN}}"
_POLICY = "{deidentify: {}, encrypt_index: true, access: {users: {eva: counts}}}"
_SITES = {
    "plain": "{}",
    "packed": "{storage: {backend: hdf5}, indexer: {engine: tantivy}}",
    "graph": "{indexer: {engine: graph}}",
    "database": "{storage: {backend: postgresql}, indexer: {engine: postgresql}, "
    "postgresql: {url_env: DATABASE, records: true}}",
    "bucket": f"{{storage: {{backend: s3, s3: {_S3}}}}}",
}
# Services' certificates have expired when it is opened, however soon that is.
_SETTINGS = "templates: [breast]\ncertificates: {lifetime: 2m}"
_NOT_STORED = (".reserve", "*.log", "*.zip", "*-shm", "process.json", "supervisor.json")


@contextlib.contextmanager
def surroundings(folder, is_joined=True):
    """Yields the lead's machine, the joined site's, PostgreSQL and a bucket, all empty."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(fixed_ports())
        secrets, hospital, database, s3 = {"TESELA_PASSPHRASE": PASSPHRASE}, None, None, None
        if is_joined:
            database = stack.enter_context(postgresql())
            s3 = stack.enter_context(s3_server(_BUCKET, _S3_PORT))
            secrets |= {"DATABASE": database.url, "S3_LOGIN": s3.credentials}
            (folder / "hospital").mkdir()
            hospital = stack.enter_context(Vo(folder / "hospital", NAME))
            hospital.env |= secrets
        (vo := stack.enter_context(Vo(folder, NAME))).env |= secrets
        yield vo, hospital, database, s3


def fill_servers(release, database, s3):
    with tarfile.open(release / SERVERS) as archive:
        for member in archive:
            content = archive.extractfile(member).read()
            database.load(content) if member.name == _DUMP else s3.put(member.name, content)


def later_answers(vo, hospital):
    """Of what 0.1.0 did not have."""
    vo.run("dataset", "get", _DATASET, "--out", copy := Path(tempfile.mkdtemp(dir=vo.folder)))
    vo.run("dataset", "verify", copy)
    objects = manifest_in(copy)["objects"]
    policy = hospital.places()["north"]["policy"]
    return {
        "dataset": sorted([one["site"], one["sop_instance_uid"], one["sha256"]] for one in objects),
        "policy": [bool(policy["deidentify"]), policy["encrypt_index"], policy["access"]["users"]],
        "pseudonyms": sorted(one["patient_id"] for one in hospital.json("find")["studies"]),
    }


def answers(vo):
    """What users get out of it, in terms that no later version may change."""
    session, broker = vo.session("reader"), vo.places()["centre"]["dicomweb"]
    studies = vo.json("find")["studies"]
    query = vo.folder / "query.yaml"
    query.write_text("template: breast\nwhere: [{gt: 20}]")
    return {
        "studies": {one["study_uid"]: one["site"] for one in studies},
        "objects": sorted(
            hashlib.sha256(file).hexdigest()
            for one in studies
            for file in wado(session, f"{broker}/studies/{one['study_uid']}")
        ),
        "by name": _uids(vo, "--name", "Muñoz*"),
        "by words": _uids(vo, "--text", "thorax"),
        "reports": sorted(
            [one["site"], one["patient"], one["date"]] for one in vo.json("query", query)["reports"]
        ),
        "templates": [[t["name"], t["version"]] for t in vo.json("template", "list")["templates"]],
    }


def _uids(vo, *options):
    return sorted(one["study_uid"] for one in vo.json("find", *options)["studies"])


def trail(vo):
    events = vo.json("audit", "--limit", 100_000)["events"]
    return [[one[key] for key in ("time", "site", "action", "subject")] for one in events]


def _fill(vo):
    """Objects under a site's earlier key and under its present one, a report, and a deletion."""
    session, places = vo.session("contributor"), vo.places()
    for site in _SITES:
        early, late, deleted = (
            dataset(PatientName="Muñoz^Ana", PatientID=site),
            dataset(StudyDescription="CT of the thorax"),
            dataset(),
        )
        assert stow(session, places[site]["dicomweb"], early, deleted).status_code == 200
        vo.run("keys", "rotate", site)
        assert stow(session, places[site]["dicomweb"], late).status_code == 200
        assert wado(session, places[site]["dicomweb"] + path_of(early)) == [encoded(early)]
        vo.run("delete", "--site", site, deleted.StudyInstanceUID, "--yes")
        (form := vo.folder / "form.json").write_text(json.dumps(_form(site)))
        vo.run("store", "--site", site, "--template", "breast", form)
    eventually(lambda: not any(vo.home_of("packed/storage").rglob("*.loose")))


def _form(patient):
    finding = {"type": "mass", "side": "right", "shape": "oval", "size": 24}
    return {"patient": {"id": patient}, "date": "2024-01-31", "birads": "3", "findings": [finding]}


def _anonymous(member):
    if not (member.isfile() or member.isdir()) or any(map(Path(member.name).match, _NOT_STORED)):
        return None
    return member.replace(uid=0, gid=0, uname="", gname="", deep=False)


def _join(vo, hospital):
    """A site that de-identifies and encrypts its index, with one patient and one who is erased."""
    (policy := hospital.folder / "policy.yaml").write_text(_POLICY)
    hospital.run("join", invite(vo, "north"), "--policy", policy)
    vo.run("up")
    sent = (dataset(PatientID=one, BurnedInAnnotation="NO") for one in ("KEPT-1", ERASED))
    hospital.run("store", "--site", "north", *(saved(hospital.folder, one) for one in sent))
    hospital.run("erase", "--site", "north", "--patient-id", ERASED, "--yes")


def _pack(path, files):
    with tarfile.open(path, "w:xz") as archive:
        for name, content in files.items():
            (member := tarfile.TarInfo(name)).size = len(content)
            archive.addfile(member, io.BytesIO(content))


def make(folder):
    with (
        tempfile.TemporaryDirectory() as scratch,
        surroundings(Path(scratch)) as (vo, hospital, database, s3),
    ):
        vo.env["TESELA_PORTS"], hospital.env["TESELA_PORTS"] = _LEAD_PORTS, _JOINED_PORTS
        vo.up(*(f"{site}: {keys}" for site, keys in _SITES.items()), extra=_SETTINGS)
        _fill(vo)
        _join(vo, hospital)
        vo.run("dataset", "create", _DATASET, query_file(vo, "studies: {Modality: CT}"))
        tokens = {
            user: vo.json("token", "--user", user, "--expires", "365d")
            for user in ("kept", "revoked")
        }
        vo.run("token", "revoke", "--user", "revoked")
        stored = {"answers": answers(vo), "later": later_answers(vo, hospital)}
        stored |= {"tokens": tokens, "trail": trail(vo)}
        folder.mkdir(parents=True)
        hospital.run("backup", folder / JOINED_BACKUP)
        vo.run("backup", folder / BACKUP)
        for machine, name in ((hospital, JOINED_STATE), (vo, STATE)):
            machine.run("down")
            with tarfile.open(folder / name, "w:xz") as archive:
                archive.add(machine.state, NAME, filter=_anonymous)
        _pack(folder / SERVERS, {_DUMP: database.dump()} | {key: s3.get(key) for key in s3.keys()})  # noqa: SIM118
        (folder / ANSWERS).write_text(json.dumps(stored, indent=1, ensure_ascii=False) + "\n")


if __name__ == "__main__":
    if (RELEASES / __version__).exists():
        sys.exit(f"cannot replace what {__version__} stored: raise the version first")
    os.environ["LOGNAME"] = "lead"
    make(RELEASES / __version__)
