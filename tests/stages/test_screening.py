"""Each kind of fault, put into a small scene whose healthy twin is known."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import fftconvolve, istft, stft

import torchive
from tests.pipeline.scenes import during, snr, voice
from torchive.io import read_audio

RATE = 8000
SECONDS = 8
TIME = np.arange(SECONDS * RATE) / RATE


def noise(seed, seconds=SECONDS):
    return np.random.default_rng(seed).standard_normal(seconds * RATE)


def heard(dry, seed, microphones=4):
    """Return a source as a small array hears it: its microphones share most of a response."""
    rng, decay = np.random.default_rng(seed), np.exp(-np.arange(600) / 120)
    shared = np.r_[np.zeros(8), 4, rng.standard_normal(591)] * decay
    own = 0.25 * rng.standard_normal((microphones, 600)) * decay
    responses = np.stack([np.roll(shared, rng.integers(-2, 3)) for _ in own]) + own
    image = fftconvolve(dry[None], responses, axes=1)[:, : len(dry)]
    return image / image[0].std()


def scene(seconds=SECONDS):
    target = heard(voice(0, seconds, 120, RATE), 1)
    hiss = np.stack([noise(k, seconds) for k in range(10, 14)])
    return target, (target + 0.4 * heard(noise(2, seconds), 3) + 0.02 * hiss).astype("f4")


TARGET, HEALTHY = scene()


def added(channel, signal):
    return np.insert(HEALTHY, channel, signal, 0)


def changed(channel, signal):
    faulty = HEALTHY.copy()
    faulty[channel] = signal
    return faulty


def suppressed(signal):
    spectrum = stft(signal, nperseg=256)[2]
    power = np.abs(spectrum) ** 2
    gain = np.clip(1 - 4 * np.median(power, 1, keepdims=True) / power, 0.05, 1)
    return istft(spectrum * gain, nperseg=256)[1][: len(signal)]


def playing(channel):
    played = during(voice(5, SECONDS, 210, RATE), [(0.5, 3), (4, 7)], RATE)
    return np.insert(HEALTHY + 0.5 * heard(played, 6), channel, 5 * played, 0)


MOMENTS = [(1, 1.2), (4.5, 4.8)]
BANG = during(noise(7) * np.exp(-(TIME - 3).clip(0) * 30), [(3, 3.2)], RATE)
BEEP = during(np.sin(2 * np.pi * 800 * TIME), [(3, 3.3)], RATE)
# The recording, its fault, the faulty channels, and the new number of the healthy first channel.
FAULTS = {
    "hiss first": (added(0, 0.3 * noise(4)), "foreign", (0,), 1),
    "hum": (added(2, 9 * np.sign(np.sin(314 * TIME)) + 0.01 * noise(4)), "foreign", (2,), 0),
    "another room first": (added(0, 3 * voice(9, SECONDS, 180, RATE)), "foreign", (0,), 1),
    "dead first": (added(0, 0), "dead", (0,), 1),
    "processed first": (added(0, 6 * suppressed(HEALTHY[1])), "processed", (0,), 1),
    "playback": (playing(4), "playback", (4,), 0),
    "playback first": (playing(0), "playback", (0,), 1),
    "offset": (HEALTHY + np.float32([[5], [-7], [6], [9]]), "offset", (0, 1, 2, 3), 0),
    "knocks": (changed(1, HEALTHY[1] + during(20 * noise(4), MOMENTS, RATE)), "bursts", (1,), 0),
    "late": (changed(3, during(HEALTHY[3], [(2, 5), (5.5, 8)], RATE)), "dropouts", (3,), 0),
    "gaps first": (changed(0, HEALTHY[0] - during(HEALTHY[0], MOMENTS, RATE)), "dropouts", (0,), 0),
    "loose cable": (
        changed(2, np.where((TIME > 3) & (TIME < 5), 1e-3 * noise(4), HEALTHY[2])),
        "dropouts",
        (2,),
        0,
    ),
    "clipping": (changed(2, (30 * HEALTHY[2]).clip(-20, 20)), "clipping", (2,), 0),
    "slam": (HEALTHY + 3 * heard(BANG, 8), "bangs", (0, 1, 2, 3), 0),
    "clap": (HEALTHY + 2 * heard(during(BANG, [(3, 3.01)], RATE), 8), "bangs", (0, 1, 2, 3), 0),
    "beep": (HEALTHY + 3 * heard(BEEP, 8), "bangs", (0, 1, 2, 3), 0),
    "gain knob": (changed(3, HEALTHY[3] * np.where(TIME > 5.5, 4, 1)), "gain", (3,), 0),
    "automatic gain": (added(4, HEALTHY.mean(0) * 3 ** np.sin(7 * TIME)), "gain", (4,), 0),
}


@pytest.fixture(scope="module")
def twins():
    return {b: snr(torchive.extract(HEALTHY, RATE, blind=b), TARGET[0]) for b in (True, False)}


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_named(name):
    faulty, fault, channels, reference = FAULTS[name]
    found = torchive.screen(faulty.astype("f4"), RATE)
    assert [(finding.fault, finding.channels) for finding in found.findings] == [(fault, channels)]
    assert found.reference_channel == reference


@pytest.mark.parametrize("blind", [True, False])
@pytest.mark.parametrize("name", FAULTS)
def test_the_talker_survives_it(name, blind, twins):
    with pytest.warns(UserWarning, match=rf"channel.* {FAULTS[name][2][0]}\b"):
        output = torchive.extract(FAULTS[name][0].astype("f4"), RATE, blind=blind)
    kept = (TIME < 2.9) | (TIME > 3.4) if FAULTS[name][1] == "bangs" else TIME >= 0
    assert snr(output[kept], TARGET[0, kept]) > min(twins[blind], 18) - 3


def test_the_line_says_which_what_when_and_what_was_done():
    (finding,) = torchive.screen(FAULTS["late"][0], RATE).findings
    np.testing.assert_allclose(finding.spans, [(0, 2), (5, 5.5)], atol=0.06)
    assert str(finding) == (
        "channel 3 cuts out at 0.0 to 2.0 s, 5.0 to 5.5 s: those parts were rebuilt from the "
        "other microphones"
    )


def test_a_pop_is_removed_without_a_change_of_phase():
    faulty = HEALTHY + 90 * np.exp(-TIME / 0.03).astype("f4")
    assert snr(torchive.screen(faulty, RATE).waveform[:, RATE:], HEALTHY[:, RATE:]) > 20


@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
def test_a_healthy_recording_is_left_exactly_as_it_is(scale):
    found = torchive.screen(HEALTHY * np.float32(scale), RATE)
    assert found.findings == ()
    np.testing.assert_array_equal(found.waveform, HEALTHY * np.float32(scale))


def test_gain_polarity_and_distance_are_no_faults():
    dry = voice(0, SECONDS, 120, RATE)
    far = np.roll(heard(dry, 21)[0], 120) + 0.8 * heard(noise(2), 22)[0] + 0.3 * noise(23)
    recording = np.stack([HEALTHY[0], -40 * HEALTHY[1], 1e-4 * HEALTHY[2], far]).astype("f4")
    found = torchive.screen(recording, RATE)
    assert found.findings == ()
    assert np.ptp(20 * np.log10(found.waveform.std(1))) < 8
    np.testing.assert_allclose(found.waveform[0], HEALTHY[0], atol=1e-5)


def test_a_lapel_is_neither_a_loudspeaker_nor_knocked():
    rival = during(voice(5, SECONDS, 210, RATE), [(2, 3), (6, 6.5)], RATE)
    room = HEALTHY + 0.5 * heard(rival, 6)
    recording = np.vstack(
        [
            room,
            3 * rival
            + 0.1 * heard(voice(0, SECONDS, 120, RATE), 30)[0]
            + 0.04 * heard(noise(2), 31)[0],
        ]
    ).astype("f4")
    assert torchive.screen(recording, RATE).findings == ()


def test_a_lone_word_in_a_quiet_room_is_no_bang(shared_data):
    for talker in sorted(path for path in (shared_data / "speech/more").iterdir())[::30]:
        samples, rate = read_audio(min(talker.iterdir()))
        peak = max(np.abs(samples[0]).argmax(), 5000)
        word = np.pad(samples[0, peak - 5000 : peak + 5000], 5 * rate)
        hiss = np.random.default_rng(0).normal(0, 0.003 * word.max(), (2, len(word)))
        found = torchive.screen((np.stack([word, np.roll(word, 3)]) + hiss).astype("f4"), rate)
        assert "bangs" not in [finding.fault for finding in found.findings], talker.name


def test_a_raised_voice_is_no_bang():
    shout = during(voice(0, SECONDS, 120, RATE), [(3, 3.5)], RATE)
    assert torchive.screen((HEALTHY + 2.5 * heard(shout, 1)).astype("f4"), RATE).findings == ()


def test_a_microphone_is_used_while_it_is_good_in_a_long_recording():
    _, healthy = scene(80)
    faulty = healthy.copy()
    faulty[0, 25 * RATE : 65 * RATE] = faulty[3, : 45 * RATE] = 0
    found = torchive.screen(faulty, RATE)
    assert found.reference_channel == 0
    assert snr(found.waveform[0, 26 * RATE : 64 * RATE], healthy[0, 26 * RATE : 64 * RATE]) > 10
    np.testing.assert_allclose(found.waveform[:, 66 * RATE :], healthy[:, 66 * RATE :], atol=1e-4)
    (first,) = (finding for finding in found.findings if finding.channels == (0,))
    np.testing.assert_allclose(first.spans, [(25, 65)], atol=0.1)


def test_tensors_keep_their_kind_and_their_gradient(device):
    waveform = torch.tensor(FAULTS["hiss first"][0], device=device).double().requires_grad_()
    mended = torchive.screen(waveform, RATE).waveform
    assert (mended.dtype, mended.device) == (waveform.dtype, waveform.device)
    mended.sum().backward()
    assert waveform.grad.mean(1).tolist() == [0, 1, 1, 1, 1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((HEALTHY[None], RATE), "one recording"),
        ((HEALTHY * np.nan, RATE), "NaN"),
        ((HEALTHY, RATE, 4), "0 to 3"),
        ((HEALTHY, 0), "hertz"),
    ],
)
def test_bad_input_is_explained(arguments, message):
    with pytest.raises(ValueError, match=message):
        torchive.screen(*arguments)


@settings(max_examples=60)
@given(
    kinds=st.lists(st.sampled_from(range(7)), min_size=1, max_size=5),
    samples=st.sampled_from([1, 40, 999, 4001, 12000]),
    rate=st.sampled_from([1000, 4000, 11025]),
)
def test_any_channels_give_finite_samples_of_the_same_shape(kinds, samples, rate):
    click, gate = np.arange(samples) == samples // 2, np.arange(samples) % 3000 < 300
    own = HEALTHY[:, :samples]
    rows = [own[0], own[1], 0 * gate, 0 * gate + 3, 1e30 * click, own[2] * gate, 1e-30 * own[3]]
    recording = np.stack([rows[kind] for kind in kinds]).astype("f4")
    mended = torchive.screen(recording, rate).waveform
    assert mended.shape == recording.shape and np.isfinite(mended).all()


@pytest.mark.filterwarnings("ignore:the merged files differ")
def test_real_arrays_and_a_real_close_talk_microphone_are_healthy(shared_data):
    folder = shared_data / "recordings"
    for paths in [*sorted(folder.glob("arrays/*.flac")), sorted(folder.glob("kinect/*"))]:
        samples, rate = read_audio(paths)
        # The close-talk file starts a little later than the others, and ends later.
        assert torchive.screen(samples[:, 2000:76000], rate).findings == (), paths
