import re
from contextlib import contextmanager
from pathlib import Path

import pytest
from typer.testing import CliRunner

from app.cli import site
from app.client import Client
from app.model.errors import InputError
from tests.conftest import ADMIN_KEY

DOCS = Path(__file__).parents[2] / "docs"


@pytest.fixture
def command(api, monkeypatch, tmp_path):
    @contextmanager
    def connect(_url, _key, site_id):
        yield Client(api.client, ADMIN_KEY, site_id)

    def call(*words, text=None):
        if text is not None:
            (tmp_path / "site.toml").write_text(text, encoding="utf-8")
            words = (*words, "site.toml")
        return CliRunner().invoke(site.cli, words, catch_exceptions=False)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(site, "connect", connect)
    return call


def examples(page):
    return re.findall(r"```toml\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)


def test_the_documented_site_is_applied_and_controls_a_car(api, command):
    assert "chargers" in command("apply", text=examples("wiring.md")[0]).stdout
    api.arrive("2", charge_now=True)
    assert api.poll("2")["current_a"] == 20
    assert "nothing" in command("apply", text=examples("wiring.md")[0]).stdout


def test_the_documented_tariffs_give_the_documented_prices(api, command):
    api.prices((0, 60, 100))
    for text, price in zip(examples("tariffs.md"), (180, 100, 200, None, None), strict=True):
        command("apply", text=text)
        assert api.get("/status")["price_per_mwh"] == pytest.approx(price or 100)


def test_an_export_applies_to_the_same_site(api, command):
    command("apply", text=examples("wiring.md")[0])
    cut = {"start": "2026-05-04T12:00:00.5+05:30", "end": api.at(90), "limit_kw": 0.1 + 0.2}
    settings = api.configure(
        billing_day=None,
        retention_days=None,
        max_pauses=0,
        shadows=[],
        curtailments=[cut],
        group_alpha={'a."b" \u2028\x85ø': 1e-6, "none": 3},
        tariff={"periods": [{"start": "22:00", "weekdays": ["sun"], "price_per_mwh": -1}]},
    )
    text = command("export").stdout
    assert "Made the site copy." in command("apply", "--site", "copy", text=text).stdout
    assert api.get("/site", site="copy") == settings
    assert "curtailment" not in command("apply", text="limit_kw = 5").output
    assert api.get("/site")["curtailments"] == settings["curtailments"]
    api.call("DELETE", "/curtailments")
    assert command("export").stdout.splitlines()[1:] == ['timezone = "UTC"', "limit_kw = 5.0"]


def test_a_bad_file_names_the_field_and_changes_nothing(api, command):
    before = api.configure(limit_kw=50)
    for text, message in [
        ("limit_kw = 5\n[[chargers]]\nid = 'a'", "chargers.0.phases: is required"),
        ("[[circuits]]\nid = 'a'\nparent = 'b'", "circuits.0.parent: there is no circuit 'b'"),
        ("[circuits]\nid = 'a'", "circuits: must be a list"),
        ("[[curtailments]]\nstart = 2026-05-04T10:00:00", "curtailments.0.start: needs an offset"),
        ("limit_kw = 5\nlimit_kw = 6\n", "is not TOML: .*line 2"),
        ("# limit_kw = 5\n", "holds no settings"),
    ]:
        with pytest.raises(InputError, match=f"site.toml: {message}"):
            command("apply", text=text)
    assert api.get("/site") == before


def test_a_file_that_lifts_limits_says_which_and_merge_keeps_them(api, command):
    command("apply", text=examples("wiring.md")[0])
    before, tariff = api.get("/site"), examples("tariffs.md")[0]
    said = command("apply", "--dry-run", text=tariff)
    for words in ("site's limit, 40 kW, is removed", "circuit garage, 20 A, is", "bay-1, bay-2"):
        assert words in said.stderr
    assert (said.stdout[:12], api.get("/site")) == ("Would change", before)
    assert command("apply", "--merge", text=tariff).stderr == ""
    assert api.get("/site") == before | {"tariff": api.get("/site")["tariff"]} != before
    assert "raised from 40 to 50 kW" in command("apply", "--merge", text="limit_kw = 50").stderr


def test_on_a_terminal_it_asks_before_it_lifts_a_limit(api, command, monkeypatch):
    monkeypatch.setattr(site, "_is_terminal", lambda: True)
    api.configure(limit_kw=40)
    assert command("apply", text="caution = 2").exit_code == 1
    assert api.get("/site")["limit_kw"] == 40
    assert command("apply", "--yes", text="caution = 2").exit_code == 0
    assert api.get("/site")["limit_kw"] is None
