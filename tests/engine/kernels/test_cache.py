"""The kernels compile once, into a folder that follows their source."""

import os
import shutil
import subprocess
import sys

SCRIPT = """
import sys, numpy as np
sys.meta_path = [finder for finder in sys.meta_path if "editable" not in repr(finder).lower()]
from data2ld.engine.kernels import band
triangle = np.zeros((2, 1))
rows = np.zeros((2, 1), np.int32), np.array([[3.0], [4.0]])
band.compress(*rows, np.zeros((2, 0)), triangle, np.zeros((1, 0)))
print(triangle[0, 0], band.__file__)
"""


def test_a_kernel_compiles_once_outside_the_install_and_again_after_any_edit(checkout, tmp_path):
    install = tmp_path / "data2ld"
    shutil.copytree(checkout / "engine", install / "engine", ignore=shutil.ignore_patterns("__pycache__"))
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    environment.pop("NUMBA_CACHE_DIR", None)

    def compiles():
        done = subprocess.run(
            [sys.executable, "-c", SCRIPT], cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.stdout.split() == ["5.0", str(install / "engine/kernels/band.py")], done.stderr
        return "Compiling" in done.stderr

    assert [compiles(), compiles()] == [True, False]
    assert not list(install.rglob("__pycache__"))
    with open(install / "engine/kernels/lanes.py", "a") as imported:
        imported.write("# an edit to a file that the kernel only imports\n")
    assert compiles()
