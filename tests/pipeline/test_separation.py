import gc
import warnings

import numpy as np
import pytest
import torch

from tests.pipeline.scenes import RATE, arriving, during, mix, pitch_encoder, snr, voice
from torchive import extract, separate
from torchive.functional.mixture import Mixture
from torchive.pipeline import find_speakers, load_extractor
from torchive.stages.chunk import Chunk
from torchive.stages.recording import ArrayRecording

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TURNS = ([(1, 8), (20, 27), (41, 47)], [(7, 14), (28, 34), (48, 55)], [(35, 40), (56, 62)])
DRY = [during(voice(k, 62, pitch), TURNS[k]) for k, pitch in enumerate((120, 210, 300))]
FAN = 0.2 * arriving(np.random.default_rng(1).standard_normal(62 * RATE), 310)
IMAGES = [arriving(dry, azimuth) for dry, azimuth in zip(DRY, (0, 110, 220), strict=True)]
MEETING = mix(*IMAGES, FAN)
OPTIONS = {"blind": True, "encoder": pitch_encoder}


def covered(spans):
    return during(np.ones(620), spans, 10) > 0


def test_each_person_gets_a_track_in_order_of_appearance_and_the_fan_gets_none():
    tracks, spans = separate(MEETING, RATE, **OPTIONS)
    assert tracks.shape == (3, 62 * RATE) and tracks.dtype == np.float32
    for track, found, image, turns in zip(tracks, spans, IMAGES, TURNS, strict=True):
        assert snr(track, image[0]) > 12
        assert np.mean(covered(found) != covered(turns)) < 0.04


def test_everyone_is_all_the_people_without_the_fan():
    (track,), (spans,) = separate(torch.from_numpy(MEETING), RATE, everyone=True, **OPTIONS)
    people = sum(IMAGES)[0]
    assert snr(track.numpy(), people) > snr(MEETING[0], people) + 2
    assert np.mean(covered(spans) != covered([span for t in TURNS for span in t])) < 0.08


@pytest.mark.parametrize("encoder", [pitch_encoder, None])
def test_a_person_keeps_their_track_in_a_new_seat(encoder, monkeypatch):
    monkeypatch.setattr("torchive.stages.embedding._weights_file", lambda: None)
    moved = arriving(during(DRY[0], [(0, 30)]), 0) + arriving(during(DRY[0], [(30, 62)]), 220)
    tracks, _ = separate(mix(moved, IMAGES[1], FAN), RATE, blind=True, encoder=encoder)
    assert len(tracks) == 2 and snr(tracks[0], moved[0]) > 12


def test_one_voice_that_takes_turns_with_itself_is_two_people(monkeypatch):
    monkeypatch.setattr("torchive.stages.embedding._weights_file", lambda: None)
    twin = arriving(during(voice(5, 62, 120), [(10, 18), (30, 38), (50, 58)]), 110)
    assert (
        len(find_speakers(ArrayRecording(mix(IMAGES[0], twin), RATE), load_extractor()).spans) == 2
    )


def test_a_talker_who_walks_is_neither_split_nor_lost():
    dry, knots = voice(0, 44, 120), np.arange(0, 44.1, 0.5)
    time = np.arange(len(dry)) / RATE
    walker = sum(arriving(dry * (1 - 2 * np.abs(time - t)).clip(0), 4 * t) for t in knots)
    mixture = mix(walker, FAN[:, : len(dry)])
    (track,), _ = separate(mixture, RATE, **OPTIONS)
    for output in (track, extract(mixture, RATE, **OPTIONS)):
        assert min(map(snr, np.split(output, 4), np.split(walker[0], 4))) > 5  # a lost one has 0


def test_no_block_waits_for_the_garbage_collector():
    gc.collect()
    gc.disable()
    try:
        before = sum(type(thing) is Mixture for thing in gc.get_objects())
        separate(MEETING[:, : 14 * RATE], RATE, encoder=pitch_encoder)
        assert sum(type(thing) is Mixture for thing in gc.get_objects()) == before
    finally:
        gc.enable()


@pytest.mark.parametrize("everyone", [False, True])
def test_one_microphone_is_denoised_as_one_track(everyone):
    with pytest.warns(UserWarning, match="one channel, so it was only denoised"):
        (track,), _ = separate(
            MEETING[:1, : 6 * RATE], RATE, everyone=everyone, denoise=True, max_attenuation=0
        )
    assert snr(track, MEETING[0, : 6 * RATE]) > 20


def test_a_known_count_is_kept_to_or_reported():
    recording, extractor = ArrayRecording(MEETING, RATE), load_extractor(blind=True)
    assert len(find_speakers(recording, extractor, speakers=2, encoder=pitch_encoder).spans) == 2
    with pytest.warns(UserWarning, match="5 speakers were asked for, but only 3"):
        find_speakers(recording, extractor, speakers=5, encoder=pitch_encoder)


