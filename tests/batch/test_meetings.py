"""A track for each person who is found, with a stand-in for the search and with the real one."""

from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile

from tests.batch.helpers import (
    RATE,
    listing,
    record_file,
    record_lines,
    replace_pipeline,
    states,
    write_manifest,
)
from tests.pipeline import scenes
from torchive.batch import extract_files
from torchive.cli import main
from torchive.evaluation import evaluate
from torchive.io import InputError, read_audio, read_labels
from torchive.pipeline.results import Output

separate = partial(extract_files, output="out", all_speakers=True, blind=True, jobs=0)
FILES = ["m-speaker1.wav", "m-speaker2.wav", "m-speaker3.wav", "m.rttm"]


@pytest.fixture
def room(monkeypatch):
    """In place of the pipeline: person k is channel k, and speaks in the k-th half second."""
    room = SimpleNamespace(people=3, others=[], searches=[], meanwhile=lambda: None)

    def run(pipeline, samples, guidance):
        settings = pipeline.settings
        if settings.wanted == "talker":
            return [Output("", (0,))], samples[:1]
        room.searches.append(settings.nearest)
        room.meanwhile()
        people = tuple(range(settings.speakers or room.people))
        if settings.wanted == "everyone":
            return [Output("", people)], [samples[: len(people)].sum(0)]
        outputs = [Output(f"speaker{k + 1}", (k,), [(k / 2, k / 2 + 0.4)]) for k in people]
        others = Output("others", (0,), room.others)
        return [*outputs, others], [*samples[: len(people)], samples[-1]]

    replace_pipeline(monkeypatch, run)
    room.samples = read_audio(record_file("m.wav", channels=4, seconds=2))[0]
    return room


def test_tracks_and_rttm_are_written_once(room, capsys):
    line = "extract m.wav -o out --all-speakers --blind --channels 3,1,2 --report a.html"
    assert main(line.split()) == main(line.split()) == 0
    said = capsys.readouterr().out
    assert "Wrote out/m.rttm\n" in said and "out/m-speaker3.wav is up to date" in said
    assert (listing("out"), room.searches) == (FILES, [True])
    for name, channel in zip(FILES, (3, 1, 2), strict=False):
        np.testing.assert_array_equal(read_audio(f"out/{name}")[0][0], room.samples[channel])
        assert record_lines("out")[name]["reference_channel"] == channel
    assert read_labels("out/m.rttm").select("speaker2")[0] == [(0.5, 0.9)]
    assert '"spans":[[0.5,0.9]]' in Path("a.html").read_text()
    separate("m.wav", channels=[3, 1, 2], reference_channel=3)
    assert room.searches == [True, False]


def test_the_others_have_a_file_only_while_they_are_needed(room):
    room.others = [(1.5, 1.9)]
    results = separate("m.wav", speakers=1, report="a.html")
    assert [result.output.name for result in results] == [FILES[0], "m-others.wav", "m.rttm"]
    np.testing.assert_array_equal(read_audio("out/m-others.wav")[0][0], room.samples[-1])
    assert read_labels("out/m.rttm").select("others")[0] == [(1.5, 1.9)]
    assert record_lines("out")["m.rttm"]["people"] == 1
    assert '"spans":[[1.5,1.9]]' in Path("a.html").read_text()
    Path("out/m-others.wav").unlink()
    assert states(separate("m.wav", speakers=1)) == ["current", "done", "current"]
    room.others = []
    assert [result.warnings for result in separate("m.wav", loudness=-20)] == [()] * 4
    assert listing("out") == FILES and "others" not in Path("out/m.rttm").read_text()


def test_a_deleted_track_is_made_again_and_an_edited_one_only_on_request(room):
    separate("m.wav")
    Path("out/m-speaker2.wav").unlink()
    assert states(separate("m.wav")) == ["current", "done", "current", "current"]
    Path("out/m-speaker1.wav").write_text("mine")
    assert states(separate("m.wav")) == ["failed", "current", "current", "current"]
    assert (len(room.searches), Path("out/m-speaker1.wav").read_text()) == (2, "mine")
    assert states(separate("m.wav", overwrite=True)) == ["done", "current", "current", "current"]


