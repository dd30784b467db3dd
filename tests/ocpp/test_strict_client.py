import shutil
import subprocess
from pathlib import Path

import pytest

from tests.ocpp.conftest import VERSIONS

HERE = Path(__file__).parent


@pytest.mark.parametrize("version", VERSIONS)
def test_a_session_from_ocpp_rpc_in_strict_mode(site, version):
    if not (shutil.which("node") and (HERE.parent / "node_modules/ocpp-rpc").is_dir()):
        pytest.skip("needs node, and `npm install` in tests/")
    site.configure(limit_kw=7.1)
    given = site.add().credentials
    words = given["url"], given["password"], f"ocpp{version}", site.at(0)
    subprocess.run(["node", HERE / "strict_client.js", *words], check=True, timeout=30)
    [car] = site.cars("closed")
    assert (car["driver_id"], car["delivered_kwh"]) == ("card", pytest.approx(0.2))
