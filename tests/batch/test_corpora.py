"""Corpora and segments. Lhotse writes the inputs and reads the outputs."""

import gzip
import json
from pathlib import Path

import numpy as np
import pytest
import soundfile

from tests.batch.helpers import RATE, listing, replace_pipeline, states, write_manifest
from tests.io.media import encode, noise
from tests.pipeline import scenes
from torchive.batch import extract_files
from torchive.io import InputError
from torchive.io._decoders import SoundfileDecoder
from torchive.pipeline.results import Output

lhotse = pytest.importorskip("lhotse")
TURNS = {"a1": (20.2, 1.7, "Ana"), "b1": (21.0, 2.0, "Bo"), "a2": (22.4, 1.6, "Ana")}


def extract(inputs, output="out", **options):
    return extract_files(inputs, output, **{"blind": True, "jobs": 0} | options)


@pytest.fixture
def calls(monkeypatch):
    """What the pipeline was given. In its place, the reference channel is copied."""
    calls = []

    def copy(pipeline, samples, guidance):
        calls.append((samples, guidance))
        return [Output("", (pipeline.reference,))], [samples[pipeline.reference]]

    replace_pipeline(monkeypatch, copy)
    return calls


@pytest.fixture
def samples():
    soundfile.write("meeting.wav", (samples := noise(4, 45 * RATE)).T, RATE)
    return samples


def cuts_of(recording, turns=TURNS):
    supervisions = lhotse.SupervisionSet.from_segments(
        lhotse.SupervisionSegment(
            name, recording.id, start, length, recording.channel_ids, f"café {name}", speaker=who
        )
        for name, (start, length, who) in turns.items()
    )
    return lhotse.CutSet.from_manifests(lhotse.RecordingSet([recording]), supervisions)


def meeting_cuts(turns=TURNS):
    return cuts_of(lhotse.Recording.from_file("meeting.wav"), turns)


def saved(cuts):
    lhotse.CutSet.from_cuts(cuts).to_file("cuts.jsonl.gz")
    return "cuts.jsonl.gz"


def between(samples, start, length):
    return samples[..., round(start * RATE) :][..., : round(length * RATE)]


def kaldi(**files):
    tables = {
        "wav.scp": "meeting meeting.wav\n",
        "segments": "".join(f"{k} meeting {a} {a + n:g}\n" for k, (a, n, _) in TURNS.items()),
        "utt2spk": "".join(f"{name} {who}\n" for name, (*_, who) in TURNS.items()),
        "text": "".join(f"{name} café {name}\n" for name in TURNS),
    }
    Path("data").mkdir(exist_ok=True)
    for name, text in (tables | {k.replace("_", "."): v for k, v in files.items()}).items():
        Path("data", name).write_text(text, "utf-8")
    return "data"


def assert_holds_the_turns(cuts, channel):
    assert sorted(cut.supervisions[0].id for cut in cuts) == sorted(TURNS)
    for cut in cuts:
        (supervision,) = cut.supervisions
        start, length, who = TURNS[supervision.id]
        assert (supervision.speaker, supervision.text) == (who, f"café {supervision.id}")
        np.testing.assert_array_equal(cut.load_audio()[0], between(channel, start, length))


@pytest.mark.parametrize(
    "shape",
    [
        lambda cuts: cuts,
        lambda cuts: cuts.trim_to_supervisions(keep_overlapping=False, keep_all_channels=True),
        lambda cuts: cuts.trim_to_supervisions(keep_overlapping=True, keep_all_channels=True),
        lambda cuts: cuts.cut_into_windows(1.5).filter(lambda cut: cut.supervisions),
    ],
    ids=["whole", "trimmed", "overlapping", "windows"],
)
def test_cuts_of_any_shape_give_a_cut_for_each_supervision(calls, samples, shape):
    assert states(extract(saved(shape(meeting_cuts())))) == ["done"] * 3
    lhotse.validate(cuts := lhotse.load_manifest("out/cuts.jsonl.gz"), read_data=True)
    assert_holds_the_turns(cuts, samples[0])
    assert len(calls) == 2


