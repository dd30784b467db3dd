import threading
import time

from app.service.running.loops import Errands


def test_a_stop_waits_for_the_calls_under_way():
    began, due, done = threading.Event(), ["a fetch"], []

    def fetch(_, claimed):
        began.set()
        time.sleep(0.3)
        done.append(claimed)

    def round_():
        errands._start_due("fetch", lambda _: due.pop() if due else None, fetch)
        return 60

    errands = Errands(None, {"fetch": round_})
    errands.start()
    assert began.wait(30)
    errands.stop()
    assert done == ["a fetch"]
