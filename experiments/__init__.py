"""Studies of torchlsdem. Run one from the repository's root: `python -m experiments.benchmarks.suite`."""
