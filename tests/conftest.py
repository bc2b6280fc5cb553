import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def test_data():
    """The folder of real data sets (data/) and other people's models (samples/)."""
    folder = os.environ.get("CQP_TEST_DATA")
    if not folder:
        pytest.skip("needs real data and sample models: set CQP_TEST_DATA to their folder")
    return Path(folder)
