import pytest

import gridtrim


@pytest.fixture(scope="session")
def expected(recorded):
    """The results of the recording's files."""
    return list(gridtrim.estimate(recorded.case, recorded.points_file, recorded.file))
