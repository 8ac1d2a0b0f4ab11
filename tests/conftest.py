import os
from pathlib import Path

import pooch
import pytest

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def data_folder():
    """The folder that the user names, the one beside the checkout, or else the user's cache."""
    if "FUSION_TEST_DATA" in os.environ:
        return Path(os.environ["FUSION_TEST_DATA"])
    return SHARED_DATA if SHARED_DATA.is_dir() else pooch.os_cache("napari-fusion") / "test-data"


class DataSets(type(Path())):
    """A test that names a set, such as "focus/macro-pcb", skips if that was not fetched."""

    def __truediv__(self, name):
        path, root = Path(self, name), data_folder()
        parts = path.relative_to(root).parts
        if not root.joinpath(*parts[:2]).exists():
            pytest.skip(
                f"no {'/'.join(parts[:2])} in {root}; see python -m tests.fetch_data --list"
            )
        return path if len(parts) > 1 else DataSets(path)


@pytest.fixture(scope="session")
def real_data():
    """The folder of public data sets."""
    folder = data_folder()
    if not folder.is_dir():
        pytest.skip(f"no real data in {folder}; run python -m tests.fetch_data")
    return DataSets(folder)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _strict_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _strict_in_ci((yield))


def _strict_in_ci(report):
    """CI has the data, the display and every package, so a skip there hides a broken set-up."""
    if os.environ.get("CI") == "true" and report.skipped and not hasattr(report, "wasxfail"):
        report.outcome = "failed"
        report.longrepr = f"No test may be skipped in CI. {report.longrepr[-1]}"
    return report
