"""Whether the table of steps is close enough to the equation for its forces to be accepted.

It is not for a lightly damped oscillation over long gaps, nor for a state that has no noise of its own, and a
very large cohort feels even a small error. Warm-up then takes the next finer table, or at last none.
"""

import torch

from torchlsdem.adaptation.chains import Chains, Moment

CHECK_EVERY = 15  # iterations
MOST_ERROR = 0.5  # the sum over the subjects of the squared error in the log density


def check_table(chains: Chains, moment: Moment) -> Chains:
    while (target := moment.sweep_for(chains.findings).target).table and not target.table.is_exact:
        errors = target.lanes.by_subject(target.table_error(chains.state))
        (squares,) = target.total(errors.square().nan_to_num(torch.inf).sum(1))
        if target.shard.agree(bool(squares.median() < MOST_ERROR)):
            break
        assert chains.findings.table is not None
        finer = chains.findings.table + 1
        table = finer if finer < len(target.node_model.scheme.tables) else None
        chains = moment.with_findings(chains, chains.findings._replace(table=table))
    return chains
