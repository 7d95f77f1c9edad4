"""BrainVision through MNE, with the checks of the header that MNE leaves out."""

import logging
import re
from pathlib import Path
from tempfile import TemporaryDirectory

import mne
from mne.io import BaseRaw

from rtms.base.errors import RtmsError
from rtms.base.text import read_text

logger = logging.getLogger(__name__)


def read_brainvision(path: Path, verbose: str) -> BaseRaw:
    """Open a ``.vhdr`` of continuous EEG."""
    header = {
        key.lower(): value.strip()
        for key, value in re.findall(r"^(\w+) *=(.*)", read_text(path), re.MULTILINE)
    }
    if header.get("averaged") == "YES" or "FREQUENCY" in header.get("datatype", ""):
        raise RtmsError(
            f'"{path}" holds an average or a spectrum, not continuous EEG. '
            "Give the uncut recording."
        )
    try:
        raw = mne.io.read_raw_brainvision(path, verbose=verbose)
    except UnicodeDecodeError:
        named = path.parent / header.get("markerfile", "")
        raw = _with_markers(path, named if named.is_file() else path.with_suffix(".vmrk"), verbose)
    _check_length(path, header, raw.n_times)
    return raw


def _with_markers(path: Path, markers: Path, verbose: str) -> BaseRaw:
    """MNE seeks the date among the markers in the computer's encoding, so it gets them in ASCII."""
    with TemporaryDirectory() as folder:
        plain = Path(folder, "plain.vmrk")
        plain.write_bytes(re.sub(rb"[\x80-\xff]", b"?", markers.read_bytes()))
        raw = mne.io.read_raw_brainvision(path, overrides={"marker_fname": plain}, verbose="error")
    return raw.set_annotations(mne.read_annotations(markers, raw.info["sfreq"]), verbose=verbose)


def _check_length(path: Path, header: dict[str, str], length: int) -> None:
    """MNE goes by the file's size, and so would look for each later channel in the wrong place."""
    stated = int(header["datapoints"]) if header.get("datapoints", "").isdecimal() else 0
    shortfall = f'The data file of "{path}" holds {length} of its {stated} samples'
    if header.get("dataorientation") == "VECTORIZED" and stated not in (0, length):
        raise RtmsError(
            f"{shortfall}, and stores one channel after another. "
            "Copy or export the recording again."
        )
    if length < stated:
        logger.warning("%s; those are used.", shortfall)