def test_fewer_people_leave_no_track_of_ours_and_every_other_file(room):
    separate("m.wav", speakers=4)
    Path("out/m-speaker3.wav").write_text("edited")
    Path("out/m-speaker9.wav").write_text("mine")
    *_, rttm = separate("m.wav", speakers=1, overwrite=True)
    assert listing("out") == ["m-speaker1.wav", "m-speaker3.wav", "m-speaker9.wav", "m.rttm"]
    assert sorted(record_lines("out")) == ["m-speaker1.wav", "m-speaker3.wav", "m.rttm"]
    assert [note.split()[0] for note in rttm.warnings] == ["m-speaker3.wav"]


@pytest.mark.parametrize(("track", "place"), [("speaker2", 1), ("others", 3)])
def test_a_foreign_file_and_an_input_keep_their_place(room, track, place):
    room.others, path = [(0, 1)], record_file(f"out/m-{track}.wav")
    before = path.read_bytes()
    assert states(separate("m.wav")) == ["failed" if k == place else "done" for k in range(5)]
    rows = write_manifest("a.jsonl", {"id": "m", "mixture": str(path)})
    with pytest.raises(InputError, match=rf"m-{track}\.wav is an input"):
        separate(rows, overwrite=True)
    assert path.read_bytes() == before


def test_labels_that_are_set_aside_are_still_an_input(room):
    Path("m.rttm").write_text("mine")
    rows = write_manifest("a.jsonl", {"id": "m", "mixture": "m.wav", "activity": "m.rttm"})
    with pytest.raises(InputError, match=r"m\.rttm is an input"):
        separate(rows, output=".", guide="none", overwrite=True)


def test_a_labelled_output_cannot_take_the_name_of_a_track(room):
    rows = {"id": "a-b", "mixture": "m.wav"}, {"id": "a", "mixture": "m.wav", "activity": "who.txt"}
    Path("who.txt").write_text("0\t1\tb-Speaker2\n")
    with pytest.raises(InputError, match="could both be written"):
        separate(write_manifest("a.jsonl", *rows))


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_corrected_rttm_is_followed_and_kept(room):
    audio, rttm = Path("m.wav").rename("día  1.wav"), Path("out/día  1.rttm")
    separate(audio)
    (uri,) = pytest.importorskip("pyannote.database.util").load_rttm(rttm).items()
    assert (uri[0], uri[1].labels()) == ("día_1", ["speaker1", "speaker2", "speaker3"])
    text = rttm.read_text().replace("speaker3", "speaker1").replace("speaker2", "Ana")
    rttm.write_text(text)
    results = separate(audio, activity=rttm, report="a.html")
    assert [(result.state, result.warnings) for result in results] == [("done", ())] * 2
    assert listing("out") == ["día  1-Ana.wav", "día  1-speaker1.wav", "día  1.rttm"]
    assert '"spans":[[0.0,0.4],[1.0,1.4]]' in Path("a.html").read_text()
    (result,) = separate(audio)
    assert "--activity" in result.error and rttm.read_text() == text
    with pytest.raises(ValueError, match="already says who speaks"):
        separate(audio, activity=rttm, speakers=2)


def test_an_rttm_that_is_corrected_during_the_work_keeps_its_tracks(room):
    separate("m.wav")
    room.meanwhile = lambda: Path("out/m.rttm").write_text("mine")
    assert states(separate("m.wav", speakers=1)) == ["failed"]
    assert listing("out") == FILES


