import doctest
from functools import partial

import numpy as np
import pytest
import soxr
import torch

from tests.live.parts import RATE, Smoother, aligned, decibels, scene, si_sdr
from torchive import LiveEnhancer, OGIVEExtractor
from torchive.live import LiveModel, cancel_echo, enhancer


@pytest.fixture(scope="module")
def live():
    return partial(LiveEnhancer, model=LiveModel.from_pretrained())


def test_the_result_depends_on_neither_the_cuts_nor_the_future(live):
    x, rng = scene(0.6)[0], np.random.default_rng(0)
    stream, other = (live(len(x), playback_channels=1) for _ in range(2))
    whole = stream.process(x, x[:1, ::-1])
    stream.reset()
    cuts = [0, 0, 1, *sorted(rng.integers(1, x.shape[1], 25))]
    parts = []
    for chunk, played in zip(np.split(x, cuts, 1), np.split(x[:1, ::-1], cuts, 1), strict=True):
        parts.append(stream.process(chunk, played))
        other.process(chunk[::-1])  # Streams that share a model do not disturb each other.
        assert parts[-1].shape == chunk.shape[1:]
    assert whole.any()
    np.testing.assert_array_equal(np.concatenate(parts), whole)


@pytest.mark.parametrize("rate", [8000, 16000, 22050, 44100])
def test_without_attenuation_the_first_microphone_comes_back_late(live, rate):
    x = np.random.default_rng(0).integers(-9000, 9000, (2, rate // 7), np.int16)
    stream = live(2, rate, max_attenuation=0)
    assert stream.latency <= 0.04 * rate
    np.testing.assert_allclose(aligned(stream, x), x[0] / 32768, atol=1e-5)
    assert stream.process(torch.zeros(2, 3)).dtype == torch.float32


def test_it_enhances_alike_at_any_rate_and_level(live):
    x, target = scene(4)
    stream = live(len(x), one_talker=True)
    output = aligned(stream, x)
    late = slice(2 * RATE, None)
    assert si_sdr(output[late], target[late]) > si_sdr(x[0, late], target[late]) + 4
    high = aligned(live(len(x), 48000, one_talker=True), soxr.resample(x.T, RATE, 48000).T * 1e-3)
    high = soxr.resample(high, 48000, RATE) * 1e3
    assert decibels(high[late] - output[late], output[late]) < -10

    stream.process(np.random.default_rng(0).normal(0, 0.01, (len(x), RATE // 2)))
    assert stream.speech < 0.3
    stream.process(x[:, : np.convolve(target**2, np.ones(800)).argmax()][:, -RATE // 2 :])
    assert stream.speech > 0.7


@pytest.mark.parametrize("fault", ["nan", "louder", "fainter", "silence", "dead", "unplugged"])
@pytest.mark.parametrize("one_talker", [False, True])
def test_a_fault_is_forgotten_in_two_seconds(live, fault, one_talker):
    x, target = scene(5)
    x, before, after = x[:3], np.s_[:, :RATE], np.s_[RATE:]
    if fault == "nan":
        x[:, RATE - 3 : RATE] = np.nan, np.inf, 3e38
    elif fault in ("dead", "unplugged"):
        x[1:] = x[:2].copy()  # The target is then what the second channel hears.
        hiss = np.random.default_rng(77).normal(0, x.std(), x.shape[1])
        x[0, after] = hiss[after] * (fault == "unplugged")
    else:
        x[before] *= {"louder": 1e-3, "fainter": 1e3, "silence": 0}[fault]
    output, late = aligned(live(3, one_talker=one_talker), x), slice(3 * RATE, None)
    heard = x[int(fault in ("dead", "unplugged"))]
    assert np.isfinite(output).all()
    assert si_sdr(output[late], target[late]) > si_sdr(heard[late], target[late]) + 2
    assert abs(decibels(output[late], target[late])) < 3


def test_the_next_microphone_takes_over_within_half_a_second(live):
    x, soon = scene(3)[0][:3], slice(int(2.5 * RATE), None)
    x[0, 2 * RATE :] = 0
    np.testing.assert_allclose(aligned(live(3, max_attenuation=0), x)[soon], x[1, soon], atol=1e-5)


@pytest.mark.parametrize("moment", [2, 2.5, 3, 3.5])
def test_the_talker_is_heard_in_the_second_after_the_next_microphone_takes_over(live, moment):
    x, target = scene(moment + 1.5)
    x, soon = x[[0, 0, 1]], slice(-RATE, None)
    x[0, int(moment * RATE) :] = 0
    assert decibels(aligned(live(3), x)[soon], target[soon]) > -6


def two_talkers():
    """Return a fainter voice and, from 0.4 s on, a louder one from another side, with its image."""
    voice, rng = scene(8)[1], np.random.default_rng(0)
    loud, faint = (np.roll(voice, -start)[: 6 * RATE] for start in (0, int(4.3 * RATE)))
    loud = np.where(np.arange(len(loud)) < 0.4 * RATE, 0, loud)
    faint = soxr.resample(np.pad(faint, (0, 2 * RATE)), 1.2 * RATE, RATE)[: len(loud)]
    near, far = (
        np.stack([np.roll(y, delay * k) for k in range(3)]) / y.std()
        for y, delay in ((loud, 2), (faint, -3))
    )
    return (near + far / 2 + rng.normal(0, 0.02, near.shape)).astype("f4") / 50, near[0] / 50


def test_one_talker_settles_on_the_louder_of_two_whatever_the_cuts(live):
    (x, target), late = two_talkers(), slice(3 * RATE, None)
    stream = live(3, one_talker=True)
    output = aligned(stream, x)
    assert si_sdr(output[late], target[late]) > si_sdr(x[0, late], target[late]) + 8
    parts = [stream.process(chunk) for chunk in np.array_split(x[:, : 3 * RATE], 131, 1)]
    found = np.concatenate(parts)[stream.latency :]
    np.testing.assert_array_equal(found, output[: len(found)])


def test_echo_is_removed_live_and_from_every_channel_of_a_recording(live):
    played, rng = scene(3)[1][None], np.random.default_rng(0)
    paths = rng.normal(size=(2, 600)) * 0.99 ** np.arange(600)
    late = np.pad(np.tanh(played[0] / np.abs(played).max()), (4500, 0))
    x = np.stack([np.convolve(late, path)[: 3 * RATE] for path in paths]).astype(np.float32)
    output = aligned(live(2, playback_channels=1), x, played)
    assert decibels(output[2 * RATE :], x[0, 2 * RATE :]) < -30

    cuts = [5, 700, 30000]
    blocks = zip(np.split(x, cuts, 1), np.split(played, cuts, 1), strict=True)
    cancelled = np.concatenate(list(cancel_echo(blocks, RATE)), 1)
    assert max(map(decibels, cancelled, x)) < -25
    untouched = np.concatenate(list(cancel_echo([(x[:, :5001], 0 * x[:1, :5001])], 22050)), 1)
    np.testing.assert_allclose(untouched, x[:, :5001], atol=1e-5)


def test_a_network_of_ones_own_is_saved_with_its_arguments(tmp_path):
    network, x = Smoother(0.5), scene(0.3)[0]
    network.arguments = {"keep": 0.5}
    LiveModel(network).save_pretrained(path := tmp_path / "mine.safetensors")
    with pytest.raises(ValueError, match="--pilot-network"):
        LiveEnhancer(len(x), model=path)
    again = LiveModel.from_pretrained(path, pilot_network="tests.live.parts.Smoother")
    first, second = (aligned(LiveEnhancer(len(x), model=model), x) for model in (network, again))
    np.testing.assert_array_equal(first, second)
    assert -30 < decibels(first, x[0]) < 0

    stream = LiveEnhancer(len(x), model=network)
    network.layer.bias.data.fill_(np.nan)
    with pytest.warns(UserWarning, match="NaN"):
        assert not stream.process(x).any()


def test_bad_input_is_named(live):
    stream = live(2, playback_channels=1)
    for call, message in [
        (lambda: stream.process(np.zeros((160, 2))), "transpose"),
        (lambda: stream.process(np.zeros((2, 9), np.int32)), "floats or int16"),
        (lambda: stream.process(np.zeros((2, 9)), np.zeros(8)), "playback has 8"),
        (lambda: live(1).process(np.zeros(9), np.zeros(9)), "playback_channels"),
        (lambda: live(0), "channels"),
        (lambda: live(2, 16), "hertz"),
        (lambda: live(2, playback_channels=3), "mono or stereo"),
        (lambda: live(2, max_attenuation=-3), "max_attenuation"),
        (lambda: live(2, model=OGIVEExtractor()), "LiveModel"),
        (lambda: live(2, model="pilot-2"), "no model file"),
    ]:
        with pytest.raises((ValueError, TypeError, OSError), match=message):
            call()


def test_the_example_in_the_docstring():
    assert doctest.testmod(enhancer) == (0, 2)
