import weakref

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.pipeline.scenes import ARRAY, RATE, arriving, during, mix, pitch_encoder, snr, voice
from torchive import Guidance, OGIVEExtractor, extract
from torchive.pipeline import extract_blocks
from torchive.stages.chunk import Chunk
from torchive.stages.recording import ArrayRecording, Buffer, Recording, spooled

# These scenes have a rival, who is rightly reported as left out.
pytestmark = pytest.mark.filterwarnings(
    "error:(?!.*was left out):UserWarning", "ignore:.*was left out"
)


def seconds(start, end):
    return slice(start * RATE, end * RATE)


def level(signal):
    return 20 * np.log10(signal.std())


@pytest.fixture(scope="module")
def story():
    """The talker speaks, pauses for two blocks, returns, and moves at 78 s. A rival never stops."""
    dry = during(voice(0, 110, 120), [(0, 22), (66, 110)])
    target = arriving(during(dry, [(0, 78)]), 0) + arriving(during(dry, [(78, 110)]), 230)
    return dry, target[0], mix(target, 0.5 * arriving(voice(1, 110, 210), 110))


@pytest.mark.parametrize("kind", ["network", "activity", "direction", "pilot"])
def test_the_talker_is_kept_through_a_pause_and_found_in_a_new_seat(story, kind):
    dry, target, mixture = story
    bleed = 0.1 * voice(1, 110, 210)
    guidance = {
        "activity": {"activity": [(0, 22), (66, 110)]},
        "direction": {"direction": 0, "array": ARRAY},
        # This clock runs 0.1% fast, and starts 3 s early.
        "pilot": {"pilot": (np.pad(dry + bleed, (3 * RATE, 0)), RATE - 4)},
    }.get(kind, {})
    output = extract(mixture, RATE, blind=kind != "network", encoder=pitch_encoder, **guidance)
    for part in (seconds(0, 22), seconds(66, 77), seconds(80, 90), seconds(90, 110)):
        assert snr(output[part], target[part]) > snr(mixture[0, part], target[part]) + 4, part
    assert level(output[seconds(23, 65)]) < level(mixture[0, seconds(23, 65)]) - 12


def test_without_an_encoder_pitch_finds_the_new_seat(story, monkeypatch):
    monkeypatch.setattr("torchive.stages.embedding._weights_file", lambda: None)
    _, target, mixture = story
    output = extract(mixture * 1e20, RATE, blind=True) / 1e20  # whose square overflows
    assert snr(output[seconds(80, 110)], target[seconds(80, 110)]) > 10
    assert level(output[seconds(23, 65)]) < level(mixture[0, seconds(23, 65)]) - 12


@pytest.mark.parametrize("kind", ["activity", "enrollment"])
def test_a_talker_who_comes_late_is_not_replaced_until_then(kind):
    target = arriving(during(voice(0, 60, 120), [(42, 60)]), 0)
    mixture = mix(target, arriving(voice(1, 60, 210), 110))
    guidance = {"activity": [(42, 60)], "enrollment": (voice(7, 3, 120), RATE)}
    output = extract(mixture, RATE, blind=True, encoder=pitch_encoder, **{kind: guidance[kind]})
    assert snr(output, target[0]) > 10


def test_silence_and_noise_before_the_speech_are_not_taken_for_the_talker():
    target = arriving(during(voice(0, 60, 120), [(42, 60)]), 0)
    fan = 0.4 * arriving(np.random.default_rng(1).standard_normal(60 * RATE), 110)
    mixture = mix(target, fan)
    mixture[:, : 21 * RATE] = 0
    assert snr(extract(mixture, RATE, blind=True, encoder=pitch_encoder), target[0]) > 10


def test_two_talkers_who_swap_seats_are_told_apart_by_guidance():
    wanted, other = voice(0, 64, 120), voice(1, 64, 210)
    first, second = [(0, 38)], [(38, 64)]
    target = arriving(during(wanted, first), 0) + arriving(during(wanted, second), 110)
    mixture = mix(target, arriving(during(other, first), 110), arriving(during(other, second), 0))
    sample = voice(7, 3, 120), RATE
    output = extract(mixture, RATE, blind=True, enrollment=sample, encoder=pitch_encoder)
    assert snr(output[seconds(40, 64)], target[0, seconds(40, 64)]) > 10


@pytest.mark.parametrize("samples", [30 * RATE + 1, 49 * RATE + 1])
def test_blocks_join_without_a_seam(samples):
    target = arriving(voice(0, 50, 120), 0)[:, :samples]
    mixture = mix(target, 0.4 * arriving(voice(1, 50, 210), 110)[:, :samples])
    blocks = list(extract_blocks(ArrayRecording(mixture, RATE), OGIVEExtractor(), Guidance()))
    error = np.concatenate([block.samples for block in blocks]) - target[0]
    assert len(blocks) > 1
    assert sum(len(block.pilot) for block in blocks) == np.ceil(4 * samples / RATE)
    for seam in np.cumsum([len(block.samples) for block in blocks[:-1]]):
        near = error[seam - RATE // 4 : seam + 5 * RATE // 4]
        assert level(near) < level(error) + 3
        assert np.abs(near).max() < np.abs(error).max()


def test_no_more_than_three_chunks_are_held_at_once(story, monkeypatch):
    alive, most, init = weakref.WeakSet(), [], Chunk.__init__

    def counting(self, *arguments):
        init(self, *arguments)
        alive.add(self)
        most.append(len(alive))

    monkeypatch.setattr(Chunk, "__init__", counting)
    monkeypatch.setattr("torchive.stages.chunk._SMALL", story[2].size - 1)  # A small one is kept.
    guidance = Guidance(encoder=pitch_encoder)
    blocks = extract_blocks(ArrayRecording(story[2], RATE), OGIVEExtractor(2), guidance)
    assert sum(len(block.samples) for block in blocks) == 110 * RATE
    assert max(most) <= 3 < len(most)


def test_a_spooled_recording_is_computed_once_and_read_by_several_at_a_time(monkeypatch):
    monkeypatch.setattr("torchive.stages.recording._SPOOLED", 100)
    samples, calls = np.arange(200.0).reshape(2, 100), []

    def pieces():
        calls.append(1)
        return iter(np.array_split(samples, 7, axis=1))

    recording = spooled(Recording(pieces, 10, (0, 1)))
    first, second = zip(*zip(recording.blocks(9), recording.blocks(9), strict=True), strict=True)
    assert np.array_equal(np.hstack(first), samples) and np.array_equal(np.hstack(second), samples)
    assert (len(calls), recording.frames) == (1, 100)


@given(st.integers(1, 40), st.integers(0, 110), st.integers(1, 30))
def test_a_recording_is_read_in_blocks_of_any_size_from_any_start(size, start, pieces):
    samples = np.arange(200).reshape(2, 100)
    recording = Recording(lambda: iter(np.array_split(samples, pieces, axis=1)), 10, (0, 1))
    blocks = list(recording.blocks(size, start=start))
    assert all(block.shape[1] == size for block in blocks[:-1])
    np.testing.assert_array_equal(np.hstack([samples[:, :0], *blocks]), samples[:, start:])


@given(st.lists(st.tuples(st.integers(0, 120), st.integers(0, 40)), max_size=6))
def test_a_buffer_reads_like_a_slice(requests):
    samples = np.arange(200).reshape(2, 100)
    buffer = Buffer(ArrayRecording(samples, 7))
    for start, count in requests:
        np.testing.assert_array_equal(
            buffer.read(start, start + count), samples[:, start : start + count]
        )
        assert sum(piece.shape[1] for piece in buffer._held) <= 40 + 2 * 7
