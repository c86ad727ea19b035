import pytest
from hypothesis import HealthCheck, settings

from harness import Vo

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=150,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def vo(tmp_path):
    """A VO of the test's own, not yet brought up."""
    with Vo(tmp_path) as made:
        yield made


@pytest.fixture(scope="session")
def shared(tmp_path_factory):
    """A running VO for tests that add their own studies and break nothing."""
    with Vo(tmp_path_factory.mktemp("shared"), name="shared") as made:
        made.up("north", "south", "east")
        yield made
