"""Devices whose offsets, drifts and dropped buffers are known."""

import json

import numpy as np
import pytest
import soundfile
import soxr

import torchive
from tests.pipeline.scenes import snr
from tests.stages.test_screening import RATE, scene
from torchive.cli import main
from torchive.stages.recording import ArrayRecording, Recording, recordings
from torchive.stages.synchronization.devices import find_devices, synchronized

TARGET, ROOM = scene(50)
START, STOP = 5 * RATE, 45 * RATE  # what the reference's device records
TOGETHER = ROOM[:, START:STOP]


def device(early, drift, rate=RATE, dropped=0):
    """Return the last two microphones on their own clock, started ``early`` seconds before."""
    own = soxr.resample(ROOM[2:, START - round(early * RATE) :].T, RATE, rate * (1 + drift), "VHQ")
    return np.delete(own.T, slice(24 * rate, 24 * rate + dropped), 1)


def in_one_file(*settings, **more):
    return np.vstack([TOGETHER[:2], device(*settings, **more)[:, : STOP - START]])


def read(recording):
    return np.concatenate(list(recording.blocks(RATE)), 1)


def likeness(first, second):
    """Return the SNR that is left after the best constant delay, which no filter minds."""
    one, other = np.fft.rfft(first), np.fft.rfft(second)
    peak = np.abs(np.fft.irfft(one * other.conj(), 32 * len(first))).max() * 32
    return -10 * np.log10(
        1 - min(peak / np.linalg.norm(first) / np.linalg.norm(second), 0.9999) ** 2
    )


@pytest.mark.parametrize(("early", "drift"), [(0.6, 200e-6), (-0.3, -70e-6), (0, 15e-6), (2, 0)])
def test_offset_and_drift_are_found_and_undone(early, drift):
    files = [Recording.of(ArrayRecording(in_one_file(early, drift), RATE))]
    own, other = find_devices(files, 0)
    assert (own.channels, other.channels) == ([0, 1], [2, 3])
    assert other.clock.lag(np.zeros(1))[0] == pytest.approx(early, abs=2e-3)
    assert other.clock.drift == pytest.approx(drift, abs=5e-7)
    result, part = read(synchronized(files, 0)), slice(RATE, -3 * RATE)
    np.testing.assert_array_equal(result[:2], TOGETHER[:2])
    assert likeness(result[3, part], TOGETHER[3, part]) > 15


@pytest.mark.parametrize("dropped", [64, 4096])
def test_a_dropped_buffer_is_found(dropped):
    files = [Recording.of(ArrayRecording(in_one_file(0.2, 50e-6, dropped=dropped), RATE))]
    ((time, size),) = find_devices(files, 0)[1].clock.jumps
    assert time == pytest.approx(23.8, abs=0.7)
    assert size == pytest.approx(-dropped / RATE, abs=2e-5)


def test_one_clock_is_left_as_it_is():
    recording = Recording.of(ArrayRecording(TOGETHER, RATE))
    assert synchronized([recording], 2) is recording


def test_a_first_file_that_starts_late_is_said_to_cut_the_other_short():
    late, whole = ArrayRecording(TOGETHER[:2], RATE), ArrayRecording(ROOM[2:], RATE)
    with pytest.warns(
        UserWarning, match="first 5.0 s and the last 5.0 s of the file with channel 2"
    ):
        synchronized(recordings([late, whole]), 0)
    assert synchronized(recordings([late, whole]), 2).frames == ROOM.shape[1]


def test_sync_wins_back_the_gain_and_its_absence_is_named():
    apart, target = in_one_file(0.4, 120e-6)[:, : 25 * RATE], TARGET[0, START:][: 25 * RATE]
    together = snr(torchive.extract(TOGETHER[:, : 25 * RATE], RATE), target)
    with pytest.warns(UserWarning, match="cuts out at 24.6"):
        assert snr(torchive.extract(apart, RATE, sync=True), target) > together - 1
    with pytest.warns(UserWarning, match="channels 2, 3 is on another clock.*--sync"):
        assert snr(torchive.extract(apart, RATE), target) > snr(apart[0], target)


def test_files_may_differ_in_rate_length_and_start(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    soundfile.write("recorder.wav", TOGETHER[:2].T / 20, RATE)
    soundfile.write("phone.flac", device(-12, 90e-6, 11025).T / 20, 11025)
    files = ["--merge", "recorder.wav", "phone.flac"]
    command = ["extract", *files, "-o", "out.wav", "--blind"]  # the network knows real voices
    assert main(command) == 1
    assert "--sync" in capsys.readouterr().err
    assert main([*command, "--sync", "--report", "page.html"]) == 0
    assert "cuts out at 0.0 to 12.0 s" in (tmp_path / "page.html").read_text(encoding="utf-8")
    output, rate = soundfile.read("out.wav")
    assert (len(output), rate) == (STOP - START, RATE)
    assert snr(20 * output, TARGET[0, START:STOP]) > snr(TOGETHER[0], TARGET[0, START:STOP]) + 6

    capsys.readouterr()
    assert main(["inspect", *files, "--json"]) == 0
    (found,) = json.loads(capsys.readouterr().out)["recordings"]
    assert not found["one_clock"] and found["clocks"][1]["channels"] == [2, 3]
    assert found["clocks"][1]["offset_seconds"] == pytest.approx(-12, abs=0.005)
    assert found["clocks"][1]["drift_ppm"] == pytest.approx(90, abs=1)