def test_the_context_is_15_seconds_but_only_where_the_turns_are_known(calls, samples):
    extract(saved(meeting_cuts()))
    extract(kaldi(), "segments")
    (heard, ana), (_, bo), (near, _), _ = calls
    np.testing.assert_array_equal(heard, between(samples, 5.2, 33.8))
    np.testing.assert_allclose(ana.activity, [(15, 16.7), (17.2, 18.8)])
    np.testing.assert_allclose([*ana.other_activity, *bo.activity], [(15.8, 17.8), (15, 17)])
    np.testing.assert_array_equal(near, between(samples, 20, 4.2))


def test_the_channels_are_those_that_lhotse_loads(calls, samples):
    sources = []
    for name, ids, part in ("a", [7], [0]), ("b", [2, 3], [1, 2]), ("c", [0], [3]):
        soundfile.write(f"{name}.wav", samples[part].T, RATE)
        sources.append(lhotse.AudioSource("file", ids, f"{name}.wav"))
    recording = lhotse.Recording("r", sources, RATE, 45 * RATE, 45.0)
    cut = lhotse.MultiCut("bare", 3.0, 2.0, [0, 3, 7], recording=recording)
    extract(saved([cut]))
    extract("cuts.jsonl.gz", "two", channels=[2, 1])
    (heard, guidance), (chosen, _) = calls
    np.testing.assert_array_equal(heard, cut.load_audio())
    np.testing.assert_array_equal(chosen, cut.load_audio()[[2, 1]])
    (output,) = lhotse.load_manifest("out/cuts.jsonl.gz")
    assert (guidance.activity, output.id, output.duration, output.supervisions) == (
        None,
        "bare",
        2,
        [],
    )


def test_cuts_that_cannot_be_read_fail_alone(calls, samples):
    (cut,) = meeting_cuts({"u": (1, 2, "Ana")})
    source = lhotse.AudioSource("command", [0, 1], "touch ran")
    piped = lhotse.MultiCut(
        "p", 0, 1, [0, 1], recording=lhotse.Recording("r", [source], RATE, RATE, 1)
    )
    results = extract(saved([piped, cut.perturb_speed(1.1), cut.pad(50), cut]))
    causes = ["'r' comes from a 'command'", "changed by Speed", "MixedCut has no recording"]
    assert all(cause in result.error for cause, result in zip(causes, results, strict=False))
    assert lhotse.load_manifest("out/cuts.jsonl.gz").ids and not Path("ran").exists()
    assert results[3].state == "done"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_kaldi_folder_gives_a_kaldi_folder(calls, samples, encoding):
    for file in Path(kaldi()).iterdir():
        file.write_bytes(file.read_text("utf-8").replace("\n", "\r\n").encode(encoding))
    extract("data")
    recordings, supervisions, _ = lhotse.load_kaldi_data_dir("out", RATE)
    assert_holds_the_turns(lhotse.CutSet.from_manifests(recordings, supervisions), samples[0])
    assert Path("out/spk2utt").read_text() == "Ana a1 a2\nBo b1\n"
    assert soundfile.info("out/a1.wav").subtype == "PCM_16"


def test_a_segments_channel_is_its_reference_and_all_turns_still_guide(calls, samples):
    data = kaldi(segments="a1 meeting 20 21 2\nb1 meeting 22 23 1\na2 meeting 24 25 3\n")
    for options, channels in ({}, [2, 1, 3]), ({"reference_channel": 0}, [0, 0, 0]):
        results = extract(data, format="flac", **options)
        for result, channel, start in zip(results, channels, (20, 22, 24), strict=True):
            expected = between(samples[channel], start, 1)
            np.testing.assert_array_equal(soundfile.read(result.output)[0], expected)
    assert soundfile.info("out/a1.flac").subtype == "PCM_16"
    np.testing.assert_allclose(calls[0][1].other_activity, [(2.2, 3.2)])


