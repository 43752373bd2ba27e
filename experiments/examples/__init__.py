"""Case studies, and a user's own class of dynamics."""
