"""Which outputs are made from which inputs, and what is refused before any work."""

import os
from pathlib import Path

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from tests.batch.helpers import listing, record_file, record_lines, states, write_manifest
from torchive.batch.meetings import speaker_tags


def test_a_folder_is_mirrored_in_natural_order(run):
    for name in [
        "day 10/a.wav",
        "day 2/Réunion.WAV",
        "day 2/x/b.v1.flac",
        ".trash/c.wav",
        "._d.wav",
    ]:
        record_file(f"in/{name}")
    Path("in/notes.txt").write_text("not audio")
    results = run("in", "out")
    expected = ["day 2/Réunion.wav", "day 2/x/b.v1.wav", "day 10/a.wav"]
    assert [result.output for result in results] == [Path("out", name) for name in expected]
    assert listing("out") == sorted(expected)


def test_links_are_followed_but_not_in_a_circle(run):
    record_file("store/a.wav")
    Path("in").mkdir()
    Path("in/linked").symlink_to("../store")
    Path("store/back").symlink_to("../in")
    run("in", "out")
    assert listing("out") == ["linked/a.wav"]


@pytest.mark.parametrize("output", ["in/out", "in"])
def test_outputs_among_the_inputs_never_become_inputs(run, output):
    record_file("in/a.flac")
    assert states(run("in", output)) == ["done"]
    assert states(run("in", output)) == ["current"]


def test_a_wildcard_that_now_matches_the_output_means_the_same(run):
    for number in (1, 2):
        record_file(f"mic{number}.wav", number, channels=1)
    for state in ("done", "current"):
        assert states(run(sorted(Path().glob("*")), "talker.wav", merge=True)) == [state]


@pytest.mark.parametrize(
    ("typed", "order", "output"),
    [
        (["s/mic1", "s/mic10", "s/mic2"], ["mic1", "mic2", "mic10"], "s.wav"),
        (["take_left", "take_centre", "take_right"], None, "take.wav"),
        (["ES2002a.Array1-02", "ES2002a.Array1-01"], "reversed", "ES2002a.Array1.wav"),
    ],
)
def test_merge_sorts_numbered_files_and_keeps_any_other_order(run, typed, order, output):
    run([record_file(f"{name}.wav", channels=1) for name in typed], "out", merge=True)
    used = [Path(file["path"]).stem for file in record_lines("out")[output]["inputs"]]
    assert used == (typed[::-1] if order == "reversed" else order or typed)


def test_merge_takes_a_folder_of_microphones(run):
    for name in ("mic10", "mic2"):
        record_file(f"take/{name}.wav", channels=1)
    run("take", "out", merge=True)
    used = [Path(file["path"]).stem for file in record_lines("out")["take.wav"]["inputs"]]
    assert used == ["mic2", "mic10"]


@pytest.mark.parametrize(
    "names",
    [
        ("a/x.wav", "b/x.wav"),
        ("x.wav", "x.flac"),
        ("a/X.wav", "b/x.wav"),
        ("a/é.wav", "b/e\u0301.wav"),
    ],
)
def test_inputs_that_share_an_output_are_refused_before_any_work(run, names):
    with pytest.raises(ValueError, match="would both be written") as refusal:
        run([record_file("fine.wav"), *map(record_file, names)], "out")
    assert all(name in str(refusal.value) for name in names)
    assert not Path("out").exists()


def test_the_same_file_named_twice_is_done_once(run):
    assert states(run([record_file("a.wav"), "./a.wav"], "out")) == ["done"]


@pytest.mark.parametrize(
    "id", ["../x", "a/../../x", "{here}/x", "..\\x", "..", "a/", "a\0b", "fine.wav/x", "./fine"]
)
def test_ids_that_leave_the_folder_or_collide_are_refused_before_any_work(run, id, tmp_path):
    record_file("a.wav")
    rows = [{"id": name, "mixture": "a.wav"} for name in ("fine", id.format(here=tmp_path))]
    with pytest.raises(ValueError, match=r"[Nn]othing was written"):
        run(write_manifest("m.jsonl", *rows), "out")
    assert listing(".") == ["a.wav", "m.jsonl"]


def test_a_link_cannot_lead_an_output_out_of_the_folder(run):
    record_file("in/day/a.wav")
    for name in ("out", "elsewhere"):
        Path(name).mkdir()
    Path("out/day").symlink_to("../elsewhere")
    with pytest.raises(ValueError, match="through a link"):
        run("in", "out")


@pytest.mark.parametrize("how", ["same name", "same folder", "symlink", "hard link", "guidance"])
def test_an_input_is_never_overwritten(run, how):
    before = record_file("a.wav").read_bytes()
    inputs, output, options = "a.wav", "b.wav", {}
    if how.startswith("same"):
        output = "a.wav" if how == "same name" else "."
    elif how == "guidance":
        inputs, output, options = record_file("c.wav"), "a.wav", {"enrollment": "a.wav"}
    else:
        (os.symlink if how == "symlink" else os.link)("a.wav", "b.wav")
    with pytest.raises(ValueError, match="is an input"):
        run(inputs, output, overwrite=True, **options)
    assert Path("a.wav").read_bytes() == before


def test_a_manifests_target_is_never_overwritten(run):
    record_file("a.wav"), record_file("clean/s.wav")
    manifest = write_manifest("m.jsonl", {"id": "s", "mixture": "a.wav", "target": "clean/s.wav"})
    with pytest.raises(ValueError, match="is an input"):
        run(manifest, "clean", overwrite=True)


