import pytest

from app.model.events import ConnectorRating
from app.ocpp.wire.caps import Caps
from app.ocpp.wire.samples import samples
from app.ocpp.wire.stamps import StationClock
from tests.conftest import START_S, Api

POWER, CURRENT = {"measurand": "Power.Active.Import"}, {"measurand": "Current.Import"}
NOTHING = None, None, None


def read(meter_values):
    clock = StationClock()
    clock.now_s = START_S
    return samples(1, None, meter_values, clock)


@pytest.mark.parametrize(
    ("values", "reading"),
    [
        ([{"value": " 1500 "}], (1.5, None, None)),
        ({"value": 1.5, "unit": "kWh"}, (1.5, None, None)),
        ([{"value": 15, "unitOfMeasure": {"unit": "Wh", "multiplier": 2}}], (1.5, None, None)),
        (
            [POWER | {"value": 2, "unit": "kW"}, {"value": ""}, {"value": 50, "unit": "Hz"}],
            (None, 2, None),
        ),
        ([POWER | {"value": 1000, "phase": p} for p in ("L1-N", "L2")], (None, 2, None)),
        ([POWER | {"value": 1000, "phase": "L1"}, POWER | {"value": 3000}], (None, 3, None)),
        ([CURRENT | {"value": 9, "phase": p} for p in ("L2", "N")], (None, None, (0, 9))),
        ([{"value": "0", "context": "Transaction.Begin"}], NOTHING),
        ([{"value": "1234", "format": "SignedData"}, {"value": "nan"}, None], NOTHING),
    ],
)
def test_each_sample_is_scaled_or_dropped_alone(values, reading):
    found = [(s.register_kwh, s.power_kw, s.current_a) for s in read({"sampledValue": values})]
    assert found == ([] if reading == NOTHING else [reading])


def test_samples_are_sorted_and_any_form_of_a_time_is_read():
    stamps = ["2026-05-04T09:59:00+02", "2026-05-04T07:58:00", Api.at(-2), "2026-05-04 07:57:00.5z"]
    found = read([{"timestamp": stamp, "sampledValue": [{"value": 1}]} for stamp in stamps])
    assert [sample.at_s - START_S for sample in found] == [-179.5, -120, -120, -60]


def test_a_back_ends_profiles_stack_expire_and_clear():
    def profile(number, purpose, limits, **more):
        periods = [{"startPeriod": 600 * n, "limit": limit} for n, limit in enumerate(limits)]
        schedule = {"chargingRateUnit": "A", "chargingSchedulePeriod": periods} | more
        body = {"id": number, "chargingProfilePurpose": purpose, "chargingSchedule": [schedule]}
        return {"evseId": 0 if number == 3 else 1, "chargingProfile": body}

    caps = Caps(None)
    caps.add(profile(1, "TxDefaultProfile", [20]))
    caps.add(profile(2, "TxProfile", [6, 30], duration=1200))
    caps.add(profile(3, "ChargingStationMaxProfile", [50]))
    caps = Caps(caps.stored)
    assert [
        caps.limit_kw(1, 2, ConnectorRating(1, 1, 32), ("t", 0), s) for s in (0, 600, 1200)
    ] == [6, 25, 20]
    assert caps.clear({"chargingProfileId": 2}) and not caps.clear({"chargingProfileId": 2})
