"""What has changed shape since version 1 comes through with every value."""

from pathlib import Path

import msgspec
import numpy as np
import zstandard
from msgspec import structs

from app.control.state.checkpoint import Checkpoint
from app.model.codec import decode
from app.service.running.backup import restore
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


def test_an_arrival_posted_before_an_upgrade_can_be_retried_after_it(tmp_path):
    restore(settings(tmp_path), V1 / "backup.dump", overwrite=False)
    with serving(settings(tmp_path)) as api:
        assert api.arrive("a", leaves=90, energy_kwh=9)["delivered_kwh"] > 0
        api.post("/arrivals", api.car("a", 90, energy_kwh=8), status=409)
