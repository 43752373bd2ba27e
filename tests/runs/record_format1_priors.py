"""Writes format1_priors.json. It reads release 1's internals, so it runs only with that release's package.

git archive 3b8c996 torchlsdem | tar -x -C RELEASE_1
PYTHONPATH=RELEASE_1:. python tests/runs/record_format1_priors.py
"""

import json
import warnings
from pathlib import Path

from torchlsdem.model.priors import describe_prior

from tests.support.prior_cases import cases
from torchlsdem.model.problem import Problem


def record(problem):
    priors = {}
    for block in problem.blocks.values():
        for coefficient in block.coefficients:
            name, *parts = block.label(coefficient)
            inside = ", ".join(filter(None, parts))
            priors[f"{name}[{inside}]" if inside else name] = describe_prior(coefficient.prior)
    priors |= {weight.name: describe_prior(weight.prior) for weight in problem.weights}
    scales, calendar = problem.scales, problem.calendar
    return {
        "digest": problem.panel.fingerprint(),
        "standardization": {"centre": problem.centre.tolist(), "scale": problem.scale.tolist()},
        "scales": vars(scales) | {"centre": scales.centre.tolist(), "spread": scales.spread.tolist()},
        "night": calendar
        and {
            "start": calendar.usual[0],
            "end": calendar.usual[1] - calendar.shift[1],
            "hours": calendar.hours,
        },
        "centred": {name: block.centred for name, block in problem.blocks.items() if block.design},
        "priors": priors,
    }


if __name__ == "__main__":
    if hasattr(Problem, "defaults"):
        raise SystemExit("This torchlsdem is newer than release 1. Put that first on PYTHONPATH.")
    warnings.simplefilter("ignore")
    golden = {name: record(Problem(*case)) for name, case in cases().items()}
    Path(__file__).with_name("format1_priors.json").write_text(json.dumps(golden, indent=1) + "\n")
