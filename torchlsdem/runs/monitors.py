"""Watching a run."""

from torchlsdem.sampling.batches import Batch, Outset


class Monitor:
    """Override any of these methods, and pass an instance in `fit(..., monitors=[...])`."""

    def start(self, outset: Outset) -> None:
        """Called once, before the first iteration."""

    def update(self, batch: Batch) -> None:
        """Called after every batch of iterations: a few dozen, or fewer if they are slow."""

    def note(self, text: str) -> None:
        """Called with a sentence for the user before a wait that the plan did not show."""

    def close(self) -> None:
        """Called once when sampling ends, also after an error or an interruption."""
