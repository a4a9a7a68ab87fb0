"""The process in which a Python function runs, so that a crash or a hang costs one run.

Pickles come on standard input: the caller's folder and path, with the function and what prepares
for it; and then the arguments of each call. One answer goes to standard output for the loading,
and one for each call.
"""

import faulthandler
import os
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any, BinaryIO


def _private_pipes() -> tuple[BinaryIO, BinaryIO]:
    """What the function prints goes to standard error, and it has nothing to read."""
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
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
    folder, (first, last), payload = pickle.load(requests)
    sys.path[:] = dict.fromkeys([*first, *sys.path, *last])
    with suppress(OSError):
        os.chdir(folder)
    loaded: list[Any] = []

    def load() -> None:
        function, prepare = pickle.loads(payload)
        prepare()
        loaded.append(function)

    _answer(answers, load)
    with suppress(EOFError):
        while True:
            arguments = pickle.load(requests)
            _answer(answers, loaded[0], *arguments)


if __name__ == "__main__":
    main()
