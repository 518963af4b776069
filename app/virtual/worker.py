"""What a run's process does: answer the server's calls, one at a time, until its input closes.

Both ends of the pipes are ours. A client's bytes cross them only as data, and are never unpickled.
"""

import contextlib
import os
import pickle
import sys
from typing import IO, Any

from npu_sim.errors import PremaError
from npu_sim.parts import Model

from ..errors import ServingError

_NICENESS = 5


def send(pipe: IO[bytes], message: object) -> None:
    """Write one message to the other process."""
    pickle.dump(message, pipe)
    pipe.flush()


def main() -> None:
    """Serve one run over standard input and output."""
    if sys.platform != "win32":
        os.nice(_NICENESS)  # where cores are short, live replies come first
    calls, answers = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a user's policy prints goes to the log
    with contextlib.suppress(EOFError, BrokenPipeError), answers:
        _serve(calls, answers)


def _serve(calls: IO[bytes], answers: IO[bytes]) -> None:
    from .run import VirtualRun

    def fetch_model(name: str) -> Model:
        send(answers, ("model", name))
        found = pickle.load(calls)
        if isinstance(found, ServingError):
            raise found
        model: Model = pickle.loads(found)
        return model

    try:
        config, seed = pickle.load(calls)
        run = VirtualRun(config, seed, fetch_model)
        while True:
            method, arguments = pickle.load(calls)
            try:
                reply: Any = getattr(run, method)(*arguments)
            except ServingError as refusal:
                reply = refusal
            send(answers, ("reply", reply))
    except PremaError as error:  # the engine's state is now unknown
        send(answers, ("failed", str(error)))


if __name__ == "__main__":
    main()
