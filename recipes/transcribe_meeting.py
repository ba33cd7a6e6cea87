"""Write who said what in a multichannel meeting, as WebVTT subtitles and SegLST JSON.

    python recipes/transcribe_meeting.py meeting.wav -o transcripts

Each person is separated, and Whisper transcribes their turns. Needs the 'asr' extra.
"""

import argparse
import html
import json
from collections.abc import Iterable
from pathlib import Path

import numpy as np

import torchive
from torchive.evaluation import Recogniser
from torchive.io import read_audio
from torchive.segments import Segment, Span

PAUSE = 1.0  # A turn goes on through a pause shorter than this many seconds.
MARGIN = 0.2  # This many seconds around a turn protect its first and last words.
FASTEST = 10  # Nobody says more words in a second. Whisper does when it repeats itself on noise.


def transcribe_meeting(
    audio: np.ndarray, rate: int, recogniser: Recogniser, language: str = "en", **options: object
) -> list[Segment]:
    """Return the phrases of a ``(channel, time)`` recording. ``options`` go to ``separate``."""
    tracks, spans = torchive.separate(audio, rate, dereverb=True, others=True, **options)
    # The last track holds the speech that belongs to none of the people who were found.
    names = [*(f"speaker{number}" for number in range(1, len(tracks))), "others"]
    phrases = []
    for name, track, own in zip(names, tracks, spans, strict=True):
        for start, end in turns(own):
            turn = track[int(start * rate) : int(end * rate)]
            heard = recogniser.transcribe(turn, rate, language)
            if sum(len(phrase.text.split()) for phrase in heard) > FASTEST * (end - start):
                continue
            for phrase in heard:
                times = round(start + phrase.start, 3), round(start + phrase.end, 3)
                phrases.append(Segment(*times, name, phrase.text))
    return sorted(phrases)


def turns(spans: Iterable[Span]) -> list[Span]:
    """Join one person's spans of speech into turns, which give the recogniser more context."""
    joined: list[Span] = []
    for start, end in spans:
        if joined and start - joined[-1][1] < PAUSE:
            start = joined.pop()[0]
        joined.append((start, end))
    return [(max(start - MARGIN, 0), end + MARGIN) for start, end in joined]


def as_seglst(phrases: Iterable[Segment], session: str) -> list[dict[str, object]]:
    """Return the segments that MeetEval and the CHiME challenges score."""
    return [
        {
            "session_id": session,
            "speaker": speaker,
            "start_time": start,
            "end_time": end,
            "words": text,
        }
        for start, end, speaker, text, _ in phrases
    ]


def as_webvtt(phrases: Iterable[Segment]) -> str:
    def clock(seconds: float) -> str:
        minutes, milliseconds = divmod(round(1000 * seconds), 60_000)
        return f"{minutes // 60:02}:{minutes % 60:02}:{milliseconds / 1000:06.3f}"

    cues = (
        f"{clock(p.start)} --> {clock(p.end)}\n<v {p.speaker}>{html.escape(p.text, quote=False)}\n"
        for p in phrases
    )
    return "\n".join(["WEBVTT\n", *cues])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("audio", type=Path, nargs="+", help="a file, or one for each microphone")
    parser.add_argument("-o", "--output", type=Path, default=Path(), help="a folder")
    parser.add_argument("--speakers", type=int, help="how many people speak, if that is known")
    parser.add_argument("--language", default="en")
    parser.add_argument("--recogniser", default="openai/whisper-base")
    args = parser.parse_args()

    name = args.audio[0].stem
    subtitles, seglst = args.output / f"{name}.vtt", args.output / f"{name}.seglst.json"
    if subtitles.exists() or seglst.exists():
        parser.error(f"{args.output} has a transcript of {name} already. Choose another with -o.")
    args.output.mkdir(parents=True, exist_ok=True)
    audio, rate = read_audio(args.audio)
    recogniser = Recogniser(args.recogniser)
    phrases = transcribe_meeting(audio, rate, recogniser, args.language, speakers=args.speakers)
    subtitles.write_text(as_webvtt(phrases), "utf-8")
    seglst.write_text(json.dumps(as_seglst(phrases, name), indent=1, ensure_ascii=False), "utf-8")
    print(f"Wrote {subtitles} and {seglst}")


if __name__ == "__main__":
    main()
