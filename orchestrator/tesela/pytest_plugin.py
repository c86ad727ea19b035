"""Fixtures that pytest finds wherever Tesela is installed."""

from collections.abc import Iterator

import pytest

from .testing import TestFederation


@pytest.fixture
def tesela_federation() -> Iterator[TestFederation]:
    """A federation of this test's own, with the empty sites `north` and `south`."""
    with TestFederation() as federation:
        yield federation


@pytest.fixture(scope="session")
def tesela_shared_federation() -> Iterator[TestFederation]:
    """The same, started once for all tests that ask for it."""
    with TestFederation() as federation:
        yield federation
