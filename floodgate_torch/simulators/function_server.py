"""The script in which a Python function runs, so that a crash or a hang costs one run.

Pickles come on standard input. The first holds the caller's folder and search path, and the
function with what prepares this process for it. Each later one holds the arguments of a call. Each
is answered on standard output by a pair: whether it worked, and the value or the exception.

The script imports nothing of ours, as only the caller's search path may lead to this package.
"""

import faulthandler
import os
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any, BinaryIO


def _private_pipes() -> tuple[BinaryIO, BinaryIO]:
    """Take the standard streams for ourselves. The function prints to standard error instead."""
    requests = os.fdopen(os.dup(0), "rb")
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    return requests, answers


def _answer(answers: BinaryIO, work: Callable[..., Any], *arguments: Any) -> None:
    try:
        answer = pickle.dumps((True, work(*arguments)))
    except Exception as error:
        answer = pickle.dumps((False, error))
    sys.stdout.flush()
    answers.write(answer)
    answers.flush()


def main() -> None:
    faulthandler.enable()
    requests, answers = _private_pipes()
    folder, (user_path, library_path), payload = pickle.load(requests)
    sys.path[:] = dict.fromkeys([*user_path, *sys.path, *library_path])
    with suppress(OSError):
        os.chdir(folder)
    function: Any = None

    def load() -> None:
        nonlocal function
        function, prepare = pickle.loads(payload)
        prepare()

    _answer(answers, load)
    with suppress(EOFError):
        while True:
            _answer(answers, function, *pickle.load(requests))


if __name__ == "__main__":
    main()
