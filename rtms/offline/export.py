"""Writes a run's source or cleaned EEG for other programs, with MNE's and edfio's writers."""

import logging
import math
import unicodedata
from collections.abc import Iterator
from pathlib import Path

import edfio
import mne
import numpy as np

from rtms.core.arrays import Floats
from rtms.core.errors import RtmsError
from rtms.core.files import check_new, check_writable, drafted_together
from rtms.core.progress import progress, set_share
from rtms.core.text import some_of
from rtms.io.recording import spans
from rtms.io.run import Run
from rtms.offline.run_raw import NO_DATA, missing_in

_log = logging.getLogger(__name__)

_SUFFIXES = {".edf": (), ".vhdr": (".eeg", ".vmrk"), ".fif": (), ".set": ()}
"""Each format, and the files that go with it."""
_MOST_IN_MEMORY = {".vhdr": 2**28, ".set": 2**28}
"""These writers hold several copies of all values, and MATLAB's files end at 2 GB."""
_LOWEST, _HIGHEST = -(2**15), 2**15 - 1
_LONGEST_NUMBER, _LONGEST_LABEL = 9_999_998, 16
_COARSE = 1.0
_BUFFER_VALUES = 2**17  # MNE reads and writes each buffer of a FIF file by itself
_EDF_YEARS = range(1985, 2085)
_HEAD_BYTES, _BEFORE_COUNTS, _COUNT_BYTES = 256, 216, 8


