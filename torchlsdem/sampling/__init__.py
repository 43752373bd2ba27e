"""Running a sampler: the scheduler, warm-up, pools, checkpoints and monitors."""
