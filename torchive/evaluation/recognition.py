"""Word error rates, by a speech recogniser from the model hub."""

import hashlib
import os
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import soxr

from torchive._extras import require
from torchive.io import InputError
from torchive.segments import Segment

DEFAULT_RECOGNISER = "openai/whisper-base"
_RMS = 0.05  # Every signal is brought to this level, so that no system wins by being louder.
# These are twice what fast speech needs, and stop Whisper from repeating itself on noise.
_ENGLISH_TOKENS_PER_SECOND, _TOKENS_PER_SECOND = 8, 24
_MAX_TOKENS = 440  # Whisper's decoder has 448 positions, and its prompt takes a few.
_SHORTEST_PHRASE = 0.2  # No phrase is given fewer seconds than this.
_LONGEST_PHRASE = 10  # Whisper divides a signal of more seconds than this into timed phrases.


class Recogniser:
    """Whisper (Radford et al., 2023), or another speech recogniser that ``transformers`` loads.

    Args:
        model: a name on the model hub, or a folder.
    """

    def __init__(self, model: str | os.PathLike[str] = DEFAULT_RECOGNISER) -> None:
        transformers = require("transformers", "asr")
        transformers.logging.set_verbosity_error()
        transformers.logging.disable_progress_bar()
        try:
            self._pipeline = transformers.pipeline("automatic-speech-recognition", os.fspath(model))
        except (OSError, ValueError) as error:
            reason = str(error).strip().partition("\n")[0]
            raise InputError(
                f"cannot load the recogniser {model}, from a folder or from the model hub: {reason}"
            ) from error

    def transcribe(self, samples: np.ndarray, rate: int, language: str = "en") -> list[Segment]:
        """Return the phrases in a ``(time,)`` signal of any length, with their times.

        Decoding is greedy. Only a multilingual Whisper uses ``language``, a code such as "de".
        """
        if not samples.any():
            return []
        seconds = len(samples) / rate
        samples = samples * (_RMS / np.sqrt(np.square(samples, dtype=np.float64).mean()))
        own_rate = self._pipeline.feature_extractor.sampling_rate
        samples = soxr.resample(samples.astype(np.float32), rate, own_rate)
        samples = np.pad(samples, (0, max(int(_SHORTEST_PHRASE * own_rate) - len(samples), 0)))
        try:
            result = self._pipeline(samples, **self._options(seconds, _code(language)))
        except ValueError as error:  # Whisper does not know the language, for example.
            raise InputError(f"the recogniser failed: {str(error).partition('. ')[0]}.") from error
        phrases = result.get("chunks") or [{"timestamp": (0, None), "text": result["text"]}]
        segments = []
        for phrase in filter(lambda phrase: phrase["text"].strip(), phrases):
            start, end = phrase["timestamp"]  # Whisper may omit a time, or put it past the end.
            end = min(end or seconds, seconds)
            start = max(min(start or 0.0, end - _SHORTEST_PHRASE), 0.0)
            segments.append(Segment(start, end, text=" ".join(phrase["text"].split())))
        return segments

    def _options(self, seconds: float, language: str) -> dict[str, Any]:
        model = self._pipeline.model
        if model.config.model_type != "whisper":
            return {"chunk_length_s": 30} if seconds > 30 else {}
        pace = _ENGLISH_TOKENS_PER_SECOND if language == "en" else _TOKENS_PER_SECOND
        decoding: dict[str, Any] = {"num_beams": 1}
        decoding["max_new_tokens"] = min(int((seconds + 2) * pace), _MAX_TOKENS)
        if getattr(model.generation_config, "is_multilingual", False):
            decoding |= {"language": language, "task": "transcribe"}
        return {"return_timestamps": seconds > _LONGEST_PHRASE, "generate_kwargs": decoding}

    def normalise(self, text: str, language: str = "en") -> str:
        """Return text as Whisper's authors score it: without case or punctuation.

        English also gets one spelling for numbers and contractions, and loses filled pauses.
        """
        rules = require("transformers.models.whisper.english_normalizer", "asr")
        spellings = getattr(self._pipeline.tokenizer, "english_spelling_normalizer", None) or {}
        if _code(language) == "en":
            return " ".join(rules.EnglishTextNormalizer(spellings)(text).split())
        return " ".join(rules.BasicTextNormalizer()(text).split())


def _code(language: str) -> str:
    """Return a language as Whisper takes it: without a region, and English as "en"."""
    name = re.split("[-_]", language.strip().lower())[0]
    return "en" if name in ("", "eng", "english") else name


class WordErrors:
    """Scores signals against their texts. A signal that comes again is transcribed only once."""

    def __init__(self, recogniser: Recogniser) -> None:
        self._recogniser = recogniser
        self._wer: Callable[[str, str], float] = require("jiwer", "asr").wer
        self._transcripts: dict[tuple[bytes, int, str], str] = {}

    def words(self, text: str, language: str) -> int:
        """Return the number of words in a reference text."""
        return len(self._recogniser.normalise(text, language).split())

    def rate(self, samples: np.ndarray, rate: int, text: str, language: str) -> float:
        """Return the substitutions, deletions and insertions for each word of ``text``."""
        key = hashlib.sha256(samples.tobytes()).digest(), rate, language
        if key not in self._transcripts:
            phrases = self._recogniser.transcribe(samples, rate, language)
            self._transcripts[key] = " ".join(phrase.text for phrase in phrases)
        texts = (self._recogniser.normalise(t, language) for t in (text, self._transcripts[key]))
        return float(self._wer(*texts))
