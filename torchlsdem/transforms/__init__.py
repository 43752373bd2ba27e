"""Changes of coordinates in which a Hamiltonian move mixes faster. Start at `transform.py`."""
