"""Set rtms up in ``.venv`` beside this file, if that has not been done, and run it.

python start.py demo       or any other rtms command, with its options
python start.py test       the test suite; further arguments go to pytest
python start.py install    only the set-up, with the test and lint tools
"""

import hashlib
import os
import signal
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
EXTRAS = {"test": ["test"], "install": ["test", "lint"]}


def install(extras: list[str]) -> None:
    """Install what is missing. Once all is there, this needs no network."""
    version = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()[:12]
    stamps = [VENV / f"installed-{part}-{version}" for part in ("rtms", *extras)]
    if all(stamp.exists() for stamp in stamps):
        return
    print(f"Installing rtms into {VENV}. This takes a few minutes, once.", file=sys.stderr)
    if not PYTHON.exists():
        venv.create(VENV, symlinks=os.name != "nt")
    project = f".[{','.join(extras)}]" if extras else "."
    if subprocess.call([*pip(), "install", "--quiet", "--editable", project], cwd=ROOT):
        sys.exit("The installation failed; pip says why above. Mend that and run this again.")
    for stamp in stamps:
        stamp.touch()


def pip() -> list[str]:
    """Use the environment's own pip, or this Python's where it has no ensurepip, as on Debian."""
    if subprocess.run([PYTHON, "-m", "ensurepip"], capture_output=True).returncode == 0:
        return [str(PYTHON), "-m", "pip"]
    return [sys.executable, "-m", "pip", "--python", str(PYTHON)]


def main(arguments: list[str]) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("rtms needs Python 3.11 or later. Run this with a newer Python.")
    if not arguments:
        sys.exit(__doc__)
    install(EXTRAS.get(arguments[0], []))
    if arguments[0] == "install":
        return 0
    signal.signal(signal.SIGINT, lambda *_: None)  # the child gets Ctrl-C too, and ends in order
    if arguments[0] == "test":
        return subprocess.call([PYTHON, "-m", "pytest", "-n", "2", *arguments[1:]], cwd=ROOT)
    return subprocess.call([PYTHON, "-m", "rtms", *arguments])


if __name__ == "__main__":
    try:
        sys.exit(main(sys.argv[1:]))
    except KeyboardInterrupt:
        sys.exit("Interrupted. Run this again to finish the installation.")
