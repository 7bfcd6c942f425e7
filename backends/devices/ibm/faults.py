"""What a failed call to IBM's service means, and whether it is worth trying again."""

import re
from contextlib import suppress
from http import HTTPStatus
from typing import Any

from metroloop.compiler.errors import text_of

#: The states of a job that will never give a result.
FAILED = ("ERROR", "CANCELLED")
#: A job that ran and failed may have been paid for, so it gets one more chance and no third.
_MOST_SUBMISSIONS = 2
#: What `Session.status` says once a session takes no more jobs.
_SESSION_OVER = ("Closed", "In progress, not accepting new jobs")


def http_status(error: BaseException | None) -> int | None:
    """The status behind an error, if there is one. The runtime wraps the error that has it, or
    keeps only its text."""
    while error is not None:
        if (status := getattr(error, "status_code", None) or 0) > 0:
            return int(status)
        if found := re.search(r"\b(4\d\d) (Client Error|Too Many|error responses)", str(error)):
            return int(found[1])
        error = error.__context__
    return None


def reason_to_stop(
    error: Exception, submitted: Any, *, submissions: int, session: Any, max_time: float
) -> str | None:
    """A message for the user if trying again would cost money for nothing, or would go against
    their wish. `submitted` is IBM's job, or None if the submission itself failed."""
    from qiskit_ibm_runtime.exceptions import RuntimeJobMaxTimeoutError

    state = _state_of(submitted, error)
    if _has_ended(session) and (submitted is None or state in FAILED):
        return (
            f"the IBM session has ended; device.max_time is {max_time:g} s. `resume` opens another"
        )
    if state == "CANCELLED":
        return f"IBM job {submitted.job_id()} was cancelled; only `resume` submits it again"
    if isinstance(error, RuntimeJobMaxTimeoutError):
        return (
            f"IBM job {submitted.job_id()} ran out of time, so lower run.shots or raise "
            f"device.max_time: {text_of(error)}"
        )
    if state == "ERROR" and submissions >= _MOST_SUBMISSIONS:
        return f"IBM job failed {submissions} times, and is not submitted again: {text_of(error)}"
    if submitted is None and _is_refusal(error):
        return f"IBM refused the job: {text_of(error)}"
    return None


def _state_of(submitted: Any, error: Exception) -> str | None:
    from qiskit_ibm_runtime import exceptions

    if isinstance(error, exceptions.RuntimeInvalidStateError):
        return "CANCELLED"
    if isinstance(error, exceptions.RuntimeJobFailureError):
        return "ERROR"
    with suppress(Exception):  # The same fault may keep the service from answering.
        return None if submitted is None else submitted.status()
    return None


def _has_ended(session: Any) -> bool:
    with suppress(Exception):  # The same fault may keep the service from answering.
        return session is not None and session.status() in _SESSION_OVER
    return False


def _is_refusal(error: Exception) -> bool:
    """Whether the request itself is at fault, so that the same one would fail again."""
    status = http_status(error)
    if status == HTTPStatus.REQUEST_TIMEOUT:
        return False
    is_client_error = status is not None and 400 <= status < 500
    return is_client_error or isinstance(error, ValueError)
