"""A methods paragraph for a paper, and every setting."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from rtms.core.info import RunInfo
from rtms.core.limits import RATE
from rtms.core.settings import OPTIONS, Settings
from rtms.core.text import counted, in_words
from rtms.maps.templates import BUILT_IN_NAMES, Templates
from rtms.pipeline.measure.spectrum import EPOCH_S
from rtms.results.page import Folded, Part, Quotation, Section
from rtms.results.pulse import pulse_method
from rtms.results.references import references_for
from rtms.results.report.context import ESTIMATED, ReportContext
from rtms.results.tables import Table


def section(context: ReportContext, unblind: bool) -> Section:
    microstates = (_analysis, _measures) if context.has_maps else ()
    steps = (_signal, *microstates, _stages, _feedback)
    paragraph = " ".join(sentence for step in steps for sentence in step(context))
    references = Folded("References", references_for(paragraph))
    parts: list[Part] = [Quotation(paragraph), references, _settings(context, unblind)]
    return Section("Methods", parts, is_folded=True)


def analysis_sentences(infos: Sequence[RunInfo]) -> list[str]:
    """Describe the way from the EEG to the labels, for one run or for the runs of a study."""
    return [
        *_scanner(infos[0]),
        *_filter(infos),
        *dict.fromkeys(sentence for info in infos for sentence in _maps(info)),
        *_labelling(infos[0]),
        *_rejection(infos[0]),
    ]


def _signal(context: ReportContext) -> Iterator[str]:
    info = context.run.info
    eeg = "simulated EEG" if info.source["kind"] == "simulated" else "EEG"
    what = "Microstates" if context.has_maps else "Spectra"
    yield (
        f"{what} were computed with rtms {info.version} from {in_words(context.seconds)} of "
        f"{eeg} ({counted(len(info.channels), 'scalp channel')}, {info.source['rate']:g} Hz)."
    )


def _scanner(info: RunInfo) -> Iterator[str]:
    settings = info.settings
    # The fmri preset has removed gradients since it has had --no-pulse.
    if settings.get("scanner") or (settings["preset"] == "fmri" and "no_pulse" in settings):
        yield "Any gradient artefact was removed by subtracting a moving template of past volumes."
    if method := pulse_method(info):
        yield f"The pulse artefact was reduced by {method}."
    if settings.get("blinks") == "correct":
        yield (
            "Blinks were subtracted as they occurred, with a minimum-variance spatial filter that "
            "was learnt from the recording; what it could not correct was treated as an artefact."
        )
    if settings.get("ica"):
        yield "The components excluded in a previously fitted ICA were removed."


def _filter(infos: Sequence[RunInfo]) -> Iterator[str]:
    band, settings = infos[0].band, infos[0].settings
    resampled = ""
    if any(info.source["rate"] != RATE for info in infos):
        resampled = f"resampled to {RATE:g} Hz, "
    if band is None:
        yield f"The signal, filtered beforehand, was {resampled}referenced to the average."
        return
    low, high = band
    yield (
        f"The signal was {resampled}filtered to {low:g}–{high:g} Hz and referenced to the average. "
        "The filter was a least-squares approximation, with a look-ahead of "
        f"{settings['lookahead']:g} ms, of a third-order Butterworth run forward and backward."
    )
    if any(info.source.get("in_pieces") for info in infos):
        yield "Epochs and short pieces were filtered one by one, mirrored at both ends."


def _labelling(info: RunInfo) -> Iterator[str]:
    settings = info.settings
    what = "sample" if settings["labelling"] == "sample" else "peak of the global field power"
    yield (
        f"Each {what} was assigned to the map with which its spatial correlation was largest, "
        "ignoring polarity."
    )
    if settings["labelling"] == "peak":
        yield "Other samples took the label of the nearest peak."
    rules = {
        "min_corr": "Fits with a correlation below {:g} were left unlabelled.",
        "smooth": "Labels were smoothed over ±{:g} ms (Pascual-Marqui et al., 1995).",
        "min_segment": "Segments shorter than {:g} ms were given to their neighbours.",
    }
    used = [words.format(settings[name]) for name, words in rules.items() if settings.get(name)]
    yield from used or ["Labels were not smoothed."]


def _rejection(info: RunInfo) -> Iterator[str]:
    if info.settings.get("no_reject"):
        yield "Neither artefacts nor bad channels were rejected."
    else:
        yield (
            "Movements, blinks and muscle bursts were detected automatically and left unlabelled; "
            "bad channels were left out while they were bad."
        )


def _analysis(context: ReportContext) -> Iterator[str]:
    yield from analysis_sentences([context.run.info])
    if context.is_labelled:
        valid = context.run.summary["valid"]
        yield (
            f"In all, {100 * valid:.1f} % of the samples were labelled, and no segment, transition "
            "or word was counted across an unlabelled stretch."
        )


def _measures(context: ReportContext) -> Iterator[str]:
    settings = context.run.info.settings
    yield (
        f"Rolling metrics used a window of {settings['window']:g} s every {settings['step']:g} s. "
        f"The entropy rate had a history of {settings['history']} samples (Wiemers et al., 2022) "
        "and used Grassberger's (2003) estimator, in which a context that occurred once was given "
        "the first-order rate. Vigilance, the ratio for closed eyes, was the amplitude in "
        f"7–13 Hz over that in 1–7 Hz, in epochs of {settings.get('tr') or EPOCH_S:g} s "
        "(Krylova et al., 2021)."
    )
    if context.is_labelled:
        yield (
            "The autoinformation was compared with first-order Markov surrogates, and sequences "
            "were analysed in clock, event and peak mode (Haydock et al., 2025)."
        )


def _stages(context: ReportContext) -> Iterator[str]:
    if context.scored:
        yield "Statistics by sleep stage followed a hypnogram scored outside rtms."
    elif context.estimated and context.knows_rem(ESTIMATED):
        yield "Sleep stages (W, N1, N2, N3, REM) were estimated automatically."
    elif context.estimated:
        yield (
            "Sleep stages (W, N1, N2, N3) were estimated automatically by a model that does not "
            "distinguish REM from W or N1."
        )


def _feedback(context: ReportContext) -> Iterator[str]:
    settings = context.run.info.settings
    yield from feedback_sentences(context.run.info)
    if (lead := settings.get("trigger_lead")) is not None:
        yield (
            f"Triggers were sent when a ridge regression on the preceding EEG forecast class "
            f"{settings['trigger']} for {lead:g} ms after the newest sample."
        )


def feedback_sentences(info: RunInfo) -> Iterator[str]:
    """Give what the CRED-nf checklist asks about the signal, the threshold, the blocks and sham.

    Nothing here depends on the participant's arm.
    """
    setting = info.setting
    if not setting("feedback"):
        return
    targets = (f"{text} ({way})" for text, way in dict.fromkeys(info.targets))
    medium = "as a tone and on a screen" if setting("sound") else "on a screen"
    yield (
        f"Neurofeedback trained {' and '.join(targets)}, from {len(info.channels)} channels, in "
        f"a window of {setting('window'):g} s every {setting('step'):g} s and with a delay of "
        f"{info.delay_ms:.0f} ms. It was smoothed with a time constant of "
        f"{setting('feedback_smoothing'):g} s, and given {medium} as its "
        "rank in the participant's own baseline. It was paused during artefacts."
    )
    rate, conditions = setting("reward_rate"), ""
    threshold = f"{setting('reward_threshold'):g}"
    if rate is not None:
        threshold = f"a threshold that adapted to reward {100 * rate:g} % of the time"
    if setting("reward_hold"):
        conditions += f" for {setting('reward_hold'):g} s"
    if setting("reward_when"):
        conditions += f", and that {setting('reward_when')}"
    yield f"A reward required that this rank was above {threshold}{conditions}."
    if blocks := Counter((block["kind"], block["duration"]) for block in setting("blocks")):
        listed = (f"{n} × {seconds:g} s of {kind}" for (kind, seconds), n in blocks.items())
        yield f"The session's blocks were {', '.join(listed)}."
    if setting("participant"):
        yield (
            "A table allocated the participant to real feedback, or to sham that replayed another "
            "run's. The participant and the operator were blind to that."
        )
    else:
        yield "The session was not blinded."


def _settings(context: ReportContext, unblind: bool) -> Folded:
    info = context.run.info
    secret = set() if unblind else OPTIONS.keys() - Settings().to_dict(blind=True).keys()
    rows = [
        (name, _as_text(value), OPTIONS[name].help if name in OPTIONS else "")
        for name, value in info.settings.items()
        if name not in secret
    ]
    rows.append(("delay_ms", f"{info.delay_ms:g}", "all algorithmic delay together"))
    frame = pd.DataFrame(rows, columns=["setting", "value", "meaning"])
    return Folded("Every setting", [Table("settings", frame, most_rows=len(rows))])


def _as_text(value: Any) -> str:
    if isinstance(value, dict):
        return " ".join(_as_text(item) for item in value.values() if item)
    if isinstance(value, list | tuple):
        return ", ".join(map(_as_text, value)) or "none"
    if isinstance(value, bool):
        return "on" if value else "off"
    return "none" if value is None else f"{value:g}" if isinstance(value, float) else str(value)


def _maps(info: RunInfo) -> Iterator[str]:
    origin, name, count = info.maps_origin, info.settings["templates"], len(info.classes)
    if name in BUILT_IN_NAMES:
        yield f"The {count} maps were a {Templates.load(name).origin['method']}."
    elif "sorted_by" not in origin:
        yield f"The {count} maps were taken from {name}."
    elif group := origin.get("group"):
        yield f"{_clustered(origin, count, 'each recording')}, and labelled that recording."
        yield f"They were sorted by group maps, which {_grouped(group)}."
    elif origin["recordings"] > 1:
        yield f"{_clustered(origin, count, 'each recording')}."
        yield f"The group maps that were used for labelling {_grouped(origin)}."
    else:
        yield f"{_clustered(origin, count, 'one recording')}, and {_named(origin)}."


def _clustered(origin: Mapping[str, Any], count: int, source: str) -> str:
    methods = {
        "kmeans": "modified k-means (Pascual-Marqui et al., 1995) with "
        f"{origin.get('restarts')} restarts",
        "aahc": "atomize and agglomerate hierarchical clustering (Murray et al., 2008)",
    }
    if origin.get("clustering") not in methods:
        return f"A set of {count} maps had been fitted to {source} beforehand"
    return (
        f"A set of {count} maps was fitted to the peaks of the global field power of {source} by "
        f"{methods[origin['clustering']]}, ignoring polarity"
    )


def _grouped(origin: Mapping[str, Any]) -> str:
    return (
        f"were formed from the maps of {origin['recordings']} recordings by the full permutation "
        f"procedure (Koenig et al., 1999) and {_named(origin)}"
    )


def _named(origin: Mapping[str, Any]) -> str:
    name = origin["reference"]
    words = f"a {Templates.load(name).origin['method']}" if name in BUILT_IN_NAMES else name
    return f"named after {words}"
