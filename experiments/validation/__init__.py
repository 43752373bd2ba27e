"""Correctness: calibration, coverage, and exact answers that do not come from torchlsdem."""
