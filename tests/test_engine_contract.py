"""What every index engine must do."""

import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from engines import opened
from tesela_services.contract.attributes import BY_KEYWORD, path_of
from tesela_services.contract.errors import BadInput
from tesela_services.contract.indexing import Change
from tesela_services.contract.probes import new_probe_uid
from tesela_services.contract.searches import Query
from tesela_services.indexer.engine import KINDS


class Index:
    def __init__(self, engine):
        self.engine = engine

    def change(self, instance, attributes, values=()):
        position = self.engine.position()[1] + 1
        change = Change(position=position, instance=instance, attributes=attributes, values=values)
        self.engine.apply([change])

    def add(self, uid, *values, **attributes):
        """`1.2.3` is instance 3 of series 1.2 of study 1."""
        series = uid.rpartition(".")[0]
        uids = {
            "StudyInstanceUID": series.rpartition(".")[0],
            "SeriesInstanceUID": series,
            "SOPInstanceUID": uid,
        }
        known = (uids | attributes).items()
        own = [(path_of(BY_KEYWORD[key]), "", BY_KEYWORD[key].vr, text) for key, text in known]
        self.change(uid, uids | attributes, [*own, *values])

    def rows(self, level="study", fuzzy=False, **match):
        return [
            m.attributes for m in self.engine.search(Query(level=level, match=match, fuzzy=fuzzy))
        ]

    def instances(self, match):
        return [row["SOPInstanceUID"] for row in self.rows("instance", **match)]

    def studies(self, **match):
        return [row["StudyInstanceUID"] for row in self.rows(**match)]


@pytest.fixture(params=KINDS)
def index(request):
    with opened(request.param, request) as engine:
        yield Index(engine)


def test_ranges_include_their_ends_and_may_be_open(index):
    for study, date in enumerate(["20240101", "20240201", "20240301", ""], 1):
        index.add(f"{study}.1.1", StudyDate=date, StudyTime=f"0{study}30" if date else "")
    assert index.studies(StudyDate="20240201-") == ["3", "2"]
    assert index.studies(StudyDate="-20240201") == ["2", "1"]
    assert index.studies(StudyDate="20240201") == ["2"]
    assert index.studies(StudyTime="02-0330") == ["3", "2"]
    assert index.studies(StudyDate="") == ["3", "2", "1", "4"]


@pytest.mark.parametrize(
    "value", ["2024-01-01", "20241301", "01/02/2024", "2024*", "20240102-20240101"]
)
def test_a_date_in_another_spelling_is_refused_not_guessed(index, value):
    with pytest.raises(BadInput, match="StudyDate"):
        index.studies(StudyDate=value)


def test_names_match_in_any_case_and_script(index):
    index.add("1.1.1", PatientName="MUÑOZ^ANA^^")
    index.add("2.1.1", PatientName="Yamada^Tarou=山田^太郎")
    assert index.studies(PatientName="Mu*^Ana^*^*") == ["1"]
    index.add("3.1.1", PatientName="ΚΩΣΤΑΣ^İpek")
    assert index.studies(PatientName="ΚΩΣ*ipek") == ["3"]
    assert index.studies(PatientName="muñoz^ana") == index.studies(PatientName="MU?OZ*") == ["1"]
    assert (
        index.studies(PatientName="山田^太郎") == index.studies(PatientName="yamada^tarou") == ["2"]
    )


TEXT = "aB%_[]'\"-"


@given(
    ids=st.lists(st.text(TEXT, min_size=1, max_size=4), max_size=5),
    pattern=st.text(TEXT + "**??", min_size=1, max_size=4),
)
def test_only_star_and_question_mark_are_wildcards(index, ids, pattern):
    index.engine.reset("j")
    for study, value in enumerate(ids):
        index.add(f"{study}.1.1", PatientID=value)
    rule = re.escape(pattern).replace(r"\*", ".*").replace(r"\?", ".")
    assert index.studies(PatientID=pattern) == [
        str(n) for n, v in enumerate(ids) if re.fullmatch(rule, v)
    ]


def test_modalities_and_counts_stay_current(index):
    index.add("1.1.1", Modality="MG")
    index.add("1.1.2", Modality="MG")
    index.add("1.2.1", Modality="SR", StudyDescription="late")
    [row] = index.rows(ModalitiesInStudy="SR,CT", NumberOfStudyRelatedInstances="3")
    assert (row["ModalitiesInStudy"], row["NumberOfStudyRelatedSeries"]) == ("MG\\SR", "2")
    assert row["StudyDescription"] == "late"
    assert [r["NumberOfSeriesRelatedInstances"] for r in index.rows("instance")] == ["2", "2", "1"]
    index.change("1.2.1", None)
    assert index.studies(ModalitiesInStudy="SR") == []
    assert [index.rows()[0][key] for key in ("ModalitiesInStudy", "StudyDescription")] == ["MG", ""]
    index.change("1.1.1", None)
    index.change("1.1.2", None)
    assert index.studies() == []


