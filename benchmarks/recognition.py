"""Measure who said what: the cpWER of recipes/transcribe_meeting.py, against the real words.

    python benchmarks/recognition.py CONVERSATIONS/scenes.jsonl --cache transcripts.json

Each row needs `people`, who map to their clean signals, and `spans` with a `person`, `start`,
`end` and `text`. The microphone and each person alone are transcribed in those true turns, while
the recipe finds its own. cpWER (Watanabe et al., 2020) joins each speaker's words and takes the
best assignment of speakers. Needs the 'benchmark' extra.
"""

import argparse
import hashlib
import json
import runpy
from collections import defaultdict
from pathlib import Path

import numpy as np
from meeteval.wer import ErrorRate, combine_error_rates, cp_word_error_rate

from torchive.evaluation import Recogniser
from torchive.io import Entry, read_audio, read_manifest
from torchive.io.atomic import write_text
from torchive.segments import Segment

RECIPE = runpy.run_path(str(Path(__file__).parents[1] / "recipes" / "transcribe_meeting.py"))
CONDITIONS = ("microphone", "torchive", "alone")
CACHE_VERSION = 2


class CachedRecogniser(Recogniser):
    """Keeps transcripts in a file, so that a second run transcribes only what has changed."""

    def __init__(self, model: str, cache: Path | None) -> None:
        super().__init__(model)
        self.model, self.cache, self.known = model, cache, {}
        if cache and cache.exists():
            saved = json.loads(cache.read_text(encoding="utf-8"))
            if saved.get("version") != CACHE_VERSION:
                raise SystemExit(f"{cache} is not a version {CACHE_VERSION} cache. Name another.")
            self.known = saved["transcripts"]

    def transcribe(self, samples: np.ndarray, rate: int, language: str = "en") -> list[Segment]:
        key = hashlib.sha256(f"{self.model} {rate}".encode() + samples.tobytes()).hexdigest()
        if key not in self.known:
            self.known[key] = super().transcribe(samples, rate, language)
            if self.cache:
                saved = {"version": CACHE_VERSION, "transcripts": self.known}
                write_text(self.cache, json.dumps(saved))
        return [Segment(*phrase) for phrase in self.known[key]]


def transcript(
    condition: str, entry: Entry, folder: Path, recogniser: Recogniser, model: str | None
) -> list[Segment]:
    mixture, rate = read_audio(entry.mixture)
    if condition == "torchive":
        return RECIPE["transcribe_meeting"](mixture, rate, recogniser, model=model)
    phrases = []
    for turn in true_turns(entry):
        clean = folder / entry.fields["people"][turn.speaker]
        signal = (read_audio(clean)[0] if condition == "alone" else mixture)[0]
        heard = recogniser.transcribe(signal[int(turn.start * rate) : int(turn.end * rate)], rate)
        phrases.append(turn._replace(text=" ".join(phrase.text for phrase in heard)))
    return phrases


def true_turns(entry: Entry) -> list[Segment]:
    spans = entry.fields.get("spans", ())
    return [Segment(s["start"], s["end"], s["person"], s["text"]) for s in spans if s.get("text")]


def cp_errors(truth: list[Segment], heard: list[Segment], recogniser: Recogniser) -> ErrorRate:
    def by_speaker(phrases: list[Segment]) -> dict[str, str]:
        texts: dict[str, str] = defaultdict(str)
        for phrase in sorted(phrases):
            texts[phrase.speaker] += f" {recogniser.normalise(phrase.text)}"
        return dict(texts)

    return cp_word_error_rate(
        by_speaker(truth), by_speaker(heard), reference_sort=False, hypothesis_sort=False
    )


def row(name: str, scenes: list[dict[str, ErrorRate]]) -> str:
    totals = [combine_error_rates([scene[key] for scene in scenes]) for key in scenes[0]]
    cells = [name, len(scenes), totals[0].length, *(f"{total.error_rate:.1%}" for total in totals)]
    return f"| {' | '.join(map(str, cells))} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("manifest", type=Path)
    parser.add_argument("--model", help="a saved torchive model; by default the shipped one")
    parser.add_argument("--recogniser", default="openai/whisper-base")
    parser.add_argument("--conditions", nargs="+", choices=CONDITIONS, default=CONDITIONS)
    parser.add_argument("--limit", type=int, help="use only the first so many scenes")
    parser.add_argument("--cache", type=Path, help="a JSON file that keeps transcripts for reruns")
    args = parser.parse_args()

    entries = list(filter(true_turns, read_manifest(args.manifest)))[: args.limit]
    if not entries:
        parser.error(f"{args.manifest} has no row whose spans have a text")
    recogniser = CachedRecogniser(args.recogniser, args.cache)
    print(f"| cpWER | scenes | words | {' | '.join(args.conditions)} |")
    print("| --- " + "| ---: " * (2 + len(args.conditions)) + "|")
    groups = defaultdict(list)
    for entry in entries:
        errors = {}
        for condition in args.conditions:
            heard = transcript(condition, entry, args.manifest.parent, recogniser, args.model)
            errors[condition] = cp_errors(true_turns(entry), heard, recogniser)
        print(row(entry.id, [errors]), flush=True)
        groups[f"{len(read_audio(entry.mixture)[0])} microphones"].append(errors)
        groups["all"].append(errors)
    for name, scenes in sorted(groups.items()):
        print(row(name, scenes))


if __name__ == "__main__":
    main()
