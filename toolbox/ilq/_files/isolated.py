"""Running a reader in a Python of its own, because native code can spin or crash on a damaged file.

The child is a plain subprocess, which unlike multiprocessing needs nothing of the caller's main module. As
it goes, it says how much processor time its next step deserves, and it is stopped if it takes more. Time
spent waiting for a slow disk or a busy machine does not count.
"""

from __future__ import annotations

import importlib
import json
import math
import os
import subprocess
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from ilq._errors import InputError
from ilq._files.values import Budget
from ilq._files.wire import receive, send

# Takes the processor seconds that the coming step could need on a slow machine, if the file is sound.
Allow = Callable[[float], None]
# Takes a path, a budget, an Allow, and any further arguments that JSON can hold.
Reader = Callable[..., dict[str, Any]]

GRACE = 3.0  # processor seconds that every step gets besides its own
_POLL = 0.1  # seconds between looks at the child's clock, small beside GRACE
_START = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"
_READY = b"ilq's reader is process "


def read_isolated(reader: Reader, path: Path, budget: Budget, *more: Any) -> dict[str, Any]:
    """What the reader returns. Raises ValueError if it fails, spins or crashes.

    Where no second Python can be started, as in a frozen application, the reader runs here.
    """
    request = [reader.__module__, reader.__name__, str(path), budget.limit, budget.left, more]
    reply = _ask(json.dumps(request).encode())
    if reply is None:
        return reader(path, budget, lambda seconds: None, *more)
    if "refused" in reply:
        raise InputError(reply["refused"])
    if "failed" in reply:
        raise ValueError(reply["failed"])
    budget.left = reply["left"]
    return dict(reply["variables"])


def _ask(request: bytes) -> dict[str, Any] | None:
    """The child's last message, or None if there is no child to be had."""
    # In a frozen or embedded Python the executable is the application itself.
    if getattr(sys, "frozen", False) or not Path(sys.executable or "").name.lower().startswith("python"):
        return None
    try:
        child = subprocess.Popen(
            [sys.executable, "-c", _START, *(entry for entry in sys.path if isinstance(entry, str))],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
    except OSError:
        return None
    with child, ThreadPoolExecutor(1) as listener:
        try:
            talk = _Talk()
            return talk.watch(listener.submit(talk.listen, child, request))
        finally:
            child.kill()


class _Talk:
    """The parent's side. One thread listens, and the caller's keeps the time, where Ctrl-C can reach it."""

    def __init__(self) -> None:
        self.pid = 0
        self.step: dict[str, float] | None = None

    def listen(self, child: Any, request: bytes) -> dict[str, Any] | None:
        # Python may print while it starts. On Windows the process that we began may be only a launcher.
        if not (ready := next((line for line in child.stdout if line.startswith(_READY)), None)):
            return None
        self.pid = int(ready.removeprefix(_READY))
        child.stdin.write(request + b"\n")
        child.stdin.flush()
        try:
            while "allow" in (message := receive(child.stdout)):
                self.step = message
        except EOFError:
            return {"failed": f"its reader crashed, with exit code {child.wait()}"}
        return dict(message)

    def watch(self, reply: Future[dict[str, Any] | None]) -> dict[str, Any] | None:
        import psutil

        while not wait([reply], _POLL).done:
            if step := self.step:
                with suppress(psutil.Error):  # It has just ended, and the listener will say how.
                    used = sum(psutil.Process(self.pid).cpu_times()[:2])
                    if used > step["used"] + step["allow"] + GRACE and step is self.step:
                        return {"failed": "its reader was stopped in an endless loop"}
        return reply.result()


def serve() -> None:
    """The child's side: one request from standard input, and messages to standard output."""
    with _private_output() as output:
        output.write(b"\n%b%d\n" % (_READY, os.getpid()))
        output.flush()
        module, name, path, limit, left, more = json.loads(sys.stdin.buffer.readline())
        budget = Budget(limit, left)

        def allow(seconds: float) -> None:
            send(output, {"allow": seconds, "used": sum(os.times()[:2])})

        warnings.simplefilter("ignore")
        reply: dict[str, Any]
        try:
            variables = getattr(importlib.import_module(module), name)(Path(path), budget, allow, *more)
            reply = {"variables": variables, "left": budget.left}
        except InputError as error:
            reply = {"refused": str(error)}
        except Exception as error:
            reply = {"failed": str(error) or type(error).__name__}
        allow(math.inf)
        send(output, reply)


def _private_output() -> IO[bytes]:
    """Standard output, after turning away whatever the libraries may print."""
    output = os.fdopen(os.dup(1), "wb")
    with open(os.devnull, "wb") as nowhere:
        for stream in (1, 2):
            os.dup2(nowhere.fileno(), stream)
    return output
