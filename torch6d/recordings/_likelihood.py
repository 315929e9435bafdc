"""The likelihood by which models, noise and starts are chosen."""

import math

from torch import Tensor

from torch6d.filters import Diagnostics
from torch6d.radio._robust import OUTLIER_SHARE

# Log-likelihood that a track pays for a restart, and among candidates for a link that contradicts it.
_RESTART_COST, _CONTRADICTION_COST = 10.0, math.log(100)
# And for each epoch whose clock is new: the density of a bias spread over a kilometre.
FREE_CLOCK_COST = math.log(1000)


def of_links(diagnostics: Diagnostics) -> Diagnostics:
    """A chain's diagnostics as those of its first layer, with the sums of all."""
    fields = diagnostics._fields
    if "layer_0" not in fields:
        return diagnostics
    sums = {"log_likelihood": fields["log_likelihood"], "nis": fields["nis"]}
    return Diagnostics(
        **fields["layer_0"]._fields | sums | {"dof": fields["layer_0"].dof + fields["layer_1"].dof}
    )


def log_likelihood(diagnostics: Diagnostics, has_candidates: bool) -> Tensor:
    """Of tracks ``[...]``.

    A link is an outlier with a probability that is fitted. It then lies in a heavy tail beyond the gate, or among
    candidates is one more of the clutter. Either is a density like any other, so a track pays for what it rejects.
    """
    report = of_links(diagnostics).to("cpu")
    rejected, used = (flags.sum((-2, -1)).double() for flags in (report.rejected, report.choice >= 0))
    share = (rejected + 0.5) / (rejected + used + 1)
    total = report.log_likelihood.sum(-1) + rejected * share.log() + used * (-share).log1p()
    if has_candidates:
        total = total - _CONTRADICTION_COST * report.contradicts.sum((-2, -1))
    else:
        total = total - rejected * math.log(OUTLIER_SHARE)
    if "restarted" in report._fields:
        total = total - _RESTART_COST * report.restarted.sum(-1)
    return total
