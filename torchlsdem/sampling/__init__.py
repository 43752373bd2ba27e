"""The plan of a sweep, the sampler, the multiresolution scheduler, when to stop, and what to record."""
