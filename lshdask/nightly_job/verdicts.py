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
    failed = [outcome.text for outcome in outcomes if not outcome.passed]
    audit = result.facts["audit"]
    missed = [] if audit["met"] else [f"its audit measured {shortfall_text(audit)}"]

    made = {outcome.name for outcome in outcomes}
    unchecked = [name for name in job.limits if name not in made]
    if findings and (blocked := [name for name in unchecked if name in checks.OF_STORES]):
        obstacle = f"a run's store is gone or cannot be read (for {', '.join(blocked)})"
    hindered = [f"it could not be checked: {obstacle}"] if obstacle and job.limits else []

    if failed:
        verdict, summary = "rejected", f"Rejected: {len(failed)} of {len(outcomes)} checks failed"
    elif hindered:
        verdict, summary = "rejected", "Rejected: it could not be checked against the published run"
    elif missed:
        verdict, summary = "rejected", "Rejected: the counts are less accurate than was asked"
    elif outcomes:
        verdict, summary = "passed", f"Passed: none of {len(outcomes)} checks failed"
    elif findings or obstacle:
        verdict, summary = "passed", "Passed: no check of the data was made"
    else:
        verdict, summary = "passed", "Passed: there is no earlier result to check it against"

    fields: Record = {"verdict": verdict, "summary": summary, "reasons": failed + hindered + missed}
    fields["findings"] = [finding._asdict() for finding in findings.listed] if findings else []
    fields["checks"] = [outcome._asdict() for outcome in outcomes]
    fields["unchecked"] = unchecked
    return fields


def accepted(record: Record) -> Record:
    """A rejected run's record, as it is once the user has let it through."""
    fields: Record = {
        "verdict": "accepted",
        "summary": "Accepted: published by hand, though it was rejected",
    }
    if "reasons" not in record:  # as in the records of earlier releases
        fields |= {"reasons": [record["reason"]], "findings": [], "checks": [], "unchecked": []}
    return fields | record | fields | {"status": "passed"}
