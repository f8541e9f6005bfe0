"""What Windows lacks is taken away, in a process of its own."""

import shutil
import subprocess
import sys
from pathlib import Path

COMMANDS = """
import contextlib, io
from data2ld.cli import main
from data2ld.storage import open_fits
store = sys.argv[1]
print(int(open_fits(store).status.count()))
for command in ("status", "summary", "export -o fits.csv", "resume", "cluster start"):
    with contextlib.redirect_stdout(io.StringIO()):
        try:
            main([*command.split(), store])
        except SystemExit as end:
            code = end.code or 0
    print(code)
"""


def test_a_store_is_read_and_summarised_and_a_run_is_refused_in_a_line(without_posix, contents, tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("format-2.zip"), tmp_path)
    store = tmp_path / "simulated"
    shutil.rmtree(Path(store, "summary"))
    before = contents(store)
    command = [sys.executable, "-P", "-c", without_posix + COMMANDS, store]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.stdout.split() == ["1600", "0", "0", "0", "2", "2"], done.stderr
    refusals = [line for line in done.stderr.splitlines() if not line.startswith("Compiling")]
    assert ["needs Linux, macOS or WSL" in line for line in refusals] == [True, True]
    assert contents(store) == before
