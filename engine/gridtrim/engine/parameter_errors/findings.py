"""From the tests' verdicts to the findings that stand, and the corrections in use."""

from gridtrim.engine.parameter_errors.hypotheses import ParameterVerdict
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.parameter_estimates import (
    ParameterEstimates,
    ParameterFinding,
    with_corrections,
)

SIGNIFICANT = 3.0  # standard deviations from the given value, or a correction is withdrawn


def finding_of(verdict: ParameterVerdict, time: float, is_confirmed: bool) -> ParameterFinding:
    parameter, evidence, sigma = verdict.parameter, verdict.evidence, float(verdict.sigma)
    blamed = tuple(evidence.problem.meters.key[verdict.blamed].tolist())
    value = float(evidence.values[parameter])
    return ParameterFinding(
        parameter, value, sigma, sigma**-2, time, is_confirmed, verdict.alternatives, blamed
    )


def with_findings(
    model: GridModel, estimates: ParameterEstimates, findings: dict[int, ParameterFinding]
) -> ParameterEstimates:
    """Less those that have come back to the given value."""
    table = model.parameters

    def stands(finding: ParameterFinding) -> bool:
        at, given = finding.parameter, estimates.given[finding.parameter]
        is_other_step = abs(table.position(at, finding.value) - given) > table.step[at] / 2
        return bool(is_other_step and abs(finding.value - given) > SIGNIFICANT * finding.sigma)

    standing = tuple(findings[at] for at in sorted(findings) if stands(findings[at]))
    return with_corrections(table, estimates, standing, model.settings.parameters)
