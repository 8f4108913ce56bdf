import re
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parent.parent / "examples"
GREATEST_RMSE = {"image.py": 12, "cluster.py": 0.01}


@pytest.mark.parametrize("script", sorted(path.name for path in EXAMPLES.glob("*.py")))
def test_example(script, tmp_path):
    command = [sys.executable, EXAMPLES / script]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert float(re.search(r"RMSE ([\d.]+)", done.stdout)[1]) < GREATEST_RMSE[script]
