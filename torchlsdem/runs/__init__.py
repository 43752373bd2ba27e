"""The folder and its formats, checkpoints, resuming, signals, TensorBoard and the progress bar."""