def test_kaldi_tables_are_carried_over_and_none_outlives_its_source(calls, samples):
    extract(kaldi(spk2gender="Ana f\nBo m\n"))
    assert Path("out/spk2gender").read_text() == "Ana f\nBo m\n"
    Path("data/spk2gender").unlink()
    assert states(extract("data")) == ["current"] * 3 and "spk2gender" not in listing("out")
    Path("out/utt2lang").write_text("mine")
    with pytest.raises(InputError, match="utt2lang exists and was not written by torchive"):
        extract(kaldi(utt2lang="a1 fr\n"))


def test_a_corpus_of_one_channel_is_not_told_to_merge():
    soundfile.write("meeting.wav", noise(1, 25 * RATE).T, RATE)
    (error,) = {result.error for result in extract(kaldi())}
    assert "gives it one channel" in error and "--merge" not in error


def test_a_command_in_wav_scp_is_named_and_never_run(calls, samples):
    (result, *_) = extract(kaldi(wav_scp="meeting touch ran; cat meeting.wav |\n"))
    assert "'meeting' as a command, which is never run" in result.error
    assert not Path("ran").exists() and not calls


def test_segments_that_miss_the_recording(calls, samples):
    data = kaldi(segments="a1 meeting 44 47\nb1 meeting 50 51\na2 meeting 43 -1\n")
    long, late, open_ended = extract(data)
    assert (long.seconds, open_ended.seconds, open_ended.warnings) == (1, 2, ())
    assert "the recording at 45 s" in long.warnings[0] and "past the end" in late.error
    assert Path("out/utt2spk").read_text() == "a1 Ana\na2 Ana\n"
    with pytest.raises(InputError, match=r"segments, line 1.*later end"):
        extract(kaldi(segments="a1 meeting 3 2\n"))


def test_an_index_replaces_no_input_and_no_foreign_file(calls, samples):
    for inputs, folder in (saved(meeting_cuts()), "."), (kaldi(), "data"):
        with pytest.raises(InputError, match="is an input"):
            extract(inputs, folder, overwrite=True)
    Path("out").mkdir()
    Path("out/text").write_text("mine")
    with pytest.raises(InputError, match="not written by torchive"):
        extract("data")
    assert (listing("out"), calls) == (["text"], [])


def test_nemo_and_our_own_offsets(calls, samples):
    row = {"audio_filepath": "meeting.wav", "offset": 1.0, "duration": 2.0, "text": "hi"}
    ours = {"id": "part", "mixture": "meeting.wav", "offset": 44.5}
    extract([write_manifest("nemo.json", row), write_manifest("ours.jsonl", ours)])
    listed = json.loads(Path("out/manifest.json").read_text())
    assert (listed["text"], listed["duration"], "offset" in listed) == ("hi", 2, False)
    for path, start, length in (listed["audio_filepath"], 1, 2), ("out/part.wav", 44.5, 0.5):
        np.testing.assert_array_equal(soundfile.read(path)[0], between(samples[0], start, length))


def test_the_labels_of_a_segment_count_from_the_recordings_start(calls, samples):
    Path("turns.txt").write_text("1\t2\tAl\n30\t31\tAl\n")
    rows = [{"id": i, "mixture": "meeting.wav", "offset": 30 + i, "duration": 1} for i in (0, 1)]
    extract(write_manifest("a.jsonl", *rows), activity="turns.txt")
    assert [guidance.activity for _, guidance in calls] == [[(15, 16)]]


def test_resuming_does_only_what_is_missing_or_changed(calls, samples):
    extract(saved(meeting_cuts()))
    index = Path("out/cuts.jsonl.gz").read_bytes()
    Path("out/a2.wav").unlink()
    assert states(extract("cuts.jsonl.gz")) == ["current", "current", "done"]
    assert Path("out/cuts.jsonl.gz").read_bytes() == index
    np.testing.assert_array_equal(calls[2][0], calls[0][0])  # as if it had never stopped
    text = gzip.decompress(Path("cuts.jsonl.gz").read_bytes())
    Path("cuts.jsonl.gz").write_bytes(gzip.compress(text.replace(b"caf", b"th")))
    assert states(extract("cuts.jsonl.gz")) == ["current"] * 3
    assert lhotse.load_manifest("out/cuts.jsonl.gz")[0].supervisions[0].text == "thé a1"
    assert states(extract(saved(meeting_cuts(TURNS | {"b1": (21, 1, "Bo")})))) == ["done"] * 3


