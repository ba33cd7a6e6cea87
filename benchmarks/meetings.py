"""Measure `separate` on meetings whose people are known.

    python benchmarks/meetings.py --scenes SITUATIONS/scenes.jsonl
    python benchmarks/meetings.py --speech SPEECH --minutes 60
    python benchmarks/meetings.py --speech SPEECH --minutes 2 --lapels

The manifest's `meeting` scenes are used. SPEECH has a folder of 16 kHz files for each talker. Four
of them meet in a simulated room: one comes after two thirds of the time, and one changes seats
half way. With lapels, three talk and nobody moves.
"""

import argparse
import json
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyroomacoustics as pra
from pyannote.core import Annotation, Segment, Timeline
from pyannote.metrics.diarization import DiarizationErrorRate
from scipy.optimize import linear_sum_assignment
from scipy.signal import fftconvolve
from simulated import RATE, make_room, si_sdr, speech

from torchive import OGIVEExtractor, extract
from torchive.io import read_audio, read_labels
from torchive.pipeline import find_speakers, load_extractor
from torchive.stages.recording import ArrayRecording

Spans = list[tuple[float, float]]


class Case(NamedTuple):
    name: str
    mixture: np.ndarray
    people: np.ndarray  # (person, time), each at their own channel
    channels: list[int]
    turns: list[Spans]


def listed(manifest: Path) -> Iterator[Case]:
    for row in map(json.loads, manifest.read_text().splitlines()):
        if row["kind"] == "meeting":
            folder, names = manifest.parent, row["people"]
            labels = read_labels(folder / row["turns"])
            people = np.stack([read_audio(folder / path)[0][0] for path in names.values()])
            turns = [list(labels.select(name)[0]) for name in names]
            yield Case(
                row["id"], read_audio(folder / row["mixture"])[0], people, [0] * len(names), turns
            )


def lapel_responses() -> list[np.ndarray]:
    """Return three people round a table, each with a microphone 20 cm under the mouth."""
    size, mouths = [6, 5, 2.8], np.array([[2.2, 2.0, 1.2], [3.7, 2.1, 1.2], [3.0, 3.3, 1.2]])
    material = pra.Material(pra.inverse_sabine(0.35, size)[0])
    room = pra.ShoeBox(size, RATE, materials=material, max_order=25)
    room.add_microphone_array((mouths - [0, 0.03, 0.2]).T)
    for mouth in mouths:
        room.add_source(mouth)
    room.compute_rir()
    return [np.stack([row[seat][:5000] for row in room.rir]) for seat in range(3)]


