"""Backups that share their objects, in a folder and in a bucket."""

import asyncio
import os
import subprocess
import sys
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest

from backups import PASSPHRASE, Site, files_in, quick_passphrases, to_repository, unpacked
from buckets import s3_server
from s3_servers import SERVERS, real_s3
from tesela.backup.contents import verify
from tesela.backup.encryption import Gap
from tesela.backup.repository import locks
from tesela.backup.repository.address import shelf_at
from tesela.backup.repository.replay import Replay, verify_all
from tesela.backup.repository.repository import MARKER, Repository, id_of
from tesela.backup.repository.retention import Keep, drop, retain
from tesela.shelves import bucket
from tesela_services.contract.errors import BadInput, NewerFormat, Problem

pytestmark = pytest.mark.xdist_group("repository")

BUCKETS = ["moto", *(pytest.param(name, marks=pytest.mark.long) for name in SERVERS)]
in_a_folder = pytest.mark.parametrize("server", [None], indirect=True)
in_a_bucket = pytest.mark.parametrize("server", BUCKETS, indirect=True)
anywhere = pytest.mark.parametrize("server", [None, *BUCKETS], indirect=True)


@pytest.fixture(scope="module")
def server(request, tmp_path_factory):
    if kind := request.param:
        with s3_server() if kind == "moto" else real_s3(kind, tmp_path_factory.mktemp(kind)) as its:
            yield its
    else:
        yield None


@pytest.fixture
def repository(server, tmp_path, monkeypatch):
    quick_passphrases(monkeypatch)
    where = f"{tmp_path}/backups/"
    if server:
        monkeypatch.setenv("KEY", server.credentials)
        options = f"endpoint={server.endpoint}&credentials_env=KEY"
        where = f"s3://{server.bucket}/{uuid.uuid4().hex}/x?{options}"
    return Repository(shelf_at(where), PASSPHRASE)


@pytest.fixture
def held(repository, tmp_path):
    """The objects of a backup, as a new command would read them."""

    def read(id=None):
        anew = Repository(repository.shelf, PASSPHRASE)
        unpacked(Replay(anew, anew.choose(id, ())), folder := tmp_path / uuid.uuid4().hex)
        return files_in(folder)

    return read


def sizes(repository):
    return {item.name: item.size for item in repository.shelf.items("data")}


def largest(repository):
    return max(found := sizes(repository), key=found.get)


def findings(repository):
    every = verify_all(repository, repository.paths(), lambda *_: None)
    return [(len(one.problems), one.unreadable) for one in every]


def ids(repository):
    return list(map(id_of, repository.paths()))


@anywhere
def test_a_second_backup_reads_only_what_is_new_and_each_stays_whole(repository, held):
    site = Site()
    gone = site.add()
    for size in (0, (1 << 20) - 300, 5 << 20):
        site.add(size)
    site.add(content=bytes(128) + b"DICM" + bytes((2 << 20) - 132 - 96 - 32))  # ends with a block
    first, before = to_repository(repository, site), dict(site.plain)
    site.delete(gone)
    site.rotate()
    new = site.add()

    to_repository(repository, site)

    assert site.read == [new]
    assert (held(), held(first[:8].upper())) == (site.plain, before)
    assert findings(repository) == [(0, set())] * 2
    for name in (*sizes(repository), *repository.paths()):
        shown = name.encode() + repository.shelf.read(name, 0, 1 << 16)
        assert not any(uid.encode() in shown for uid in (*before, new))


@in_a_folder
def test_a_new_object_leaves_most_of_a_long_list_as_it_was(repository):
    site = Site()
    for _ in range(2500):
        site.add(1)
    repository.shelf.keep = lambda draft, name: _keep_unsynced(repository.shelf, draft, name)
    to_repository(repository, site)
    before = sizes(repository)
    to_repository(repository, site)
    assert sizes(repository) == before
    site.add()
    to_repository(repository, site)
    assert len(sizes(repository)) - len(before) in (2, 3)  # It may split its part.


def _keep_unsynced(shelf, draft, name):
    draft.close()
    (shelf.path / name).parent.mkdir(parents=True, exist_ok=True)
    os.replace(draft.name, shelf.path / name)


@in_a_folder
def test_an_old_site_sends_everything_and_only_what_is_new_is_written(repository, held):
    site = Site(is_old=True)
    site.add(1 << 20)
    to_repository(repository, site)
    written = (file := repository.shelf.path / largest(repository)).read_bytes()
    site.add()
    to_repository(repository, site)
    assert len(site.read) == 2 and file.read_bytes() == written and held() == site.plain
    site.is_old = False
    to_repository(repository, site)
    assert site.read == []


