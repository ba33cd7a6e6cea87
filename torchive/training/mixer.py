"""Mix one training scene: a talker, maybe a rival, and noise, in a room."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from torchive.training import hardware
from torchive.training.activity import active_spans, span_mask
from torchive.training.convolution import NORMAL_SPEED, Blocks, energy
from torchive.training.corpus import Corpus
from torchive.training.loudspeaker import emitted
from torchive.training.motion import moving_image
from torchive.training.rooms import MeasuredRooms, Rooms, SimulatedRooms
from torchive.training.scenes import SceneSettings, choose
from torchive.training.synthetic import synthetic_music, synthetic_noise, synthetic_voice
from torchive.training.vocoder import sung, whispered

_VOICE_SPEEDS = (27, 28, 30, 30, 32, 32, 32, 33, 35, 36)
_NOISE_SPEEDS = (20, 24, 27, 30, 32, 32, 36, 40, 48)


@dataclass(frozen=True)
class Mixer:
    """Mixes scenes. Without ``speech`` or ``noise``, it makes up voices or noises."""

    settings: SceneSettings
    measured_share: float
    simulated: SimulatedRooms | None
    measured: MeasuredRooms | None
    speech: Corpus | None
    noise: Corpus | None

    def mix(
        self, rng: np.random.Generator, microphones: int, length: int, rate: int, echo: bool = False
    ) -> dict[str, Any]:
        """Return one item of a batch, as arrays. Its target is the image at microphone 0.

        With ``echo``, a loudspeaker plays too, and the item has its ``playback``.
        """
        settings = self.settings
        kind, guidance = choose(rng, settings.kinds), choose(rng, settings.guidance)
        room, path = self._room(rng, microphones, rate)
        motion = choose(rng, settings.motion) if settings.moves and len(path) else "still"
        blocks = Blocks(length, room.shape[-1], rate)
        own = room[:1] if motion == "still" else path
        dereverberated = _happens(rng, settings.dereverberated)
        if has_early := dereverberated or settings.early:
            kept = 10 ** (rng.uniform(-12, 0) / 20) if dereverberated else 1.0
            # The early part of the target is rendered as one more microphone.
            own = np.concatenate([_dried(own, kept, rate), _dried(own[:, :1], 0, rate)], 1)
            room = _dried(room, kept, rate)

        dry, talker, _ = self._voice(rng, blocks, None)
        for chance, change in (
            (settings.whispers, partial(_in_part, whispered)),
            (settings.song, partial(_in_part, sung)),
            (settings.faint_words, _with_faint_words),
            (settings.lone_words, _with_lone_words),
            ((kind != "talker") * max(settings.late_start, 0.5 * echo), _with_late_start),
        ):
            if _happens(rng, chance):
                dry = blocks.analyze(change(rng, blocks.synthesize(dry), rate))
        if kind == "conversation":
            dry, answer = self._conversation(rng, blocks, dry, talker)
        if motion == "still":
            images = blocks.transfer(own[0])[:, None] * dry
        else:
            moving = moving_image(rng, motion, blocks.synthesize(dry), own, rate)
            images = np.stack([blocks.analyze(image) for image in moving])
        if kind == "conversation":
            seat = room[1]
            if has_early:
                seat = np.concatenate([seat, _dried(room[1:2, :1], 0, rate)[0]])
            second = blocks.transfer(seat)[:, None] * answer
            images += second * _gain(second, images, rng.uniform(-18, 10))
        target = images[:microphones]
        clean = blocks.synthesize(target[0])
        spans = active_spans(clean, rate)
        pauses = 1 - span_mask(spans, length, rate).mean()
        unguided = guidance == "none" or (guidance == "activity" and pauses < settings.least_pause)
        rest = self._background(rng, blocks, room, target, talker, kind, unguided)

        early = blocks.synthesize(images[-1]) if has_early else clean
        signal = np.zeros(length, np.float32)
        if guidance in ("signal", "both"):
            signal = self._related(rng, blocks, dry, target[0], rest[0])
        playback = {}
        if echo:
            playback["playback"], returned = self._echo(rng, blocks, room, talker)
            rest += returned * _gain(returned, target, -rng.uniform(*settings.echo_ser))
        if microphones > 1 and _happens(rng, settings.scattered):
            nearer = (target if rng.random() < 0.25 else rest)[1 : rng.integers(1, microphones) + 1]
            nearer *= 10 ** rng.uniform(0.2, 1.2, (len(nearer), 1, 1))
        if kind != "nobody":
            rest += target
        if settings.microphone_colour:
            for channel in rest[1:]:
                channel *= blocks.colour(rng, settings.microphone_colour)
        mixture = blocks.synthesize(rest)
        if _happens(rng, settings.self_noise):
            down = rng.uniform(*settings.self_noise_snr)
            hardware.add_self_noise(rng, mixture, _rms(clean) * 10 ** (-down / 20))
        if _happens(rng, settings.wind):
            down = rng.uniform(*settings.wind_snr)
            hardware.add_wind(rng, mixture, _rms(clean) * 10 ** (-down / 20), rate)
        # Uniform noise is quicker to draw than Gaussian noise, and has the same spectra.
        hiss = _rms(clean) * 10 ** (-rng.uniform(*settings.sensor_snr) / 20)
        for channel in mixture:
            draws = rng.bit_generator.random_raw(length // 4 + 1).view(np.int16)[:length]
            channel += draws * np.float32(hiss * 3**0.5 / 2**15)
        gains = 10 ** (rng.uniform(-1, 1, (microphones, 1)) * settings.microphone_gain / 20)
        level = 10 ** (rng.uniform(*settings.level) / 20) / (_rms(mixture[0]) + 1e-12)
        mixture *= (gains / gains[0] * level).astype(np.float32)
        if microphones > 1 and _happens(rng, settings.faults):
            hardware.add_fault(rng, mixture, rate)

        activity = np.ones(length, np.float32)
        if guidance in ("activity", "both"):
            if rng.random() < 0.5:
                errors = rng.uniform(-0.25, 0.25, (len(spans), 2))
                spans = [(a + u, b + v) for (a, b), (u, v) in zip(spans, errors, strict=True)]
            activity = span_mask(spans, length, rate)
        # A lone talker suits both modes of a live stream. A child generator leaves `rng` as it is.
        either = rng.spawn(1)[0].random() < 0.3
        return {
            "mixture": mixture,
            "target": clean * (level * (kind != "nobody")),
            "early": early * (level * (kind != "nobody")),
            "dereverberated": dereverberated,
            "activity": activity,
            "signal": signal * level,
            "kind": kind if motion == "still" or kind != "talker" else f"talker, {motion}",
            "guidance": guidance,
            "one_talker": kind == "talker" or (kind != "conversation" and either),
        } | playback

    def _conversation(
        self, rng: np.random.Generator, blocks: Blocks, first: np.ndarray, talker: int | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the dry spectra of ``first`` and of a second voice, who take turns or overlap."""
        second = blocks.synthesize(self._voice(rng, blocks, talker)[0])
        if _happens(rng, self.settings.whispers):
            second = whispered(rng, second, blocks.rate)
        time = np.arange(blocks.length) / blocks.rate
        start = rng.uniform(0.15, 0.85) * time[-1]
        turn = np.interp(
            time, start + np.cumsum([0, 0.02, rng.uniform(0.3, 4), 0.05]), [0, 1, 1, 0]
        )
        yields = 1 - turn * (rng.random() < 0.7)
        voices = blocks.synthesize(first) * yields, second * turn
        return blocks.analyze(voices[0]), blocks.analyze(voices[1])

    def _echo(
        self, rng: np.random.Generator, blocks: Blocks, room: np.ndarray, talker: int | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return what a loudspeaker is sent, and the spectra of what the microphones hear of it."""
        playback = blocks.synthesize(self._voice(rng, blocks, talker)[0])
        noise = blocks.synthesize(self._noise(rng, blocks))
        down = rng.uniform(-20, 10) if rng.random() < 0.2 else rng.uniform(20, 70)
        playback += noise * np.float32(10 ** (-down / 20) * _rms(playback) / (_rms(noise) + 1e-12))
        sound = emitted(rng, playback, blocks.rate)
        # A device's own loudspeaker is near its microphones, so its echo has less reverberation.
        paths = _dried(room[-2:], min(10 ** (rng.uniform(-20, 10) / 20), 1), blocks.rate)
        moved = np.zeros(blocks.length, np.float32)
        if rng.random() < 0.2:
            moved[rng.integers(blocks.length) :] = rng.choice([1, rng.random()])
        echo = blocks.transfer(paths[0])[:, None] * blocks.analyze(sound * (1 - moved))
        if moved.any():
            echo += blocks.transfer(paths[1])[:, None] * blocks.analyze(sound * moved)
        echo *= blocks.colour(rng, 10) * (rng.random() > 0.06)  # Headphones leave no echo.
        level = 10 ** (rng.uniform(-40, -15) / 20) / (_rms(playback) + 1e-12)
        return playback * np.float32(level), echo

    def _room(
        self, rng: np.random.Generator, microphones: int, rate: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the responses of the target's position, the rival's and others, and of a path."""
        rooms: Rooms | None = self.simulated
        if self.measured and (
            not rooms
            or (rng.random() < self.measured_share and self.measured.serves(microphones, rate))
        ):
            rooms = self.measured
        assert rooms is not None
        room = rooms.draw(rng, microphones, rate)
        room = room[:, rng.permutation(room.shape[1])[:microphones]]
        room, path = np.split(room, [len(room) - rooms.stops])
        room = room[rng.permutation(len(room))]
        if _happens(rng, self.settings.neighbour):
            nearest = 1 + int(_likeness(room, rate)[1:].argmax())
            room[[1, nearest]] = room[[nearest, 1]]
        return room, path

    def _background(
        self,
        rng: np.random.Generator,
        blocks: Blocks,
        room: np.ndarray,
        target: np.ndarray,
        talker: int | None,
        kind: str,
        unguided: bool,
    ) -> np.ndarray:
        """Return the spectra of the noise and the rival, at their levels beside ``target``."""
        settings = self.settings
        snr = getattr(settings, f"{kind}_snr", settings.snr)
        rest = self._noise_field(rng, blocks, room, talker, kind)
        if _happens(rng, settings.late_noise):
            rise = _with_late_start(rng, np.ones(blocks.length, np.float32), blocks.rate)
            rise = np.maximum(rise, np.float32(10 ** rng.uniform(-2.5, -0.4)))
            rest = np.stack([blocks.analyze(blocks.synthesize(row) * rise) for row in rest])
        rest *= _gain(rest, target, -rng.uniform(*snr))
        if kind == "talker":
            voice, _, share = self._voice(rng, blocks, talker)
            rival = blocks.transfer(room[1])[:, None] * voice
            sir = rng.uniform(*settings.unguided_sir if unguided else settings.guided_sir)
            # The SIR refers to the time in which the rival speaks, and not to the whole clip.
            rest += rival * (_gain(rival, target, -sir) * share**0.5)
        return rest

    def _voice(
        self, rng: np.random.Generator, blocks: Blocks, avoid: int | None
    ) -> tuple[np.ndarray, int | None, float]:
        """Return a dry voice's spectra, who it is, and the share of the clip that it fills."""
        speed = int(rng.choice(_VOICE_SPEEDS))
        length = blocks.needs(speed)
        share = rng.uniform(0.35, 0.9) if rng.random() < self.settings.partial_overlap else 1.0
        spoken = int(share * length)
        if self.speech is None:
            samples, talker = synthetic_voice(rng, spoken, blocks.rate), None
        else:
            samples, talker = self.speech.draw(rng, spoken, blocks.rate, avoid=avoid)
        if spoken < length:
            ramp = np.linspace(0, 1, min(blocks.rate // 50, spoken))
            samples[: len(ramp)] *= ramp
            samples[-len(ramp) :] *= ramp[::-1]
            samples = np.roll(np.pad(samples, (0, length - spoken)), rng.integers(length))
        return blocks.analyze(samples, speed) * blocks.colour(rng, 6), talker, share

    def _noise(self, rng: np.random.Generator, blocks: Blocks) -> np.ndarray:
        """Return the spectra of a dry noise, which may change its kind once."""
        if _happens(rng, self.settings.music):
            samples = synthetic_music(rng, blocks.length, blocks.rate)
            return blocks.analyze(samples, NORMAL_SPEED) * blocks.colour(rng, 10)
        if self.noise is not None and rng.random() >= self.settings.synthetic_noise:
            speed = int(rng.choice(_NOISE_SPEEDS))
            length = blocks.needs(speed)
            first = int(length * rng.uniform(0.2, 0.8)) if rng.random() < 0.5 else length
            parts = [self.noise.draw(rng, n, blocks.rate)[0] for n in (first, length - first) if n]
            parts[0] *= 10 ** (rng.uniform(-10, 10) / 20)
            samples = np.concatenate(parts)
            # A stretch of digital silence cannot be brought to any level.
            if _rms(samples) > 0.03:
                samples = samples[::-1] if rng.random() < 0.3 else samples
                return blocks.analyze(samples, speed) * blocks.colour(rng, 10)
        samples = synthetic_noise(rng, blocks.length, blocks.rate)
        return blocks.analyze(samples, NORMAL_SPEED) * blocks.colour(rng, 12)

    def _noise_field(
        self,
        rng: np.random.Generator,
        blocks: Blocks,
        room: np.ndarray,
        talker: int | None,
        kind: str,
    ) -> np.ndarray:
        """Return ``(microphone, block, freq)`` spectra of point noises and diffuse noises."""
        points = int(rng.choice([0, 1, 1, 1, 1, 1, 2]))
        diffuse = max((2 if kind == "talker" else 4) - max(points, 1), 1) + int(rng.random() < 0.3)
        babble = rng.random() < self.settings.babble
        balance = rng.uniform(-10, 10)
        if kind == "babble":
            diffuse, babble, balance = int(rng.integers(4, 9)), True, balance - 15
        total = np.zeros((room.shape[1], blocks.count, blocks.size // 2 + 1), np.complex64)
        for index in range(points + diffuse):
            if index < points:
                response = room[max(len(room) - 1 - index, 1)]
                dry, level = self._noise(rng, blocks), balance - 10 * np.log10(points)
            else:
                # A response's late reverberation alone makes a diffuse field.
                response = room[(index - points) % len(room)]
                late = int(np.abs(response[0]).argmax()) + blocks.rate // 25
                response = response[:, late:] if response[0, late:].any() else room[-1]
                dry = self._voice(rng, blocks, talker)[0] if babble else self._noise(rng, blocks)
                level = rng.uniform(-3, 3) - 10 * np.log10(diffuse)
            transfer = blocks.transfer(response)
            dry *= float(10 ** (level / 20) / energy(transfer[0] * dry) ** 0.5)
            for row, gains in zip(total, transfer, strict=True):  # One row fits the CPU's cache.
                row += gains * dry
        return total

    def _related(
        self,
        rng: np.random.Generator,
        blocks: Blocks,
        dry: np.ndarray,
        target: np.ndarray,
        rest: np.ndarray,
    ) -> np.ndarray:
        """Return what a close-talk microphone or an earlier extraction might give."""
        dryness = float(rng.choice([0, 0, 1, rng.random()]))
        voice = (1 - dryness) * target + dryness * (energy(target) / energy(dry)) ** 0.5 * dry
        leak = rest * blocks.colour(rng, 10)
        leak *= (energy(rest) / energy(leak)) ** 0.5 * 10 ** (rng.uniform(*self.settings.leak) / 20)
        return blocks.synthesize((voice + leak) * blocks.colour(rng, rng.uniform(0, 10)))


def _happens(rng: np.random.Generator, chance: float) -> bool:
    """Draw nothing for a chance of zero, so that a setting left alone changes no scene."""
    return chance > 0 and rng.random() < chance


def _in_part(
    style: Callable[[np.random.Generator, np.ndarray, int], np.ndarray],
    rng: np.random.Generator,
    speech: np.ndarray,
    rate: int,
) -> np.ndarray:
    """Return speech in another style: all of it, or its first or last part at another level."""
    share = rng.choice([0, rng.uniform(0.25, 0.6)])
    normal = np.clip((share * len(speech) - np.arange(len(speech))) / (0.05 * rate), 0, 1)
    normal = normal[:: rng.choice([1, -1])].astype(np.float32)
    styled = style(rng, speech, rate) * 10 ** (rng.uniform(-15, 0) / 20)
    return styled + normal * (speech - styled)


def _with_lone_words(rng: np.random.Generator, speech: np.ndarray, rate: int) -> np.ndarray:
    """Return speech whose first and last word stand apart from the rest, up to 18 dB fainter."""
    time, gain = np.arange(len(speech)) / rate, np.ones(len(speech))
    for side in gain, gain[::-1]:
        start, end, resumed = np.cumsum(
            rng.uniform([0.02, 0.2, 0.2], [0.15 * time[-1] + 0.02, 0.6, 1.0])
        )
        if resumed < 0.6 * time[-1]:
            word = 10 ** (rng.uniform(-18, 0) / 20)
            corners = [start - 0.02, start, end, end + 0.04, resumed, resumed + 0.02]
            side *= np.interp(time, corners, [0, word, word, 0, 0, 1])
    return speech * gain.astype(np.float32)


def _with_late_start(rng: np.random.Generator, speech: np.ndarray, rate: int) -> np.ndarray:
    """Return speech that begins after up to half of the clip."""
    start = rng.uniform(0.1, 0.55) * len(speech)
    return speech * np.clip(
        (np.arange(len(speech)) - start) / (0.02 * rate), 0, 1, dtype=np.float32
    )


def _with_faint_words(rng: np.random.Generator, speech: np.ndarray, rate: int) -> np.ndarray:
    """Return speech in which about every other word of 0.8 s is turned down."""
    length = len(speech)
    words = length * 5 // (4 * rate) + 2
    decibels = rng.uniform(-25, -5, words) * (rng.random(words) < 0.5)
    time = np.arange(length) / (0.8 * rate) + rng.random()
    corners = (np.arange(words)[:, None] + [0.1, 0.9]).ravel()
    return speech * np.interp(time, corners, np.repeat(10 ** (decibels / 20), 2)).astype(np.float32)


def _dried(responses: np.ndarray, kept: float, rate: int) -> np.ndarray:
    """Scale by ``kept`` what ``(position, microphone, time)`` has from about 50 ms on."""
    arrival = np.abs(responses[:, :1]).argmax(-1, keepdims=True)
    late = np.clip(((np.arange(responses.shape[-1]) - arrival) / rate - 0.03) / 0.04, 0, 1)
    return responses * (1 - (1 - kept) * late).astype(np.float32)


def _likeness(room: np.ndarray, rate: int) -> np.ndarray:
    """Return how alike the direct sound of each position is to the first's, across microphones."""
    starts = np.maximum(np.abs(room[:, 0]).argmax(-1) - rate // 500, 0)
    direct = [
        np.fft.rfft(r[:, k : k + rate // 250], 128) for r, k in zip(room, starts, strict=True)
    ]
    ways = np.stack(direct) / (np.linalg.norm(direct, axis=1, keepdims=True) + 1e-12)
    return (np.abs((ways * ways[0].conj()).sum(1)) ** 2).mean(-1)


def _rms(samples: np.ndarray) -> float:
    return (float(samples @ samples) / len(samples)) ** 0.5


def _gain(source: np.ndarray, target: np.ndarray, decibels: float) -> float:
    """Return the gain that puts ``source`` ``decibels`` above ``target`` at microphone 0."""
    return (energy(target[0]) / energy(source[0]) * 10 ** (decibels / 10)) ** 0.5
