import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.pipeline import scenes
from tests.stages.conversations import chunks_of, mix, needs_data, turn
from torchive.kernels import plain_path
from torchive.segments.spans import duration, inside, overlap, spans_of, union
from torchive.stages.diarization import diarize
from torchive.stages.diarization.cacgmm import CACGMM, posteriors, unit
from torchive.stages.diarization.clustering import SpeakerClustering
from torchive.stages.diarization.segmentation import Source
from torchive.stages.diarization.spatial import SpatialCluster, frame_products, spatial_affinity
from torchive.stages.diarization.tracking import SourceTracker
from torchive.stages.pitch import PitchEncoder
from torchive.stages.thresholds import Thresholds

SPANS = st.lists(st.tuples(st.integers(0, 20), st.integers(1, 6)), max_size=5)


@given(SPANS, SPANS)
def test_span_arithmetic_is_that_of_sets(first, second):
    a, b = (union((start, start + n) for start, n in spans) for spans in (first, second))
    sets = [{k for start, n in spans for k in range(start, start + n)} for spans in (first, second)]
    assert (duration(a), overlap(a, b)) == (len(sets[0]), len(sets[0] & sets[1]))
    times = np.arange(30) + 0.5
    assert set(np.flatnonzero(inside(a, times))) == sets[0]
    assert spans_of(inside(a, times), times, 1.0) == a


def scene(owners, seed=0):
    """Return features whose points come from the sources that ``(freq, frame)`` names."""
    generator = torch.Generator().manual_seed(seed)
    places = torch.randn(3, len(owners), 3, dtype=torch.complex64, generator=generator)
    x = places[owners, torch.arange(len(owners))[:, None]].transpose(1, 2)
    x = x + 0.2 * torch.randn(x.shape, dtype=x.dtype, generator=generator)
    return CACGMM(unit(x), torch.rand(owners.shape, generator=generator))


def test_frame_products_and_summed_clusters_are_those_of_the_definition():
    features = scene(torch.zeros(16, 6, dtype=int))
    u, w = features.directions.numpy(), features.weights.numpy()
    pairs = np.einsum("fs,ft->fst", w, w)
    literal = pairs * (np.abs(np.einsum("fcs,fct->fst", u.conj(), u)) ** 2 - 1 / 3)
    products = frame_products(features)
    np.testing.assert_allclose(products[0], literal.reshape(8, 2, 6, 6).sum(1), atol=1e-5)
    np.testing.assert_allclose(products[1], pairs.reshape(8, 2, 6, 6).sum(1), atol=1e-5)

    def cluster(frames):
        frames = np.float32(frames)
        own = torch.from_numpy(products @ frames @ frames)
        return SpatialCluster(features.scatter(torch.from_numpy(frames)), own)

    both = cluster([1, 1, 0, 0, 0, 0]) + cluster([0, 0, 1, 1, 1, 1])
    torch.testing.assert_close(both.own, cluster([1] * 6).own, atol=1e-3, rtol=1e-3)


def test_the_tracker_finds_each_source_once_and_takes_no_overlap_for_a_third():
    owners = torch.zeros(128, 90, dtype=int)
    owners[:, 30:60], owners[:, 60:] = 1, torch.randint(2, (128, 30))
    features, tracker = scene(owners), SourceTracker(Thresholds())
    for _ in range(2):
        tracker.update(features, [])
    assert len(tracker.clusters) == 2 and spatial_affinity(tracker.clusters)[0, 1] < 0.2
    shares = features.shares(torch.stack([cluster.scatter for cluster in tracker.clusters]))
    thirds = sorted(shares.view(2, 3, 30).mean(2).tolist())
    np.testing.assert_allclose(thirds, [[0, 1, 0.5], [1, 0, 0.5]], atol=0.12)


@pytest.mark.parametrize(("hertz", "seconds", "people"), [(240, 12, 2), (120, 12, 1), (240, 3, 1)])
def test_neighbouring_places_are_two_people_only_if_long_samples_of_their_voices_differ(
    hertz, seconds, people
):
    owners, tracker = torch.zeros(128, 40, dtype=int), SourceTracker(Thresholds())
    tracker.update(scene(owners), [])
    owners[::3] = 1
    tracker.update(scene(owners), [])
    assert len(tracker.clusters) == 2 and 0.6 < spatial_affinity(tracker.clusters)[0, 1] < 0.75
    sources = [
        Source(cluster, None, [(start, start + seconds)], seconds, seconds, voice=voice)
        for cluster, start, pitch in zip(tracker.clusters, (0, 20), (120, hertz), strict=True)
        for voice in [torch.as_tensor(scenes.voice(0, 3, pitch)).float()]
    ]
    assert len(SpeakerClustering(Thresholds(), PitchEncoder()).speakers(sources)) == people


@needs_data
def test_one_remark_makes_a_speaker_with_a_mask_of_their_own():
    chunks = chunks_of(mix(turn(0, 0, 0.5, 4, 9), turn(3, 2, 4.5, 5.2, 9), turn(0, 0, 6, 8.5, 9)))
    found = diarize(chunks, Thresholds())
    host, guest = found.speakers
    np.testing.assert_allclose(host.spans, [(0.5, 4), (6, 8.5)], atol=0.45)
    np.testing.assert_allclose(guest.spans, [(4.5, 5.2)], atol=0.45)
    (chunk,) = chunks
    mask = found.masks(chunk)[guest.sources[0]][chunk.band].mean(0)
    assert mask[inside([(4.6, 5.1)], chunk.times)].mean() > 0.6 > 0.1 > mask[:60].mean()


@needs_data
@pytest.mark.parametrize("count", [None, 1])
def test_two_people_who_speak_at_once_are_two_unless_the_count_says_otherwise(count):
    chunks = chunks_of(mix(turn(0, 0, 0, 6.5, 8), turn(3, 2, 1.5, 8, 8)))
    assert len(diarize(chunks, Thresholds(), count).speakers) == (count or 2)


@pytest.mark.parametrize("channels", [2, 3, 8])
def test_posteriors_are_those_of_angular_gaussians(channels):
    torch.manual_seed(0)
    x, priors = torch.randn(1, 5, channels, 45, dtype=torch.cfloat), torch.rand(3, 45) + 0.01
    roots = torch.randn(3, 5, channels, 2 * channels, dtype=torch.cfloat)
    precisions = roots @ roots.mH
    vectors = x[0].numpy().astype(complex)
    forms = np.einsum("fit,cfij,fjt->cft", vectors.conj(), precisions.numpy(), vectors).real
    joint = priors.numpy()[:, None] * forms**-channels
    x *= 10 ** (6 * torch.rand(1, 5, 1, 45) - 3)  # The length of a vector must not matter.
    with plain_path():
        plain = posteriors(x, precisions, priors)
    for found in posteriors(x, precisions, priors), plain:
        np.testing.assert_allclose(found, joint / joint.sum(0), atol=1e-4)
        assert posteriors(0 * x, precisions, priors).isfinite().all()
