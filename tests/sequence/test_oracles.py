"""The measures against other people's code."""

import antropy
import mstsa
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import detrend
from scipy.spatial import KDTree
from scipy.stats import chi2_contingency

from rtms import sequence
from tests.sequence.chains import markov_chain, rhythmic, sticky

LABELS = rhythmic(12, 4000)
CHAIN = markov_chain(sticky(4, 0.5), 20_000)


def antropy_scales(length):
    return np.unique(np.floor(4 * 1.2 ** np.arange(np.log(length / 40) / np.log(1.2)))).astype(int)


def test_the_autoinformation_is_that_of_mstsa():
    expected = mstsa.aif(LABELS.astype(int), 4, 301, base="2")[1:]
    curve = sequence.autoinformation(LABELS, 300, surrogates=0).curve
    np.testing.assert_allclose(curve, expected, atol=1e-9)


def test_the_test_of_order_0_is_that_of_scipy():
    labels = np.random.default_rng(1).integers(0, 4, 3000)
    table = np.histogram2d(labels[:-1], labels[1:], bins=4)[0]
    expected = chi2_contingency(table, lambda_="log-likelihood")
    found = sequence.markov_test(labels, 0)
    assert (found.statistic, found.p_chi2, found.df) == pytest.approx(expected[:3])


@pytest.mark.parametrize(("order", "oracle"), [(1, mstsa.test_markov1), (2, mstsa.test_markov2)])
def test_the_tests_of_order_1_and_2_are_those_of_mstsa(order, oracle):
    assert sequence.markov_test(CHAIN, order).p_chi2 == pytest.approx(oracle(CHAIN.astype(int), 4))


def test_plain_entropy_rates_are_differences_of_the_block_entropies_of_mstsa():
    blocks = [mstsa.hk(CHAIN.astype(int), 4, length) for length in (2, 3, 4)]
    rates = sequence.entropy_rates(CHAIN, 3, plugin=True)
    np.testing.assert_allclose(rates[2:], np.diff(blocks), atol=5e-4)  # it has one prefix more


@given(st.lists(st.integers(0, 2), min_size=2, max_size=300))
def test_the_phrases_are_those_of_antropy(labels):
    bits_per_phrase = np.log2(len(labels)) / len(labels)
    phrases = sequence.lempel_ziv(labels) / bits_per_phrase
    assert phrases == pytest.approx(antropy.lziv_complexity(labels))


@pytest.mark.parametrize("length", [63, 64, 65, 129, 4096, 4097, 9000])
@pytest.mark.parametrize("classes", [1, 2, 5])
def test_short_and_long_epochs_have_the_phrases_of_antropy(length, classes):
    rng = np.random.default_rng(length)
    runs = rng.integers(classes, size=length).repeat(rng.geometric(0.2, length))[:length]
    epochs = [runs, np.resize(runs[:37], length), rng.integers(classes, size=length)]
    phrases = sequence.lempel_ziv(np.concatenate(epochs), length) * 3 * length / np.log2(length)
    assert phrases == pytest.approx(sum(map(antropy.lziv_complexity, epochs)))


def test_stretches_of_any_length_are_pooled():
    parts = [LABELS[:70], np.tile(LABELS[::-1], 2), LABELS[100:400]]
    bits = sum(antropy.lziv_complexity(part) * np.log2(len(part)) for part in parts)
    found = sequence.lempel_ziv(np.concatenate([np.append(part, -1) for part in parts]))
    assert found == pytest.approx(bits / sum(map(len, parts)))


def test_lempel_ziv_is_that_of_antropy_in_bits():
    expected = antropy.lziv_complexity(LABELS, normalize=True) * np.log2(4)
    assert sequence.lempel_ziv(LABELS) == pytest.approx(expected)


def test_sample_entropy_is_that_of_antropy():
    signal = np.random.default_rng(0).normal(size=1500).cumsum()
    expected = antropy.sample_entropy(LABELS.astype(float), 3, tolerance=0.5)
    assert sequence.sample_entropy(LABELS, 3) == pytest.approx(expected)
    assert sequence.signal_sample_entropy(signal) == pytest.approx(antropy.sample_entropy(signal))


@pytest.mark.parametrize("length", [1, 2, 5])
@pytest.mark.parametrize("decimals", [0, 8])
def test_the_sample_entropy_of_a_long_signal_is_that_of_a_kd_tree(length, decimals):
    noise = np.random.default_rng(length).standard_t(3, size=6000)
    signal = np.convolve(noise, np.ones(8)).round(decimals)
    templates = np.lib.stride_tricks.sliding_window_view(signal, length + 1)
    shorter, longer = (
        tree.count_neighbors(tree, 0.5 * signal.std(), p=np.inf) - tree.n
        for tree in (KDTree(templates[:, :-1]), KDTree(templates))
    )
    assert sequence.signal_sample_entropy(signal, length, 0.5) == np.log(shorter / longer)


def test_the_dfa_of_a_long_signal_with_a_gap_and_a_step_is_that_of_fitted_lines():
    signal, scales = np.random.default_rng(0).normal(size=110_000), [5, 48, 700, 9000]
    signal[20_160:] += 1e6
    signal[80_001] = np.nan

    def variance(scale):
        parts = [part[: len(part) // scale * scale] for part in (signal[:80_001], signal[80_002:])]
        windows = np.concatenate(parts).reshape(-1, scale)
        return detrend((windows - windows[:, :1]).cumsum(axis=1)).var()

    expected = np.polyfit(np.log(scales), np.log([*map(variance, scales)]) / 2, 1)[0]
    assert sequence.signal_dfa(signal, scales) == pytest.approx(expected)


def test_dfa_is_that_of_antropy():
    signal, scales = np.random.default_rng(0).normal(size=4000), antropy_scales(4000)
    steps = np.where(LABELS < 2, 1.0, -1.0)
    expected = [antropy.detrended_fluctuation(each) for each in (signal, steps)]
    found = [sequence.signal_dfa(signal + 1e4, scales), sequence.dfa(LABELS < 2, scales)]
    assert found == pytest.approx(expected)
