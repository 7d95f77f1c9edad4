import numpy as np
import pytest
from scipy.signal import lfilter

from rtms.core.arrays import Delay
from rtms.pipeline.label.convolution import FRAME, Convolution


def in_chunks(process, signal, rng):
    cuts = np.sort(rng.integers(0, len(signal), 60))
    return np.concatenate([process(chunk.copy()) for chunk in np.split(signal, cuts)])


@pytest.mark.parametrize("channels", [1, 19, 64])
@pytest.mark.parametrize("length", [2, FRAME, FRAME + 1, 2 * FRAME + 1, 2 * FRAME + 2, 752])
def test_it_is_a_plain_fir_for_any_chunking(length, channels):
    rng = np.random.default_rng(length)
    taps = rng.standard_normal(length) / length**0.5
    signal = rng.standard_normal((2000, channels)).astype(np.float32)
    whole = Convolution(taps, channels).process(signal.copy())
    np.testing.assert_allclose(whole, lfilter(taps, 1, signal.astype(float), axis=0), atol=5e-6)
    chunked = in_chunks(Convolution(taps, channels).process, signal, rng)
    np.testing.assert_array_equal(chunked, whole)


@pytest.mark.parametrize("channels", [1, 3, 6, 16])
def test_long_chunks_of_few_channels_give_what_short_ones_do(channels):
    rng = np.random.default_rng(channels)
    taps = rng.standard_normal(752) / 752**0.5
    signal = rng.standard_normal((100_000, channels)).astype(np.float32)
    fir = Convolution(taps, channels)
    long = [fir.process(chunk.copy()) for chunk in np.split(signal, [37, 40_011, 40_020])]
    fir = Convolution(taps, channels)
    short = [fir.process(chunk.copy()) for chunk in np.split(signal, 100)]
    np.testing.assert_array_equal(np.concatenate(long), np.concatenate(short))
    expected = lfilter(taps, 1, signal.astype(float), axis=0)
    np.testing.assert_allclose(np.concatenate(long), expected, atol=5e-6)


def test_a_wild_sample_reaches_no_other_channel_and_no_earlier_row():
    signal = np.zeros((1000, 9), np.float32)
    signal[300, 4] = 1e7
    filtered = Convolution(np.hanning(200) + 1, 9).process(signal)
    assert not filtered[:300].any()
    assert not np.delete(filtered, 4, axis=1).any()


@pytest.mark.parametrize("history", [0, 1, 300])
def test_rows_that_a_delay_gave_out_never_change(history):
    signal = np.arange(1.0, 3001)
    delayed = in_chunks(Delay(history, (), float).process, signal, np.random.default_rng(0))
    np.testing.assert_array_equal(delayed, np.pad(signal, (history, 0))[: len(signal)])
