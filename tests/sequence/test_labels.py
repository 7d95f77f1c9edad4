"""Modes, gaps, and input that is odd or wrong."""

from itertools import groupby

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtms import sequence
from rtms.core.errors import RtmsError
from tests.sequence.chains import rhythmic

MEASURES = {
    "autoinformation": lambda x: sequence.autoinformation(x, 20, surrogates=0).curve,
    "dfa": lambda x: sequence.dfa(x, [4, 6, 9, 14]),
    "durations": lambda x: np.sort(np.concatenate(sequence.durations(x))),
    "entropy_rates": lambda x: sequence.entropy_rates(x, 3),
    "epsilon_machine": lambda x: sequence.epsilon_machine(x, 2).complexity,
    "lempel_ziv": sequence.lempel_ziv,
    "markov_test": lambda x: sequence.markov_test(x, 1),
    "microsynt": lambda x: [each.share for each in sequence.microsynt(x, 2, surrogates=2)],
    "ngrams": lambda x: [each.expected for each in sequence.ngrams(x, 3)],
    "sample_entropy": sequence.sample_entropy,
    "transition_matrix": sequence.transition_matrix,
}


def test_the_modes_keep_a_label_a_sample_a_segment_or_a_peak():
    labels = [0, 0, 2, 2, 3, 3, 3, -1, -1, 3, 1]
    peaks = [1, 0, 0, 1, 1, 0, 1, 0, 0, 1, 0]
    assert sequence.in_mode(labels, "clock").tolist() == labels
    assert sequence.in_mode(labels, "event").tolist() == [0, 2, 3, -1, 3, 1]
    assert sequence.in_mode(labels, "peak", peaks).tolist() == [0, 2, 3, 3, -1, 3]


def test_a_segment_that_is_cut_has_no_duration():
    found = sequence.durations([0, 1, 1, 0, 0, 0, 1, -1, 0, 1, 1, 1, 1, 0])
    assert [lengths.tolist() for lengths in found] == [[3], [2, 4]]


@pytest.mark.parametrize("measure", MEASURES.values(), ids=MEASURES)
def test_nothing_spans_a_gap_so_the_order_of_stretches_does_not_matter(measure):
    first, second = rhythmic(12, 703, seed=1), rhythmic(7, 400, seed=2)
    one, other = np.r_[first, -1, second], np.r_[np.nan, second, [np.nan] * 30, first, -7]
    np.testing.assert_allclose(measure(one), measure(other), atol=1e-9)
    assert np.isfinite(measure(one)).all()


@pytest.mark.filterwarnings("error")
@given(st.lists(st.integers(-1, 2), max_size=12))
def test_few_labels_give_an_answer_or_nan_and_no_error(labels):
    for measure in MEASURES.values():
        assert not np.isinf(measure(labels)).any()


@pytest.mark.parametrize("measure", MEASURES.values(), ids=MEASURES)
def test_without_labels_there_is_no_number(measure):
    assert not np.any(np.nan_to_num(measure(np.full(100, -1))))


@pytest.mark.parametrize("signal", [[], [np.nan] * 50, [3.0] * 5000])
def test_an_empty_or_flat_signal_has_no_number(signal):
    assert np.isnan([sequence.signal_dfa(signal), sequence.signal_sample_entropy(signal)]).all()


def test_unsigned_and_one_based_labels_are_labels():
    labels = rhythmic(12, 500)
    assert sequence.lempel_ziv((labels + 1).astype(np.uint64)) == sequence.lempel_ziv(labels)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: sequence.dfa([[0, 1], [1, 0]]), "one row"),
        (lambda: sequence.dfa(["A", "B"]), "class numbers"),
        (lambda: sequence.dfa([0.5, 1.0]), "whole numbers"),
        (lambda: sequence.dfa([0, 70_000]), "below 64"),
        (lambda: sequence.signal_dfa(np.zeros((9, 2))), "one channel"),
        (lambda: sequence.in_mode([0, 1], "events"), "Did you mean event"),
        (lambda: sequence.in_mode([0, 1], "peak"), "a flag for each"),
        (lambda: sequence.ngrams([0, 3], 40), "too long"),
        (lambda: sequence.markov_test([0, 1], -1), "order cannot be"),
        (lambda: sequence.peak_test(sequence.autoinformation([0], surrogates=0), 1), "surrogates"),
    ],
)
def test_wrong_input_is_refused_with_the_remedy(call, words):
    with pytest.raises(RtmsError, match=words):
        call()


@pytest.mark.parametrize("piece", [1, 7, 500])
def test_segments_are_found_across_the_edges_of_pieces(piece, monkeypatch):
    monkeypatch.setattr("rtms.sequence.labels._PIECE", piece)
    rng = np.random.default_rng(piece)
    labels = rng.integers(-1, 4, 100).repeat(rng.geometric(0.3, 100))
    peaks = rng.random(len(labels)) < 0.3
    runs = [(label, len(list(group))) for label, group in groupby(labels)]
    assert sequence.in_mode(labels, "event").tolist() == [label for label, _ in runs]
    is_kept = np.where(labels < 0, np.diff(labels, prepend=9) != 0, peaks)
    assert sequence.in_mode(labels, "peak", peaks).tolist() == labels[is_kept].tolist()
    whole = [run for i, run in enumerate(runs[1:-1]) if min(runs[i][0], runs[i + 2][0]) >= 0]
    expected = [[length for label, length in whole if label == k] for k in range(4)]
    assert [each.tolist() for each in sequence.durations(labels)] == expected
