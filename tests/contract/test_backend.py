"""What every object backend must do."""

import contextlib
import os
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest

from backends import contents, got, opened, put
from buckets import S3Server, s3_server
from databases import postgresql, sharded
from s3_servers import SERVERS, real_s3
from tesela_services.contract import s3_bucket
from tesela_services.contract.errors import NewerFormat, Refused
from tesela_services.storage.backends import KINDS, Key, s3_transfers
from tesela_services.storage.backends import postgresql as rows
from tesela_services.storage.backends.s3_transfers import PART
from traces import traces

KEY, OTHER = Key("1.2", "1.9", "1.9.1"), Key("1.3", "1.9", "1.9.2")
REAL_S3 = [pytest.param(name, marks=pytest.mark.long) for name in SERVERS]
on_a_server = pytest.mark.parametrize(
    "place", ["s3", "postgresql", "shards", *REAL_S3], indirect=True
)


@pytest.fixture(scope="module")
def database():
    with postgresql() as server:
        yield server


@pytest.fixture(scope="module")
def shards():
    with sharded(2) as servers:
        yield servers


@pytest.fixture(scope="module")
def minio(tmp_path_factory):
    with real_s3("minio", tmp_path_factory.mktemp("minio")) as server:
        yield server


@pytest.fixture(scope="module")
def seaweedfs(tmp_path_factory):
    with real_s3("seaweedfs", tmp_path_factory.mktemp("seaweedfs")) as server:
        yield server


class Place:
    def __init__(self, kind, folder, server):
        self.kind, self.folder, self.server = kind, folder, server
        self.name = f"site_{uuid.uuid4().hex}"
        self.last_block = (PART if kind == "s3" else 0) + (1 << 20)  # past the first part or chunk
        self.large = os.urandom(self.last_block + 17)

    def open(self, suffix=""):
        return opened(self.kind, self.folder / f"data{suffix}", self.server, self.name + suffix)

    def drafts(self):
        if self.kind == "s3":
            return len(self.server.uploads())
        if self.kind == "postgresql":
            return len(self.server.run(f"SELECT id FROM {self.name}.objects WHERE name IS NULL"))
        if self.kind == "shards":
            sql = "SELECT id FROM {}.objects WHERE name IS NULL"
            found = self.server.schemas(self.name)[1:]
            return sum(len(server.run(sql.format(schema))) for server, schema in found)
        return len(list(self.folder.glob("**/incoming/*")))


@pytest.fixture(params=[*KINDS, "shards", *REAL_S3])
def place(request, tmp_path, monkeypatch):
    kind = request.param
    if kind in SERVERS:
        (server := request.getfixturevalue(kind)).abort_uploads()
        yield Place("s3", tmp_path, server)
        return
    # Not on a real server: after a refused conditional write, MinIO resets the connection.
    monkeypatch.setattr(s3_bucket, "ATTEMPTS", 1)  # with no pauses between them
    monkeypatch.setattr(s3_transfers, "ATTEMPTS", 1)
    if kind == "shards":
        yield Place(kind, tmp_path, request.getfixturevalue(kind))
        return
    with s3_server() if kind == "s3" else contextlib.nullcontext() as server:
        server = request.getfixturevalue("database") if kind == "postgresql" else server
        yield Place(kind, tmp_path, server)


def test_an_object_is_there_whole_once_committed_and_not_before(place):
    backend = place.open()
    draft = backend.create(KEY.name)
    for at in range(0, len(place.large), 700_001):
        draft.write(place.large[at : at + 700_001])
    backend.tidy()
    with pytest.raises(FileNotFoundError):
        backend.open(KEY)
    assert contents(backend) == {}
    draft.commit(KEY)
    draft.discard()
    draft.discard()
    backend.tidy()
    with place.open().open(KEY) as stored:
        assert stored.seek(0, os.SEEK_END) == stored.tell() == len(place.large)
        for at, size in ((place.last_block, 99), (0, 96), ((1 << 20) - 3, 7), (7 << 20, 1)):
            stored.seek(at)
            assert stored.read(size) == place.large[at : at + size]
        stored.seek(2)
        assert stored.read() == place.large[2:]


def test_objects_are_never_replaced_but_are_deleted_and_come_back(place):
    backend = place.open()
    put(backend, OTHER, b"stays")
    put(backend, KEY, b"first")
    for content in (b"second", b"", place.large):
        with pytest.raises(FileExistsError):
            put(backend, KEY, content)
        backend.tidy()
        assert contents(backend) == {KEY.name: b"first", OTHER.name: b"stays"}
    assert place.drafts() == 0
    backend.delete(KEY)
    backend.delete(KEY)
    with pytest.raises(FileNotFoundError):
        backend.open(KEY)
    assert contents(place.open()) == {OTHER.name: b"stays"}
    put(backend, KEY, b"again")
    backend.tidy()
    assert got(backend, KEY) == b"again"
    backend.delete_all([KEY, OTHER, Key("never")])
    assert contents(backend) == {}


def test_any_uids_will_do_and_listings_go_past_a_page(place, monkeypatch):
    monkeypatch.setattr(s3_bucket, "PAGE", 3)
    monkeypatch.setattr(rows, "PAGE", 3)
    odd = ["", ".", "..", "../a/b", "%", "é \0", "9" * 300]
    keys = [Key("mark-s3-1"), *(Key(f"1.{n}", uid, uid) for n, uid in enumerate(odd))]
    backend = place.open()
    for key in keys:
        put(backend, key, key.name.encode())
    backend.tidy()
    assert all(got(backend, key) == key.name.encode() for key in keys)
    assert contents(backend) == {key.name: key.name.encode() for key in keys}