def audible(signal: np.ndarray) -> Spans:
    """Return the spans of a person, to 0.1 s and without gaps of up to 0.3 s."""
    power = (signal.reshape(-1, RATE // 10) ** 2).mean(1)
    on = np.flatnonzero(power > 0.02 * power.mean())
    return [
        (run[0] / 10, run[-1] / 10 + 0.1)
        for run in np.split(on, np.flatnonzero(np.diff(on) > 4) + 1)
    ]


def rendered(folder: Path, minutes: int, lapels: bool, seed: int) -> Case:
    """Return turns of 1.5 to 8 s, half of which interrupt, in noise 12 dB down (lapels: 25)."""
    rng, length, count = np.random.default_rng(seed), minutes * 60 * RATE, 3 if lapels else 4
    talkers = rng.choice(sorted(path for path in folder.iterdir() if path.is_dir()), count, False)
    voices = [speech(talker, rng, 90 * RATE) for talker in talkers]
    room = make_room(rng, microphones=count, seats=5)
    responses = lapel_responses() if lapels else room.responses
    channels = list(range(count)) if lapels else [0] * count
    mixture, people = np.zeros((2, count, length), np.float32)
    now, who = RATE, 0
    while now < length:
        size, start = round(rng.uniform(1.5, 8) * RATE), rng.integers(80 * RATE)
        response = responses[4 if not lapels and who == 1 and now > length / 2 else who]
        image = fftconvolve(voices[who][None, start : start + size], response, axes=1)
        image = image[:, : length - now] / np.linalg.norm(response[channels[who]])
        mixture[:, now : now + image.shape[1]] += image
        people[who, now : now + image.shape[1]] += image[channels[who]]
        gap = rng.choice([rng.uniform(-3, -0.5), rng.uniform(0, 0.6), 4], p=[0.5, 0.45, 0.05])
        now += max(size + int(gap * RATE), RATE)
        present = count if now > 2 * length / 3 else 3
        who = (who + rng.integers(1, present)) % present
    for start in range(0, length, 60 * RATE):
        noise = room.noise(rng, 60 * RATE) * 10 ** (-(25 if lapels else 12) / 20)
        mixture[:, start : start + 60 * RATE] += noise
    name = f"{minutes} min" + ", lapels" * lapels
    return Case(name, mixture, people, channels, [audible(person) for person in people])


def annotation(people: list[Spans]) -> Annotation:
    result = Annotation()
    for person, spans in enumerate(people):
        for start, end in spans:
            result[Segment(start, end), person] = person
    return result


def measure(case: Case, model: OGIVEExtractor, skipped: list[str]) -> list[float]:
    """Return a row of the table. A person who is not found gains nothing."""
    _, mixture, people, channels, turns = case
    seconds, began = mixture.shape[1] / RATE, time.process_time()
    meeting = find_speakers(ArrayRecording(mixture, RATE), model)
    tracks = np.concatenate([[b.samples for b in blocks] for blocks in meeting.blocks()], 1)
    spent = (time.process_time() - began) / seconds
    whole = Timeline([Segment(0, seconds)])
    error = DiarizationErrorRate(collar=0.25)(
        annotation(turns), annotation(meeting.spans), uem=whole
    )

    before = np.array([si_sdr(mixture[c], p) for c, p in zip(channels, people, strict=True)])
    gains = np.array([[si_sdr(track, p) for track in tracks] for p in people]) - before[:, None]
    gain = gains[linear_sum_assignment(-gains)].sum() / len(people)
    labelled = together = np.nan
    if "labels" not in skipped:
        scores = []
        for k, (person, channel) in enumerate(zip(people, channels, strict=True)):
            others = [span for j, spans in enumerate(turns) if j != k for span in spans]
            options = {"activity": turns[k], "other_activity": others, "reference_channel": channel}
            scores.append(si_sdr(extract(mixture, RATE, model=model, **options), person))
        labelled = np.mean(scores - before)
    if "everyone" not in skipped:
        output, target = np.concatenate([b.samples for b in meeting.everyone()]), people.sum(0)
        together = si_sdr(output, target) - si_sdr(mixture[sorted(set(channels))].sum(0), target)
    return [len(people), len(tracks), 100 * error, gain, labelled, together, 100 * spent]


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--scenes", type=Path)
    source.add_argument("--speech", type=Path)
    parser.add_argument("--minutes", type=int, default=60)
    parser.add_argument("--lapels", action="store_true")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--model", help="by default the shipped one")
    parser.add_argument("--skip", nargs="+", choices=["labels", "everyone"], default=[])
    args = parser.parse_args(argv)
    warnings.simplefilter("once", UserWarning)

    model, rows = load_extractor(model=args.model), []
    cases = (
        listed(args.scenes)
        if args.scenes
        else [rendered(args.speech, args.minutes, args.lapels, args.seed)]
    )
    print("| meeting | people | found | DER % | gain | with labels | everyone | CPU time % |")
    print("| --- " * 8 + "|")
    for case in cases:
        rows.append(measure(case, model, args.skip))
        print(f"| {case.name} | " + " | ".join(f"{n:.3g}" for n in rows[-1]) + " |", flush=True)
    right = sum(row[0] == row[1] for row in rows)
    means = " | ".join(f"{n:.1f}" for n in np.mean(rows, 0)[2:])
    print(f"| mean | | right in {right} of {len(rows)} | {means} |")


if __name__ == "__main__":
    main()
