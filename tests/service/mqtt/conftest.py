import pytest

from app.service.job_kinds import all_kinds
from app.service.mqtt import publisher
from app.service.running import jobs, mqtt
from tests.mosquitto import mosquitto  # noqa: F401


@pytest.fixture
def running(api, mosquitto, monkeypatch):  # noqa: F811
    """The service's jobs, with shorter waits."""
    monkeypatch.setattr(jobs, "ROUND_S", 0.05)
    for module in (publisher, mqtt):
        monkeypatch.setattr(module, "STEP_S", 0.05)
        monkeypatch.setattr(module, "RETRY_S", 0.1)
    kinds = all_kinds(dict.fromkeys(()))
    runner = jobs.Jobs(api.service, {n: kinds[n] for n in ("mqtt", "meter", "battery", "dimming")})
    runner.start()
    yield runner
    runner.stop()
