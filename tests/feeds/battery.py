"""Batteries on pymodbus's server, with physics and a revert timer. Their time is injected.

SunSpec layouts come from pysunspec2's model files, so they share no offset with the drivers.
"""

import json
import struct
from contextlib import contextmanager
from importlib.resources import files

from pymodbus.constants import ExcCodes
from pymodbus.simulator import DataType, SimData, SimDevice

from tests.feeds.test_meters import HOST, serving

FORMS = {"int16": "h", "sunssf": "h", "int32": "i", "uint32": "I", "bitfield32": "I"}
MODULES = ("MPPT 1", "MPPT 2", "StCha 3", "StDisCha 4")
REGISTERS = {
    "soc": {"address": 10, "number": "uint16", "scale": 0.1},
    "power": {"address": 11, "number": "int32"},
    "fault": {"address": 13},
    "setpoint": {"address": 14, "scale": 10},
    "enable": [{"address": 15, "value": 2, "stored": True}],
    "release": [{"address": 15, "value": 0, "stored": True}],
    "has_timeout": True,
}


class Battery:
    """100 kWh and 20 kW, with no losses. Left to itself it does `own_w`. Positive charges."""

    device_ids, timeout_s = (1,), 60

    def __init__(self, clock):
        self.clock, self.at_s, self.commanded_s = clock, clock(), clock()
        self.stored_kwh, self.power_w, self.own_w = 50.0, 0, -700
        self.reading_sign = self.setpoint_sign = 1
        self.words, self.points, self.writes = {}, {}, []
        self.refuses = self.forgets = False

    def add(self, name, address, form="H"):
        self.points[name] = address, ">" + form
        self.words |= dict.fromkeys(range(address, address + struct.calcsize(form) // 2), 0)

    def __getitem__(self, name):
        address, form = self.points[name]
        words = [self.words[address + n] for n in range(struct.calcsize(form) // 2)]
        return struct.unpack(form, struct.pack(f">{len(words)}H", *words))[0]

    def __setitem__(self, name, value):
        address, form = self.points[name]
        data = struct.pack(form, value if isinstance(value, bytes) else round(value))
        self.words |= dict(enumerate(struct.unpack(f">{len(data) // 2}H", data), address))

    @property
    def kw(self):
        """Its true power now."""
        now_s = self.clock()
        self.stored_kwh += self.power_w * (now_s - self.at_s) / 3.6e6
        self.stored_kwh, self.at_s = min(max(self.stored_kwh, 0), 100), now_s
        told_w = self.told_w(0 < self.timeout_s <= now_s - self.commanded_s)
        want_w = self.own_w if told_w is None else self.setpoint_sign * told_w
        self.power_w = min(
            max(want_w, -20e3 * (self.stored_kwh > 0)), 20e3 * (self.stored_kwh < 100)
        )
        self.show(self.reading_sign * self.power_w)
        return self.power_w / 1000

    async def act(self, _function, start, address, count, registers, values):
        _ = self.kw
        if values and self.refuses:
            return ExcCodes.ILLEGAL_VALUE
        if values and not self.forgets:
            names = [name for name, (at, _) in self.points.items() if 0 <= at - address < count]
            self.writes += names
            self.words |= dict(enumerate(values, address))
            self.commanded_s = self.clock() if self.restarts_timer in names else self.commanded_s
            _ = self.kw
        for at in range(address, address + count):
            registers[at - start] = self.words[at]
        return None

    @contextmanager
    def served(self):
        """Yield its address."""
        data = [SimData(at, values=0, datatype=DataType.REGISTERS) for at in sorted(self.words)]
        with serving([SimDevice(n, data, action=self.act) for n in self.device_ids]) as port:
            yield {"kind": self.kind, "host": HOST, "port": port, "device_id": self.device_ids[0]}


class SunSpec(Battery):
    def __init__(self, clock, *models):
        super().__init__(clock)
        self.add("mark", 40_000, "4s")
        self["mark"] = b"SunS"
        for model in (1, *models):
            text = (files("sunspec2") / f"models/json/model_{model}.json").read_text()
            group, first = json.loads(text)["group"], max(self.words) + 1
            self._add_points(model, group)
            for inner in group.get("groups", []):
                for name in MODULES if model == 160 else [inner["name"]]:
                    self._add_points(name, inner)
            self[f"{model}.ID"], self[f"{model}.L"] = model, max(self.words) - first - 1
        self.add("end", max(self.words) + 1, "I")
        self["end"] = 0xFFFF_0000

    def _add_points(self, prefix, group):
        for point in group["points"]:
            other = "H" if point["size"] == 1 else f"{2 * point['size']}s"
            form = FORMS.get(point["type"], other)
            self.add(f"{prefix}.{point['name']}", max(self.words) + 1, form)


class Storage124(SunSpec):
    """Its power is in model 160, as on a hybrid inverter, or in 802 or 103."""

    kind, restarts_timer = "sunspec-124", "124.OutWRte"

    def __init__(self, clock, power_model=160):
        super().__init__(clock, power_model, 124)
        self.power_model = power_model
        self["124.WChaMax"], self["124.WChaMax_SF"], self["124.ChaSt"] = 2000, 1, 6
        self["124.ChaState_SF"] = self["124.InOutWRte_SF"] = -2
        self["124.OutWRte"] = self["124.InWRte"] = 10_000
        if power_model == 160:
            self["160.N"] = len(MODULES)
            for name in MODULES:
                self[f"{name}.IDStr"], self[f"{name}.DCW"] = name.encode(), 3000

    @property
    def timeout_s(self):
        return self["124.InOutWRte_RvrtTms"]

    def told_w(self, has_lapsed):
        if has_lapsed:
            self["124.StorCtl_Mod"] = 0
        mode, unit_w = self["124.StorCtl_Mod"], self["124.WChaMax"] / 1000
        high_w = self["124.InWRte"] * unit_w if mode & 1 else 20e3
        low_w = -self["124.OutWRte"] * unit_w if mode & 2 else -20e3
        power_w = min(max(self.own_w, low_w), high_w)
        return min(power_w, 20e3 * self["124.ChaGriSet"]) if mode else None

    def show(self, power_w):
        self["124.ChaState"] = 100 * self.stored_kwh
        if self.power_model == 160:
            self["StCha 3.DCW"], self["StDisCha 4.DCW"] = max(power_w, 0), max(-power_w, 0)
        else:
            self[f"{self.power_model}.W"] = -power_w


class Controls704(SunSpec):
    kind, restarts_timer = "sunspec-704", "704.WSet"

    def __init__(self, clock):
        super().__init__(clock, 701, 704, 713)
        self["701.W_SF"], self["704.WSet_SF"], self["713.Pct_SF"] = 1, 1, -1
        self["704.WSetEnaRvrt"] = 1

    @property
    def timeout_s(self):
        return self["704.WSetRvrtTms"]

    def told_w(self, has_lapsed):
        if has_lapsed and self["704.WSetEna"]:
            self["704.WSetEna"], self["704.WSet"] = self["704.WSetEnaRvrt"], self["704.WSetRvrt"]
        return -10 * self["704.WSet"] if self["704.WSetEna"] and self["704.WSetMod"] else None

    def show(self, power_w):
        self["713.SoC"], self["701.W"] = 10 * self.stored_kwh, -power_w / 10


class Victron(Battery):
    """Three phases, with 900 W of loads on its AC output."""

    kind, restarts_timer, device_ids = "victron", "set1", (227, 100)
    LOADS_W = (500, 400, 0)

    def __init__(self, clock):
        super().__init__(clock)
        for name, at in {"phases": 28, "state": 31, "error": 32, "soc": 843, "mode": 2902}.items():
            self.add(name, at)
        for n, at in enumerate((37, 40, 41), 1):
            for name, address in (("in", 11 + n), ("out", 22 + n), ("set", at)):
                self.add(f"{name}{n}", address, "h")
        self["phases"], self["mode"] = 3, 1

    def told_w(self, has_lapsed):
        if self["mode"] != 3:
            return None
        return 0 if has_lapsed else sum(self[f"set{n}"] for n in (1, 2, 3)) - sum(self.LOADS_W)

    def show(self, power_w):
        self["soc"] = self.stored_kwh
        for n, load_w in enumerate(self.LOADS_W, 1):
            self[f"in{n}"], self[f"out{n}"] = (power_w / 3 + load_w) / 10, load_w / 10


class Mapped(Battery):
    kind, restarts_timer = "modbus", "set"

    def __init__(self, clock):
        super().__init__(clock)
        for point in (("soc", 10), ("w", 11, "i"), ("fault", 13), ("set", 14, "h"), ("mode", 15)):
            self.add(*point)

    def told_w(self, has_lapsed):
        return 10 * self["set"] if self["mode"] == 2 and not has_lapsed else None

    def show(self, power_w):
        self["soc"], self["w"] = 10 * self.stored_kwh, power_w

    @contextmanager
    def served(self):
        with super().served() as address:
            yield address | {"registers": REGISTERS}
