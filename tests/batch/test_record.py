"""What a second run keeps, redoes and leaves alone."""

import dataclasses
import json
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pytest
import soundfile

from tests.batch.helpers import first_channel, listing, record_file, record_lines, states
from torchive.batch.settings import BatchSettings
from torchive.batch.task import Task
from torchive.io.corpora import Utterance
from torchive.io.record import Record

RECORD = Path("out/torchive-record.jsonl")


@pytest.fixture
def corpus():
    return [record_file(f"in/{name}.wav", seed, channels=3) for seed, name in enumerate("abc")]


def test_a_bad_file_stops_nothing_and_is_tried_again(run, corpus):
    corpus[1].write_bytes(b"this is not audio")
    results = run(["in", "missing.wav"], "out")
    assert states(results) == ["done", "failed", "done", "failed"]
    assert listing("out") == ["a.wav", "c.wav"]
    assert "b.wav" in record_lines("out")["b.wav"]["error"]
    record_file(corpus[1])
    assert states(run("in", "out")) == ["current", "done", "current"]


def test_a_second_run_touches_nothing(run, corpus):
    run("in", "out")
    before = {path: path.stat().st_mtime_ns for path in Path("out").glob("*.wav")}
    assert states(run("in", "out", device="cuda", overwrite=True)) == ["current"] * 3
    assert {path: path.stat().st_mtime_ns for path in before} == before
    assert len(RECORD.read_text().splitlines()) == 3


def test_changed_inputs_and_lost_outputs_are_redone(run, corpus):
    run("in", "out")
    old = corpus[0].stat()
    record_file(corpus[0], seed=9, channels=3)
    os.utime(corpus[0], ns=(old.st_atime_ns, old.st_mtime_ns))  # Same size, same time.
    Path("out/c.wav").unlink()
    assert states(run("in", "out")) == ["done", "current", "done"]
    np.testing.assert_array_equal(
        soundfile.read("out/a.wav")[0], soundfile.read(corpus[0])[0][:, 0]
    )


def test_changed_settings_guidance_and_weights_are_redone(run, corpus):
    labels, model = Path("who.txt"), Path("model.safetensors")
    options = {}

    def redone(**changes):
        options.update(changes)
        return states(run(corpus[0], "t.wav", **options) + run(corpus[0], "t.wav", **options))

    assert redone() == ["done", "current"]
    assert redone(channels=[1, 2]) == ["done", "current"]
    assert redone(reference_channel=2) == ["done", "current"]
    for content in ("0 1", "0 2"):
        labels.write_text(content)
        assert redone(activity=labels) == ["done", "current"]
    assert redone(direction=np.array([30, 5]), array=labels) == ["done", "current"]
    for content in ("trained", "retrained"):
        model.write_text(content)
        assert redone(blind=False, model=model) == ["done", "current"]


def test_a_later_setting_is_recorded_only_when_it_is_used():
    later = dataclasses.make_dataclass(
        "Later", [("louder", bool, False)], bases=(BatchSettings,), frozen=True
    )
    task = Task(utterance=Utterance("a", ()), stem="a")
    before = BatchSettings(blind=True).recorded(task)
    assert later(blind=True).recorded(task) == before
    assert later(blind=True, louder=True).recorded(task) == before | {"louder": True}


@pytest.mark.parametrize("earlier_run", [False, True])
def test_a_file_that_torchive_did_not_write_needs_overwrite(run, corpus, earlier_run):
    if earlier_run:
        run(corpus[1], "out")
    Path("out").mkdir(exist_ok=True)
    Path("out/b.wav").write_text("an evening's editing")
    for _ in range(2):
        result = run("in", "out")[1]
        assert result.state == "failed"
        assert "--overwrite" in result.error
        assert Path("out/b.wav").read_text() == "an evening's editing"
    assert states(run("in", "out", overwrite=True)) == ["current", "done", "current"]


def test_a_file_that_appears_during_the_work_is_safe_too(run, corpus, monkeypatch):
    def slow(*arguments):
        Path("t.wav").write_text("mine")
        return first_channel(*arguments)

    monkeypatch.setattr("torchive.batch.run.run_job", slow)
    assert states(run(corpus[0], "t.wav")) == ["failed"]
    assert Path("t.wav").read_text() == "mine"