@progress("Exporting")
def export(run: Run, out: Path, cleaned: bool, overwrite: bool) -> mne.io.BaseRaw:
    """Write the file whole or not at all, in the format that its suffix names."""
    suffix = out.suffix.lower()
    if suffix not in _SUFFIXES:
        raise RtmsError(
            f'"{out}" names no format that rtms exports. End --out in .edf (EDF+), .vhdr '
            "(BrainVision), .fif or .set (EEGLAB)."
        )
    check_new([out, *map(out.with_suffix, _SUFFIXES[suffix])], overwrite)
    if out.resolve() in (Path(path).resolve() for path in run.info.paths.values()):
        raise RtmsError(f'The run was made from "{out}", so it is kept. Choose another --out.')
    check_writable(out.parent)
    raw = run.to_raw(cleaned)
    if int(raw.n_times) * len(raw.ch_names) > _MOST_IN_MEMORY.get(suffix, math.inf):
        raise RtmsError(f"The run is too long for a {suffix} file. End --out in .edf or .fif.")
    out.parent.mkdir(parents=True, exist_ok=True)
    with drafted_together(out.parent) as drafts:
        draft = drafts / f"{out.stem}{suffix}"
        if suffix == ".edf":
            _write_edf(raw, draft)
        elif suffix == ".fif":
            buffer_s = max(_BUFFER_VALUES // (len(raw.ch_names) * raw.info["sfreq"]), 1)
            raw.save(draft, buffer_size_sec=buffer_s, verbose="error")
        else:
            if suffix == ".vhdr":
                raw.set_annotations(_for_brainvision(raw), verbose="error")
            raw.load_data(verbose="error").export(draft, verbose="error")
        draft.rename(drafts / out.name)
    return raw


def _for_brainvision(raw: mne.io.BaseRaw) -> mne.Annotations:
    """Its markers are whole samples, to which MNE rounds down, and it has a code for a comma."""
    rate, marks = raw.info["sfreq"], raw.annotations
    onsets = np.rint(marks.onset * rate).clip(max=raw.n_times - 1) + 0.01
    durations = np.rint(marks.duration * rate) + 0.01
    texts = [text.replace(",", r"\1") for text in marks.description]
    return mne.Annotations(onsets / rate, durations / rate, texts)


def _write_edf(raw: mne.io.BaseRaw, path: Path) -> None:
    """Write EDF+ a few records at a time.

    edfio holds a whole file in memory. So it makes the header and the annotations for a file with
    one sample in each record, and the true samples then take the place of those.
    """
    rate, width = raw.info["sfreq"], len(raw.ch_names)
    count, record_s = _record_for(rate)
    records = math.ceil(raw.n_times / count)
    is_voltage = ~np.isin(raw.get_channel_types(), ("stim", "misc"))
    lows, highs = np.full(width, np.inf), np.full(width, -np.inf)

    def blocks() -> Iterator[Floats]:
        for first, stop in spans(records, count * width):
            set_share(first / records)
            block = raw.get_data(start=first * count, stop=min(stop * count, raw.n_times)).T
            block = block * np.where(is_voltage, 1e6, 1)
            np.minimum(lows, block.min(axis=0, where=np.isfinite(block), initial=np.inf), out=lows)
            np.maximum(highs, block.max(0, where=np.isfinite(block), initial=-np.inf), out=highs)
            yield block

    marks = raw.annotations
    annotations = [
        *zip(marks.onset.tolist(), marks.duration.tolist(), marks.description, strict=True),
        *missing_in(blocks(), raw.ch_names, rate),
    ]
    if padding := records * count - raw.n_times:
        annotations.append((raw.n_times / rate, padding / rate, NO_DATA))
    signals = _edf_signals(raw, lows, highs, np.zeros(records), record_s)
    start = raw.info["meas_date"]
    outline = edfio.Edf(
        signals,
        recording=edfio.Recording(
            startdate=start.date() if start and start.year in _EDF_YEARS else None
        ),
        starttime=start.time() if start else None,
        data_record_duration=record_s,
        annotations=[edfio.EdfAnnotation(*annotation) for annotation in annotations],
    )
    content, counts = bytearray(outline.to_bytes()), _HEAD_BYTES + _BEFORE_COUNTS * (width + 1)
    content[counts : counts + _COUNT_BYTES * width] = f"{count:<{_COUNT_BYTES}}".encode() * width
    header = content[: outline.bytes_in_header_record]
    texts = np.frombuffer(content, "<i2", offset=len(header)).reshape(records, -1)[:, width:]
    low, high = np.array([signal.physical_range for signal in signals]).T
    with path.open("wb") as file:
        file.write(header)
        for block in blocks():
            steps = (np.nan_to_num(block).clip(low, high) - low) * (
                (_HIGHEST - _LOWEST) / (high - low)
            )
            digital = (np.rint(steps) + _LOWEST).astype("<i2")
            digital = np.pad(digital, ((0, -len(block) % count), (0, 0)), "edge")
            by_record = digital.reshape(-1, count, width).swapaxes(1, 2).reshape(-1, width * count)
            own, texts = np.split(texts, [len(by_record)])
            file.write(np.hstack((by_record, own)).tobytes())


def _record_for(rate: float) -> tuple[int, float]:
    """Return the samples and the seconds of a record. The header has 8 characters for those."""
    counts = np.arange(round(rate), 9 * round(rate))
    seconds = (counts / rate).round(6)
    best = np.abs(counts / seconds - rate).round(9).argmin()
    return int(counts[best]), float(seconds[best])


def _edf_signals(
    raw: mne.io.BaseRaw, lows: Floats, highs: Floats, zeros: Floats, record_s: float
) -> list[edfio.EdfSignal]:
    """Give each channel the range of its own values, and keep whole codes exact."""
    signals, coarse = [], []
    for name, kind, low, high in zip(
        raw.ch_names, raw.get_channel_types(), lows, highs, strict=True
    ):
        if high - low > _COARSE * (_HIGHEST - _LOWEST) or max(high, -low) > _LONGEST_NUMBER:
            coarse.append(name)
        low, high = np.clip(
            (low, high) if low <= high else (0, 0), -_LONGEST_NUMBER, _LONGEST_NUMBER
        )
        high = max(high, low + (_HIGHEST - _LOWEST if kind == "stim" else 1))
        label = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
        signal = edfio.EdfSignal(
            zeros + math.ceil(low),
            1 / record_s,
            label=label[:_LONGEST_LABEL],
            transducer_type=kind.upper(),
            physical_dimension="" if kind in ("stim", "misc") else "uV",
            physical_range=(math.floor(low), math.ceil(high)),
        )
        signals.append(signal)
    if coarse:
        _log.warning(
            "The 16 bits of EDF+ are too few for the range of %s. To keep every value, end --out "
            "in .fif or .vhdr.",
            some_of(coarse),
        )
    return signals
