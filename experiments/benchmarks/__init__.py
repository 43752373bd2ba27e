"""Speed: first fits, their peers, and how the cost grows."""
