from itertools import pairwise

import mne
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rtms import Engine, Settings
from rtms.core.source import Channel
from rtms.core.update import Reason
from rtms.montage.layout import choose_channels
from rtms.pipeline.clean.artefacts import STRICT, ArtefactWatch
from rtms.pipeline.clean.features import Bands
from tests.driving import assert_same, drive, simulated
from tests.pipeline.clean.faults import add_blink, flagged, span
from tools.measure_blinks import measure

# A look to the left at each site, as a share of that at F7
SACCADE = {"F7": 1, "Fp1": 0.5, "T7": 0.45, "F3": 0.35, "C3": 0.15, "P7": 0.15}
SACCADE |= {"F8": -1, "Fp2": -0.5, "T8": -0.45, "F4": -0.35, "C4": -0.15, "P8": -0.15}
TIMES = np.arange(4, 38, 3.01)


def add_saccade(names, eeg, at, rate=250, size=60, field=SACCADE):
    step = np.clip((np.arange(len(eeg)) / rate - at) / 0.04, 0, 1)
    eeg += size * np.outer(step, [field.get(name, 0) for name in names])


def blinking(channels=19, rate=250, times=TIMES):
    names, eeg = simulated(40, rate, channels)
    for time in times:
        add_blink(names, eeg, time, rate)
    return names, eeg


def test_it_is_on_for_feedback_and_optional_elsewhere():
    assert Settings("feedback").blinks == Settings(feedback="gev", baseline="x").blinks == "correct"
    assert Settings("feedback", blinks="reject").blinks == Settings().blinks == "reject"


@pytest.mark.parametrize("preset", ["feedback", "rest"])
def test_after_the_first_blink_the_labels_are_mostly_those_of_the_eeg_without_blinks(preset):
    truth = drive(*simulated(40), preset=preset)[1]
    engine, corrected = drive(*blinking(), preset=preset, blinks="correct")
    uncorrected = drive(*blinking(), preset=preset, blinks="reject", no_reject=True)[1]
    during = np.concatenate([np.arange(10_000)[span(time, time + 0.3)] for time in TIMES[1:]])
    right = [
        np.mean(each.samples["label"][during] == truth.samples["label"][during])
        for each in (corrected, uncorrected)
    ]
    assert right[0] > 0.7 and right[1] < 0.5
    assert flagged(corrected, Reason.BLINK)[span(4, 5)].any()
    assert not corrected.samples["reason"][span(6, 39)].any()
    assert np.abs(corrected.eeg - truth.eeg)[during].max() < 60
    assert engine.summary()["blinks_corrected"] == len(TIMES) - 1
    assert engine.info.delay_ms == engine.settings.lookahead + 4


def test_blinks_after_the_end_of_the_run_are_not_counted():
    names, eeg = blinking()
    engine = Engine(names, 250, "feedback", duration=TIMES[3] - 0.1)
    engine.process(eeg)
    assert engine.summary()["blinks_corrected"] == 2


def test_eeg_without_blinks_is_left_as_it_is():
    on, off = (drive(*simulated(40), blinks=choice)[1] for choice in ("correct", "reject"))
    assert_same(on, off)


def test_without_an_electrode_near_the_eyes_blinks_are_still_rejected():
    on, off = (drive(*blinking(6), preset="feedback", blinks=b)[1] for b in ("correct", "reject"))
    assert_same(on, off)
    assert flagged(on, Reason.BLINK).any()


def test_fluttering_eyelids_are_rejected():
    update = drive(*blinking(times=[4, 8, *np.arange(20, 25, 0.3)]), preset="feedback")[1]
    assert flagged(update, Reason.BLINK)[span(21.5, 25)].all()


@pytest.mark.parametrize("size", [-60, 60])
def test_a_sideways_look_is_rejected_for_feedback_but_not_in_sleep(size):
    names, eeg = blinking(times=[4, 8])
    add_saccade(names, eeg, 20, size=size)
    looked = flagged(drive(names, eeg, preset="feedback")[1], Reason.SACCADE)
    assert looked[span(20.01, 20.3)].all() and looked.sum() < 250
    assert not flagged(drive(names, eeg, preset="sleep")[1], Reason.SACCADE).any()


def glances_in(names, eeg, cuts=()):
    watch = ArtefactWatch(choose_channels([Channel(n) for n in names], Settings()), 2.0, STRICT)
    bands, reasons = Bands(len(names)), np.zeros(len(eeg), np.uint16)
    for start, stop in pairwise([0, *cuts, len(eeg)]):
        signal = eeg[start:stop].astype(np.float32)
        watch.process(bands.process(signal, start), reasons[start:stop], start)
    return watch.take_glances(), reasons


def test_small_looks_are_noticed_behind_the_persons_own_lateral_rhythm():
    names, eeg = simulated(60)
    assert not glances_in(names, eeg)[0]
    eeg *= 2
    rhythm = 40 * np.sin(2 * np.pi * 7 * np.arange(len(eeg)) / 250)
    eeg += np.outer(rhythm, [{"F7": 1, "F3": -1, "T7": 1}.get(name, 0) for name in names])
    assert len(glances_in(names, eeg)[0]) < 0.05 * len(eeg)
    times = range(30, 58, 2)
    for index, time in enumerate(times):
        add_saccade(names, eeg, time, size=40 * (-1) ** index)
    glances, reasons = glances_in(names, eeg)
    assert {250 * time + 40 for time in times} <= set(glances)
    assert reasons.max() <= sum(Reason)
    assert glances == glances_in(names, eeg, range(7, len(eeg), 13))[0]


@pytest.mark.parametrize("name", ["S02_W", "S10_W"])
@pytest.mark.parametrize("size, at_ft9", [(25, 0.8), (50, 0.0)])
def test_looks_are_noticed_in_small_eeg_even_if_their_field_is_unlike_the_model(
    data, name, size, at_ft9
):
    raw = mne.io.read_raw(data / "sleep" / f"{name}.edf", verbose="error").crop(0, 60)
    names, eeg, times = raw.ch_names, raw.get_data(units="uV").T, range(10, 58, 2)
    assert len(glances_in(names, eeg)[0]) < 0.05 * len(eeg)
    field = SACCADE | {"FT9": at_ft9, "FT10": -at_ft9}
    for index, time in enumerate(times):
        add_saccade(names, eeg, time, size=size * (-1) ** index, field=field)
    glances = set(glances_in(names, eeg)[0])
    assert np.mean([250 * time + 60 in glances for time in times]) > 0.75


@settings(max_examples=5)
@given(st.lists(st.integers(0, 6400), max_size=30), st.integers(1000, 6000))
def test_chunking_changes_nothing_even_when_a_channel_is_lost(cuts, dense):
    names, eeg = blinking(rate=160)
    eeg[3000:, names.index("Fp1")] = np.nan
    whole = drive(names, eeg, 160, preset="feedback")[1]
    cuts = sorted([*cuts, *range(dense, dense + 200)])
    assert_same(whole, drive(names, eeg, 160, cuts, preset="feedback")[1])
    assert not whole.samples["reason"][span(25, 39)].any()


def test_real_blinks_hardly_pause_or_move_the_feedback(data):
    table = measure(data / "rest" / "eegmmidb")
    assert len(table) == 6 and table["paused, eyes open"].mean() <= 0.2
    assert table["paused, blinks added"].max() <= 0.15
    assert table["least r"].min() >= 0.85 and table["greatest shift"].max() <= 0.08
