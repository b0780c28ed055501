"""A night's verdict, as the fields that lead its record."""

from lshdask.nightly_job import checks
from lshdask.nightly_job.records import Record
from lshdask.nightly_job.settings import Job
from lshdask.results.audits import shortfall_text
from lshdask.results.findings import Findings
from lshdask.results.score_result import ScoreResult


def judge(job: Job, result: ScoreResult, findings: Findings | None, obstacle: str | None) -> Record:
    """`findings` are None if there is no published result to compare with.

    If there should have been one, the `obstacle` says why there is not.
    """
    outcomes = checks.run_checks(findings, job.limits) if findings else []
    made = {outcome.name for outcome in outcomes}
    unchecked = [name for name in job.limits if name not in made]

    check_reasons = [outcome.text for outcome in outcomes if not outcome.passed]
    obstacle_reasons = _obstacle_reasons(unchecked, findings, obstacle)
    audit_reasons = _audit_reasons(result)

    if check_reasons:
        failures = f"{len(check_reasons)} of {len(outcomes)} checks failed"
        verdict, summary = "rejected", f"Rejected: {failures}"
    elif obstacle_reasons:
        verdict, summary = "rejected", "Rejected: it could not be checked against the published run"
    elif audit_reasons:
        verdict, summary = "rejected", "Rejected: the counts are less accurate than was asked"
    elif outcomes:
        verdict, summary = "passed", f"Passed: none of {len(outcomes)} checks failed"
    elif findings or obstacle:
        verdict, summary = "passed", "Passed: no check of the data was made"
    else:
        verdict, summary = "passed", "Passed: there is no earlier result to check it against"

    fields: Record = {"verdict": verdict, "summary": summary}
    fields["reasons"] = check_reasons + obstacle_reasons + audit_reasons
    fields["findings"] = [finding._asdict() for finding in findings.listed] if findings else []
    fields["checks"] = [outcome._asdict() for outcome in outcomes]
    fields["unchecked"] = unchecked
    return fields


def _obstacle_reasons(
    unchecked: list[str], findings: Findings | None, obstacle: str | None
) -> list[str]:
    """Why some checks could not be made. One that merely does not apply is no reason to reject."""
    if unchecked and obstacle:
        return [f"it could not be checked: {obstacle}"]
    of_stores = ", ".join(name for name in unchecked if name in checks.OF_STORES)
    if findings and of_stores:
        cause = f"a run's store is gone or cannot be read (for {of_stores})"
        return [f"it could not be checked: {cause}"]
    return []


def _audit_reasons(result: ScoreResult) -> list[str]:
    audit = result.facts["audit"]
    return [] if audit["met"] else [f"its audit measured {shortfall_text(audit)}"]


def accepted(record: Record) -> Record:
    """A rejected run's record, as it is once the user has let it through."""
    fields: Record = {
        "verdict": "accepted",
        "summary": "Accepted: published by hand, though it was rejected",
    }
    if "reasons" not in record:  # as in the records of earlier releases
        fields |= {"reasons": [record["reason"]], "findings": [], "checks": [], "unchecked": []}
    return fields | record | fields | {"status": "passed"}
