"""Does mixing survive refinement? ESS per iteration at resolutions 1 and 4, on a simulated cohort of 179."""

import arviz as az

import torchlsdem as lsdem
from experiments.shared import cohort
from experiments.shared.common import argument_parser, log_hparams


def main() -> None:
    parser = argument_parser(__doc__, "refinement")
    parser.add_argument("--data", help="a 'plain' cohort's CSV; by default one is simulated")
    parser.add_argument("--draws", type=int, default=600)
    arguments = parser.parse_args()
    readings = arguments.data or cohort.simulate(179, "plain", arguments.seed).readings
    data = lsdem.read(readings, id="id", time="time", indicators=cohort.INDICATORS, standardize=False)
    settings = {"chains": 1, "warmup": 120}
    fit = lsdem.fit(
        lsdem.Model(lsdem.DualOU(daytime="wake"), fixed={"intercept": 0}),
        data,
        draws=[arguments.draws, 1, 1, arguments.draws],
        device=arguments.device,
        seed=arguments.seed,
        **settings,
    )
    diffusion = fit.labels["parameter"].tolist().index("diffusion_var")
    first, last = (az.ess(fit.draws_at(k)[..., diffusion]).item() / arguments.draws for k in (1, 4))
    log_hparams(
        arguments,
        {"diffusion_var_at_1": first, "diffusion_var_at_4": last, "ratio": last / first},
        **settings,
    )


if __name__ == "__main__":
    main()
