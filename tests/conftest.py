import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, max_examples=30, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("BAYES_MLFI_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set BAYES_MLFI_TEST_DATA to the folder of real data sets")
    return Path(folder)
