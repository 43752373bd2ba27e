"""Reading a checkpoint of format 2, whose sampler is a nest of tuples with no names. All here is frozen."""

from typing import Any

STATE = ("theta", "effects", "path", "latent")
LIKELIHOOD = ("point", "score", "precision", "theta", "growth", "shift")  # The earliest have no `shift`.


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """A checkpoint's state in format 3, with nothing lost."""
    return state | {key: state[key] and _sampler(state[key]) for key in ("sampler", "coarser")}


def _named(names: tuple[str, ...], values: Any) -> dict[str, Any]:
    return dict(zip(names, values, strict=False))


def _sampler(old: dict[str, Any]) -> dict[str, Any]:
    chains = {"state": _named(STATE, old["state"])}
    if old["learned"] is not None:
        reference, effects, theta, optional, (seen, last, sums), tunings = old["learned"]
        chains |= {
            "approximation": {
                "reference": _named(("mean", "variance"), reference),
                "effects": _named(LIKELIHOOD, effects),
                "theta": theta,
            },
            "findings": _findings(*optional),
            "tunings": {name: tuning and _tuning(*tuning) for name, tuning in tunings.items()},
            "updates": old["counts"],
            "history": _named(("seen", "last", "sums", "squares", "jumps"), (seen, last, *sums)),
        }
    source, pool = (each | {"states": [_named(STATE, s) for s in each["states"]]} for each in old["pools"])
    return {key: old[key] for key in ("resolution", "in_drift", "warmup")} | {
        "chains": chains | {"outweighed": ()},
        "source": source,
        "pool": pool,
        "generator": _named(("device", "state"), old["generator"]),
    }


def _findings(
    short_blocks: bool, drift_rounds: int, guided: bool = False, search: str = "", bend: Any = None
) -> dict[str, Any]:
    return {
        "short_blocks": short_blocks,
        "drift_rounds": drift_rounds,
        "guided": guided,
        "searching": bool(search),
        "holds_level_sds": search == "held",
        "slow_direction": bend and _named(("positions", "centre", "hessian"), bend),
    }


def _tuning(*parts: Any) -> dict[str, Any]:
    """A path move's has one part, a bridge's two, and a Hamiltonian move's four."""
    if len(parts) < 4:
        return _named(("step_sizes",) if len(parts) == 1 else ("alpha", "scores"), parts)
    (root, step_size, leapfrog_steps), limit, *squares = parts
    metric = _named(("root", "position_squares", "gradient_squares"), (root, *squares))
    return {
        "integrator": {"metric": metric, "step_size": step_size, "leapfrog_steps": leapfrog_steps},
        "limit": limit,
    }