@anywhere
def test_an_interrupted_backup_is_no_backup_and_the_next_goes_on_from_it(repository, held):
    site = Site()
    site.add()
    first, before = to_repository(repository, site), dict(site.plain)
    *copied, last = sorted(site.add() for _ in range(4))

    def fail(uid):
        if uid == last:
            raise Problem("it broke off")

    site.before_reading = fail
    with pytest.raises(Problem, match="broke off"):
        to_repository(repository, site)
    assert (ids(repository), held()) == ([first], before)

    site.before_reading = lambda uid: None
    to_repository(repository, site)
    assert site.read == [copied[-1], last] and held() == site.plain


@in_a_folder
def test_an_object_that_goes_during_a_backup_is_left_out(repository, held):
    site = Site()
    first, second = sorted(site.add() for _ in range(2))
    site.before_reading = lambda uid: uid == first and site.delete(second)
    to_repository(repository, site)
    assert list(held()) == [first]
    assert repository.choose(None, ()).contents.objects == {"a": 1}


@anywhere
def test_backups_at_the_same_time_are_all_whole(repository, held):
    site = Site()
    for _ in range(10):
        site.add()
    with ThreadPoolExecutor(3) as pool:
        made = list(pool.map(lambda _: to_repository(repository, site), range(3)))
    assert [held(id) for id in made] == [site.plain] * 3


@in_a_folder
def test_two_first_backups_at_once_are_both_whole(repository, held):
    repository.shelf.delete(MARKER)
    other, site = Repository(repository.shelf, PASSPHRASE), Site()
    site.add()
    made = [to_repository(one, site) for one in (repository, other)]
    retain(other, Keep(2, False))
    assert [held(id) for id in made] == [site.plain] * 2


@anywhere
def test_nothing_is_dropped_under_a_backup_that_counts_on_it(repository, held):
    site = Site()
    site.add()
    first = to_repository(repository, site)
    site.add()

    def dropping(uid):
        with pytest.raises(Problem, match="another command is at work"):
            drop(repository, [first])

    site.before_reading = dropping
    second = to_repository(repository, site)
    assert site.read and ids(repository) == [first, second] and held() == site.plain


@in_a_folder
def test_a_backup_that_was_taken_for_dead_is_not_added(repository, monkeypatch):
    site = Site()
    site.add()
    first = to_repository(repository, site)
    site.add()
    monkeypatch.setattr(locks, "DEAD_SECONDS", -1)
    site.before_reading = lambda uid: drop(repository, [first])
    with pytest.raises((Problem, OSError)):
        to_repository(repository, site)
    assert ids(repository) == []


@in_a_folder
def test_a_backup_waits_for_a_drop_and_nobody_waits_for_a_killed_command(repository):
    shelf, waited = repository.shelf, []
    dropping = locks.Lock(shelf, "dropping").__enter__()
    with locks.Lock(shelf, "adding", lambda: waited.append(dropping.__exit__())):
        assert waited
    script = "from tesela.backup.repository import address, locks; import os, sys\n"
    script += "locks.Lock(address.shelf_at(sys.argv[1]), 'adding').__enter__(); os._exit(0)"
    subprocess.run([sys.executable, "-c", script, str(shelf)], check=True)
    assert any(shelf.items("locks"))
    drop(repository, [])
    assert not any(shelf.items("locks"))


@anywhere
def test_a_deleted_object_goes_with_the_last_backup_that_has_it(repository, held):
    site = Site()
    gone, _ = site.add(1 << 20), site.add()
    made = [to_repository(repository, site, days_ago=days) for days in (40, 20)]
    file = largest(repository)
    site.delete(gone)
    made.append(to_repository(repository, site))
    repository.put("data/notes.txt", b"not ours")

    assert retain(repository, Keep.parse("30d")).ids == made[:1]
    assert gone in held(made[1])
    assert retain(repository, Keep.parse("1")).ids == made[1:2]
    assert file not in sizes(repository) and "data/notes.txt" in sizes(repository)
    assert (ids(repository), held()) == (made[2:], site.plain)


