"""The whole job: plan, work, record, report."""

import os
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from torchive.batch import streams
from torchive.batch.cluster import run_on_cluster
from torchive.batch.conflicts import check_outputs
from torchive.batch.grouping import by_recording, grouped
from torchive.batch.indexes import check_indexes, write_indexes
from torchive.batch.inputs import find_tasks
from torchive.batch.plan import plan, split_output
from torchive.batch.processes import Runner, run_locally
from torchive.batch.progress import Progress, announce
from torchive.batch.publishing import Publisher
from torchive.batch.reporting import report_items
from torchive.batch.segments import as_jobs
from torchive.batch.settings import BatchSettings, existing, model_option, plain, playback_option
from torchive.batch.task import FileResult, GuidanceOptions, Task
from torchive.batch.work import run_job
from torchive.io import AudioWriter
from torchive.io.corpora import KALDI
from torchive.io.reading import valid_track
from torchive.io.record import Record
from torchive.io.report import check_report, write_report

if TYPE_CHECKING:
    from torch import nn

    from torchive import OGIVEExtractor, PostFilter

AnyPath = str | os.PathLike[str]


def extract_files(
    inputs: AnyPath | Sequence[AnyPath],
    output: AnyPath,
    *,
    merge: bool = False,
    blind: bool = False,
    model: "AnyPath | OGIVEExtractor | None" = None,
    activity: AnyPath | None = None,
    speaker: str | None = None,
    all_speakers: bool = False,
    enrollment: AnyPath | None = None,
    direction: float | tuple[float, float] | None = None,
    array: AnyPath | None = None,
    pilot: AnyPath | None = None,
    guide: str | None = None,
    channels: Sequence[int] | None = None,
    reference_channel: int | Literal["best"] | None = None,
    device: str = "cpu",
    jobs: int = 1,
    scheduler: str | None = None,
    format: str | None = None,
    overwrite: bool = False,
    report: AnyPath | None = None,
    progress: bool = False,
    bits: int | None = None,
    sample_rate: int | None = None,
    sync: bool = False,
    dereverb: bool = False,
    denoise: bool = False,
    max_attenuation: float | None = None,
    postfilter: "AnyPath | PostFilter | None" = None,
    speakers: int | None = None,
    everyone: bool = False,
    pilot_network: "str | nn.Module | None" = None,
    track: int | Literal["all"] | None = None,
    loudness: float | None = None,
    strength: float = 1.0,
    keep_channels: bool = False,
    playback: AnyPath | int | Sequence[int] | None = None,
) -> list[FileResult]:
    """Extract a talker, or all, from each recording, as ``torchive extract`` does.

    Outputs that an earlier call made from the same inputs and settings are kept. A file that
    fails stops nothing: look at the ``state`` of each result.

    Args:
        inputs: audio files, folders (searched and mirrored), manifests, Lhotse cuts and Kaldi
            folders. ``"-"`` is standard input.
        output: a folder, or an audio file for a single recording. ``"-"`` is standard output.
        merge: the inputs are the microphones of one recording.
        blind: use no network.
        model: an extractor, a saved one, or the name of a shipped one, in place of the default.
        activity: a file that says when the talker speaks. Like all guidance here, it serves
            every recording that has none of its kind in a manifest.
        speaker: whose spans in the activity file to follow.
        all_speakers: write ``NAME-SPEAKER.wav`` for each speaker in the activity file. Without
            one, find the people, and write ``NAME-speaker1.wav`` and so on, and ``NAME.rttm``.
            Speech that belongs to none of them goes to ``NAME-others.wav``.
        enrollment: a sample of the talker's voice.
        direction: azimuth, or azimuth and elevation, in degrees. It needs ``array``.
        array: a file of microphone positions in metres. Without ``direction``, each result gives
            the talker's ``azimuth``.
        pilot: a close-talk, lapel or throat recording of the talker.
        guide: use only ``"activity"``, ``"enrollment"``, ``"direction"`` or ``"pilot"``, or
            ``"none"``. By default all that is given is used.
        channels: the channels to use, counted from 0.
        reference_channel: the channel at which the talker is heard, counted like ``channels``.
            ``"best"`` is their nearest microphone, where that is clearly better than the first
            one used. The default is the first, but ``"best"`` for people who are found.
        device: where torch computes.
        jobs: worker processes. With 0, or with one output to make, this process does the work.
        scheduler: the address of a Dask scheduler, whose workers do the work instead.
        format: the suffix of the outputs, like ``"flac"``, or ``"same"`` for each input's own.
            The default is ``"wav"``.
        overwrite: replace files that torchive did not write. Inputs are never replaced.
        report: an HTML page to write, with players and spectrograms.
        progress: print warnings and failures as they come, and a bar on a terminal.
        bits: of the outputs' samples: 16, 24, or 32 for floats.
        sample_rate: of the outputs, in hertz. By default it is each recording's own.
        sync: line up channels and files that are on other clocks than the reference channel.
        dereverb: remove the late reverberation first.
        denoise: end with a post-filter. With ``dereverb`` too, this is ``torchive enhance``.
        max_attenuation: in dB, the most by which the post-filter turns anything down.
        postfilter: a post-filter, or a saved one, in place of the shipped one.
        speakers: how many people ``all_speakers`` or ``everyone`` is to find, if that is known.
        everyone: write one file with all the people, and without the noise.
        pilot_network: for a saved ``model`` whose network is your own, ``"module.Class"`` or an
            instance of it.
        track: the sound track of each file, counted from 0, or ``"all"`` to join them.
        loudness: the integrated loudness that each output is brought to, in LUFS.
        strength: from 0 to 1, the share of the result in its mix with the original.
        keep_channels: give the talker at every microphone, and not only at the reference.
        playback: what a loudspeaker played, whose echo is removed: a file, or the numbers of the
            recording's own loopback channels, which are then not used as microphones.

    Returns:
        One result for each output, in the order of the inputs. An RTTM comes after its tracks.

    Raises:
        ValueError: the options contradict each other, the outputs would collide or replace an
            input, or the model, device or cluster cannot be used.
        OSError: the output folder or its record cannot be written.
    """
    if all_speakers and everyone:
        raise ValueError("--everyone writes one file and --all-speakers many: give one of the two")
    settings = BatchSettings(
        wanted="all_speakers" if all_speakers else "everyone" if everyone else "talker",
        speakers=plain(speakers),
        guidance=GuidanceOptions(
            activity=existing("activity", activity),
            speaker=speaker,
            enrollment=existing("enrollment", enrollment),
            direction=plain(direction),
            array=existing("array", array),
            pilot=existing("pilot", pilot),
        ),
        guide=guide,
        blind=blind,
        model=model_option("model", model),
        device=str(device),
        channels=None if channels is None else tuple(map(int, channels)),
        reference_channel=reference_channel,
        sync=sync,
        dereverb=dereverb,
        denoise=denoise,
        postfilter=model_option("postfilter", postfilter),
        max_attenuation=plain(max_attenuation),
        bits=bits,
        sample_rate=plain(sample_rate),
        pilot_network=pilot_network,
        track=valid_track(track),
        loudness=plain(loudness),
        strength=plain(strength),
        keep_channels=keep_channels,
        playback=playback_option(playback),
    )
    if jobs < 0:
        raise ValueError(f"--jobs is a number of processes, and cannot be {jobs}")
    if scheduler is not None and jobs != 1:
        raise ValueError("with --scheduler the cluster's size sets the number of jobs: drop --jobs")
    run = partial(run_locally, jobs) if scheduler is None else partial(run_on_cluster, scheduler)
    given = [inputs] if isinstance(inputs, str | os.PathLike) else list(inputs)
    reads, writes = streams.STREAM in given, output == streams.STREAM
    streams.check_streams(reads=reads, writes=writes)
    if reads and len(given) > 1:
        raise ValueError("- stands for standard input, and cannot go with other inputs")
    if reads and format == "same":
        raise ValueError("standard input has no suffix for --format same: name the format")
    if scheduler and (reads or writes):
        raise ValueError("a cluster cannot reach standard input or output: drop --scheduler")

    with ExitStack() as stack:
        if reads or writes:
            scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="torchive-")))
        folder, stem, suffix = split_output(scratch if writes else output, format)
        stem = streams.STDOUT if writes else stem
        if suffix and (bits or sample_rate):  # Refuse now what could not be written later.
            AudioWriter(f"{stem or '*'}{suffix}", sample_rate or 48000, bits=bits)
        record = Record(folder, overwrite=overwrite)
        if reads:
            tasks = [streams.receive(scratch)]
        else:
            tasks = find_tasks(list(map(Path, given)), folder, record.is_output, merge=merge)
        tasks = plan(tasks, stem, suffix, settings)
        kaldi = {task.suffix.lower() for task in tasks if task.index == KALDI}
        if bits is None and kaldi and kaldi <= {".wav", ".flac"}:
            settings = replace(settings, bits=16)  # Kaldi reads only 16-bit samples.
        check_outputs(tasks, folder, settings)
        check_indexes(tasks, record)
        settings.recorded(tasks[0])  # A network that cannot be built fails before any writing.
        if report is not None:
            check_report(report, overwrite=overwrite)
            Path(report).parent.mkdir(parents=True, exist_ok=True)

        results = _run_tasks(tasks, settings, record, run, progress)
        if report is not None:
            write_report(report, report_items(tasks, record))
        if writes and results[0].state == "done":
            streams.send(results[0].output)
    return [replace(results[0], output=Path(streams.STREAM))] if writes else results


def _run_tasks(
    tasks: Sequence[Task], settings: BatchSettings, record: Record, run: Runner, progress: bool
) -> list[FileResult]:
    with record.writing() as staging:
        publisher = Publisher(tasks, settings, record)
        jobs = list(as_jobs(publisher.start()))
        for result in chain(*publisher.results.values()):
            if progress and result.error:
                announce(result)
        if jobs:
            work, groups = partial(run_job, settings), grouped(jobs, settings)
            with (
                closing(Progress(jobs, show=progress)) as bar,
                closing(run(work, groups, staging, bar.advance)) as finished,
            ):
                for job, outcomes in by_recording(finished):
                    told: set[str] = set()  # Segments of one recording share its warnings.
                    for result in publisher.finish(outcomes):
                        if progress:
                            news = tuple(note for note in result.warnings if note not in told)
                            announce(replace(result, warnings=news))
                            told.update(news)
                    bar.finish(job, failed=all(outcome.error for outcome in outcomes))
        publisher.follow_corrections()
        write_indexes(tasks, record, staging)
    return [result for task in tasks for result in publisher.results[task.output]]
