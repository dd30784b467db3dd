import math
import queue
from contextlib import contextmanager
from dataclasses import replace

import pytest
from sqlalchemy import create_engine

from app.feeds.web import FetchError
from app.service.running import jobs
from app.service.running.jobs import Jobs, Kind
from app.store.postgres.queries import jobs as stored


def put(api, name="a", settings="one"):
    with api.service.db.begin() as conn:
        stored.put(conn, "default", "test", name, settings)


def shown(api):
    with api.service.db.begin() as conn:
        return stored.of_site(conn, "default", "test")[0]


@contextmanager
def process(api, kind):
    """Yields a runner whose rounds the test makes."""
    runner = Jobs(api.service, {"test": kind})
    runner._threads = []
    try:
        yield runner
    finally:
        runner.stop()


@pytest.fixture
def events():
    return queue.Queue()


@pytest.fixture
def holding(events):
    def work(_, lease):
        lease.succeeded(1, connected_to=lease.job.settings)
        events.put(f"open {lease.job.settings}")
        lease.ended.wait(30)
        events.put(f"close {lease.job.settings}")
        return 0

    return Kind(work, "meters", (0,), in_real_time=True, max_running=math.inf)


def test_failures_show_in_the_other_sides_words_and_wait_longer_each_time(wall):
    outcomes = [FetchError("503: busy\0"), KeyError("secret"), FetchError("429", "900"), None]

    def work(service, lease):
        if error := outcomes.pop(0):
            raise error
        lease.succeeded(service.now_s(), seen=3)
        return 3600

    put(wall)
    seen = []
    for wall.minutes in (0, 1, 3, 18):
        jobs.claim(wall.service, {"test": Kind(work, "feeds")}).run()
        assert jobs.claim(wall.service, {"test": Kind(work, "feeds")}) is None
        seen.append(((job := shown(wall)).error, job.due_s - wall.service.now_s()))
    ours = "it failed in the service (KeyError); see the log"
    assert seen == [("503: busy", 60), (ours, 120), ("429", 900), (None, 3600)]
    assert (job.succeeded_s, job.state, job.failures) == (wall.service.now_s(), {"seen": 3}, 0)


def test_a_replaced_job_closes_before_its_successor_opens(api, holding, events):
    put(api)
    with process(api, holding) as one, process(api, holding) as other:
        one._round()
        assert events.get(timeout=30) == "open one"
        one._round()
        assert shown(api).state == {"connected_to": "one"}
        put(api, settings="two")
        other._round()
        assert not other._running
        [thread] = one._running.values()
        one._round()
        thread.join(30)
        other._round()
        assert [events.get(timeout=30) for _ in "12"] == ["close one", "open two"]


def test_a_run_of_the_old_settings_stores_nothing(api, holding):
    put(api)
    lease = jobs.claim(api.service, {"test": holding})
    put(api, settings="two")
    lease.ended.set()
    lease.run()
    assert (shown(api).state, shown(api).succeeded_s) == ({}, None)


def test_a_stop_waits_for_the_work_and_frees_its_job_immediately(api, holding, events):
    put(api)
    with process(api, holding) as runner:
        runner._round()
    assert [events.get_nowait() for _ in "12"] == ["open one", "close one"]
    assert jobs.claim(api.service, {"test": holding})


def test_work_goes_on_without_postgres_and_ends_once_another_has_its_job(api, holding):
    put(api)
    with process(api, holding) as runner:
        runner._round()
        [lease] = runner._running
        gone = create_engine(api.service.db.url.set(database="missing"))
        runner._service = replace(api.service, db=gone)
        with pytest.raises(Exception, match="missing"):
            runner._round()
        assert not lease.ended.is_set()
        api.sql("UPDATE jobs SET held_until_s = 0 RETURNING id")
        assert jobs.claim(api.service, {"test": holding})
        runner._service = api.service
        runner._round()
        assert lease.ended.is_set()


def test_a_process_runs_only_so_many_of_a_task(api, holding):
    for name in "abc":
        put(api, name)
    with process(api, replace(holding, max_running=2)) as runner:
        runner._round()
        assert len(runner._running) == 2
