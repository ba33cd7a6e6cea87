"""Count the speech that each mode loses, on conversations whose turns are known.

    python benchmarks/lost_speech.py CONVERSATIONS/scenes.jsonl

Each row of the manifest has a `mixture`, the signals of its `people`, and `spans` that each name a
person. A span is lost if less than -10 dB of that person's sound is in the output. Nobody may speak
in the first 1.5 s, which show how far the noise is turned down.
"""

import argparse
import json
import re
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
from scipy.signal import stft

from torchive.io import read_audio
from torchive.pipeline.models import load_models
from torchive.pipeline.order import Pipeline
from torchive.pipeline.settings import Settings
from torchive.segments.spans import overlap
from torchive.stages.recording import ArrayRecording

LOST, QUIET = -10, 1.4  # decibels, and seconds
MODES = {
    "everyone": Settings(wanted="everyone", dereverb=True, denoise=True),
    "speakers": Settings(wanted="all_speakers"),
    "talker": Settings(dereverb=True, denoise=True),
}


def kept(output: np.ndarray, person: np.ndarray, span: dict, rate: int) -> float:
    """Return the gain in dB with which a person's magnitudes in a span are in the output."""
    part = slice(round(span["start"] * rate), round(span["end"] * rate))
    got, said = (np.abs(stft(signal[part], nperseg=512)[2]) for signal in (output, person))
    return 20 * np.log10(np.vdot(got, said) / np.vdot(said, said) + 1e-6)


def measure(mode: str, row: dict, folder: Path, models: dict) -> tuple[Counter, list[float]]:
    """Return one conversation's counts, and the best gain of each of its spans."""
    mixture, rate = read_audio(folder / row["mixture"])
    people = {name: read_audio(folder / path)[0][0] for name, path in row["people"].items()}
    result = Pipeline([ArrayRecording(mixture, rate)], MODES[mode], models[mode]).run()
    tracks = np.concatenate([[block.samples for block in blocks] for blocks in result.blocks()], 1)
    gains = [max(kept(t, people[s["person"]], s, rate) for t in tracks) for s in row["spans"]]
    spans = [(span["start"], span["end"]) for span in row["spans"]]
    lost = [span for span, gain in zip(spans, gains, strict=True) if gain < LOST]
    counts = Counter(files=1, spans=len(spans), lost=len(lost))
    if mode == "everyone":
        before, after = (x[: round(QUIET * rate)].std() + 1e-9 for x in (mixture[0], tracks[0]))
        counts["noise down"] = 20 * np.log10(before / after)
    elif mode == "speakers":
        counts["wrong count"] = len(tracks) - 1 != len(people)
        counts["with others"] = bool(result.outputs[-1].spans)
    else:
        reported = result.outputs[0].left_out
        counts["unreported"] = sum(not overlap([span], reported) for span in lost)
        counts["false alarm"] = any(not overlap([span], lost) for span in reported)
    return counts, gains


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("manifest", type=Path)
    parser.add_argument("--modes", nargs="+", choices=MODES, default=[*MODES])
    parser.add_argument("--only", default="^(?!reading)", help="a pattern that ids must match")
    args = parser.parse_args(argv)
    warnings.simplefilter("ignore", UserWarning)
    rows = map(json.loads, args.manifest.read_text().splitlines())
    rows = [row for row in rows if re.search(args.only, row["id"])]
    models = {mode: load_models(MODES[mode]) for mode in args.modes}
    for mode in args.modes:
        total: Counter = Counter()
        for row in rows:
            counts, gains = measure(mode, row, args.manifest.parent, models)
            total.update(counts)
            faults = [key for key in ("wrong count", "unreported", "false alarm") if counts[key]]
            faults += ["lost"] * bool(counts["lost"] and mode != "talker")
            if faults or counts.get("noise down", np.inf) < 20:
                print(
                    f"  {row['id']}: {', '.join(faults) or 'noisy'}, {np.round(gains)} dB",
                    flush=True,
                )
        total["noise down"] = total["noise down"] / len(rows)
        print(
            f"{mode}: " + ", ".join(f"{key} {round(n)}" for key, n in total.items() if n),
            flush=True,
        )


if __name__ == "__main__":
    main()
