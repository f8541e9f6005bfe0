"""With DATA2LD_CHECK_BOUNDS=1 the kernels check every index. `make test-bounds` runs fits that way."""

import os
import subprocess
import sys

SCRIPT = """
import numpy as np
from data2ld.engine.kernels.compiler import kernel
from data2ld.engine.kernels.lanes import first_lane, flat, lanes

@kernel
def read(x, i, j, k):
    return flat(x)[i] + first_lane(lanes(x, 1)[j]) + x[k, 0]

for indices in [(7, -1, 1), (8, 0, 0), (-1, 0, 0), (0, 1, 0), (0, -2, 0), (0, 0, 2)]:
    try:
        print(read(np.arange(8.0).reshape(2, 4), *indices))
    except IndexError:
        print("refused")
"""


def test_a_stray_index_raises():
    env = os.environ | {"DATA2LD_CHECK_BOUNDS": "1"}
    done = subprocess.run([sys.executable, "-P", "-c", SCRIPT], env=env, capture_output=True, text=True)
    assert done.stdout.split() == ["11.0", *["refused"] * 5], done.stderr
