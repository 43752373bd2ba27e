"""Stands in for a later release, in which every default rule is another."""

from dataclasses import replace

import pyro.distributions as dist

from torchlsdem import DualOU
from torchlsdem.model import declaring, scaling
from torchlsdem.model.daytime import estimated as nights
from torchlsdem.model.parameters import coefficients, covariance


def change_default_rules(monkeypatch):
    def wrap(owner, name, change):
        rule = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *arguments, **keys: change(rule(*arguments, **keys)))

    def other_scales(scales):
        columns = {name: (mean + 1, 2 * sd) for name, (mean, sd) in scales.columns.items()}
        return type(scales)(0.9 * scales.centre, 2 * scales.spread, 3 * scales.rate, columns)

    def other_block(parameter):
        cells = [
            replace(cell, prior=dist.Cauchy(0.0, 7.0)) if cell.source == "default" else cell
            for cell in parameter.coefficients
        ]
        return replace(parameter, coefficients=cells, centred=not parameter.centred)

    def other_weights(weights):
        return [replace(w, prior=dist.Laplace(0.0, 3.0)) if w.source == "default" else w for w in weights]

    wrap(scaling, "standardization", lambda pair: (pair[0] - 1, 2 * pair[1]))
    wrap(scaling, "data_scales", other_scales)
    wrap(declaring, "bind_parameter", other_block)
    wrap(declaring, "find_weights", other_weights)
    wrap(coefficients, "quantiles", lambda three: [three[0], three[1], 2 * three[2] - three[1]])
    wrap(nights, "_guess_night", lambda night: (night[0] + 2, night[1] + 2))
    monkeypatch.setattr(nights, "USUAL_NIGHT", (21.0, 9.0))
    monkeypatch.setattr(covariance, "CONCENTRATION", 5.0)
    monkeypatch.setattr(DualOU, "day_power", replace(DualOU.day_power, prior=dist.Gamma(9.0, 3.0)))
