"""The same files and queries to Tesela and to Orthanc. See docs/reference/conformance.md."""

import random
from urllib.parse import quote

import pytest
from pydicom import Dataset

from harness import Vo
from peers import Orthanc, received
from samples import dataset, encoded, stow, values

pytestmark = pytest.mark.xdist_group("differential")

UIDS = {"STUDY": "StudyInstanceUID", "SERIES": "SeriesInstanceUID", "IMAGE": "SOPInstanceUID"}
TAGS = {"STUDY": "0020000D", "SERIES": "0020000E", "IMAGE": "00080018"}
FOLDERS = {"STUDY": "studies", "SERIES": "series", "IMAGE": "instances"}
NAMES = [
    ("Smith^John", "ISO_IR 100"),
    ("SMITHSON^Jo", "ISO_IR 100"),
    ("O_Neil^Ann", "ISO_IR 100"),
    ("Müller^Jörg", "ISO_IR 100"),
    ("Жукова^Ирина", "ISO_IR 144"),
    ("Wang^Li", "ISO_IR 192"),
]


def make_objects():
    chance, made = random.Random(7), []
    for study in range(1, 13):
        name, character_set = NAMES[patient := chance.randrange(len(NAMES))]
        common = {
            "PatientName": name,
            "SpecificCharacterSet": character_set,
            "PatientID": f"P{patient}",
            "PatientSex": "MF"[patient % 2],
            "StudyInstanceUID": f"1.9.{study}",
            "StudyDate": f"2023{chance.randint(1, 4):02}15",
            "StudyTime": f"{chance.randint(8, 11):02}3000",
            "AccessionNumber": f"A{chance.randint(1, 30)}",
            "StudyDescription": chance.choice(["Head", "Neck", "Chest CT"]),
        }
        for series in range(1, chance.randint(2, 3)):
            step = Dataset()
            step.ScheduledProcedureStepID = chance.choice(["S1", "S2"])
            own = {
                "SeriesInstanceUID": f"1.9.{study}.{series}",
                "Modality": chance.choice(["CT", "MR", "US"]),
                "SeriesNumber": series,
                "BodyPartExamined": chance.choice(["HEAD", "CHEST"]),
                "RequestAttributesSequence": [step],
            }
            for number in range(1, chance.randint(2, 4)):
                uid, comment = f"1.9.{study}.{series}.{number}", chance.choice(["blurred", "fine"])
                made.append(
                    dataset(
                        SOPInstanceUID=uid,
                        InstanceNumber=number,
                        ImageComments=comment,
                        **common,
                        **own,
                    )
                )
    return made


OBJECTS = make_objects()


def queries(seed, count):
    """Each is a level and its keys, built around one object so that many find something."""
    chance = random.Random(seed)

    def text(value):
        cut = chance.randint(1, len(value))
        return chance.choice(
            [
                value,
                value[:cut] + "*",
                "*" + value[cut - 1 :],
                "?" + value[1:] if value[0].isascii() else value,
                "*",
                "",
            ]
        )

    for _ in range(count):
        one, other, level = (
            chance.choice(OBJECTS),
            chance.choice(OBJECTS),
            chance.choice(list(UIDS)),
        )
        low, high = sorted([one.StudyDate, other.StudyDate])
        choices = {
            "PatientName": text(chance.choice([str, str.upper, str.lower])(str(one.PatientName))),
            "PatientID": text(one.PatientID),
            "PatientSex": one.PatientSex,
            "AccessionNumber": text(one.AccessionNumber),
            "StudyDescription": text(one.StudyDescription),
            "StudyDate": chance.choice([low, f"{low}-{high}", f"{low}-", f"-{high}"]),
            "StudyTime": chance.choice([one.StudyTime, "090000-103000", "100000-"]),
            "ModalitiesInStudy": chance.choice([one.Modality, "CT\\US"]),
            "StudyInstanceUID": f"{one.StudyInstanceUID}\\{other.StudyInstanceUID}",
        }
        above = {}
        if level != "STUDY":
            above = {"StudyInstanceUID": one.StudyInstanceUID}
            choices = {
                "Modality": other.Modality,
                "SeriesNumber": "1",
                "BodyPartExamined": text(one.BodyPartExamined),
            }
        if level == "IMAGE":
            above["SeriesInstanceUID"] = one.SeriesInstanceUID
            choices = {
                "InstanceNumber": str(other.InstanceNumber),
                "ImageComments": text(other.ImageComments),
            }
        yield level, above | dict(chance.sample(sorted(choices.items()), chance.randint(1, 2)))


