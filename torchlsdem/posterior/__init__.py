"""A finished fit: its tables, its files, and what can be computed from its draws."""
