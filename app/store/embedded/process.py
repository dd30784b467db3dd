"""One server process: started under a guard, as the right user, and never left behind."""

import os
import pwd
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from app.model.errors import InputError
from app.store.embedded import guard
from app.store.embedded.folders import socket_dir, try_lock

Command = Sequence[str | Path]

# Long enough for Postgres to replay its log after a power cut.
_START_TIMEOUT_S = 300
_LOCK_TIMEOUT_S = guard.STOP_TIMEOUT_S + 5
_CHECK_EVERY_S = 0.01
_LOG_TAIL_LINES = 10
_CAP_DAC_OVERRIDE = 1
_CAP_DAC_READ_SEARCH = 2


@dataclass(frozen=True)
class Account:
    """The user that a server runs as, in place of root."""

    uid: int
    gid: int
    capability: int


def unprivileged_account(program: Path, folder: Path) -> Account | None:
    """Return an account for `nobody` that can reach the program and its folder; None unless root.

    Postgres refuses to run as root. A capability lets it pass through closed folders such as /root,
    so none is opened, and other processes of `nobody` stay out. Containers commonly grant only the
    wider of the two capabilities.
    """
    if os.geteuid() != 0:
        return None
    nobody = pwd.getpwnam("nobody")
    ours = [folder, socket_dir(folder).parent]
    probe: Command = ["/bin/sh", "-c", 'for p; do test -x "$p" || exit; done', "sh", program, *ours]
    for capability in (_CAP_DAC_READ_SEARCH, _CAP_DAC_OVERRIDE, 0):
        if not capability:
            for path in ours:
                path.chmod(0o711)
        account = Account(nobody.pw_uid, nobody.pw_gid, capability)
        with _guarded(probe, account, subprocess.DEVNULL) as process:
            if process.wait() == 0:
                return account
    raise InputError(
        str(folder.parent),
        f"Postgres cannot run as root, and the user nobody cannot reach this folder or {program}; "
        "run as another user, move them (to /opt and /var/lib, say), "
        "or set DRIFTCHARGE_DATABASE_URL",
    )


def make_empty(folder: Path, account: Account | None) -> None:
    with suppress(FileNotFoundError):
        shutil.rmtree(folder)
    folder.mkdir(mode=0o700)
    if account:
        os.chown(folder, account.uid, account.gid)


@contextmanager
def _guarded(
    command: Command, account: Account | None, log_fd: int, keep_fds: Sequence[int] = ()
) -> Iterator[subprocess.Popen[bytes]]:
    """Run a command under `guard.py`. Leaving the block stops the program and waits for it."""
    who = f"{account.uid}:{account.gid}:{account.capability}" if account else "-"
    with subprocess.Popen(
        [sys.executable, "-I", "-S", guard.__file__, who, *command],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=log_fd,
        pass_fds=keep_fds,
        cwd="/",
        env={k: v for k, v in os.environ.items() if k in ("PATH", "LD_LIBRARY_PATH")}
        | {"LC_ALL": "C", "TZ": "UTC"},
        # Ctrl-C must reach the service alone, which needs its stores to shut down.
        start_new_session=True,
    ) as process:
        try:
            yield process
        finally:
            # Closing the pipe is not enough if a fork of this process holds it too.
            assert process.stdin
            with suppress(BrokenPipeError):
                os.write(process.stdin.fileno(), b"\n")


class Server:
    """An embedded server. `url` is the same after a restart; `pid` is not."""

    pid: int

    def __init__(
        self,
        url: str,
        folder: Path,
        command: Command,
        answers: Callable[[], bool],
        prepare: Callable[["Server"], None] = lambda _: None,
        account: Account | None = None,
    ) -> None:
        self.url = url
        self.folder = folder
        self.account = account
        self._command = command
        self._answers = answers
        self._prepare = prepare
        self._log = folder / "server.log"
        self._running = ExitStack()
        self._guard: subprocess.Popen[bytes] | None = None

    @property
    def is_running(self) -> bool:
        return self._guard is not None and self._guard.poll() is None

    def start(self) -> None:
        """Start, or restart, and return once the server answers."""
        self.stop()
        with ExitStack() as stack:
            # The server's processes inherit this lock, so once it is ours the last run has ended.
            self._lock = stack.enter_context((self.folder / "server.lock").open("ab"))
            self._wait(lambda: try_lock(self._lock), _LOCK_TIMEOUT_S, "is still running")
            with suppress(FileNotFoundError):
                self._log.replace(self.folder / "previous.log")
            make_empty(socket_dir(self.folder), self.account)
            self._prepare(self)
            process = stack.enter_context(self._spawn(self._command))
            assert process.stdout
            pid = process.stdout.readline()

            def is_up() -> bool:
                if process.poll() is not None:
                    raise self._failure("did not start")
                return self._answers()

            self._wait(is_up, _START_TIMEOUT_S, "does not answer")
            self.pid, self._guard = int(pid), process
            self._running = stack.pop_all()

    def stop(self) -> None:
        self._running.close()

    def run(self, command: Command) -> None:
        """Run a step of `prepare` to its end, guarded as the server is."""
        with self._spawn(command) as process:
            if process.wait() != 0:
                raise self._failure("could not be set up")

    @contextmanager
    def _spawn(self, command: Command) -> Iterator[subprocess.Popen[bytes]]:
        with (
            self._log.open("ab") as log,
            _guarded(command, self.account, log.fileno(), [self._lock.fileno()]) as process,
        ):
            yield process

    def _wait(self, done: Callable[[], bool], timeout_s: float, otherwise: str) -> None:
        deadline = time.monotonic() + timeout_s
        while not done():
            if time.monotonic() > deadline:
                raise self._failure(f"{otherwise} after {timeout_s} s")
            time.sleep(_CHECK_EVERY_S)

    def _failure(self, what: str) -> InputError:
        tail = "\n".join(self._log.read_text(errors="replace").splitlines()[-_LOG_TAIL_LINES:])
        return InputError(str(self.folder), f"the server {what}. {self._log.name} ends:\n{tail}")