@pytest.fixture(scope="module")
def both(tmp_path_factory):
    folder = tmp_path_factory.mktemp("differential")
    with Vo(folder) as vo, Orthanc(folder) as orthanc:
        vo.up("a")
        places, session = vo.places(), vo.session("contributor")
        assert stow(session, places["a"]["dicomweb"], *OBJECTS).status_code == 200
        orthanc.store(*map(encoded, OBJECTS))
        yield places, session, orthanc


def answers(place, level, keys):
    found, said = received("findscu", place, level, {UIDS.get(level, "PatientID"): "", **keys})
    assert "Final Find Response (Success)" in said, said
    names = sorted({UIDS.get(level, "PatientID"), *keys})
    text = {"ModalitiesInStudy": lambda value: sorted([value] if isinstance(value, str) else value)}
    return sorted(
        tuple(str(text.get(name, str)(one[name].value)) for name in names) for one in found
    )


def test_c_find_agrees(both):
    places, _, orthanc = both
    counts = ("NumberOfStudyRelatedSeries", "NumberOfStudyRelatedInstances", "ModalitiesInStudy")
    patient = {
        "PatientName": "smi*",
        "NumberOfPatientRelatedStudies": "",
        "NumberOfPatientRelatedInstances": "",
    }
    sizes = []
    for number, (level, keys) in enumerate(
        [("STUDY", dict.fromkeys(counts, "")), ("PATIENT", patient), *queries(1, 70)]
    ):
        ours = answers(places["a" if number % 2 else "centre"], level, keys)
        assert ours == answers(orthanc.place, level, keys), (level, keys)
        sizes.append(len(ours))
    assert sizes.count(0) < 25 and len(set(sizes)) > 5


def test_qido_agrees(both):
    places, session, orthanc = both
    sizes = []
    for level, keys in queries(2, 300):
        # Orthanc decodes no percent escapes, so only what needs none can be compared.
        query = "&".join(f"{key}={value.replace(chr(92), ',')}" for key, value in keys.items())
        if quote(query, safe="=&*?,") != query:
            continue
        path = f"/{FOLDERS[level]}?{query}"
        theirs = sorted(
            values(orthanc.session.get(f"{orthanc.url}/dicom-web{path}").json(), TAGS[level])
        )
        for place in places.values():
            assert (
                sorted(values(session.get(place["dicomweb"] + path).json(), TAGS[level])) == theirs
            ), path
        sizes.append(len(theirs))
    assert len(sizes) > 200 and len(set(sizes)) > 5


def test_metadata_and_c_get_agree(both):
    places, session, orthanc = both
    for study in ("1.9.1", "1.9.2", "1.9.3"):
        path, keys = f"/studies/{study}/metadata", {"StudyInstanceUID": study}
        found = [
            session.get(places["centre"]["dicomweb"] + path),
            orthanc.session.get(f"{orthanc.url}/dicom-web{path}"),
        ]
        ours, theirs = (
            {
                one["00080018"]["Value"][0]: {
                    t: v for t, v in one.items() if t not in ("00081190", "7FE00010", "00080005")
                }
                for one in answer.json()
            }
            for answer in found
        )
        assert ours == theirs
        ours, theirs = (
            received("getscu", place, "STUDY", keys)[0]
            for place in (places["centre"], orthanc.place)
        )
        assert ours == theirs != []


def test_where_they_differ_tesela_follows_the_standard(both):
    places, session, orthanc = both

    def by_dimse(level, keys):
        found = (
            received("findscu", place, level, keys)[0] for place in (places["a"], orthanc.place)
        )
        return [bool(one) for one in found]

    def by_web(path):
        ours = session.get(places["a"]["dicomweb"] + path)
        return [
            bool(one.json())
            for one in (ours, orthanc.session.get(f"{orthanc.url}/dicom-web{path}"))
        ]

    assert by_dimse(
        "SERIES", {"StudyInstanceUID": "1.9.1", "(0040,0275)[0].(0040,0009)": "S9"}
    ) == [False, True]
    assert by_dimse("STUDY", {"PatientName": "?укова*"}) == [True, False]
    assert by_web("/studies?StudyDescription=head") == [False, True]
    assert by_web("/studies?PatientID=P%2A") == [True, False]