@in_a_bucket
def test_a_bucket_keeps_no_version_of_what_is_dropped(repository, server, held, monkeypatch):
    monkeypatch.setattr(bucket, "PART", 5 << 20)
    site = Site()
    from_before_versions = site.add(2 << 20)
    to_repository(repository, site)
    server.keep_versions()
    gone, _ = site.add(11 << 20), site.add()
    to_repository(repository, site)
    assert held() == site.plain
    site.delete(gone)
    site.delete(from_before_versions)
    to_repository(repository, site)
    asking, root = repository.shelf._bucket, repository.shelf._root
    asking.ask("create_multipart_upload", Key=root + largest(repository))  # as after a kill

    assert retain(repository, Keep(1, False)).notes == []

    versions = asking.listed("list_object_versions", "Versions", Prefix=root)
    left = {one["Key"].removeprefix(root) for one in versions if one["Size"]}
    assert left == {MARKER, *repository.paths(), *sizes(repository)}
    assert max(sizes(repository).values()) < 1 << 20
    assert server.uploads() == [] and held() == site.plain


@in_a_folder
def test_the_last_backup_of_a_place_or_of_a_lost_key_outlasts_the_rule(repository):
    a, b = Site("a"), Site("b")
    both = to_repository(repository, a, b, days_ago=9)
    a.rotate()
    early, late = (to_repository(repository, a, days_ago=days) for days in (8, 7))
    with pytest.raises(BadInput, match="lacks b"):
        repository.choose(None, ())
    assert [id_of(repository.choose(None, [s]).path) for s in "aB"] == [late, both]
    afresh = to_repository(repository, Site("a"), days_ago=6)

    dropped = retain(repository, Keep.parse("1d"))

    assert (dropped.ids, ids(repository)) == ([early], [both, late, afresh])
    assert [note.split()[2] for note in dropped.notes] == [late, both]


@anywhere
@pytest.mark.parametrize("content", [None, b"", b"x" * 4000])
def test_a_damaged_file_costs_one_object_until_the_next_backup(repository, held, content):
    site = Site()
    hurt, other = site.add(4000), site.add()
    first, file = to_repository(repository, site), largest(repository)
    repository.shelf.delete(file) if content is None else repository.put(file, content)

    reader = Replay(repository, repository.choose(None, ()))
    assert asyncio.run(verify(reader, lambda *_: None)).damaged == {"a": [hurt]}
    assert list(held()) == [other] and findings(repository) == [(0, {hurt})]

    to_repository(repository, site)
    assert site.read == [hurt] and held(first) == site.plain
    assert not any(repository.shelf.items("damaged"))


@in_a_folder
def test_an_object_that_is_damaged_at_its_site_never_replaces_a_good_copy(repository, held):
    site = Site()
    early = site.add()
    to_repository(repository, site)
    late = site.add()
    whole = site.held[late][1]
    site.held[early][1] = site.held[late][1] = whole[:-1]
    to_repository(repository, site)
    assert repository.choose(None, ()).contents.damaged == {"a": [late]} and list(held()) == [early]
    site.held[late][1] = whole
    to_repository(repository, site)
    assert held() == site.plain


@in_a_folder
def test_nothing_is_dropped_while_a_backup_cannot_say_what_it_needs(repository, held):
    site = Site()
    site.add()
    first, second = (to_repository(repository, site) for _ in range(2))
    with (repository.shelf.path / repository.paths()[1]).open("ab") as file:
        file.write(b"x")
    with pytest.raises(Gap, match=second):
        held()
    with pytest.raises(Problem, match="nothing was dropped"):
        drop(repository, [first])
    assert findings(repository) == [(0, set()), (1, set())]
    drop(repository, [second])
    assert held() == site.plain


@in_a_folder
def test_a_reader_whose_backup_is_dropped_does_not_take_that_for_damage(repository):
    (site := Site()).add()
    made = to_repository(repository, site)
    reader = Replay(repository, repository.choose(None, ()))
    drop(repository, [made])
    with pytest.raises(Problem, match="dropped meanwhile"):
        asyncio.run(verify(reader, lambda *_: None))


@in_a_folder
def test_it_opens_only_with_its_passphrase_and_for_its_federation(repository, held):
    (site := Site()).add()
    to_repository(repository, site)
    with pytest.raises(BadInput, match="another federation"):
        to_repository(repository, site, ca="another")
    header = (marker := repository.shelf.path / MARKER).read_bytes()
    marker.write_bytes(header[:13] + b"\2" + header[14:])
    with pytest.raises(NewerFormat):
        held()
    for content in (header, header[:-1] + bytes([header[-1] ^ 1]), b""):
        marker.write_bytes(content)
        with pytest.raises(BadInput, match="passphrase is wrong"):
            Repository(repository.shelf, "another")
        assert held() == site.plain
