import numpy as np
import pytest

from torchive.evaluation import evaluate
from torchive.evaluation.lost import lost

RATE = 16000


@pytest.fixture
def scene():
    """Four bursts of a second, the last 20 dB fainter, with pauses and a little noise."""
    rng = np.random.default_rng(0)
    target = np.repeat([1, 0, 1, 0, 1, 0, 0.1, 0], RATE) * rng.normal(size=8 * RATE)
    return target, target + 0.003 * rng.normal(size=8 * RATE)


@pytest.mark.parametrize("level", [1, 1e-4, 30])
@pytest.mark.parametrize(
    ("gains", "share"),
    [([1, 1, 1, 1], 0), ([1, 1, 1, 0], 0.25), ([1, 0.5, 0.2, 1], 0.25), ([1e-3, 1, 0.1, 0], 0.75)],
)
def test_the_share_is_of_speaking_time_at_any_level(scene, level, gains, share):
    target, microphone = scene
    assert lost(level * np.repeat(gains, 2 * RATE) * -target, target, microphone, RATE) == share


def test_the_microphone_loses_nothing_and_another_talker_keeps_nothing(scene):
    target, microphone = scene
    rival = np.roll(target, RATE)
    assert lost(microphone + rival, target, microphone + rival, RATE) == 0
    assert lost(rival + 1e-4 * target, target, microphone + rival, RATE) == 1


def test_deleting_never_improves_it(scene):
    target, microphone = scene
    rng = np.random.default_rng(1)
    for _ in range(3):
        output = microphone * np.repeat(rng.choice([1, 0.4, 0.25], 16), RATE // 2)
        output[:RATE] = microphone[:RATE]
        shares = []
        for second in *rng.permutation(range(1, 8)), 0:
            shares.append(lost(output, target, microphone, RATE))
            output[second * RATE :][:RATE] = 0
        assert [*shares, 1] == sorted([*shares, lost(output, target, microphone, RATE)])


def test_a_silent_output_counts_in_the_mean(corpus, speech):
    result = evaluate(*corpus({"a": speech[0], "b": 0 * speech[0]}), metrics=["lost"])
    (row,) = result.summary()
    assert (row["failed"], row["lost"]) == (1, 0.5)
