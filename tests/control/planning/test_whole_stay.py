import numpy as np
import pytest

from app.model.events import BuildingReading
from tests.control.rig import Rig, hourly


@pytest.mark.parametrize("policy", ["lyapunov", "mpc"])
@pytest.mark.parametrize(("export", "power_kw"), [(5, 4), (60, 0)])
def test_surplus_solar_is_priced_at_the_export_rate(policy, export, power_kw):
    tariff = {"export_price_per_mwh": export}
    rig = Rig(hourly(90, 90, 30), policy=policy, tariff=tariff, caution=0)
    rig.tell(BuildingReading(rig.now_s, load_kw=2, solar_kw=6))
    assert rig.arrive("a", 3, 11 if power_kw else 2).power_kw == pytest.approx(power_kw)


@pytest.mark.parametrize("policy", ["lyapunov", "mpc"])
def test_a_demand_charge_flattens_the_load_but_a_paid_peak_is_free(policy):
    rig = Rig(hourly(10, 20, 20, 20), policy=policy, demand_charge_per_kw=15)
    rig.arrive("a", 4, 8)
    assert rig.trace("a", 48) == pytest.approx(np.full(48, 2), abs=0.02)
    rig.arrive("b", 1, 7)
    assert rig.tick(12).checkpoint.peak_kw == pytest.approx(7)
    assert rig.arrive("c", 4, 8).power_kw == pytest.approx(7)
