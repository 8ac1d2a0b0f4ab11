import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.parametrize(
    ("ci", "expected"), [("true", "1 failed, 1 xfailed, 2 errors"), ("", "3 skipped, 1 xfailed")]
)
def test_a_skip_fails_in_ci_only(tmp_path, ci, expected):
    shutil.copy(Path(__file__).with_name("conftest.py"), tmp_path)
    (tmp_path / "test_module.py").write_text("import pytest\npytest.importorskip('absent_one')\n")
    (tmp_path / "test_cases.py").write_text(
        "import pytest\n"
        "def test_data(real_data): pass\n"
        "def test_skip(): pytest.skip()\n"
        "def test_known(): pytest.xfail()\n"
    )
    variables = {"CI": ci, "FUSION_TEST_DATA": "absent", "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    command = [sys.executable, "-m", "pytest", "--continue-on-collection-errors"]
    done = subprocess.run(
        command, cwd=tmp_path, env=os.environ | variables, capture_output=True, text=True
    )
    assert expected in done.stdout.splitlines()[-1]