@pytest.mark.parametrize(("count", "speakers"), [(1000, 3), (200, 0)])
def test_many_segments_share_one_read(calls, samples, monkeypatch, count, speakers):
    reads, read = [], SoundfileDecoder._read
    monkeypatch.setattr(SoundfileDecoder, "_read", lambda *a: reads.append(a) or read(*a))
    monkeypatch.setattr("os.fsync", lambda _: None)
    rows = [
        {"mixture": "meeting.wav", "offset": i / 25, "duration": 0.05}
        | ({"speaker": f"s{i % speakers}"} if speakers else {})
        for i in range(count)
    ]
    results = extract(write_manifest("a.jsonl", *rows))
    assert (states(results), len(calls), len(reads)) == (["done"] * count, speakers or count, 1)
    np.testing.assert_array_equal(
        soundfile.read(results[150].output)[0], between(samples[0], 6, 0.05)
    )


def test_segments_are_resampled_in_place(calls):
    tone = lambda rate: 0.5 * np.sin(2 * np.pi * 431 * np.arange(45 * rate) / rate)  # noqa: E731
    soundfile.write("meeting.wav", np.stack([tone(RATE)] * 2, 1), RATE, "FLOAT")
    extract(saved(meeting_cuts()), sample_rate=22050)
    lhotse.validate(cuts := lhotse.load_manifest("out/cuts.jsonl.gz"), read_data=True)
    np.testing.assert_allclose(
        cuts["b1"].load_audio()[0], tone(22050)[21 * 22050 : 23 * 22050], atol=1e-3
    )


def test_an_lfe_channel_is_left_out_and_the_others_keep_their_numbers(calls):
    encode(Path("a.m4a"), [samples := noise(6)], "aac")
    np.savetxt("array.txt", positions := np.arange(18).reshape(6, 3) / 70)
    (result,) = extract("a.m4a", reference_channel=4, direction=0, array="array.txt")
    assert "LFE" in result.warnings[0] and len(calls[0][0]) == 5
    np.testing.assert_allclose(calls[0][1].array, np.delete(positions, 3, 0))
    assert np.corrcoef(soundfile.read(result.output)[0], samples[4])[0, 1] > 0.8


def test_the_pipeline_knows_the_channels_by_the_users_numbers(samples, monkeypatch):
    names = []

    def note(pipeline, samples, guidance):
        names.extend(pipeline.recording.numbers)
        return [Output("", (0,))], samples[:1]

    replace_pipeline(monkeypatch, note)
    extract("meeting.wav", channels=[3, 1])
    assert names == [3, 1]


def test_each_segment_holds_its_own_speaker():
    """With the real pipeline, where the two talk at once."""
    turns = {"a1": (0.2, 3.8, "Ana"), "b1": (2.5, 4.0, "Bo"), "a2": (6.0, 1.8, "Ana")}
    images = {}
    for seed, (name, pitch, azimuth) in enumerate([("Ana", 210, 30), ("Bo", 120, 150)]):
        spans = [(start, start + length) for start, length, who in turns.values() if who == name]
        images[name] = scenes.arriving(scenes.during(scenes.voice(seed, 8, pitch), spans), azimuth)
    mixture = np.asarray(scenes.mix(*images.values()))
    gain = 0.5 / np.abs(mixture).max()
    soundfile.write("meeting.wav", gain * mixture.T, scenes.RATE, "FLOAT")
    for result in extract(saved(meeting_cuts(turns))):
        start, length, who = turns[result.name]
        part = slice(round(start * scenes.RATE), round((start + length) * scenes.RATE))
        target = np.asarray(images[who])[0, part]
        after = scenes.snr(soundfile.read(result.output)[0] / gain, target)
        assert after > scenes.snr(mixture[0, part], target) + 6
