"""Start every study at its tiny size, in this one process, so that none rots."""

import logging
import sys
import time
import traceback
from contextlib import redirect_stdout
from importlib import import_module
from io import StringIO

from benchmarks.harness import HERE, Bench, Unavailable

#: These have a `main` but are no studies: this file, two yardsticks, and the check of a real GPU.
SCRIPTS = ("__main__", "plain_script", "jaxgsa_peer", "gpu")


def study_names() -> list[str]:
    """List the modules of this folder that can be run."""
    runnable = [path for path in HERE.glob("*.py") if "\ndef main(" in path.read_text("utf-8")]
    return sorted(path.stem for path in runnable if path.stem not in SCRIPTS)


def outcome_of(name: str) -> str:
    """Start one study, and say whether it passed, failed or had to be skipped."""
    try:
        with redirect_stdout(StringIO()):
            import_module(f"benchmarks.{name}").main(Bench(tiny=True))
    except Unavailable as reason:
        return f"skipped. {reason}"
    except Exception:
        traceback.print_exc()
        return "FAILED"
    return "passed"


def main() -> None:
    logging.disable(logging.WARNING)
    outcomes = []
    for name in sys.argv[1:] or study_names():
        start = time.perf_counter()
        outcomes.append(outcome_of(name))
        print(f"{name}, {time.perf_counter() - start:.0f} s: {outcomes[-1]}", flush=True)
    sys.exit("FAILED" in outcomes)


if __name__ == "__main__":
    main()
