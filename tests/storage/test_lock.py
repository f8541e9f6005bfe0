import json
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

from data2ld.storage import StoreError, open_fits
from data2ld.storage._locate import files_at
from data2ld.storage._lock import locked
from data2ld.storage._store import Store
from data2ld.storage._summary import write_summary

HOLD = """
import sys
from data2ld.storage._lock import locked
with locked(sys.argv[1]):
    print(flush=True)
    input()
"""


def test_a_second_writer_is_refused_only_while_the_first_lives(known, store):
    known.make(store)
    with subprocess.Popen(
        [sys.executable, "-c", HOLD, store], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as first:
        first.stdout.readline()
        assert files_at(store).is_locked()
        with pytest.raises(StoreError, match=r"locked(.|\n)*data2ld cancel"), locked(store):
            pass
        assert not write_summary(store, xr.Dataset(), Store(store).fingerprint())
        first.kill()
    assert not files_at(store).is_locked()
    assert known.count_right(known.make(store)) == 40


def test_what_is_not_a_store_is_named(known, store, tmp_path):
    (tmp_path / "file").write_text("text")
    fits = open_fits(known.make(store))
    fits.isel(replicate=[0]).drop_encoding().to_zarr(tmp_path / "excerpt", consolidated=False)
    for name, message in {
        tmp_path / "absent": "There is no store",
        tmp_path: "is not a data2ld store",
        tmp_path / "file": "is a file",
        tmp_path / "excerpt": "another program",
        "gs://bucket/name": "not supported",
        "": "empty",
    }.items():
        with pytest.raises(StoreError, match=message):
            open_fits(name)
    assert not (tmp_path / "absent").exists()


def test_a_later_format_is_refused(known, store):
    root = Path(known.make(store), "zarr.json")
    document = json.loads(root.read_text())
    document["attributes"]["format_version"] = 3
    root.write_text(json.dumps(document))
    with pytest.raises(StoreError, match=r"format version 3.*Upgrade"):
        open_fits(store)
