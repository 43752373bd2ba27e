"""What a user should hear of a model that can be fitted, but is probably not the one that they meant."""

from torchlsdem.errors import warn
from torchlsdem.model.own_units import mistaken_units
from torchlsdem.model.problem import Problem


def caution(problem: Problem) -> None:
    for message in mistaken_units(problem):
        warn(message)
