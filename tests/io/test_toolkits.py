"""What Kaldi's, Lhotse's and NeMo's corpora mean, and what their outputs keep."""

import json
import shlex
from pathlib import Path

import numpy as np
import pytest

from tests.io.media import noise
from torchive.io import InputError, write_audio
from torchive.io.corpora import Output, read_corpus

lhotse = pytest.importorskip("lhotse")
KALDI = {
    "wav.scp": "rec a.wav\n",
    "segments": "u1 rec 0 0.5 2\nu2 rec 0.5 1\n",
    "utt2spk": "u1 ana\nu2 bo\n",
}


@pytest.fixture(autouse=True)
def recording(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_audio("a.wav", noise(3), 16000)
    return lhotse.Recording.from_file("a.wav")


def kaldi(**tables):
    Path("data").mkdir(exist_ok=True)
    for name, text in (KALDI | tables).items():
        Path("data", name).write_text(text)
    return Path("data")


def listed(corpus, suffix=".wav", bits=16, channels=1):
    """Write an output for each utterance, and the index. Return the folder."""
    utterances, index, _ = read_corpus(Path(corpus))
    folder = Path("the out").absolute()
    outputs = [Output(u, folder / f"{u.id}{suffix}", 0.5, 16000, channels) for u in utterances]
    for output in outputs:
        write_audio(output.path, noise(channels, 8000), 16000, bits=bits)
    for name, content in index.write(outputs).items():
        assert name in index.files_for(utterances)
        (folder / name).write_bytes(content)
    return folder


def test_kaldis_unknown_speakers_and_channels():
    first, second = read_corpus(kaldi(utt2spk="u1 rec\nu2 u2\n"))[0]
    assert (first.speaker, second.speaker) == (None, None)
    assert (first.reference, first.span, second.reference) == (2, (0, 0.5), None)
    assert (listed("data") / "spk2utt").read_text() == "rec u1\nu2 u2\n"
    with pytest.raises(InputError, match="fifth column must be a channel"):
        read_corpus(kaldi(segments="u1 rec 0 1 A\n"))


def test_lhotse_reads_kaldis_tables_and_an_empty_transcript():
    tables = {"spk2gender": "ana f\nbo m\nother f\n", "utt2lang": "u1 sv\nu2 en\n"}
    folder = listed(kaldi(text="u1\nu2 hi\n", utt2num_frames="u1 9\nu2 9\n", **tables))
    recordings, supervisions, _ = lhotse.load_kaldi_data_dir(folder, 16000)
    lhotse.validate_recordings_and_supervisions(recordings, supervisions, read_data=True)
    found = [(s.speaker, s.gender, s.language, s.text, s.duration) for s in supervisions]
    assert found == [("ana", "f", "sv", "", 0.5), ("bo", "m", "en", "hi", 0.5)]
    assert (folder / "spk2gender").read_text() == "ana f\nbo m\n"
    assert not (folder / "utt2num_frames").exists()


@pytest.mark.parametrize(
    ("suffix", "bits", "program"),
    [
        (".flac", 16, "flac"),
        (".flac", 24, "ffmpeg"),
        (".wav", 32, "ffmpeg"),
        (".m4a", None, "ffmpeg"),
    ],
)
def test_kaldi_gets_a_command_for_what_it_cannot_read(suffix, bits, program):
    folder = listed(kaldi(), suffix, bits)
    words = shlex.split((folder / "wav.scp").read_text().splitlines()[0])
    assert (words[1], words[-1]) == (program, "|") and str(folder / f"u1{suffix}") in words
    assert read_corpus(folder)[0][0].mixture == (folder / f"u1{suffix}",)


def test_only_a_plain_decoding_command_stands_for_its_file():
    (first, _) = read_corpus(kaldi(**{"wav.scp": "rec flac -c -d -s a.flac | sox - - vol 2 |\n"}))[
        0
    ]
    assert "never run" in first.error


def supervision(name, channel, speaker="ana"):
    return lhotse.SupervisionSegment(name, "a", 0.25, 0.5, channel, speaker=speaker)


def test_lhotses_channels_choose_the_reference(recording):
    turns = [supervision("one", 2), supervision("both", [1, 2]), supervision("kaldi", 0, "a")]
    cuts = [
        lhotse.MultiCut("multi", 0, 1, [1, 2], turns, recording=recording),
        lhotse.MonoCut("mono", 0, 1, 1, [supervision("own", 1)], recording=recording),
    ]
    lhotse.CutSet.from_cuts(cuts).to_file("cuts.jsonl")
    found = [(u.channels, u.reference, u.speaker) for u in read_corpus(Path("cuts.jsonl"))[0]]
    pair = (1, 2)
    assert found == [(pair, 1, "ana"), (pair, None, "ana"), (pair, None, None), (None, 1, "ana")]


def test_an_output_of_several_channels_is_a_multicut(recording):
    cut = lhotse.MultiCut("c", 0, 1, [0, 1, 2], [supervision("u", [0, 1, 2])], recording=recording)
    lhotse.CutSet.from_cuts([cut]).to_file("cuts.jsonl")
    cuts = lhotse.load_manifest(listed("cuts.jsonl", channels=3) / "cuts.jsonl.gz")
    lhotse.validate(cuts, read_data=True)
    np.testing.assert_array_equal(cuts[0].load_audio(), noise(3, 8000))


def test_a_cuts_custom_fields_are_kept_where_they_still_hold(recording):
    custom = {"room": "kitchen", "target": recording}
    cuts = [
        lhotse.MultiCut(name, start, 0.5, [0, 1, 2], recording=recording, custom=custom)
        for name, start in (("first", 0), ("later", 0.5))
    ]
    lhotse.CutSet.from_cuts(cuts).to_file("cuts.jsonl")
    with pytest.warns(UserWarning, match="'target' is aligned"):
        first, later = lhotse.load_manifest(listed("cuts.jsonl") / "cuts.jsonl.gz")
    assert (first.room, later.custom) == ("kitchen", {"room": "kitchen"})
    np.testing.assert_array_equal(first.load_target(), noise(3)[:, :8000])


def test_nemos_rows_are_read_and_carried_over(tmp_path, monkeypatch):
    for name in "HOME", "USERPROFILE":
        monkeypatch.setenv(name, str(tmp_path))
    rows = [
        {"audio_filename": "~/a.wav", "target_filepath": ["t1.wav", "t2.wav"], "SNR": 3},
        {"audio_filepath": "b.wav", "target": 7, "channel_selector": 1, "Text": "Hi"},
    ]
    Path("in.json").write_text("\n".join(map(json.dumps, rows)))
    with pytest.warns(UserWarning, match="channel_selector"):
        first, second = read_corpus(Path("in.json"))[0]
        folder = listed("in.json")
    assert (first.mixture, first.target) == ((tmp_path / "a.wav",), Path("t1.wav"))
    assert second.target is None
    a, b = (str(folder / name) for name in ("a.wav", "b.wav"))
    targets = [str(tmp_path / name) for name in ("t1.wav", "t2.wav")]
    assert list(map(json.loads, (folder / "manifest.json").read_text().splitlines())) == [
        {"audio_filepath": a, "duration": 0.5, "SNR": 3}
        | {"audio_filename": a, "target_filepath": targets},
        {"audio_filepath": b, "duration": 0.5, "target": 7, "Text": "Hi"},
    ]


def test_nemos_target_is_not_misaligned_in_silence():
    row = {"input_filepath": "a.wav", "target_filepath": "t.wav", "offset": 0.5}
    Path("in.json").write_text(json.dumps(row))
    with pytest.warns(UserWarning, match="targets are not cut"):
        written = json.loads((listed("in.json") / "manifest.json").read_text())
    assert written["target_offset"] == 0.5 and "offset" not in written
