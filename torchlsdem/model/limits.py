"""The largest model that a fit takes on. Past these sizes one iteration can take minutes."""

from torchlsdem.errors import InputError

# Each limit, and what to do instead.
LIMITS = {
    "states": (16, "Let related indicators share a factor in `factors`, or fit fewer at a time."),
    "indicators": (300, "Average related indicators, or fit fewer at a time."),
    "random effects for each subject": (200, 'Make single entries random, as in random = ["rate[a,a]"].'),
    "correlated random effects": (40, 'Name fewer, as in correlated = ["level"].'),
}


def check_size(what: str, count: int) -> None:
    most, remedy = LIMITS[what]
    if count > most:
        raise InputError(f"The model has {count} {what}, and the limit is {most}. {remedy}")
