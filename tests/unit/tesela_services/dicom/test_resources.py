from tesela_services.dicom.resources import site_warnings


def test_a_warning_counts_the_sites_that_its_header_has_no_room_for():
    names = [f"hospital-{number:03}" for number in range(1000)]
    [warning] = site_warnings(names)
    *listed, rest = warning.partition("missing sites: ")[2].rstrip('"').split(", ")
    assert (listed, rest) == (names[: len(listed)], f"and {1000 - len(listed)} more")
    assert 2000 < len(warning) < 3200
