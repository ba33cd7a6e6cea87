import errno
import os
import signal

import av
import numpy as np
import pytest
import soundfile
from scipy.io import wavfile

from tests.io.media import encode, noise, tones
from torchive.io import (
    OUTPUT_SUFFIXES,
    AudioWriter,
    InputError,
    open_audio,
    read_audio,
    write_audio,
    writing,
)
from torchive.io.atomic import atomic_file

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("suffix", sorted(OUTPUT_SUFFIXES - {".m2ts", ".mts", ".mxf"}))
def test_every_format_keeps_length_alignment_and_level(tmp_path, suffix):
    samples, path = tones(rate=48000), tmp_path / "new" / f"é a{suffix.upper()}"
    with AudioWriter(path, 48000) as writer:
        for block in np.array_split(samples, 3, axis=1):
            writer.write(block)
            assert not path.exists()
    format, subtype = writing._ENCODINGS[suffix]
    written, rate = (soundfile.read(path)[0].T, 48000) if format.isupper() else read_audio(path)
    assert rate == 48000
    error = 1e-6 if subtype in ("FLOAT", "PCM_24") else 1e-4 if subtype == "PCM_16" else 0.02
    assert np.std(written - samples) < error
    assert list(path.parent.iterdir()) == [path]


def test_wav_keeps_any_level_and_says_when_it_is_over(tmp_path):
    with pytest.warns(UserWarning, match=r"9\.5 dB above full scale"):
        write_audio(tmp_path / "a.wav", 10 * tones()[0], 16000)
    np.testing.assert_array_equal(wavfile.read(tmp_path / "a.wav")[1], 10 * tones()[0])


@pytest.mark.parametrize("suffix", [".flac", ".aiff"])
def test_a_late_peak_turns_the_whole_file_down(tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    with pytest.warns(UserWarning, match=r"down by 6\.0 dB"), AudioWriter(path, 16000) as writer:
        writer.write(tones()[0])
        writer.write([2.0, -2.0])
    np.testing.assert_allclose(soundfile.read(path)[0], [*tones()[0] / 2, 1, -1], atol=1e-6)


def test_wav_becomes_rf64_past_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "_RIFF_LIMIT", 1000)
    write_audio(tmp_path / "a.wav", noise(), 16000)
    assert soundfile.info(tmp_path / "a.wav").format == "RF64"
    np.testing.assert_array_equal(wavfile.read(tmp_path / "a.wav")[1].T, noise())
    np.testing.assert_array_equal(read_audio(tmp_path / "a.wav")[0], noise())


@pytest.mark.skipif(os.name == "nt", reason="needs sparse files")
@pytest.mark.parametrize("frames", [2**30 - 30, 2**30, 2**32 + 5])
def test_headers_around_4_gb(tmp_path, frames):
    with (tmp_path / "a.wav").open("wb") as file:
        file.truncate(file.write(writing._wav_header(frames, 1, 48000, 0)) + 4 * frames)
    assert soundfile.info(tmp_path / "a.wav").frames == frames
    (tmp_path / "a.wav").unlink()


@pytest.mark.parametrize("name", ["a.wav", "a.flac"])
def test_ctrl_c_keeps_the_old_file(tmp_path, name):
    (tmp_path / name).write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt), AudioWriter(tmp_path / name, 16000) as writer:
        writer.write(noise())
        raise KeyboardInterrupt
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


# 100 samples stay in a buffer until the end. As CAF they fit in the spool, but not in the file.
@pytest.mark.parametrize(
    ("name", "frames", "limit"),
    [("a.wav", 9000, 5000), ("a.wav", 100, 200), ("a.flac", 9000, 5000), ("a.caf", 100, 1000)],
)
def test_a_full_disk_names_the_file_and_leaves_nothing(tmp_path, name, frames, limit):
    resource = pytest.importorskip("resource")
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limits[1]))
    try:
        with pytest.raises(OSError) as caught:
            write_audio(tmp_path / name, noise(1, frames), 16000)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert (caught.value.errno, caught.value.filename) == (errno.EFBIG, str(tmp_path / name))
    assert not list(tmp_path.iterdir())