def test_a_segment_is_searched_alone_and_its_times_are_the_recordings(room):
    rows = [
        {"id": f"day/{offset}", "mixture": "m.wav", "offset": offset, "duration": 1, "speaker": "A"}
        for offset in (1, 5)
    ]
    options = {"speakers": 1, "format": "flac", "bits": 16, "sample_rate": 16000}
    track, rttm, late = separate(write_manifest("a.jsonl", *rows), **options)
    info = soundfile.info(track.output)
    assert (track.output.name, info.frames, info.subtype) == ("1-speaker1.flac", 16000, "PCM_16")
    assert read_labels(rttm.output).select()[0] == [(1, 1.4)]
    assert "past the end" in late.error


def test_gains_count_from_the_channels_that_the_record_names(room):
    separate("m.wav")
    separate("m.wav", all_speakers=False, everyone=True)
    soundfile.write("target.wav", room.samples.sum(0), RATE)
    rows = [{"id": id, "mixture": "m.wav", "target": "target.wav"} for id in ("m-speaker3", "m")]
    files = evaluate(write_manifest("a.jsonl", *rows), "out", metrics=["si_sdr"]).files
    assert [file.reference_channel for file in files] == [2, 0]
    assert [file.scores["si_sdr_gain"] for file in files] == pytest.approx([0, 0], abs=1e-3)


@pytest.fixture
def lapels(monkeypatch):
    """Two people in turn, each 20 dB louder in their own microphone."""
    monkeypatch.setattr("torchive.stages.embedding._weights_file", lambda: None)
    first = scenes.during(scenes.voice(0, 12, 120), [(0.5, 5.5)])
    second = scenes.during(scenes.voice(1, 12, 260), [(6, 11.5)])
    gains = np.array([[1, 0.1, 0.1], [0.1, 0.1, 1]])[..., None]
    images = gains * [scenes.arriving(first, 0), scenes.arriving(second, 220)]
    soundfile.write("m.wav", 0.05 * scenes.mix(*images).T, scenes.RATE, "FLOAT")
    return 0.05 * images[0, 0], 0.05 * images[1, 2]


def test_every_stage_works_with_each_person_at_their_lapel(lapels):
    tracks = separate("m.wav", sync=True, dereverb=True, denoise=True, max_attenuation=3)[:2]
    assert record_lines("out")["m.rttm"]["people"] == 2
    assert [record_lines("out")[name]["reference_channel"] for name in FILES[:2]] == [0, 2]
    for track, person in zip(tracks, lapels, strict=True):
        assert scenes.snr(read_audio(track.output)[0][0], person) > 6


def test_a_guided_talker_comes_from_the_best_channel_on_request(lapels):
    Path("who.txt").write_text("6\t11.5\n")
    options = {"activity": "who.txt", "reference_channel": "best", "channels": [1, 2]}
    (result,) = extract_files("m.wav", "out", blind=True, **options)
    assert record_lines("out")["m.wav"]["reference_channel"] == 2
    assert scenes.snr(read_audio(result.output)[0][0], lapels[1]) > 10


def test_the_record_names_the_channel_that_replaced_a_dead_one():
    samples = read_audio(record_file("m.wav", channels=3, seconds=2))[0]
    soundfile.write("m.wav", samples.T * [0, 1, 1], RATE)
    extract_files("m.wav", "out", blind=True)
    assert record_lines("out")["m.wav"]["reference_channel"] == 1


def test_a_worker_does_a_folder_in_which_one_recording_has_no_speech(lapels):
    Path("in/day").mkdir(parents=True)
    Path("m.wav").rename("in/day/m.wav")
    noise = 0.01 * np.random.default_rng(0).normal(size=(3 * RATE, 2))
    soundfile.write("in/fan.wav", noise, RATE)
    *_, fan = separate("in", jobs=1, report="a.html")
    assert any("nobody seems to speak" in note for note in fan.warnings)
    assert listing("out") == ["day/m-speaker1.wav", "day/m-speaker2.wav", "day/m.rttm", "fan.rttm"]
    assert states(separate("in")) == ["current"] * 4
