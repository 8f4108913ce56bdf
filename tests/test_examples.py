import re
import subprocess
import sys
from pathlib import Path

import pytest
import skimage

EXAMPLES = Path(__file__).parent.parent / "examples"
GREATEST_RMSE = {"image.py": 12, "cluster.py": 0.01}


@pytest.mark.parametrize("script", GREATEST_RMSE)
def test_example(script, tmp_path):
    command = [sys.executable, EXAMPLES / script]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert float(re.search(r"RMSE ([\d.]+)", done.stdout)[1]) < GREATEST_RMSE[script]


def test_the_papers_figures(tmp_path):
    skimage.io.imsave(tmp_path / "grey.png", skimage.data.camera()[:240])
    command = [sys.executable, EXAMPLES / "paper.py", "grey.png", "--size", "16"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    rows = re.findall(r"^\| (?:FaLRTC|DaLRTC, ζ = 0.5) \| (\S+) .* (\S+) \|$", done.stdout, re.M)
    assert [float(last) < float(first) for first, last in rows] == [True] * 4
    figures = [skimage.io.imread(path) for path in (tmp_path / "paper-figures").iterdir()]
    assert [figure.std() > 5 for figure in figures] == [True] * 4