def test_a_failed_redo_keeps_the_old_output_and_says_so(run, corpus):
    run(corpus[0], "out")
    (result,) = run(corpus[0], "out", channels=[0, 7])
    assert (result.state, listing("out")) == ("failed", ["a.wav"])
    assert "earlier run" in result.warnings[0]
    assert states(run(corpus[0], "out", channels=[0, 1])) == ["done"]


def test_a_copied_folder_is_still_known(run, corpus):
    run("in", "out")
    shutil.copytree("out", "copy", copy_function=shutil.copyfile)
    assert states(run("in", "copy")) == ["current"] * 3


@pytest.mark.parametrize("moment", ["before", "after"])
def test_a_stop_at_the_moment_of_renaming_is_resumed(run, corpus, monkeypatch, moment):
    run(corpus[0], "out")
    replace = os.replace

    def stop(source, target):
        if Path(target) != Path("out/a.wav"):
            return replace(source, target)
        if moment == "after":
            replace(source, target)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(os, "replace", stop)
        run(corpus[0], "out", channels=[2, 1])
    (result,) = run(corpus[0], "out", channels=[2, 1])
    assert result.state == ("current" if moment == "after" else "done")
    np.testing.assert_array_equal(
        soundfile.read("out/a.wav")[0], soundfile.read(corpus[0])[0][:, 2]
    )


@pytest.mark.parametrize("tail", [b'{"vers', b'{"version": 1, "output": "c.w', b"\0\0\0"])
@pytest.mark.parametrize("finished", [0, 2])
def test_half_a_line_in_the_record_does_no_harm(run, corpus, tail, finished):
    Path("out").mkdir()
    if finished:
        run(corpus[:finished], "out")
    with RECORD.open("ab") as file:
        file.write(tail)
    assert states(run("in", "out")) == ["current"] * finished + ["done"] * (3 - finished)
    assert len(record_lines("out")) == 3


@pytest.mark.parametrize(
    ("text", "message"),
    [(json.dumps({"version": 2}) + "\n", "Upgrade torchive"), ("my notes", "not a record")],
)
def test_a_newer_or_foreign_record_is_refused_and_kept(run, corpus, text, message):
    Path("out").mkdir()
    RECORD.write_text(text)
    with pytest.raises(ValueError, match=message):
        run("in", "out")
    assert RECORD.read_text() == text


def test_no_open_file_is_replaced_which_windows_would_refuse(run, corpus, monkeypatch):
    replace = os.replace

    def as_on_windows(*paths):
        held = {file.path for file in psutil.Process().open_files()}
        if held & set(map(os.path.realpath, paths)):
            raise PermissionError(13, "The file is being used by another process")
        replace(*paths)

    monkeypatch.setattr(os, "replace", as_on_windows)
    assert states(run("in", "out")) == ["done"] * 3
    assert len(RECORD.read_text().splitlines()) == 3
    assert listing("out") == ["a.wav", "b.wav", "c.wav"]


def test_runs_that_add_and_tidy_at_once_lose_no_line():
    def add(thread):
        for number in range(10):
            record = Record(Path("out"))
            with record.writing():
                record.start([record.pending(f"{thread}-{number}", "", [], {})] * 2)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(add, range(4)))
    assert len(record_lines("out")) == 40


def test_an_output_that_cannot_be_placed_fails_alone(run):
    record_file("in/day/a.wav"), record_file("in/z.wav"), record_file("in/folder.wav")
    Path("out/folder.wav").mkdir(parents=True)
    Path("out/day").write_text("a file where a folder should be")
    assert states(run("in", "out", overwrite=True)) == ["failed", "failed", "done"]


def test_a_name_that_is_not_unicode_survives_the_record(run):
    record_file("in/a.wav").rename(os.fsdecode(b"in/caf\xe9.wav"))
    assert states(run("in", "out") + run("in", "out")) == ["done", "current"]
