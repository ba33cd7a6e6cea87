"""Word errors and the meeting's transcript. Only one test loads a real recogniser."""

import csv
import io
import json
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile

import torchive
from torchive import demo
from torchive.evaluation import Recogniser, compare, evaluate
from torchive.evaluation.tables import is_scores_file
from torchive.io import InputError
from torchive.segments import Segment

pytest.importorskip("transformers")
ROOT = Path(__file__).resolve().parents[2]


class Scripted(Recogniser):
    """Hears the text that is listed for a signal's length."""

    def __init__(self, texts):
        self._pipeline, self.texts, self.calls = SimpleNamespace(tokenizer=None), texts, 0

    def transcribe(self, samples, rate, language="en"):
        self.calls += 1
        return [Segment(0.1, len(samples) / rate, text=self.texts[len(samples)])]


def test_word_errors_need_no_target_and_are_pooled(corpus, tmp_path):
    outputs = {"a": np.ones(1), "b": np.ones(2), "c": np.ones(3), "d": np.ones(4)}
    texts = ["MISTER SMITH WILL NOT PAY TWENTY ONE", "Good day", "?", None]
    manifest, folder = corpus(outputs, text=texts, target=[None] * 4)
    recogniser = Scripted({1: "Mr. Smith won't pay 21.", 2: "A good play", 32000: "day"})
    result = compare(manifest, [folder, folder], metrics=["wer"], recogniser=recogniser)
    first = result.systems["out"]
    assert [file.scores.get("wer") for file in first.files] == [0, 1, None, None]
    assert [file.state for file in first.files] == ["scored"] * 2 + ["failed"] * 2
    (row,) = first.summary()
    assert (row["words"], row["wer"], row["wer_before"]) == pytest.approx((8, 2 / 8, 7 / 8))
    assert "si_sdr" not in row
    assert recogniser.calls == 3  # Each signal is transcribed once.
    first.write(path := tmp_path / "s.csv")
    assert is_scores_file(path)
    assert list(csv.DictReader(io.StringIO(path.read_text("utf-8-sig"))))[1]["wer"] == "1.0"
    with pytest.raises(InputError, match="--metrics wer needs none"):
        evaluate(manifest, folder)


def test_whisper_reads_the_demo_at_any_rate_and_level():
    try:
        recogniser = Recogniser("openai/whisper-tiny")
    except InputError as error:
        pytest.skip(str(error))
    samples, rate = soundfile.read(demo.TARGET, 40000)
    (phrase,) = recogniser.transcribe(1e-4 * samples.repeat(3), 3 * rate)
    assert (phrase.start, phrase.end) == (0, 2.5)
    assert recogniser.normalise(phrase.text).startswith("4 microphones")


def test_the_recipe_writes_what_other_programs_read(monkeypatch):
    meeteval, webvtt = pytest.importorskip("meeteval"), pytest.importorskip("webvtt")
    spans = [[(0.1, 1.0), (1.5, 2.0), (3660.2, 3660.8)], [(1.2, 4.8), (10.2, 10.3)]]
    monkeypatch.setattr(torchive, "separate", lambda *_, **__: (np.zeros((2, 37000)), spans))
    recipe = runpy.run_path(str(ROOT / "recipes/transcribe_meeting.py"))
    recogniser = Scripted({22: "a <b> & c", 40: "d --> e", 10: "f", 5: "a little bit " * 3})
    phrases = recipe["transcribe_meeting"](None, 10, recogniser)
    cues = webvtt.from_string(recipe["as_webvtt"](phrases))
    assert [(cue.voice, cue.start, cue.end, cue.text) for cue in cues] == [
        ("speaker1", "00:00:00.100", "00:00:02.200", "a &lt;b&gt; &amp; c"),
        ("others", "00:00:01.100", "00:00:05.000", "d --&gt; e"),
        ("speaker1", "01:01:00.100", "01:01:01.000", "f"),
    ]
    heard = meeteval.io.SegLST(json.loads(json.dumps(recipe["as_seglst"](phrases, "talk"))))
    truth = meeteval.io.STM.parse("talk 1 Bo 1 5 d --> x\ntalk 1 Ann 0 3 a <b> & c f")
    errors = meeteval.wer.cpwer(truth, heard)["talk"]
    assert (errors.errors, errors.length) == (1, 8)
