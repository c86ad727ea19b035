"""What every object backend must do."""

import pytest
from tesela_services.storage.backend import BACKENDS


@pytest.fixture(params=BACKENDS)
def reopen(request, tmp_path):
    return lambda: BACKENDS[request.param](tmp_path)


def test_an_object_is_there_whole_once_committed_and_not_before(reopen):
    backend = reopen()
    draft = backend.create("1.2")
    draft.write(b"abc")
    draft.write(b"def")
    with pytest.raises(FileNotFoundError):
        backend.open("1.2")
    draft.commit()
    draft.discard()
    assert list(reopen().names()) == ["1.2"]
    with reopen().open("1.2") as stored:
        stored.seek(2)
        assert stored.read() == b"cdef"
    backend.delete("1.2")
    backend.delete("1.2")
    with pytest.raises(FileNotFoundError):
        backend.open("1.2")


def test_discarded_and_abandoned_drafts_leave_nothing(reopen, tmp_path):
    backend = reopen()
    discarded, abandoned = backend.create("1.2"), backend.create("1.3")
    for draft in (discarded, abandoned):
        draft.write(b"unfinished")
    discarded.discard()
    reopen()
    assert not [p for p in tmp_path.rglob("*") if p.is_file() and b"unfinished" in p.read_bytes()]
