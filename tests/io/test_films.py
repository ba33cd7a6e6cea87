"""New sound in a film, and the choice among its sound tracks."""

import errno
import io
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest
import soxr
from av.subtitles.subtitle import SubtitleSet
from scipy.signal import correlate

from tests.io.media import encode, noise
from torchive.io import AudioWriter, InputError, open_audio, read_audio, write_audio
from torchive.io.writing import same_suffix, written_track

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RATE = 48000
MUSIC, VOICE = (soxr.resample(noise(2, 8000, seed).T, 8000, RATE).T for seed in (0, 1))
CODECS = {
    ".mp4": ("mpeg4", "aac", "mov_text"),
    ".mov": ("mpeg4", "pcm_s16le", "mov_text"),
    ".mkv": ("mpeg4", "flac", "srt"),
    ".webm": ("libvpx-vp9", "libopus", "webvtt"),
}
HEADER = b"[Script Info]\nScriptType: v4.00+\n"


def film(path, start=0.0, late=0.0):
    """Write a film that starts at ``start``, whose second sound track starts ``late`` after it."""
    picture, sound, text = CODECS[path.suffix]
    with av.open(str(path), "w") as output:
        output.metadata["title"] = "Zoë's film"
        times = {"start": 0, "end": 500, "time_base": Fraction(1, 1000)}
        output.set_chapters([{"id": 1, **times, "metadata": {"title": "One"}}])
        video = output.add_stream(picture, 25, width=32, height=16)
        video.set_display_rotation(90)
        video.metadata["timecode"] = "01:02:03:04"
        tracks = [output.add_stream(sound, RATE) for _ in range(2)]
        tracks[1].metadata["language"] = "fra"
        subtitles = output.add_stream(text, time_base=Fraction(1, 1000))
        subtitles.codec_context.subtitle_header = HEADER
        for number in range(25):
            frame = av.VideoFrame.from_ndarray(np.full((16, 32, 3), 9 * number, np.uint8), "rgb24")
            frame.pts = round(25 * start) + number
            output.mux(video.encode(frame))
        output.mux(video.encode())
        for track, samples, time in zip(tracks, (MUSIC, VOICE), (start, start + late), strict=True):
            frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(samples), "fltp", "stereo")
            frame.sample_rate, frame.pts = RATE, round(time * RATE)
            output.mux([*track.encode(frame), *track.encode()])
        cue = SubtitleSet.create(b"0,0,Default,,0,0,0,,Hello", 0, 300, round(1000 * start) + 200)
        packet = subtitles.codec_context.encode_subtitle(cue)
        packet.stream, packet.time_base = subtitles, Fraction(1, 1000)
        output.mux(packet)
    return path


def packets(path, **stream):
    """Return the packets of a stream, timed from the first picture."""
    with av.open(str(path)) as file:
        zero = file.streams.video[0].start_time * file.streams.video[0].time_base
        found = [p for p in file.demux(**stream) if p.size > 2]
        return [float(p.pts * p.time_base - zero) for p in found], list(map(bytes, found))


def onset(path, track):
    """Return when VOICE begins on a track, in seconds after the first picture."""
    with av.open(str(path)) as file:
        zero = file.streams.video[0].start_time * file.streams.video[0].time_base
        convert = av.AudioResampler("fltp", rate=RATE)
        frames = [new for old in file.decode(audio=track) for new in convert.resample(old)]
    samples = np.concatenate([frame.to_ndarray()[0] for frame in frames])
    lag = correlate(samples, VOICE[0]).argmax() - VOICE.shape[1] + 1
    return frames[0].time + lag / RATE - zero


def facts(path):
    with av.open(str(path)) as file:
        tags = {name.lower(): value for name, value in file.streams.video[0].metadata.items()}
        return (
            file.metadata["title"],
            [(c["metadata"]["title"], c["start"] * c["time_base"]) for c in file.chapters()],
            tags["timecode"],
            [track.language == "fra" for track in file.streams.audio],
            next(file.decode(video=0)).rotation,
        )


def redo(source, path, rate=RATE, **options):
    samples = soxr.resample(read_audio(source, track=1)[0][0], RATE, rate)
    write_audio(path, samples, rate, source=open_audio(source, track=1), **options)
    return path


@pytest.mark.parametrize(
    ("start", "late", "rate"), [(0, 0, RATE), (0, 0.3, 17000), (8, 0.1, 16000)]
)
@pytest.mark.parametrize("suffix", CODECS)
def test_a_film_keeps_everything_but_the_old_sound(tmp_path, suffix, start, late, rate):
    old = film(tmp_path / f"old{suffix}", start, late)
    new = redo(old, tmp_path / f"new{suffix}", rate)
    assert onset(old, 1) == pytest.approx(late, abs=0.002)
    assert onset(new, 1) == pytest.approx(late, abs=0.003)
    assert facts(new) == facts(old) and facts(new)[2:] == ("01:02:03:04", [False, True], 90)
    for stream in {"video": 0}, {"audio": 0}, {"subtitles": 0}:
        (times, data), (old_times, old_data) = packets(new, **stream), packets(old, **stream)
        assert data == old_data != [] and times == pytest.approx(old_times, abs=0.002)
    assert open_audio(new, track=written_track(new, [old], 1)).channels == 1


