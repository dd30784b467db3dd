import pytest

from app.model.errors import InputError
from app.service.clock import ManualClock, WallClock
from app.service.connections import key_check
from app.service.running.startup import open_service
from tests.conftest import START_S
from tests.faults.rig import Cluster, until


def test_a_revocation_that_redis_missed_ends_the_key(open_api, monkeypatch):
    monkeypatch.setattr(key_check, "REVOCATIONS_EVERY_S", 0.05)
    api = open_api(ManualClock(START_S))
    key = {"Authorization": "Bearer " + api.post("/keys", {"role": "viewer"}, status=201)["key"]}
    assert api.client.get("/setpoints", headers=key).is_success
    api.sql("UPDATE api_keys SET revoked_s = 1 WHERE role = 'viewer' RETURNING id")
    until(lambda: api.client.get("/setpoints", headers=key).status_code == 401, 5)
    assert api.client.get("/status", headers=key).status_code == 401


def test_revoking_again_tells_redis_again(api):
    made = api.post("/keys", {"role": "viewer"}, status=201)
    api.sql("UPDATE api_keys SET revoked_s = 1 WHERE role = 'viewer' RETURNING id")
    api.call("DELETE", f"/keys/{made['id']}", status=204)
    api.get("/status", key=made["key"], status=401)


@pytest.mark.parametrize("left_out", ["redis_url", "database_url"])
def test_no_command_acts_on_half_of_a_services_stores(stores, tmp_path, left_out):
    with Cluster(stores) as cluster:
        cluster.start("api")
        half = cluster.config.model_copy(update={left_out: None, "data_dir": tmp_path})
        with (
            pytest.raises(InputError, match=f"^DRIFTCHARGE_{left_out.upper()}: is not set"),
            open_service(half, WallClock(), share=True, is_command=True),
        ):
            pass
    assert not list(tmp_path.iterdir())
