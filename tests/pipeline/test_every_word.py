"""Speech that is in the input is in an output, or it is reported with its times."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pytest

import torchive
from tests.stages.conversations import DATA, RATE, image, kept, mix, needs_data, turn, voice
from torchive.io import read_array, read_audio, read_labels
from torchive.pipeline import order
from torchive.training.vocoder import sung, whispered

pytestmark = [needs_data, pytest.mark.filterwarnings("error::UserWarning")]
INPUTS = DATA.parent / "inputs" / "audio"


@pytest.fixture(scope="module")
def dialogue():
    host, guest = turn(0, 0, 0.5, 5, 9), 0.6 * turn(3, 2, 5.5, 8, 9)
    return host, guest, mix(host, guest)


@pytest.mark.parametrize("style", [whispered, sung])
def test_everyone_keeps_a_whisper_and_a_song(style):
    guest = image(0.3 * style(np.random.default_rng(1), voice(3)[: 2 * RATE], RATE), 2, 4.5, 7)
    mixture = mix(turn(0, 0, 1.5, 4, 7), guest)
    (output,), _ = torchive.separate(mixture, RATE, everyone=True, dereverb=True, denoise=True)
    assert kept(output, guest, 4.5, 6.5) > -5
    assert output[:RATE].std() < 0.1 * mixture[0, :RATE].std()


def test_a_last_word_that_stands_apart_is_kept():
    mixture, rate = read_audio(INPUTS / "last-word.flac")
    word = slice(round(12.5 * rate), round(12.9 * rate))
    (everyone,), _ = torchive.separate(mixture, rate, everyone=True, denoise=True)
    assert everyone[word].std() > 0.4 * mixture[0, word].std()


def test_the_second_person_of_a_dialogue_is_reported_with_their_times(dialogue):
    host, guest, mixture = dialogue
    with pytest.warns(UserWarning, match="was left out.*--everyone") as caught:
        output = torchive.extract(mixture, RATE)
    assert kept(output, host, 0.5, 5) > -2 and kept(output, guest, 5.5, 8) < -10
    times = re.search(r"\((\S+) to .*?(\S+) s\)", str(caught[0].message)).groups()
    assert [*map(float, times)] == pytest.approx([5.5, 8], abs=0.5)


def test_a_rival_who_speaks_over_the_talker_needs_no_warning():
    talker = turn(0, 0, 0, 6, 6)
    assert kept(torchive.extract(mix(talker, 0.5 * turn(3, 2, 0, 6, 6)), RATE), talker, 0, 6) > -2


def test_a_speaker_whom_diarization_misses_goes_to_the_others(dialogue, monkeypatch):
    def forgetful(*arguments):
        found = diarize(*arguments)
        return replace(found, speakers=found.speakers[:1])

    diarize, (_, guest, mixture) = order.diarize, dialogue
    monkeypatch.setattr(order, "diarize", forgetful)
    (_, others), (_, spans) = torchive.separate(mixture, RATE, others=True)
    assert kept(others, guest, 5.5, 8) > -3 and not others[: 4 * RATE].any()
    assert [spans[0][0], spans[-1][1]] == pytest.approx([5.5, 8], abs=0.5)
    with pytest.warns(UserWarning, match="belongs to none of the speakers.*others=True"):
        assert len(torchive.separate(mixture, RATE).tracks) == 1
    assert kept(torchive.separate(mixture, RATE, everyone=True).tracks[0], guest, 5.5, 8) > -3


def test_the_sides_of_a_call_are_its_people():
    sides = [np.pad(voice(3 * k)[: 3 * RATE], (4 * k * RATE, (5 - 4 * k) * RATE)) for k in (0, 1)]
    mixture = mix(np.stack(sides))
    tracks, _ = torchive.separate(mixture, RATE)
    np.testing.assert_allclose(tracks, mixture, atol=1e-4)
    with pytest.warns(UserWarning, match=r"speech \([34]\.\d to .* was left out"):
        np.testing.assert_allclose(torchive.extract(mixture, RATE), mixture[0], atol=1e-4)
    with pytest.warns(UserWarning, match="was left out"):
        assert torchive.enhance(mixture, RATE)[5 * RATE :].std() < 0.1 * mixture[1].std()


@pytest.mark.parametrize("guidance", ["activity", "enrollment"])
def test_guidance_keeps_the_talker_in_any_seat(guidance):
    turns = [(0, 0.5, 5), (2, 5.5, 10), (0, 10.5, 13)]
    talker = sum(turn(0, seat, start, end, 13) for seat, start, end in turns)
    given = {"activity": [t[1:] for t in turns], "enrollment": (voice(0)[-8 * RATE :], RATE)}
    output = torchive.extract(mix(talker), RATE, **{guidance: given[guidance]})
    assert min(kept(output, talker, start, end) for _, start, end in turns) > -3


def test_labels_choose_the_quieter_talker_or_say_that_they_cannot():
    mixture, rate = read_audio(INPUTS / "louder-rival.flac")
    target = read_audio(INPUTS / "louder-rival-target.flac")[0][0]
    labels = read_labels(INPUTS / "louder-rival.txt").select(None)[0]
    with warnings.catch_warnings(action="ignore"):
        output = torchive.extract(mixture, rate, activity=labels)
    assert np.corrcoef(output, target)[0, 1] > 0.9
    with pytest.warns(UserWarning, match="labels fit two people"):
        torchive.extract(mixture[::2, : 6 * rate], rate, activity=[(0, 6)])


def test_two_real_talkers_at_once_are_found_and_placed():
    mixture, rate = read_audio(DATA / "recordings" / "arrays" / "respeaker-two-sources-1.flac")
    array = read_array(DATA / "recordings" / "directions" / "array.json")
    assert sorted(torchive.locate(mixture, rate, array)) == pytest.approx([45, 180], abs=15)


def test_strength_mixes_with_the_original_without_a_comb(dialogue):
    mixture = dialogue[2][:, : 4 * RATE]
    none, half, full = (torchive.enhance(mixture, RATE, strength=s) for s in (0, 0.5, 1))
    np.testing.assert_array_equal(none, mixture[0])
    np.testing.assert_allclose(half, (none + full) / 2, atol=1e-6)
    assert kept(half, dialogue[0], 0.5, 4) > -1.5
    with pytest.raises(ValueError, match="strength is from 0"):
        torchive.enhance(mixture, RATE, strength=1.5)


def test_keep_channels_gives_the_image_at_each_microphone(dialogue):
    talker = turn(0, 0, 0, 6, 6)
    mixture = mix(talker, 0.5 * turn(3, 2, 0, 6, 6))
    images = torchive.extract(mixture, RATE, keep_channels=True)
    np.testing.assert_allclose(images[0], torchive.extract(mixture, RATE), atol=1e-6)
    assert ((images - 0.02 * talker).std(1) < 0.5 * (mixture - 0.02 * talker).std(1)).all()
    host, guest, mixture = dialogue
    (both,), _ = torchive.separate(mixture, RATE, everyone=True, keep_channels=True)
    assert ((both - 0.02 * (host + guest)).std(1) < 0.3 * mixture.std(1)).all()


def test_a_reference_that_gives_no_speech_is_left_out(dialogue, monkeypatch):
    def overlooking(recording, reference, leave_out=()):
        found = screen(recording, reference, leave_out)
        return found if leave_out else replace(found, recording=recording, reference=0, findings=())

    screen, mixture = order.screen, dialogue[2][:, : 5 * RATE].copy()
    monkeypatch.setattr(order, "screen", overlooking)
    mixture[0] = 0.1 * np.random.default_rng(1).standard_normal(5 * RATE)
    with pytest.warns(UserWarning, match="reference channel, 0, has none of the speech"):
        output = torchive.extract(mixture, RATE)
    assert kept(output, dialogue[0][1:], 0.5, 5) > -3


def test_the_echo_of_a_playback_is_removed_and_the_near_end_kept():
    far, near = voice(3)[: 7 * RATE], turn(0, 0, 4, 7, 7)
    mixture = mix(image(far, 2, 0.1, 7), near)
    output = torchive.extract(mixture, RATE, playback=far)
    assert output[2 * RATE : 4 * RATE].std() < 0.1 * mixture[0, 2 * RATE : 4 * RATE].std()
    assert kept(output, near, 4, 7) > -4


def test_a_long_file_keeps_its_talker_when_diarization_cannot_tell_the_rival_apart(monkeypatch):
    def blurred(chunks, thresholds, *arguments):
        return diarize(chunks, replace(thresholds, same_source=-0.1), *arguments)

    diarize, repeated = order.diarize, [np.resize(voice(k), 32 * RATE) for k in (0, 3)]
    monkeypatch.setattr(order, "diarize", blurred)
    talker, rival = image(repeated[0], 0, 0, 32), 0.55 * image(repeated[1], 2, 0, 32)
    output = torchive.extract(mix(talker, rival), RATE)
    for part in np.split(np.arange(32 * RATE), 4):
        assert np.corrcoef(output[part], talker[0, part])[0, 1] > 0.96
