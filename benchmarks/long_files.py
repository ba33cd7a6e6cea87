"""Compare a long recording in blocks with the same audio cut into 10 s clips.

    python benchmarks/long_files.py SPEECH

SPEECH has a folder of 16 kHz files for each talker. In a simulated room with 4 microphones, one
talker is 5 dB above a second and 15 dB above diffuse noise. A second table follows the first
talker through a long pause and a change of seat.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from simulated import RATE, make_room, si_sdr, speech

from torchive import OGIVEExtractor, extract
from torchive.pipeline import load_extractor

CLIP = 10 * RATE
# name, seconds, the talker's seat or None
STORY = [("first seat", 45, 0), ("pause", 45, None), ("back", 30, 0), ("new seat", 60, 2)]


def render(folder: Path, seed: int, seats: list[tuple[int, int | None]]) -> tuple[np.ndarray, ...]:
    """Return the mixture and the target, who takes each seat for so many seconds."""
    rng = np.random.default_rng(seed)
    talkers = sorted(path for path in folder.iterdir() if path.is_dir())
    talker, rival = (talkers[i] for i in rng.choice(len(talkers), 2, replace=False))
    room = make_room(rng, microphones=4, seats=3)
    parts = []
    for seconds, seat in seats:
        image = room.image(speech(talker, rng, seconds * RATE), seat or 0)
        parts.append(image / image[0].std() * (seat is not None))
    target = np.concatenate(parts, 1)
    other = room.image(speech(rival, rng, target.shape[1]), 1)
    mixture = target + other / other[0].std() * 10 ** (-5 / 20)
    mixture += room.noise(rng, target.shape[1]) * 10 ** (-15 / 20)
    return mixture.astype(np.float32), target[0]


def gain(output: np.ndarray, mixture: np.ndarray, target: np.ndarray) -> float:
    return si_sdr(output, target) - si_sdr(mixture[0], target)


def against_clips(model: OGIVEExtractor, mixture: np.ndarray, target: np.ndarray) -> list[str]:
    clips = [slice(start, start + CLIP) for start in range(0, len(target), CLIP)]
    blocks = extract(mixture, RATE, model=model)
    cut = np.concatenate([extract(mixture[:, clip], RATE, model=model) for clip in clips])
    cells = []
    for output in (blocks, cut):
        gains = [gain(output[clip], mixture[:, clip], target[clip]) for clip in clips]
        cells += [f"{np.mean(gains):.1f} dB", f"{min(gains):.1f} dB"]
    return cells


def through_story(model: OGIVEExtractor, mixture: np.ndarray, target: np.ndarray) -> list[str]:
    output = extract(mixture, RATE, model=model)
    cells, start = [], 0
    for _, seconds, seat in STORY:
        part = slice(start, start := start + seconds * RATE)
        if seat is None:
            drop = 20 * np.log10(mixture[0, part].std() / output[part].std())
            cells.append(f"others {drop:.1f} dB down")
        else:
            cells.append(f"{gain(output[part], mixture[:, part], target[part]):.1f} dB")
    return cells


def print_table(header: list[str], rows: list[list[str]]) -> None:
    for cells in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(cells) + " |")
    print(flush=True)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("speech", type=Path)
    parser.add_argument("--model", help="by default the shipped one")
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)
    warnings.filterwarnings("ignore", "1 other person speaks")
    models = {"network": load_extractor(model=args.model), "blind": load_extractor(blind=True)}

    scene = render(args.speech, args.seed, [(round(60 * args.minutes), 0)])
    print_table(
        ["extractor", "blocks: mean gain", "worst 10 s", "clips: mean gain", "worst 10 s"],
        [[name, *against_clips(model, *scene)] for name, model in models.items()],
    )
    scene = render(args.speech, args.seed, [(seconds, seat) for _, seconds, seat in STORY])
    print_table(
        ["extractor", *(f"{name}, {seconds} s" for name, seconds, _ in STORY)],
        [[name, *through_story(model, *scene)] for name, model in models.items()],
    )


if __name__ == "__main__":
    main()
