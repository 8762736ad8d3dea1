"""What can befall a command from outside: a stream that closes or fills, Ctrl-C, and SIGTERM.

None of these may cost finished work, or give an exit status that misleads.
"""

import _thread
import errno
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO

_AGAIN_AFTER = 0.05  # seconds


class Stream:
    """A text stream that never raises an error. After its first `failure`, it drops what it is given."""

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream
        self.failure: OSError | None = None

    def write(self, text: str) -> int:
        """Write the text, if the stream still takes any."""
        self._attempt("write", text)
        return len(text)

    def flush(self) -> None:
        """Flush the stream, if it still takes anything."""
        self._attempt("flush")

    def isatty(self) -> bool:
        """Whether it is a terminal."""
        return self._stream is not None and self._stream.isatty()

    @property
    def lost_output(self) -> bool:
        """Whether it failed, other than because a reader such as `head` had seen enough."""
        closed = (errno.EPIPE, errno.EINVAL) if sys.platform == "win32" else (errno.EPIPE,)
        return self.failure is not None and self.failure.errno not in closed

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def _attempt(self, method: str, *arguments: str) -> None:
        if self._stream is None or self.failure:
            return
        try:
            getattr(self._stream, method)(*arguments)
        except OSError as error:
            self.failure = error
            # Python flushes the stream once more at exit, and would change the status if that failed.
            with suppress(OSError, ValueError):
                os.dup2(os.open(os.devnull, os.O_WRONLY), self._stream.fileno())


@contextmanager
def steady_streams() -> Iterator[Stream]:
    """Let a command run to its end whatever happens to stdout and stderr. Gives stdout."""
    earlier = sys.stdout, sys.stderr
    output: Any = Stream(sys.stdout)
    messages: Any = Stream(sys.stderr)
    sys.stdout, sys.stderr = output, messages
    try:
        yield output
    finally:
        output.flush()
        messages.flush()
        sys.stdout, sys.stderr = earlier


@contextmanager
def stopping_cleanly() -> Iterator[list[int]]:
    """Turn SIGTERM into an interruption, so that scratch files go. Gives the signals received.

    An interruption inside a callback from C, as while Numba compiles, is swallowed, and may surface
    as another error. So it is raised again, and the caller goes by the list.
    """
    received: list[int] = []
    if threading.current_thread() is not threading.main_thread():
        yield received
        return
    over, report = threading.Event(), sys.unraisablehook

    def stop(number: int, _frame: object) -> None:
        received.append(number)
        raise KeyboardInterrupt

    def again() -> None:
        if not over.wait(_AGAIN_AFTER):
            _thread.interrupt_main(signal.Signals(received[0]))

    def swallowed(event: Any) -> None:
        if received and isinstance(event.exc_value, KeyboardInterrupt):
            threading.Thread(target=again, daemon=True).start()
        else:
            report(event)

    # A signal that the caller ignores or handles, as a background job does Ctrl-C, is left to it.
    usual = (signal.SIG_DFL, signal.default_int_handler)
    numbers = [one for one in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(one) in usual]
    earlier = {number: signal.signal(number, stop) for number in numbers}
    sys.unraisablehook = swallowed
    try:
        yield received
    finally:
        over.set()
        sys.unraisablehook = report
        for number, handler in earlier.items():
            signal.signal(number, handler)
