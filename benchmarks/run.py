"""Print each measure of speed beside its target. Run it alone on the machine; all of it takes 20 minutes.

python benchmarks/run.py [SECTION ...]
"""

import argparse
import os
import platform
import sys
import tempfile
from pathlib import Path

for _name in ("OMP", "OPENBLAS", "MKL"):  # B is for one core
    os.environ[f"{_name}_NUM_THREADS"] = "1"


def main() -> None:
    import ceilings
    import crowd
    import engine_speed
    import intervals
    import noise
    import paper
    import peers
    import reading
    import real_data
    import service_speed

    sections = {
        "fits": engine_speed.in_a_campaign,
        "single": engine_speed.single_fit,
        "long": engine_speed.long_series,
        "chain": engine_speed.chains,
        "start": engine_speed.start_up,
        "study": service_speed.study,
        "overhead": service_speed.overhead,
        "scale": service_speed.scale,
        "data": real_data.real_data,
        "ceilings": ceilings.ceilings,
        "crowd": crowd.crowd,
        "intervals": intervals.coverage,
        "noise": noise.coverage,
        "noise-cost": noise.cost,
        "guards": reading.guards,
        "groups": reading.groups,
        "peers": peers.peers,
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"of: {', '.join(sections)} [all]")
    chosen = parser.parse_args().sections or list(sections)
    if unknown := set(chosen) - set(sections):
        parser.error(f"there is no section {unknown.pop()}")
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    for name in chosen:
        unit = paper.baseline()
        print(f"\n{name} (B = {unit * 1e3:.0f} ms)", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            os.environ["XDG_STATE_HOME"] = folder
            for line in sections[name](unit, Path(folder)):
                verdict = {True: "met", False: "MISSED", None: ""}[line.met]
                print(f"  {line.what:48}{line.measured:32}{line.target:16}{verdict}".rstrip(), flush=True)


if __name__ == "__main__":
    sys.exit(main())
