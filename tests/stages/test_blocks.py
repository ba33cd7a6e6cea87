import numpy as np
import pytest

from torchive.stages.recording import ArrayRecording, Recording, blockwise, overlapping_blocks


@pytest.mark.parametrize(
    ("channels", "seconds", "lengths"),
    [(8, 30, [30]), (4, 47.5, [20, 28.5]), (8, 50, [20, 20, 12]), (8, 40, [20, 21])],
)
def test_blocks_overlap_and_join_without_loss(channels, seconds, lengths):
    samples = np.random.default_rng(0).random((channels, round(16000 * seconds)), np.float32)
    recording = Recording.of(ArrayRecording(samples, 16000))
    assert [block.shape[1] / 16000 for block, *_ in overlapping_blocks(recording)] == lengths
    joined = np.concatenate(list(blockwise(recording, lambda block, _: block)), 1)
    np.testing.assert_array_equal(joined, samples)
