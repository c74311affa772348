import pytest

from tests.live.broker import Broker
from tests.live.fleet import Fleet


@pytest.fixture
def fleet(tmp_path):
    """Makes fleets, and ends their processes afterwards."""
    made = []

    def make(*arguments, **options):
        made.append(Fleet(tmp_path / f"fleet-{len(made)}", *arguments, **options))
        return made[-1]

    yield make
    for each in made:
        each.close()


@pytest.fixture
def broker(tmp_path):
    made = Broker(tmp_path / "broker")
    yield made
    made.close()
