"""A finished or stored run, and its picture."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from rtms.core import metrics
from rtms.core.arrays import Floats, Ints, Records
from rtms.core.errors import RtmsError
from rtms.core.info import RunInfo
from rtms.core.limits import RATE
from rtms.core.palette import UNLABELLED_COLOUR, class_colours
from rtms.core.progress import progress
from rtms.core.text import counted
from rtms.core.update import UNLABELLED
from rtms.io.recording import spans

if TYPE_CHECKING:
    import mne
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from rtms.maps.plots import NotebookFigure

_SAME_LENGTH_S = 0.05
_TEMPORARIES = 32  # with so many numbers per time, a piece stays in the processor's cache


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """What `analyze` and `read_run` return.

    Attributes
    ----------
    info : RunInfo
        The fields of ``run.json``: ``settings``, ``channels``, ``classes``, ``maps`` and so on.
    summary : dict
        Each metric over the whole run, with ``seconds``, ``channels`` and ``classes``.
    samples : structured array
        ``time``, ``label``, ``gfp``, ``corr``, ``peak``, ``reason`` and ``bridged``. Row i is at
        i/250 s.
    metrics, events : pandas.DataFrame
        As in ``metrics.tsv`` and ``events.tsv``; events are in order of onset.
    eeg : float32 array, shape (samples, channels), or None
        In µV before the band-pass, mapped from the run folder; None if it was not stored.
    folder : Path or None
    """

    info: RunInfo
    summary: dict[str, Any]
    samples: Records
    metrics: "pd.DataFrame"
    events: "pd.DataFrame"
    eeg: Floats | None = None
    folder: Path | None = None

    def __repr__(self) -> str:
        return (
            f"<Run of {self.info.source['name']!r}: {len(self.samples) / RATE:g} s, "
            f"{counted(len(self.info.channels), 'channel')}, "
            f"classes {', '.join(self.info.classes)}>"
        )

    @property
    def name(self) -> str:
        """The name of its folder or, if it has none, of its source."""
        return self.info.source["name"] if self.folder is None else self.folder.resolve().name

    def _repr_html_(self) -> str:
        picture = _draw(self, None, 4.0).as_html(repr(self).strip("<>"))
        return picture + _class_table(self).to_html(float_format="{:.3g}".format, na_rep="n/a")

    def plot(self, start: float | None = None, duration: float = 4.0) -> "Figure":
        """Draw the maps, a stretch of the labelled GFP, and each class's parameters.

        Parameters
        ----------
        start : float, optional
            Where the stretch begins, in seconds. By default at the first labelled sample.
        duration : float
            Its length in seconds.

        Returns
        -------
        matplotlib.figure.Figure
            A notebook shows it, and its ``savefig`` writes it as PNG, SVG or PDF.
        """
        return _draw(self, start, duration)

    def measure(
        self,
        by: str | Sequence[str] = (),
        *,
        scoring: str | Path | None = None,
        stage_codes: str | None = None,
    ) -> "pd.DataFrame":
        """Measure the run's stages, blocks, scans or events, each from its own samples.

        Nothing is counted across the edge of a span.

        Parameters
        ----------
        by : str or list of str
            ``"stage"``, ``"block"``, ``"scan"`` or ``"event:NAME"``. A list crosses them. The
            stages are the scored ones, or else the estimated ones. An event lasts for its
            duration, or for 2 s if it has none, and ``*`` in its name stands for any text.
        scoring : path, optional
            A file of stages and events, as ``rtms report --events`` takes.
        stage_codes : str, optional
            What its codes mean, as in ``"5=W,4=REM,3=N1,2=N2,1=N3"``.

        Returns
        -------
        pandas.DataFrame
            One row per group of spans. The columns are the factors (``stage``; ``block`` and
            ``kind``; ``scan``; ``event``, which is ``during`` or ``outside``), ``seconds``, the
            run's metrics, and each class's mean GFP and correlation.

        Examples
        --------
        >>> import mne, rtms
        >>> from rtms.io.simulation.sleeper import simulate_raw
        >>> raw = simulate_raw(20, channels=19)[0].set_annotations(mne.Annotations(5, 8, "task"))
        >>> rtms.analyze(raw).measure(by="event:task")[["event", "seconds"]]
             event  seconds
        0   during      8.0
        1  outside     12.0
        """
        from rtms.offline.stored_runs import measure_by  # it needs this module

        return measure_by(self, [by] if isinstance(by, str) else by or (), scoring, stage_codes)

    def labels_at(self, samples: "mne.io.BaseRaw | mne.BaseEpochs | ArrayLike") -> Ints:
        """Return the labels at the recording's own samples, whatever their rate.

        Parameters
        ----------
        samples : mne.io.Raw, mne.Epochs or array of float
            What was analysed, or else times in seconds from its first sample.

        Returns
        -------
        array of int, shape (times,) or (epochs, times)
            The label of the nearest 250 Hz sample: an index into ``info.classes``, or -1.

        Examples
        --------
        >>> import rtms
        >>> from rtms.io.simulation.sleeper import simulate_raw
        >>> raw = simulate_raw(10, channels=19)[0].resample(100, verbose="error")
        >>> rtms.analyze(raw).labels_at(raw).shape
        (1000,)
        """
        count, times, stored = len(self.samples), self._times_of(samples), self.samples["label"]
        flat, labels = times.reshape(-1), np.full(times.size, UNLABELLED)
        for first, stop in spans(times.size if count else 0, _TEMPORARIES):
            rows = flat[first:stop] * RATE
            is_inside = (rows > -0.5) & (rows < count + 0.5)
            nearest = np.rint(rows[is_inside]).astype(int).clip(max=count - 1)
            labels[first:stop][is_inside] = stored[nearest]
        return labels.reshape(times.shape)

    def _times_of(self, samples: Any) -> Floats:
        if not hasattr(samples, "info"):
            return np.asarray(samples, dtype=float)
        shape = np.shape(samples.times)
        if hasattr(samples, "events"):
            shape = (len(samples.events), *shape)
        count, rate, seconds = np.prod(shape), samples.info["sfreq"], len(self.samples) / RATE
        if abs(count / rate - seconds) > _SAME_LENGTH_S:
            raise RtmsError(
                f"This EEG lasts {count / rate:g} s and the run {seconds:g} s. Give what was "
                "analysed or, if that has gaps, the time of each sample in seconds."
            )
        return np.arange(count).reshape(shape) / rate

    def to_raw(self, cleaned: bool = False) -> "mne.io.BaseRaw":
        """Return the run's source, or its cleaned EEG, with its events and scoring as annotations.

        Sample 0 is second 0 of the run. A gap keeps its length, and is annotated ``BAD_ACQ_SKIP``.

        Parameters
        ----------
        cleaned : bool
            Give the EEG of ``eeg.npy`` instead: the scalp channels at 250 Hz, after all
            corrections and before the band-pass. A missing value is zero, and is annotated.

        Returns
        -------
        mne.io.BaseRaw
            In volts. It reads from the disk as needed, until its ``load_data`` is called.

        Raises
        ------
        RtmsError
            If the source is needed, and neither ``source.xdf`` nor the recording's file is there.

        Examples
        --------
        >>> import rtms
        >>> from rtms.io.simulation.sleeper import simulate_raw
        >>> run = rtms.analyze(simulate_raw(10, channels=19)[0], out="cleaned-run")
        >>> run.to_raw(cleaned=True).get_data().shape
        (19, 2500)
        """
        from rtms.offline.run_raw import cleaned_raw, source_raw  # they need this module

        return cleaned_raw(self) if cleaned else source_raw(self)

    @progress("Making annotations")
    def to_annotations(self) -> "mne.Annotations":
        """Return the segments as MNE annotations named by class, timed from the first sample.

        Unlabelled stretches have none.
        """
        import mne

        labels = self.samples["label"]
        starts = np.flatnonzero(np.diff(labels, prepend=-2))
        lengths = np.diff(starts, append=len(labels))
        kept = labels[starts] >= 0
        names = np.array(self.info.classes)[labels[starts[kept]]]
        return mne.Annotations(starts[kept] / RATE, lengths[kept] / RATE, names)


def _draw(run: Run, start: float | None, duration: float) -> "NotebookFigure":
    from rtms.maps.plots import MapRow, NotebookFigure, fill  # Matplotlib is slow to import

    info, samples = run.info, run.samples
    if start is None:
        start = float(np.argmax(samples["label"] >= 0) / RATE) if len(samples) else 0.0
    if not (0 <= start <= len(samples) / RATE and duration > 0):
        raise RtmsError(
            f"The run lasts {len(samples) / RATE:g} s, so {duration:g} s from {start:g} s cannot "
            "be drawn. Give a start inside it, and a duration above 0."
        )
    figure = NotebookFigure(figsize=(8, 5.6), layout="constrained")
    top, middle, bottom = figure.subfigures(3, height_ratios=[1.7, 2, 1.9], squeeze=False)[:, 0]
    fill(top, [MapRow("", info.maps, info.positions, info.classes)])
    colours = class_colours(len(info.classes))
    is_shown = (samples["time"] >= start) & (samples["time"] < start + duration)
    _draw_segments(middle.add_subplot(), samples[is_shown], colours)
    table = _class_table(run)
    for axes, title in zip(bottom.subplots(1, table.shape[1]), table, strict=True):
        axes.bar(range(len(table)), table[title], color=colours, tick_label=info.classes)
        axes.set_title(title, fontsize=9, loc="left")
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def _class_table(run: Run) -> "pd.DataFrame":
    import pandas as pd

    classes = run.info.classes
    known = metrics.by_name(classes)
    columns = {
        f"{name}, {known[f'{name}_{classes[0]}'].unit}": [
            run.summary.get(f"{name}_{each}", np.nan) for each in classes
        ]
        for name in ("duration", "occurrence", "coverage", "gev")
    }
    return pd.DataFrame(columns, index=classes)


def _draw_segments(axes: "Axes", samples: Records, colours: tuple[str, ...]) -> None:
    """Each sample gets a step of its own, so that a segment of one sample is seen too."""
    edges = np.append(samples["time"], samples["time"][-1:] + 1 / RATE)
    if len(samples):
        for label, colour in enumerate((UNLABELLED_COLOUR, *colours), UNLABELLED):
            gfp = np.where(samples["label"] == label, np.nan_to_num(samples["gfp"]), 0)
            axes.stairs(gfp, edges, fill=True, color=colour, linewidth=0)
    axes.set(xlabel="time, s (grey is unlabelled)", ylabel="GFP, µV")
    axes.margins(x=0)
    axes.spines[["top", "right"]].set_visible(False)
