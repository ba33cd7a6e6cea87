"""The learning rate, as a function of how far a run has come."""

from lightning import Trainer
from lightning.pytorch.callbacks import Timer

_FINAL_SHARE = 0.02


def progress(trainer: Trainer) -> float:
    """Return 0 to 1 by whichever of steps, epochs and time ends the run first; 0 if none does."""
    shares = [0.0]
    if trainer.max_steps > 0:
        shares.append(trainer.global_step / trainer.max_steps)
    if (epochs := trainer.max_epochs or 0) > 0 and trainer.num_training_batches > 0:
        steps = epochs * trainer.num_training_batches / trainer.accumulate_grad_batches
        shares.append(trainer.global_step / steps)
    for timer in getattr(trainer, "callbacks", ()):
        if isinstance(timer, Timer) and (remaining := timer.time_remaining()) is not None:
            elapsed = timer.time_elapsed()
            share = elapsed / max(elapsed + remaining, 1e-9)
            # All ranks use the first one's clock, so that they have the same learning rate.
            shares.append(trainer.strategy.broadcast(share))
    return min(max(shares), 1.0)


def rate_factor(step: int, warmup_steps: int, done: float) -> float:
    """Return the share of the peak rate: a linear rise, then a linear fall until ``done`` is 1."""
    return min((step + 1) / max(warmup_steps, 1), 1.0) * (1 - (1 - _FINAL_SHARE) * done)
