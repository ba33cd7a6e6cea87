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
from torchive.stages import screening
from torchive.stages.recording import ArrayRecording, Recording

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
HUM = 9 * np.sign(np.sin(314 * TIME))
# The recording, its fault, the faulty channels, and the new number of the healthy first channel.
FAULTS = {
    "hiss first": (added(0, 0.3 * noise(4)), "foreign", (0,), 1),
    "hum": (added(2, HUM + 0.01 * noise(4)), "foreign", (2,), 0),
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
    "dies": (changed(3, np.where(TIME < 4, HEALTHY[3], 0.1 * noise(4))), "dropouts", (3,), 0),
    "two hums": (
        np.vstack([HUM + 0.01 * noise(4), HUM + 0.01 * noise(5), HEALTHY]),
        "foreign",
        (0, 1),
        2,
    ),
    "clipping": (changed(2, (30 * HEALTHY[2]).clip(-20, 20)), "clipping", (2,), 0),
    "slam": (HEALTHY + 3 * heard(BANG, 8), "bangs", (0, 1, 2, 3), 0),
    "clap": (HEALTHY + 2 * heard(during(BANG, [(3, 3.01)], RATE), 8), "bangs", (0, 1, 2, 3), 0),
    "beep": (HEALTHY + 3 * heard(BEEP, 8), "bangs", (0, 1, 2, 3), 0),
    "gain knob": (changed(3, HEALTHY[3] * np.where(TIME > 5.5, 4, 1)), "gain", (3,), 0),
    "automatic gain": (added(4, HEALTHY.mean(0) * 3 ** np.sin(7 * TIME)), "gain", (4,), 0),
}


@pytest.fixture(scope="module")
def twin():
    return snr(torchive.extract(HEALTHY, RATE), TARGET[0])


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_named(name):
    faulty, fault, channels, reference = FAULTS[name]
    found = torchive.screen(faulty.astype("f4"), RATE)
    assert [(finding.fault, finding.channels) for finding in found.findings] == [(fault, channels)]
    assert found.reference_channel == reference


@pytest.mark.parametrize("name", FAULTS)
def test_the_talker_survives_it(name, twin):
    with pytest.warns(UserWarning, match=rf"channel.* {FAULTS[name][2][0]}\b"):
        output = torchive.extract(FAULTS[name][0].astype("f4"), RATE)
    kept = (TIME < 2.9) | (TIME > 3.4) if FAULTS[name][1] == "bangs" else TIME >= 0
    assert snr(output[kept], TARGET[0, kept]) > min(twin, 18) - 3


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
    assert torchive.screen((HEALTHY + 7 * heard(shout, 1)).astype("f4"), RATE).findings == ()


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


def screened(samples, reference=0, leave_out=()):
    recording = Recording.of(ArrayRecording(samples.astype("f4"), RATE))
    return screening.screen(recording, reference, leave_out)


def test_a_microphone_that_turns_to_hiss_is_used_until_then():
    found = torchive.screen(FAULTS["dies"][0], RATE)
    ((start, end),) = found.findings[0].spans
    assert 3.4 < start <= 4 and end == SECONDS
    np.testing.assert_allclose(found.waveform[:, : 3 * RATE], HEALTHY[:, : 3 * RATE], atol=1e-4)
    assert snr(found.waveform[3, 4 * RATE :], HEALTHY[3, 4 * RATE :]) > 10


def test_a_pair_far_apart_is_the_array_and_a_stranger_is_said_to_speak():
    far = np.roll(heard(voice(0, SECONDS, 120, RATE), 21)[0], 120) + 0.5 * heard(noise(2), 22)[0]
    found = screened(np.stack([voice(9, SECONDS, 180, RATE), HEALTHY[0], far]))
    assert [(finding.fault, finding.channels) for finding in found.findings] == [("foreign", (0,))]
    assert (found.reference, found.isolated) == (1, ())
    assert "with the speech" in found.findings[0].message


@pytest.mark.parametrize("hiss", [0, 0.01])
def test_both_sides_of_a_call_are_kept_as_they_are(hiss):
    # Each side speaks in only one of the recording's two blocks.
    first = during(voice(0, 36, 120, RATE), [(1, 15)], RATE) + hiss * noise(1, 36)
    second = during(voice(5, 36, 210, RATE), [(25, 33)], RATE) + hiss * noise(2, 36)
    call = np.stack([first, 0.1 * second]).astype("f4")
    found = screened(call)
    assert (found.isolated, found.warnings(denoised=True)) == ((0, 1), [])
    np.testing.assert_array_equal(next(found.recording.blocks(call.shape[1])), call)


def test_the_far_side_of_a_call_is_not_cancelled_for_its_echo():
    near = during(voice(0, SECONDS, 120, RATE), [(0, 5)], RATE) + 0.01 * noise(1)
    far = during(voice(5, SECONDS, 210, RATE), [(3, 8)], RATE) + 0.01 * noise(2)
    call = np.stack([near + 0.1 * np.roll(far, 200), far]).astype("f4")
    assert snr(torchive.screen(call, RATE).waveform, call) > 30


def test_a_voice_that_only_one_microphone_hears_is_no_knock():
    aside = during(voice(5, SECONDS, 210, RATE), [(2, 3.5)], RATE)
    faulty = changed(1, HEALTHY[1] + 8 * aside)
    assert snr(torchive.screen(faulty, RATE).waveform[1], faulty[1]) > 15


def test_a_channel_can_be_left_out_without_a_finding():
    found = screened(HEALTHY, leave_out=[0])
    assert (found.reference, found.findings) == (1, ())
    samples = next(found.recording.blocks(HEALTHY.shape[1]))
    np.testing.assert_array_equal(samples, HEALTHY * np.float32([[0], [1], [1], [1]]))


def test_a_long_healthy_recording_is_read_once_and_passed_on():
    _, healthy = scene(70)
    readings = []
    recording = Recording(lambda: readings.append(1) or iter([healthy]), RATE, (0, 1, 2, 3))
    found = screening.screen(recording, 0)
    assert (len(readings), found.findings, found.seconds) == (1, (), 70)
    assert found.recording.pieces is recording.pieces


def test_speech_next_to_a_slam_is_kept():
    mended = torchive.screen(FAULTS["slam"][0].astype("f4"), RATE).waveform
    outside = (TIME < 2.95) | (TIME > 3.25)
    assert snr(mended[:, outside], HEALTHY[:, outside]) > 20
    assert snr(mended, HEALTHY) > 12


def test_two_seats_are_healthy_and_a_first_input_without_a_microphone_is_not(shared_data):
    folder = shared_data.parent / "inputs/audio"
    assert torchive.screen(*read_audio(folder / "two-seats.flac")).findings == ()
    for name in "hiss-first.flac", "hum-first.flac":
        (finding,) = torchive.screen(*read_audio(folder / name)).findings
        assert (finding.fault, finding.channels) == ("foreign", (0,))