def bext_of(path):
    """Return the originator and time reference, as FFmpeg reads them."""
    with av.open(str(path)) as file:
        return file.metadata.get("encoded_by"), int(file.metadata.get("time_reference", -1))


@pytest.mark.parametrize("limit", [2**32 - 1, 1000], ids=["RIFF", "RF64"])
@pytest.mark.parametrize("options", [{}, {"bits": 16}, {"bits": 24}, {"loudness": -30}], ids=str)
def test_broadcast_wav_keeps_its_place_on_the_timeline(tmp_path, monkeypatch, options, limit):
    monkeypatch.setattr(writing, "_RIFF_LIMIT", limit)
    late = 23 * 3600  # At 96 kHz that passes 32 bits.
    tags = {"time_reference": str(late * 96000), "originator": "Recorder"}
    encode(
        tmp_path / "in.wav", [noise()], "pcm_s16le", 96000, options={"write_bext": "1"}, tags=tags
    )
    source, path, plain = open_audio(tmp_path / "in.wav"), tmp_path / "a.wav", tmp_path / "b.wav"
    write_audio(path, noise(), 44100, source=source, span=(2.0, 3.0), **options)
    write_audio(plain, noise(), 44100, **options)
    assert (bext_of(path), bext_of(plain)) == (("Recorder", (late + 2) * 44100), (None, -1))
    with pytest.warns(wavfile.WavFileWarning, match="not understood"):  # SciPy skips "bext".
        np.testing.assert_array_equal(wavfile.read(path)[1], wavfile.read(plain)[1])
    np.testing.assert_array_equal(read_audio(path)[0], read_audio(plain)[0])
    write_audio(plain, noise(), 44100, source=open_audio(path))
    assert bext_of(plain) == bext_of(path)


def test_what_a_killed_writer_left_is_cleared(tmp_path):
    (tmp_path / ".a.wav.part").write_bytes(b"half")
    write_audio(tmp_path / "a.wav", noise(), 16000)
    write_audio(tmp_path / f"{'b' * 250}.wav", noise(), 16000)
    first, second = (path.read_bytes() for path in tmp_path.iterdir())
    assert first == second


@pytest.mark.skipif(os.name == "nt", reason="Windows stops the second writer instead")
def test_two_writers_never_mix(tmp_path):
    first, second = atomic_file(tmp_path / "a"), atomic_file(tmp_path / "a")
    first.__enter__().write(b"first")
    with second as file:
        file.write(b"sec")
        with pytest.raises(OSError, match="Another process"):
            first.__exit__(None, None, None)
        assert not (tmp_path / "a").exists()
        file.write(b"ond")
    assert (tmp_path / "a").read_bytes() == b"second"


@pytest.mark.parametrize(
    ("samples", "message"),
    [
        ([0.0, np.nan], "NaN"),
        (np.zeros(9, np.int16), "floating-point"),
        (np.zeros((1000, 2)), r"\(channel, time\)"),
        (np.zeros(0), "no samples"),
    ],
)
def test_bad_samples(tmp_path, samples, message):
    with pytest.raises(ValueError, match=message):
        write_audio(tmp_path / "a.wav", samples, 16000)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "rate", "message"),
    [
        ("a.txt", 16000, "must end in"),
        ("a.mxf", 16000, "16000 Hz"),
        ("a.opus", 44100, "44100 Hz"),
        ("a.mp3", 96000, "96000 Hz"),
        ("a.ogg", 384000, "384000 Hz"),
    ],
)
def test_an_impossible_format_is_refused_before_any_work(tmp_path, name, rate, message):
    with pytest.raises(InputError, match=message):
        AudioWriter(tmp_path / name, rate)
