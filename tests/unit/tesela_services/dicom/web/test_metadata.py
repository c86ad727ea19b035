"""An object is described alike, whatever was described before it."""

from hypothesis import given
from hypothesis import strategies as st
from pydicom.dataset import Dataset
from pydicom.uid import ExplicitVRBigEndian, ExplicitVRLittleEndian, ImplicitVRLittleEndian

from metadata_checks import assert_as_when_parsed_whole, in_turn
from samples import dataset, encoded
from tesela_services.dicom.file_header import read_header
from tesela_services.dicom.web import metadata
from tesela_services.dicom.web.outline import outline


@st.composite
def images(draw, syntax):
    """Equal bytes that mean something else: by character set, by sign, and by private creator."""
    charset, name = draw(st.sampled_from([("ISO_IR 100", "Ðà"), ("ISO_IR 144", "ар")]))
    made = dataset(bytes(8), syntax, SpecificCharacterSet=charset, PatientName=name)
    made.PixelRepresentation, made.BitsAllocated = draw(st.integers(0, 1)), 16
    made.add_new(0x00189810, *(("SS", -1) if made.PixelRepresentation else ("US", 65535)))
    creator = draw(st.sampled_from(["GEMS_ACQU_01", "SIEMENS MR HEADER"]))
    made.private_block(0x0019, creator, create=True).add_new(0x0F, "DS", "12")
    item = Dataset()
    item.ReferencedSOPInstanceUID = draw(st.sampled_from(["1.2", "1.234"]))
    item.EncapsulatedDocument = bytes(draw(st.sampled_from([2, 2000])))
    item.is_undefined_length_sequence_item = draw(st.booleans())
    made.ReferencedImageSequence = [item] * draw(st.integers(0, 2))
    made["ReferencedImageSequence"].is_undefined_length = draw(st.booleans())
    if draw(st.booleans()):
        made.StudyDescription = "sometimes"
    made.InstanceNumber = draw(st.sampled_from(["7", "+007", "-12", " 3", ""]))
    made.ImagePositionPatient = draw(st.lists(st.sampled_from(["-0.50", "012", "1e3"]), max_size=3))
    made.AcquisitionTime = draw(st.sampled_from(["101500", "101500.5", "10"]))
    if draw(st.booleans()):
        made.DataSetTrailingPadding = bytes(4)
    return encoded(made)


SYNTAXES = st.sampled_from([ExplicitVRLittleEndian, ImplicitVRLittleEndian, ExplicitVRBigEndian])


@given(SYNTAXES.flatmap(lambda syntax: st.lists(images(syntax), min_size=2, max_size=5)))
def test_images_that_nearly_repeat(files):
    assert all(isinstance(text, str) for text in assert_as_when_parsed_whole(files))
    head = read_header(files[0])
    assert bool(outline(files[0], head)) == (head.transfer_syntax != ExplicitVRBigEndian)


@given(SYNTAXES.flatmap(images))
def test_an_image_after_itself(file):
    first, second, third = assert_as_when_parsed_whole([file] * 3)
    assert first.replace("url0", "url1") == second == third.replace("url2", "url1")


@st.composite
def series(draw):
    """Values change in length and in form, and now and then another element does."""
    made, files = dataset(bytes(8), draw(SYNTAXES), PatientName="Molina^Ana"), []
    for _ in range(draw(st.integers(3, 7))):
        made.SOPInstanceUID = draw(st.sampled_from(["1.2", "1.23", "1.2.345"]))
        made.InstanceNumber = draw(st.sampled_from(["7", "8", "+007", "1234", " 3"]))
        made.SliceLocation = draw(st.sampled_from(["-0.50", "12", "12.125", "1e3"]))
        if not draw(st.integers(0, 5)):
            setattr(made, draw(st.sampled_from(["PatientName", "ImageComments"])), str(len(files)))
        files.append(encoded(made))
    return files


@given(series())
def test_images_of_one_series(files):
    assert all(isinstance(text, str) for text in assert_as_when_parsed_whole(files))


def test_of_a_series_only_the_first_images_are_outlined(monkeypatch):
    files = [encoded(dataset(bytes(8), SOPInstanceUID=f"1.{9**n}")) for n in range(9)]
    expected, outlined = assert_as_when_parsed_whole(files), []
    monkeypatch.setattr(metadata, "outline", lambda *its: outlined.append(1) or outline(*its))
    assert (in_turn(files), len(outlined)) == (expected, 2)