@pytest.mark.parametrize(
    ("guide", "used"),
    [
        (None, {"activity", "speaker", "enrollment", "direction", "array"}),
        ("none", set()),
        ("activity", {"activity", "speaker"}),
        ("enrollment", {"enrollment"}),
    ],
)
def test_guide_chooses_the_guidance_and_targets_are_never_guidance(run, guide, used):
    record_file("corpus/a.wav")
    Path("array.txt").touch()
    row = {"id": "day/s", "mixture": "a.wav", "target": "t.wav", "rival": "r.wav", "other": 1}
    row |= {"activity": "a.txt", "speaker": "A", "enrollment": "e.wav", "direction": -30}
    run(write_manifest("corpus/m.jsonl", row), "out", guide=guide, array="array.txt")
    line = record_lines("out")["day/s.wav"]
    assert (
        set(line["settings"]) - {"blind", "model", "weights", "channels", "reference_channel"}
        == used
    )
    assert not {"t.wav", "r.wav"} & {Path(file["path"]).name for file in line["inputs"]}


def test_a_row_without_the_guidance_asked_for_fails_alone(run):
    record_file("a.wav")
    rows = {"id": "1", "mixture": "a.wav"}, {"id": "2", "mixture": "a.wav", "activity": "a.txt"}
    results = run(write_manifest("m.jsonl", *rows), "out", guide="activity")
    assert states(results) == ["failed", "done"]
    assert "no activity" in results[0].error


@pytest.mark.parametrize("output", ["deep/out", "deep/out/talker.wav"])
def test_a_speakers_name_never_steers_an_output(run, output, tmp_path):
    names = ["Zoë B", "../../up", f"{tmp_path}/root", "..\\back", "a/b", "a_b", "..", "x" * 400]
    Path("who.txt").write_text("".join(f"0\t0.3\t{name}\n" for name in names), encoding="utf-8")
    results = run(record_file("m.wav"), output, activity="who.txt", all_speakers=True)
    assert states(results) == ["done"] * len(names)
    assert [Path(name).parent for name in listing("deep")] == [Path("out")] * len(names)
    assert {path.name for path in tmp_path.iterdir()} == {"deep", "m.wav", "who.txt"}
    stem = "m" if output == "deep/out" else "talker"
    assert record_lines("deep/out")[f"{stem}-Zoë B.wav"]["settings"]["speaker"] == "Zoë B"


@given(st.lists(st.text(st.sampled_from("aA./\\_:\0\n é語"), min_size=1), unique=True, max_size=6))
@example(["Ann", "ann", "é", "e\u0301"])
def test_speaker_tags_are_distinct_single_names(speakers):
    tags = list(speaker_tags(speakers).values())
    assert len({tag.casefold() for tag in tags}) == len(speakers)
    assert not any(piece in tag for tag in tags for piece in ("/", "\\", "\0", ".."))
    assert all(len(tag.encode()) < 100 for tag in tags)


@pytest.mark.parametrize(
    ("inputs", "output", "options", "message"),
    [
        (["a.wav", "b.wav"], "t.wav", {}, "--merge"),
        (["typo.wav"], "out", {}, "typo.wav: no such file"),
        (["empty"], "out", {}, "found no recordings"),
        (["a.wav"], "t.wmv", {}, "the formats are"),
        (["a.wav"], "t.wav", {"format": "flac"}, "not a name for the flac"),
        (["a.wav"], "x.txt", {}, "not a folder"),
        (["a.wav"], "out", {"model": "x.txt"}, "blind uses no network"),
        (["a.wav"], "out", {"speaker": "A"}, "add --activity"),
        (["a.wav"], "out", {"all_speakers": True, "everyone": True}, "one of the two"),
        (["a.wav"], "out", {"all_speakers": True, "guide": "pilot"}, "follows one talker"),
        (["a.wav"], "out", {"everyone": True, "pilot": "a.wav"}, "--pilot is for choosing"),
        (["a.wav"], "out", {"everyone": True, "speakers": 0}, "speakers must be"),
        (["a.wav"], "out", {"all_speakers": True, "guide": "activity"}, "add --activity"),
        (["a.wav"], "out", {"speakers": 2}, "add --all-speakers or --everyone"),
        (["a.wav"], "out", {"reference_channel": "nearest"}, "a number or 'best'"),
        (["a.wav"], "out", {"activity": "typo.txt"}, "typo.txt: no such file"),
        (["a.wav"], "out", {"direction": 0.0}, "add --array"),
        (["a.wav"], "out", {"array": "x.txt", "everyone": True}, "--everyone has none"),
        (["a.wav"], "out", {"playback": "typo.wav"}, "typo.wav: no such file"),
        (["a.wav"], "out", {"playback": [-1]}, "--playback channel"),
        (["a.wav"], "out", {"playback": 1, "channels": [0, 1]}, "cannot be a microphone too"),
        (["a.wav"], "b.wav", {"playback": "b.wav", "overwrite": True}, "is an input"),
        (["a.wav"], "out", {"strength": 2}, "strength"),
        (["a.wav"], "out", {"loudness": 16}, "LUFS"),
        (["a.wav"], "out", {"track": -1}, "--track"),
        (["a.wav"], "out", {"channels": [1]}, "two or more"),
        (["a.wav"], "out", {"channels": [2, 3], "reference_channel": 1}, "not among"),
        (["a.wav"], "out", {"jobs": -1}, "cannot be -1"),
        (["a.wav"], "out", {"report": "b.wav"}, "must end in .html"),
        (["a.wav"], "out", {"report": "mine.html"}, "not written by torchive"),
    ],
)
def test_mistakes_are_refused_before_anything_is_written(run, inputs, output, options, message):
    record_file("a.wav"), record_file("b.wav")
    Path("empty").mkdir(), Path("x.txt").touch(), Path("mine.html").write_text("<p>mine")
    before = sorted(os.listdir())
    with pytest.raises(ValueError, match=message):
        run(inputs, output, **options)
    assert sorted(os.listdir()) == before