def test_patients_who_share_an_id_or_a_study_uid_are_not_merged(index):
    index.add("1.1.1", PatientID="7", IssuerOfPatientID="A", PatientName="One")
    index.add("1.1.2", PatientID="7", IssuerOfPatientID="B", PatientName="Two")
    index.add("1.1.3", PatientID="7", IssuerOfPatientID="B", PatientName="Three")
    index.add("1.1.4", PatientName="Four")
    assert [row["PatientName"] for row in index.rows()] == ["One", "Two", "Three", "Four"]


def test_a_probe_is_found_only_by_its_uid(index):
    probe = new_probe_uid()
    index.add(f"{probe}.1.1", PatientID="p")
    assert (
        index.studies() == index.studies(PatientID="p") == index.studies(StudyInstanceUID="*") == []
    )
    assert index.studies(StudyInstanceUID=probe) == [probe]


def test_any_tag_is_matched_by_its_type(index):
    index.add("1.1.1", ("00180050", "", "DS", "5.0"), ("00080008", "", "CS", "ORIGINAL\\AXIAL"))
    index.add("1.1.2", ("00180050", "", "DS", "10"), ("00091001", "", "DA", "20240102"))
    index.add(
        "2.1.1", ("00091001", "", "LO", "20240102-"), ("0008002A", "", "DT", "202401021230+0100")
    )
    assert index.instances({"00180050": "5"}) == index.instances({"00080008": "AX*"}) == ["1.1.1"]
    assert (
        index.instances({"00180050": "6..20"})
        == index.instances({"00091001": "20240101-"})
        == ["1.1.2"]
    )
    assert index.instances({"0008002A": "2024-20240102"}) == ["2.1.1"]
    assert index.studies(**{"00180050": "10"}) == ["1"]
    assert index.studies(**{"00180050": "10", "00080008": "AXIAL"}) == []


PATHS = [
    "00400275.00400009",
    "00400275.00400008.00080100",
    "00400275.00400008.00080102",
    "00081090",
]
VALUES = st.sets(
    st.tuples(st.sampled_from(PATHS), st.sampled_from(["00", "01", "10"]), st.sampled_from("xy"))
)


@given(
    objects=st.lists(VALUES, max_size=5),
    asked=st.dictionaries(st.sampled_from(PATHS), st.sampled_from("xy"), min_size=1),
    gone=st.integers(0, 5),
)
def test_keys_in_a_sequence_must_hold_in_one_item_however_values_are_shared(
    index, objects, asked, gone
):
    index.engine.reset("j")
    for number, values in enumerate(objects):
        items = {
            (p, "".join(f"000{n}" for n in at[: p.count(".")]), "SH", text)
            for p, at, text in values
        }
        index.add(f"1.1.{number}", *items)
    index.change(f"1.1.{gone}", None)

    def holds(values, item):
        there = {(path, at[: path.count(".")], text) for path, at, text in values}
        return all((path, item[: path.count(".")], text) in there for path, text in asked.items())

    fitting = (
        n for n, values in enumerate(objects) if any(holds(values, at) for at in ("00", "01", "10"))
    )
    assert index.instances(asked) == [f"1.1.{number}" for number in fitting if number != gone]


def test_a_fuzzy_name_is_found_however_it_is_spelled_and_the_best_comes_first(index):
    names = [
        "PETROVA^ANNA",
        "JUKOVA^IRINA",
        "ZHUKOVA^IRINA",
        "Muñoz^Ana",
        "Жукова^Ирина",
        "De la Cruz^Eva",
    ]
    for study, name in enumerate(names):
        index.add(f"{study}.1.1", PatientName=name)

    def like(name):
        return [row["PatientName"] for row in index.rows(fuzzy=True, PatientName=name)]

    assert like("Жукова") == ["Жукова^Ирина", "ZHUKOVA^IRINA", "JUKOVA^IRINA"]
    assert like("Munoz") == like("ana muños") == ["Muñoz^Ana"]
    assert like("Delacruz") == ["De la Cruz^Eva"]
    assert like("Petorva") == ["PETROVA^ANNA"]
    assert like("Zhukova Anna") == like("!") == []
