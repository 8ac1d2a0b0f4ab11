import os
from pathlib import Path

import pytest

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def real_data():
    """The folder of public data sets."""
    folder = Path(os.environ.get("FUSION_TEST_DATA", SHARED_DATA))
    if not folder.is_dir():
        pytest.skip(f"no real data in {folder}; set FUSION_TEST_DATA")
    return folder
