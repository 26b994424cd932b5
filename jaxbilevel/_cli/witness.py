"""A second process, which gives the report if joining a cluster job kills the first.

When the coordinator turns a process away, XLA logs the cause and calls `abort`, and on a port in
use it may crash. Python can catch neither. So during the join, standard error passes through
this process.
"""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator

from jaxbilevel._cli import report

_SURVIVED = b"\0\n"
_LAST_WORDS = "Terminating process because"
_BEFORE_THE_CAUSE = "absl::Status:"


@contextlib.contextmanager
def present(as_json: bool) -> Iterator[None]:
    """Have a death within this block reported like any other failure."""
    command = [sys.executable, "-m", __name__, *(["--json"] if as_json else [])]
    sys.stderr.flush()
    # In a session of its own, it does not get the terminal's Ctrl-C.
    with subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True) as witness:
        assert witness.stdin is not None
        standard_error = os.dup(2)
        os.dup2(witness.stdin.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(standard_error, 2)
            os.close(standard_error)
            witness.stdin.write(b"\n" + _SURVIVED)


def _listen(as_json: bool) -> None:
    cause = "the process died meanwhile"
    for raw in sys.stdin.buffer:
        if raw == _SURVIVED:
            return
        line = raw.decode(errors="replace")
        if _LAST_WORDS in line:
            cause = line.rpartition(_BEFORE_THE_CAUSE)[2].strip().rstrip(".")
            break
        if line.strip():
            print(line, end="", file=sys.stderr, flush=True)
    message = (
        f"Cannot join the job ({cause}). Give every process the same --coordinator, with a free "
        "port, the same --processes, and a --process-id of its own."
    )
    report.failure("failed", message, as_json)
    sys.stdin.buffer.read()  # the native stack trace helps nobody


if __name__ == "__main__":
    _listen("--json" in sys.argv)
