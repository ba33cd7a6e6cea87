"""Measure Whisper's word error rate of the microphone, `extract` and `enhance`.

    python benchmarks/recognition.py SCENES/scenes.jsonl

The reference is Whisper's own transcript of each clean target, so it is model-labelled. Scenes
are extracted without guidance, and may last up to 30 s. Needs the 'asr' extra.
"""

import argparse
import hashlib
import json
import math
from collections import defaultdict
from pathlib import Path

import jiwer
import numpy as np
import torch
from torchaudio.functional import resample
from tqdm import tqdm
from transformers import WhisperForConditionalGeneration, WhisperProcessor, logging

import torchive
from torchive.io import read_audio, read_manifest
from torchive.io.atomic import write_text

RATE = 16000
# This is twice what fast speech needs, and stops Whisper from repeating itself on noise.
TOKENS_PER_SECOND = 7
CACHE_VERSION = 1


class Whisper:
    """Greedy English transcripts, normalised as Whisper's authors do, and kept in ``cache``."""

    def __init__(self, name: str, batch_size: int, cache: Path | None) -> None:
        self.name, self.batch_size, self.cache = name, batch_size, cache
        self.processor = WhisperProcessor.from_pretrained(name)
        self.model = WhisperForConditionalGeneration.from_pretrained(name).eval()
        self.known: dict[str, str] = {}
        if cache and cache.exists():
            saved = json.loads(cache.read_text(encoding="utf-8"))
            if saved.get("version") != CACHE_VERSION:
                raise SystemExit(f"{cache} is not a version {CACHE_VERSION} cache. Name another.")
            self.known = saved["transcripts"]

    def __call__(self, signals: list[np.ndarray], label: str) -> list[str]:
        keys = [hashlib.sha256(self.name.encode() + s.tobytes()).hexdigest() for s in signals]
        missing = [(k, s) for k, s in zip(keys, signals, strict=True) if k not in self.known]
        for start in tqdm(range(0, len(missing), self.batch_size), desc=label, disable=None):
            names, batch = zip(*missing[start : start + self.batch_size], strict=True)
            self.known.update(zip(names, self.transcribe(list(batch)), strict=True))
            if self.cache:
                saved = {"version": CACHE_VERSION, "transcripts": self.known}
                write_text(self.cache, json.dumps(saved, indent=1))
        return [self.known[key] for key in keys]

    @torch.inference_mode()
    def transcribe(self, signals: list[np.ndarray]) -> list[str]:
        features = self.processor(signals, sampling_rate=RATE, return_tensors="pt").input_features
        limit = math.ceil(max(map(len, signals)) / RATE * TOKENS_PER_SECOND)
        multilingual = self.model.generation_config.is_multilingual
        options = {"language": "en", "task": "transcribe"} if multilingual else {}
        tokens = self.model.generate(features, max_new_tokens=limit, **options)
        texts = self.processor.batch_decode(tokens, skip_special_tokens=True)
        return [self.processor.tokenizer.normalize(text) for text in texts]


def for_whisper(signal: np.ndarray, rate: int) -> np.ndarray:
    """Bring a signal to Whisper's rate, and to one level for all conditions."""
    if len(signal) > 30 * rate:
        raise SystemExit("Whisper hears only 30 s at a time. Use shorter scenes.")
    signal = resample(torch.from_numpy(signal), rate, RATE).numpy()
    return 0.05 * signal / max(float(signal.std()), 1e-9)


def table(groups: dict[str, list[int]], reference: list[str], heard: dict[str, list[str]]) -> str:
    """Return, in Markdown, each group's word errors over its reference words."""
    lines = [f"| scenes | count | words | {' | '.join(heard)} |", "| --- " * (3 + len(heard)) + "|"]
    for name, members in groups.items():
        if members := [i for i in members if reference[i].strip()]:
            truth = [reference[i] for i in members]
            rates = [jiwer.wer(truth, [texts[i] for i in members]) for texts in heard.values()]
            cells = [name, len(members), len(" ".join(truth).split()), *(f"{r:.1%}" for r in rates)]
            lines.append(f"| {' | '.join(map(str, cells))} |")
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("manifest", type=Path, help="rows with a mixture, a target and a kind")
    parser.add_argument("--kinds", nargs="+", default=["noise", "dominant"])
    parser.add_argument("--model", help="a saved torchive model; by default the shipped one")
    parser.add_argument("--whisper", default="openai/whisper-tiny")
    parser.add_argument("--batch-size", type=int, default=16)
    parser.add_argument("--limit", type=int, help="use only the first so many scenes")
    parser.add_argument("--cache", type=Path, help="a JSON file that keeps transcripts for reruns")
    args = parser.parse_args()

    entries = read_manifest(args.manifest)
    entries = [e for e in entries if e.target and e.fields.get("kind") in args.kinds][: args.limit]
    if not entries:
        parser.error(f"{args.manifest} has no row with a target and a kind in {args.kinds}")
    logging.set_verbosity_error()
    whisper = Whisper(args.whisper, args.batch_size, args.cache)

    signals: dict[str, list[np.ndarray]] = defaultdict(list)
    groups: dict[str, list[int]] = {}
    for index, entry in enumerate(tqdm(entries, desc="extracting", disable=None)):
        mixture, rate = read_audio(entry.mixture)
        target, target_rate = read_audio(entry.target)
        signals["target"].append(for_whisper(target[0], target_rate))
        signals["microphone"].append(for_whisper(mixture[0], rate))
        for call in torchive.extract, torchive.enhance:
            output = call(mixture, rate, model=args.model)
            signals[f"`{call.__name__}`"].append(for_whisper(output, rate))
        kind = entry.fields["kind"]
        for name in kind, f"{kind}, {len(mixture)} microphones":
            groups.setdefault(name, []).append(index)

    heard = {label: whisper(group, label) for label, group in signals.items()}
    reference = heard.pop("target")
    print(f"Word error rate of {args.whisper} against its own transcripts (model-labelled)\n")
    print(table(dict(sorted(groups.items())), reference, heard))


if __name__ == "__main__":
    main()