@pytest.mark.parametrize(("old", "new"), [(".mp4", ".mkv"), (".webm", ".mp4")])
def test_subtitles_are_converted_for_another_container(tmp_path, old, new):
    path = redo(film(tmp_path / f"old{old}"), tmp_path / f"new{new}")
    times, (text,) = packets(path, subtitles=0)
    assert b"Hello" in text and times == pytest.approx([0.2], abs=0.002)
    assert onset(path, 1) == pytest.approx(0, abs=0.002)


def test_sound_alone(tmp_path):
    old = film(tmp_path / "old.mp4", late=0.3)
    for path in redo(old, tmp_path / "a.m4a"), redo(old, tmp_path / "b.mp4", span=(0, 2)):
        with av.open(str(path)) as file:
            assert [stream.type for stream in file.streams] == ["audio"]
        assert written_track(path, [old], 1) == 0
        assert np.std(read_audio(path)[0][0] - read_audio(old, track=1)[0][0]) < 0.02
    with pytest.warns(UserWarning, match="gets no picture"):
        AudioWriter(tmp_path / "c.mov", RATE, source=open_audio(tmp_path / "a.m4a"))


def test_the_film_is_found_among_merged_files(tmp_path):
    write_audio(tmp_path / "mic.wav", VOICE[0], RATE)
    camera = encode(tmp_path / "camera.mov", [MUSIC], "pcm_s16le", RATE, video=True)
    write_audio(
        tmp_path / "a.mov", VOICE[0], RATE, source=open_audio([tmp_path / "mic.wav", camera])
    )
    assert packets(tmp_path / "a.mov", video=0) == packets(camera, video=0)


def test_what_cannot_be_written_is_refused_before_any_work(tmp_path):
    source = open_audio(old := film(tmp_path / "old.mp4"), track=1)
    with pytest.raises(InputError, match="does not hold the mpeg4 video stream 0"):
        AudioWriter(tmp_path / "a.webm", RATE, source=source)
    with pytest.raises(InputError, match="it is the input"):
        AudioWriter(old, RATE, source=source)
    with pytest.raises(InputError, match="no 16-bit samples"):
        AudioWriter(tmp_path / "a.mp4", RATE, bits=16)
    assert list(tmp_path.iterdir()) == [old]


def test_a_disk_that_fills_up_under_the_picture_leaves_nothing(tmp_path):
    class Full(io.BytesIO):
        def write(self, data):
            if self.tell() + len(data) > 20_000:
                raise OSError(errno.ENOSPC, "No space left on device")
            return super().write(data)

    source = open_audio(old := film(tmp_path / "old.mkv"), track=1)
    with (
        pytest.raises(OSError) as caught,
        AudioWriter(tmp_path / "a.mkv", RATE, source=source) as w,
    ):
        w.write(VOICE)
        w._file = Full()
    assert (caught.value.errno, list(tmp_path.iterdir())) == (errno.ENOSPC, [old])


def test_equal_films_are_equal_files(tmp_path):
    old = film(tmp_path / "old.mkv")
    assert redo(old, tmp_path / "a.mkv").read_bytes() == redo(old, tmp_path / "b.mkv").read_bytes()


def test_tracks_are_chosen_or_joined(tmp_path):
    samples = noise(5)
    path = encode(tmp_path / "a.mkv", np.split(samples, [2, 3]), "pcm_s16le", video=True)
    for track, channels in (0, [0, 1]), (1, [2]), (np.int64(2), [3, 4]), ("all", range(5)):
        np.testing.assert_array_equal(read_audio(path, track=track)[0], samples[channels])
    with pytest.raises(InputError, match="no sound track 3: it has tracks 0 to 2"):
        open_audio(path, track=3)
    for wrong in -1, "1", True:
        with pytest.raises(ValueError, match="--track is a number"):
            open_audio(path, track=wrong)
    # The new sound replaces the two tracks that were read.
    source = open_audio(path, track="all", channels=[0, 2])
    write_audio(tmp_path / "b.mkv", samples[4], 16000, source=source)
    np.testing.assert_array_equal(
        read_audio(tmp_path / "b.mkv", track="all")[0], samples[[4, 3, 4]]
    )
    write_audio(wav := tmp_path / "a.wav", samples, 16000)
    assert open_audio(wav, track=0).channels == open_audio(wav, track="all").channels == 5
    with pytest.raises(InputError, match="only track 0"):
        open_audio(wav, track=1)


def test_the_same_container_or_one_that_holds_as_much():
    names = ["a.MOV", "a.flac", "a.wmv", "a.sph", "standard input"]
    assert [same_suffix(Path(name)) for name in names] == [".mov", ".flac", ".mkv", ".wav", ".wav"]
