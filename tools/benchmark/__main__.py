"""Measure rtms beside a bare LSL relay and a pipeline built from mne-lsl and pycrostates.

    python -m tools.benchmark [PART ...] [--rounds N] [--only JOB ...] [--inputs DIR]

The contenders take turns within one run, so that a noisy machine slows them alike. LSL stays on
this computer. Needs the test dependencies, a screen for ``everything``, and 8 GB of temporary disk
space for ``memory`` and ``jobs``. ``staging`` needs YASA, and the real night in $RTMS_TEST_DATA.
"""

import argparse
import compileall
import os
import platform
from pathlib import Path

import rtms
from rtms.live.network import keep_local


def main() -> None:
    keep_local()
    compileall.compile_dir(Path(rtms.__file__).parent, quiet=2)  # as an installation does
    from tools.benchmark import jobs, live, offline

    parts = {
        "live": live.beside_relay_and_peer,
        "storing": live.cost_of_storing,
        "everything": live.everything_on,
        "trigger": live.trigger_beside_relay,
        "file": offline.beside_peer,
        "half-hour": offline.half_hour_beside_peer,
        "staging": offline.staging_beside_yasa,
        "stored": offline.report_and_regressors,
        "jobs": jobs.table,
        "heavy": live.heavy_loads,
        "scaling": offline.scaling,
        "night": offline.night_and_report,
        "memory": offline.memory_for_a_night,
        "start": live.start_up,
        "cold": live.cold_start,
    }
    parser = argparse.ArgumentParser(
        "python -m tools.benchmark",
        description=__doc__,
        formatter_class=argparse.RawTextHelpFormatter,
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(parts)}; or all")
    parser.add_argument("--rounds", type=int, default=5, help="turns that each contender takes")
    parser.add_argument("--only", nargs="+", default=(), help="the jobs whose names begin so")
    parser.add_argument("--inputs", type=Path, help="keep the simulated inputs in this folder")
    options = parser.parse_args()
    keywords = {
        "stored": {"folder": options.inputs},
        "jobs": {"folder": options.inputs, "only": options.only},
    }
    if unknown := set(options.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()}")
    print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    for name in options.parts or parts:
        print(f"\n{name}: {parts[name].__doc__}", flush=True)
        for line in parts[name](options.rounds, **keywords.get(name, {})):
            print(f"  {line}", flush=True)


if __name__ == "__main__":
    main()