def test_each_person_comes_from_their_own_lapel():
    near = np.array([[1, 0.1, 0.1], [0.1, 0.1, 1]])[..., None]
    images = [gains * image[:, : 28 * RATE] for gains, image in zip(near, IMAGES[:2], strict=True)]
    mixture = mix(*images)
    meeting = find_speakers(ArrayRecording(mixture, RATE), load_extractor(blind=True))
    assert meeting.reference_channels == [0, 2]
    ((_, second),) = meeting.blocks()
    assert snr(second.samples, images[1][2]) > 15
    far = separate(mixture, RATE, reference_channel=0, **OPTIONS).tracks[1]
    assert snr(far, images[1][0]) > 3 > snr(far, images[1][2])
    best = extract(mixture, RATE, blind=True, activity=TURNS[1][:1], reference_channel="best")
    assert snr(best, images[1][2]) > 15


def test_an_array_keeps_its_first_microphone():
    meeting = find_speakers(ArrayRecording(MEETING, RATE), load_extractor(), encoder=pitch_encoder)
    assert meeting.reference_channels == [0, 0, 0]


def test_those_who_are_left_out_are_named_once():
    with pytest.warns(UserWarning, match=r"s of speech \(7.*--everyone.*--all-speakers") as caught:
        extract(MEETING, RATE, **OPTIONS)
    assert len(caught) == 1
    extract(mix(IMAGES[0], 3 * FAN), RATE, **OPTIONS)
    extract(MEETING, RATE, activity=TURNS[0], **OPTIONS)


@pytest.mark.parametrize("seconds", [12, 43])
@pytest.mark.parametrize("labelled", [False, True])
def test_a_wait_in_other_noise_costs_nothing(seconds, labelled):
    warnings.filterwarnings("ignore", ".*a loud moment that is not speech")
    target = arriving(voice(0, 8, 120), 0)
    healthy = mix(target, 3 * FAN[:, : 8 * RATE])
    bangs = np.random.default_rng(2).standard_normal(seconds * RATE)
    bangs *= 8 * np.exp(-(np.arange(len(bangs)) / RATE % 1.3) / 0.05)
    late = np.concatenate([mix(arriving(bangs, 150), 3 * FAN[:, -len(bangs) :]), healthy], 1)
    scores = []
    for mixture, start in ((healthy, 0), (late, seconds)):
        activity = [(start, start + 8)] if labelled else None
        output = extract(mixture, RATE, blind=True, activity=activity)
        assert output.shape == mixture.shape[1:]
        scores.append(snr(output[-7 * RATE :], target[0, -7 * RATE :]))
    assert scores[1] > max(scores[0] - 1.5, 8)


def test_an_extraction_that_loses_the_speech_is_repeated_and_failing_that_reported(monkeypatch):
    solve, target = Chunk.solve, arriving(voice(0, 8, 120), 0)
    mixture, failures = mix(target, FAN[:, : 8 * RATE]), [1]

    def failing(self, *arguments):
        estimate = solve(self, *arguments)
        failures[0] -= 1
        estimate.output = estimate.output * (1e-3 if failures[0] >= 0 else 1)
        return estimate

    monkeypatch.setattr(Chunk, "solve", failing)
    assert snr(extract(mixture, RATE, blind=True), target[0]) > 12
    failures[0] = 99
    with pytest.warns(UserWarning, match=r"[5-8]\.\d s of speech .* was left out"):
        extract(mixture, RATE, blind=True)


@pytest.mark.parametrize("length", [9, 45])
def test_noise_is_not_passed_off_as_a_talker(length):
    with pytest.warns(UserWarning, match="no clear speech was found") as caught:
        extract(FAN[:, : length * RATE], RATE, blind=True)
    assert len(caught) == 1


@pytest.mark.parametrize("waveform", [FAN[:, : 9 * RATE], 0 * FAN[:, :RATE], FAN[:, :1]])
def test_without_speech_there_is_no_track(waveform):
    with pytest.warns(UserWarning) as caught:
        tracks, spans = separate(waveform, RATE, blind=True)
        together = separate(waveform, RATE, blind=True, everyone=True).tracks
    assert tracks.shape == (0, waveform.shape[1]) and spans == []
    assert together.shape == (1, waveform.shape[1]) and not together.any()
    assert any("nobody seems to speak" in str(warning.message) for warning in caught)


def test_speech_without_a_position_is_one_track():
    waveform = mix(IMAGES[0][[0, 0], : 9 * RATE])[[0, 0]]
    with pytest.warns(UserWarning, match="identical"):
        (track,), _ = separate(waveform, RATE, blind=True)
    assert snr(track, waveform[0]) > 10


@pytest.mark.parametrize(
    ("waveform", "options", "message"),
    [
        (MEETING[0], {}, "at least two microphones"),
        (MEETING[None], {}, "one by one"),
        (MEETING * np.nan, {}, "NaN"),
        (MEETING, {"speakers": 0}, "speakers"),
        (MEETING, {"reference_channel": "nearest"}, "reference_channel"),
    ],
)
def test_bad_input_is_explained(waveform, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        separate(waveform, RATE, blind=True, **options)
