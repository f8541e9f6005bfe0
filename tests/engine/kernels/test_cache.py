"""The kernels compile once, into a folder that follows their source, and a bad cache costs only time."""

import os
import shutil
import subprocess
import sys
import time

import pytest

SCRIPT = """
import sys
sys.meta_path = [finder for finder in sys.meta_path if "editable" not in repr(finder).lower()]
{before}
from data2ld.engine.kernels.toy import double
print(double(2), double(2.5))
"""
TOY = """
from data2ld.engine.kernels.compiler import kernel, step
@step
def add(a, b): return a + b
@kernel
def double(x): return add(x, x)
"""


class Install:
    """The compiler with one toy kernel, and a cache of its own."""

    def __init__(self, checkout, folder):
        self.folder, self.engine, self.cache = folder, folder / "data2ld/engine", folder / "cache/data2ld"
        shutil.copytree(checkout / "engine/base", self.engine / "base", ignore=lambda *_: ["__pycache__"])
        (self.engine / "kernels").mkdir()
        shutil.copy(checkout / "engine/kernels/compiler.py", self.engine / "kernels")
        (self.engine / "kernels/toy.py").write_text(TOY)
        for package in (self.engine.parent, self.engine, self.engine / "kernels"):
            (package / "__init__.py").touch()

    def run(self, before="", **settings):
        environment = os.environ | {"XDG_CACHE_HOME": str(self.cache.parent), "PYTHONDONTWRITEBYTECODE": "1"}
        environment.pop("NUMBA_CACHE_DIR", None)
        command = [sys.executable, "-c", SCRIPT.format(before=before)]
        return subprocess.run(
            command, cwd=self.folder, env=environment | settings, capture_output=True, text=True
        )

    def compiles(self, before="", **settings):
        done = self.run(before, **settings)
        assert done.stdout.split() == ["4", "5.0"], done.stderr
        return "Compiling" in done.stderr

    def files(self):
        return {path: path.read_bytes() for path in self.cache.glob("*/*")}


@pytest.fixture
def install(checkout, tmp_path):
    return Install(checkout, tmp_path)


def test_a_kernel_compiles_once_outside_the_install_and_again_after_any_edit(install):
    assert [install.compiles(), install.compiles()] == [True, False]
    assert not list(install.engine.rglob("__pycache__"))
    (install.engine / "kernels/other.py").write_text("# a file that the kernel might import\n")
    assert install.compiles()


@pytest.mark.slow
def test_a_file_that_is_empty_torn_or_another_is_a_miss(install):
    install.compiles()
    (first, its), (second, other) = install.files().items()
    for damage in ({first: b"", second: other[:-9]}, {first: other, second: its}):
        for path, content in damage.items():
            path.write_bytes(content)
        assert install.compiles()
    assert not install.compiles()


@pytest.mark.slow
def test_a_full_disk_is_a_miss(install):
    done = install.run("import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))")
    assert done.stdout.split() == ["4", "5.0"]
    assert done.stderr.count("cannot be kept") == 1
    assert not install.files()


@pytest.mark.slow
def test_two_processors_share_no_file(install):
    install.compiles()
    ours = install.files()
    assert install.compiles(NUMBA_CPU_NAME="generic")
    assert ours.items() < install.files().items()
    assert len(install.files()) == 2 * len(ours)


def test_only_folders_unused_for_months_are_pruned(install):
    now = time.time()
    ages = {"old": (200, 200, 200), "marked": (30, 200, 200), "read": (200, 30, 200), "new": (200, 200, 30)}
    for name, days in {f"kernels-{name}": days for name, days in ages.items()}.items() | {("x", (200,) * 3)}:
        marked, read, written = (now - 86400 * age for age in days)
        (file := install.cache / name / "inner/code").parent.mkdir(parents=True)
        file.touch()
        os.utime(file, (read, written))
        os.utime(install.cache / name, (marked, marked))
    before = set(os.listdir(install.cache))
    install.compiles()
    assert before - set(os.listdir(install.cache)) == {"kernels-old"}


@pytest.mark.slow
def test_a_numba_without_what_we_lean_on_is_named(install):
    done = install.run("import numba.core.compiler as c; del c.CompileResult._reduce")
    assert "data2ld cannot use Numba" in done.stderr
    assert "lacks _reduce" in done.stderr
