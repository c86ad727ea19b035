from tesela_services.dicom.web.descriptions import KEEP_SECONDS, Descriptions


def test_the_oldest_make_room_and_a_large_one_is_not_kept():
    described = Descriptions(limit=100_000)
    for number in range(50):
        described.keep((str(number), "url"), bytes(4000))
    described.keep(("large", "url"), bytes(10_000))
    kept = [number for number in range(50) if described.get((str(number), "url"))]
    assert kept == list(range(50 - len(kept), 50)) and 20 <= len(kept) <= 25
    assert described.get(("large", "url")) is None


def test_none_is_kept_for_longer_by_being_read_or_made_again():
    now = 0
    described = Descriptions(now=lambda: now)
    described.keep(key := ("digest", "url"), b"text")
    now = KEEP_SECONDS - 1
    described.keep(key, b"text")
    assert described.get(key) == b"text" and described.get(("digest", "another host")) is None
    now = KEEP_SECONDS + 1
    described.expire()
    assert described.get(key) is None
