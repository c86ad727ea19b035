import hashlib
import json
import stat

import pytest

from backups import PASSPHRASE, SOP_CLASS, Site, files_in, quick_passphrases, to_file, unpacked
from released import ANSWERS, RELEASES
from released import PASSPHRASE as RELEASED
from samples import data_set_of, dataset, encoded, read
from tesela.backup.sources import reading
from tesela_services.contract.errors import BadInput


@pytest.fixture
def unpack(tmp_path, monkeypatch):
    quick_passphrases(monkeypatch)

    def run(*sites, harm=bytes, only=()):
        to_file(file := tmp_path / "backup", *sites)
        file.write_bytes(harm(file.read_bytes()))
        with reading(str(file), lambda: PASSPHRASE) as reader:
            return unpacked(reader, tmp_path / "out", only)

    return run


@pytest.mark.parametrize("release", sorted(RELEASES.iterdir()), ids=lambda path: path.name)
def test_released_backups_give_the_files_that_their_federation_served(release, tmp_path):
    for backup in release.glob("*.backup"):  # A joined site makes its own.
        with reading(str(backup), lambda: RELEASED) as reader:
            unpacked(reader, tmp_path / backup.stem)
    served = json.loads((release / ANSWERS).read_text(encoding="utf-8"))["answers"]
    digests = (hashlib.sha256(file).hexdigest() for file in files_in(tmp_path).values())
    assert sorted(digests) == served["objects"]
    assert {path.name: path.parent.name for path in tmp_path.glob("*/*/*")} == served["studies"]


def test_files_are_private_held_ones_apart_and_no_uid_is_a_path(unpack, tmp_path):
    a, b = Site("a"), Site("b")
    a.add(instance="../../../escaped", study="/tmp/..")
    a.add(instance="..", study="..")
    held = b.add(state="held")
    a.add(instance="1.5")
    b.add(instance="1.5")

    work = unpack(a, b)

    assert (work.written, work.held) == ({"a": 3, "b": 1}, {"b": 1})
    assert sorted(files_in(tmp_path / "out/a").values()) == sorted(a.plain.values())
    assert files_in(tmp_path / "out/b.held") == {held: b.plain.pop(held)}
    assert files_in(tmp_path / "out/b") == b.plain
    assert {path.name for path in tmp_path.iterdir()} == {"backup", "out"}
    assert {stat.S_IMODE(p.stat().st_mode) for p in tmp_path.rglob("*")} == {0o600, 0o700}


def test_a_second_run_changes_nothing_and_overwrites_nothing(unpack, tmp_path):
    site = Site()
    same, changed = site.add(), site.add()
    unpack(site)
    (tmp_path / f"out/a/1.2.3/{changed}.dcm").write_bytes(b"edited")
    unpack(site)
    expected = {same: site.plain[same], changed: b"edited", f"{changed}-2": site.plain[changed]}
    assert files_in(tmp_path / "out") == expected


def test_an_object_that_came_without_a_header_gets_one(unpack, tmp_path):
    site, whole = Site(), encoded(made := dataset())
    bare = site.add(content=data_set_of(whole), instance=made.SOPInstanceUID)
    no_preamble = site.add(content=whole[132:])
    unpack(site)
    files = files_in(tmp_path / "out")
    assert files[no_preamble] == whole and data_set_of(files[bare]) == data_set_of(whole)
    assert read(files[bare]).file_meta.MediaStorageSOPClassUID == SOP_CLASS


def test_objects_that_were_damaged_are_named_and_leave_no_file(unpack, tmp_path):
    site = Site()
    missing, flipped, whole = site.add(), site.add(3 << 20), site.add()
    site.held[missing][1] = b""
    site.held[flipped][1] = flipping(2 << 20)(site.held[flipped][1])
    reasons = {one.instance_uid: one.reason for one in unpack(site).failed}
    assert reasons == {missing: "it is missing", flipped: "it fails its integrity check"}
    assert list(files_in(tmp_path / "out")) == [whole]


def flipping(at):
    return lambda content: content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]


def three_sites():
    """Each takes a little over 3 of the file's chunks of 1 MiB."""
    sites = [Site(name) for name in "abc"]
    for site in sites:
        for _ in range(13):
            site.add(1 << 18)
    return sites


def test_damage_in_the_file_costs_only_the_objects_there(unpack, tmp_path):
    sites = three_sites()
    work = unpack(*sites, harm=flipping(9 << 19))
    assert len(work.gaps) == len(work.failed) == 1 and work.keyless == []
    assert work.written == {"a": 13, "b": 8, "c": 13}
    for site in sites:
        assert files_in(tmp_path / "out" / site.ref.site).items() <= site.plain.items()


@pytest.mark.parametrize("harm", [flipping(13 << 19), lambda content: content[: 5 << 20]])
def test_a_site_whose_key_is_lost_is_named_and_not_taken_for_another(unpack, tmp_path, harm):
    work = unpack(*(sites := three_sites()), harm=harm)
    assert work.gaps and work.keyless == ["b", "c"]
    assert files_in(tmp_path / "out") == sites[0].plain


def test_only_the_named_site_is_unpacked(unpack, tmp_path):
    a, b = Site("a"), Site("b")
    a.add(), b.add()
    with pytest.raises(BadInput, match="no objects of c"):
        unpack(a, b, only=["c"])
    unpack(a, b, only=["B"])
    assert files_in(tmp_path / "out") == b.plain
