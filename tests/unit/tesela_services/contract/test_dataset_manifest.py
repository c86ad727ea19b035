import pytest

from tesela_services.contract.datasets.manifest import line_for
from tesela_services.contract.datasets.messages import Member

OURS, OTHER = "a" * 64, "b" * 64


@pytest.mark.parametrize(
    ("sha256", "there", "file"),
    [
        (OURS, {}, "1.2/1.4.dcm"),
        (OURS, {"1.2/1.4.dcm": OURS}, "1.2/1.4.dcm"),
        (OURS, {"1.2/1.4.dcm": OTHER}, "1.2/1.4-north.dcm"),
        ("", {"1.2/1.4.dcm": OTHER}, ""),
    ],
)
def test_only_other_bytes_under_the_same_uids_get_the_sites_name(sha256, there, file):
    uids = {"study_uid": "1.2", "series_uid": "1.3", "sop_instance_uid": "1.4"}
    assert line_for("north", Member(**uids, size=1, sha256=sha256), there.get).file == file
