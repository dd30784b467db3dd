"""Run one program until our standard input ends: `guard.py UID:GID:CAPABILITY|- PROGRAM [ARG]...`

The owner holds the other end of that pipe, so the program stops however the owner ends. A
parent-death signal alone would not do: it is Linux only, and fires when the starting thread ends.
This file runs as a script, on the standard library alone.
"""

import contextlib
import ctypes
import os
import signal
import subprocess
import sys
import threading
import time

STOP_SIGNAL = signal.SIGINT  # For Postgres, a clean stop that does not wait for clients.
STOP_TIMEOUT_S = 30

# From linux/prctl.h, securebits.h and capability.h.
PR_SET_PDEATHSIG = 1
PR_SET_SECUREBITS = 28
PR_SET_NO_NEW_PRIVS = 38
PR_CAP_AMBIENT = 47
PR_CAP_AMBIENT_RAISE = 2
SECBIT_NO_SETUID_FIXUP = 4
CAPABILITY_VERSION_3 = 0x20080522


def libc(function: str, *args: object) -> None:
    if getattr(ctypes.CDLL(None, use_errno=True), function)(*args) != 0:
        raise OSError(ctypes.get_errno(), f"{function} failed")


def prctl(option: int, first: int, second: int = 0) -> None:
    libc("prctl", option, *map(ctypes.c_ulong, (first, second, 0, 0)))


def become(uid: int, gid: int, capability: int) -> None:
    """Drop root's privileges, and pass one Linux capability on to the program; 0 passes none."""
    if capability:
        # Without this bit, both setuid() and Postgres's access() checks drop the capability.
        prctl(PR_SET_SECUREBITS, SECBIT_NO_SETUID_FIXUP)
    os.setgroups([])
    os.setgid(gid)
    os.setuid(uid)
    if capability:
        header = (ctypes.c_uint32 * 2)(CAPABILITY_VERSION_3, 0)
        libc("capset", header, (ctypes.c_uint32 * 6)(*[1 << capability] * 3))
        prctl(PR_CAP_AMBIENT, PR_CAP_AMBIENT_RAISE, capability)
        prctl(PR_SET_NO_NEW_PRIVS, 1)


def stop_with_owner(program: subprocess.Popen[bytes]) -> None:
    """Wait until standard input ends or has a byte, and then stop the program."""
    os.read(0, 1)
    program.send_signal(STOP_SIGNAL)
    program.send_signal(signal.SIGCONT)
    time.sleep(STOP_TIMEOUT_S)
    program.kill()


def main(account: str, *command: str) -> int:
    def prepare() -> None:
        signal.pthread_sigmask(signal.SIG_SETMASK, [])
        signal.signal(STOP_SIGNAL, signal.SIG_DFL)
        if account != "-":
            become(*map(int, account.split(":")))
        if sys.platform == "linux":
            # For when the guard is killed too. It comes last, as a change of user clears it.
            prctl(PR_SET_PDEATHSIG, STOP_SIGNAL)

    program = subprocess.Popen(
        command, stdin=subprocess.DEVNULL, stdout=sys.stderr, close_fds=False, preexec_fn=prepare
    )
    with contextlib.suppress(BrokenPipeError):
        os.write(1, f"{program.pid}\n".encode())
    threading.Thread(target=stop_with_owner, args=[program], daemon=True).start()
    return program.wait()


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
