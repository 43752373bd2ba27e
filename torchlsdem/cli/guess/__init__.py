"""`torchlsdem init`: a commented study file, guessed from a table's columns.

`occasions` finds who was measured and when, `measured` what, and `proposal` a first model. Each writes its
lines into a `Draft`, and says on a line where it is unsure.
"""

from torchlsdem.cli.guess.guessing import study_text

__all__ = ["study_text"]