def test_a_discarded_draft_leaves_nothing(place):
    draft = place.open().create(KEY.name)
    draft.write(place.large)
    assert place.drafts() == 1
    draft.discard()
    assert place.drafts() == 0


def test_threads_write_read_delete_and_tidy_at_once(place):
    backend = place.open()

    def work(number):
        key = KEY._replace(name=f"1.{number}")
        put(backend, key, bytes([number]) * 999)
        if number % 5 == 0:
            backend.tidy()
        assert got(backend, key) == bytes([number]) * 999
        if number % 2:
            backend.delete(key)

    with ThreadPoolExecutor(12) as pool:
        list(pool.map(work, range(12)))
    assert contents(backend) == {f"1.{n}": bytes([n]) * 999 for n in range(0, 12, 2)}


@pytest.mark.parametrize("large", [False, True], ids=["small", "large"])
def test_of_many_who_commit_one_name_at_once_one_succeeds(place, large):
    backend = place.open()
    put(backend, OTHER, b"stays")

    def work(number):
        with contextlib.suppress(FileExistsError):
            put(backend, KEY, content := b"%d" % number + place.large * large)
            return content

    # The stand-in for S3 checks the condition and writes in two steps.
    with ThreadPoolExecutor(1 if isinstance(place.server, S3Server) else 8) as pool:
        winners = list(filter(None, pool.map(work, range(8))))
    assert len(winners) == 1 and winners[0] == got(backend, KEY)


def test_dropping_spares_a_neighbour_whose_name_begins_alike(place):
    backend, neighbour = place.open(), place.open("_2")
    put(backend, KEY, b"goes")
    put(neighbour, KEY, b"stays")
    backend.drop()
    assert contents(place.open()) == {}
    assert contents(neighbour) == {KEY.name: b"stays"}


def test_a_newer_layout_is_refused_untouched(place):
    def set_format(version):
        text = b'{"format": %d}' % version
        if place.kind == "postgresql":
            place.server.run(f"UPDATE {place.name}.format SET version = {version}")
        elif place.kind == "shards":
            for server, schema in place.server.schemas(place.name):
                server.run(f"UPDATE {schema}.format SET version = {version}")
        elif place.kind == "s3":
            path = f"in/here/{place.name}/format.json"
            place.server.put(path, text)
        else:
            folder = "hdf5" if place.kind == "hdf5" else "objects"
            (place.folder / "data" / folder / "format.json").write_bytes(text)

    put(place.open(), KEY, b"kept")
    set_format(2)
    for use in (lambda b: put(b, KEY, b"x"), lambda b: b.delete(KEY), lambda b: b.drop(), contents):
        with pytest.raises(NewerFormat):
            use(place.open())
    set_format(1)
    assert contents(place.open()) == {KEY.name: b"kept"}


@on_a_server
def test_an_outage_is_refused_as_one_and_work_resumes(place):
    backend = place.open()
    put(backend, KEY, place.large)
    stored, draft = backend.open(KEY), backend.create(OTHER.name)
    stored.seek(place.last_block)
    draft.write(place.large)
    place.server.stop()
    try:
        for use in (
            stored.read,
            lambda: draft.commit(OTHER),
            lambda: backend.open(OTHER),
            lambda: backend.delete(KEY),
            lambda: contents(place.open()),
        ):
            with pytest.raises(Refused, match="does not answer") as refusal:
                use()
            assert refusal.value.status == 503 and refusal.value.remedy
            assert "127.0.0.1" not in refusal.value.message
        draft.discard()
    finally:
        place.server.start()
    with stored:
        assert stored.read() == place.large[place.last_block :]
    assert contents(backend) == {KEY.name: place.large}


@on_a_server
def test_a_reader_never_gets_a_mixture_of_two_objects(place):
    put(backend := place.open(), KEY, place.large)
    with backend.open(KEY) as stored:
        backend.delete(KEY)
        put(backend, KEY, bytes(len(place.large)))
        stored.seek(place.last_block)
        with pytest.raises(OSError, match="replaced"):
            stored.read()


@on_a_server
def test_an_abandoned_draft_is_tidied_away_and_cannot_be_committed(place, monkeypatch):
    backend = place.open()
    put(backend, OTHER, b"stays")
    (draft := backend.create(KEY.name)).write(place.large)
    (neighbours := place.open("_2").create(KEY.name)).write(place.large)
    module = type(backend).__module__.removesuffix("_shards")
    monkeypatch.setattr(f"{module}.ABANDONED_SECONDS", -60)
    backend.tidy()
    neighbours.commit(KEY)
    assert place.drafts() == 0
    with pytest.raises(Refused):
        draft.commit(KEY)
    draft.discard()
    assert contents(backend) == {OTHER.name: b"stays"}


def test_a_purge_leaves_no_byte_of_a_deleted_object(place):
    backend, content = place.open(), os.urandom(16).hex()
    put(backend, KEY, content.encode() * 1000)
    put(backend, OTHER, b"stays")
    backend.tidy()

    def left():
        if place.kind in ("postgresql", "shards"):
            found = []
            for server in getattr(place.server, "shards", [place.server]):
                server.run("CHECKPOINT")
                found += traces(f"{server.data}/base", content)
            return found
        return place.server.versions(place.name) if place.server else traces(place.folder, content)

    if place.kind == "s3":
        place.server.keep_versions()
        backend.delete(KEY)
        put(backend, KEY, b"a second version")
    before = left()
    backend.delete(KEY)
    remains = backend.purge(lambda name: False)
    assert before and contents(backend) == {OTHER.name: b"stays"}
    assert left() == ([OTHER.name] if place.kind == "s3" else [])
    assert len(remains) == bool(place.server)
