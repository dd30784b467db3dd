"""What has changed shape since version 1 comes through with every value."""

import json
from pathlib import Path

import msgspec
import numpy as np
import pytest
import zstandard
from alembic.config import Config
from msgspec import structs
from sqlalchemy import create_engine, text

from alembic import command
from app.control.state.checkpoint import Checkpoint
from app.model.codec import decode
from app.service.actions import alarms
from app.service.running.backup import back_up, restore
from app.store import embedded
from app.store.postgres import database
from app.store.postgres.queries import jobs
from app.store.postgres.queries.drivers import cards, drivers
from app.store.postgres.queries.energy import meters
from app.store.postgres.queries.pricing import feeds
from tests.faults.test_backup import serving, settings

V1 = Path(__file__).parent / "v1"


def test_every_column_of_the_cars_finds_its_part():
    data = (V1 / "checkpoint.bin").read_bytes()
    stored = msgspec.msgpack.decode(zstandard.decompress(data[1:]))["cars"]
    cars = decode(data, Checkpoint).cars
    opened = {}
    for part in (cars, cars.asked, cars.answered, cars.done, cars.metered, cars.response):
        opened |= structs.asdict(part)
    assert len(stored) == 35
    for name, old in stored.items():
        is_array = isinstance(opened[name], np.ndarray)
        assert (opened[name].tobytes() == old[2]) if is_array else (opened[name] == old), name


@pytest.mark.slow
def test_an_arrival_posted_before_an_upgrade_can_be_retried_after_it(tmp_path):
    restore(settings(tmp_path), V1 / "backup.dump", overwrite=False)
    with serving(settings(tmp_path)) as api:
        assert api.arrive("a", leaves=90, energy_kwh=9)["delivered_kwh"] > 0
        api.post("/arrivals", api.car("a", 90, energy_kwh=8), status=409)


def test_drivers_that_differ_only_by_case_are_merged_and_lose_nothing(stores):
    engine = create_engine(stores.engine.url.set(database="merging"))
    with stores.engine.connect().execution_options(isolation_level="AUTOCOMMIT") as conn:
        conn.execute(text("CREATE DATABASE merging"))
    config = Config()
    config.set_main_option("script_location", str(Path(__file__).parents[2] / "alembic"))
    old = {
        "04AB": {"priority": 2, "blocked": False},
        "04ab": {"priority": 1, "first_kwh": 3, "blocked": True},
    }
    with engine.begin() as conn:
        config.attributes["connection"] = conn
        command.upgrade(config, "0007")
        for name, own in old.items():
            conn.execute(
                text("INSERT INTO drivers VALUES ('s', :n, :s)"), {"n": name, "s": json.dumps(own)}
            )
        for site_id in "st":
            columns = (
                "site_id, charger_id, arrival_s, driver_id, stay_h, energy_kwh, was_full, stored_s"
            )
            conn.execute(
                text(f"INSERT INTO visits ({columns}) VALUES (:s, 'c', 0, '04aB', 1, 1, true, 0)"),
                {"s": site_id},
            )
        command.upgrade(config, "head")
        [row] = drivers.page(conn, "s", "", 10)
        assert cards.driver_of(conn, "t", "04AB") == "04aB"
    engine.dispose()
    assert (row.id, row.visits, row.merged) == ("04AB", 1, old)
    assert (row.settings.priority, row.settings.first_kwh, row.settings.blocked) == (2, 3, True)


@pytest.mark.slow
def test_feeds_meters_and_webhooks_become_jobs_even_from_a_backup_made_before_the_upgrade(tmp_path):
    old, new, file = settings(tmp_path / "old"), settings(tmp_path / "new"), tmp_path / "backup"
    with embedded.postgres(old.data_dir) as server:
        engine = database.connect(server.url, "test")
        config = Config()
        config.set_main_option("script_location", str(Path(__file__).parents[2] / "alembic"))
        with engine.begin() as conn:
            config.attributes["connection"] = conn
            command.upgrade(config, "0007")
            conn.exec_driver_sql("""
                INSERT INTO price_sources (id, kind, settings, token, due_s, fetched_s, error,
                    failures, version, changed_s)
                    VALUES ('x', 'tibber', 'F', 't', 9, 5, 'no', 2, 1, 0);
                INSERT INTO feeds VALUES ('s', 'feed', 'x', 1, 1);
                INSERT INTO meters VALUES ('s', 'm', 'M', 'word', 'one', 9e9, 6, 4.5, 'late');
                INSERT INTO webhooks VALUES ('s', 'https://chat.example', '[1]', 8, 7, 'gone');
                INSERT INTO installation VALUES (1, 'token') ON CONFLICT DO NOTHING;
            """)
        engine.dispose()
        back_up(old, file)
    restore(new, file, overwrite=False)
    with embedded.postgres(new.data_dir) as server:
        database.migrate(engine := database.connect(server.url, "test"))
        with engine.begin() as conn:
            [feed] = feeds.of_sites(conn, None)
            found = jobs.of_site(conn, jobs.SHARED, feeds.job_kind("tibber"))
            found += jobs.of_site(conn, "s", meters.KIND, alarms.KIND)
        engine.dispose()
    assert (feed.id, feed.due_s, feed.succeeded_s, feed.error) == ("feed", 9, 5, "no")
    assert [(j.id, j.settings, j.secret, j.state, j.succeeded_s, j.error) for j in found] == [
        ("x", "F", "t", {}, 5, "no"),
        ("m", "M", "word", {"load_kw": 4.5}, 6, "late"),
        ("webhook", "", "https://chat.example", {"told": [1]}, 7, "gone"),
    ]
