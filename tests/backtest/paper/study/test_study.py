"""The command, on a shortened day and few settings."""

import csv

import pytest
from typer.testing import CliRunner

from app.backtest.paper import tune
from app.backtest.paper.study import experiments, scenario
from app.cli.main import cli
from app.model.errors import InputError

pytestmark = pytest.mark.slow

SHORTER = {
    scenario: {"DEPARTURE_H": 11, "MAX_DEVIATION_H": 1},
    experiments: {
        "WINDOWS": (1, 12),
        "PENALTIES": (10, 1e5),
        "ALPHAS": (100, 1e5),
        "FLEETS": (50, 200),
        "NOISY_RUNS": 3,
    },
    tune: {"COARSE_V": (1e-6, 1, 10, 100), "REFINEMENTS": 1},
}


@pytest.fixture(scope="module")
def prices(tmp_path_factory):
    """Two days of prices that fall through the morning."""
    path = tmp_path_factory.mktemp("study") / "prices.csv"
    rows = (f"2030-01-0{d}T{h:02}:00Z,{250 - 20 * min(h, 11)}\n" for d in (7, 8) for h in range(24))
    path.write_text("start,price_per_mwh\n" + "".join(rows))
    return path


def run(prices, *flags):
    return CliRunner().invoke(cli, ["study", "--prices", str(prices), *map(str, flags)])


@pytest.fixture(scope="module")
def out(prices):
    with pytest.MonkeyPatch.context() as patch:
        for module, values in SHORTER.items():
            for name, value in values.items():
                patch.setattr(module, name, value)
        result = run(prices, "--out", prices.parent / "out")
    assert result.exit_code == 0, result.exception
    assert "Offline (P1)" in result.stdout
    return prices.parent / "out"


def table(out, name):
    return list(csv.DictReader((out / f"{name}.csv").read_text().splitlines()))


def test_the_comparison_is_ordered_as_it_must_be(out):
    rows = {row["algorithm"]: row for row in table(out, "summary")}
    ordered = ["Lower bound (P2)", "Offline (P1)", "A1", "A2", "Greedy"]
    costs = [float(rows[name]["cost"]) for name in ordered]
    assert costs == sorted(set(costs))
    assert {rows[name]["cars_short"] for name in [*ordered[1:], "MPC", "lyapunov"]} == {"0"}
    assert float(rows["Greedy"]["max_delay_h"]) <= 0.42
    assert {row["runs"] for row in rows.values()} == {"2"}


def test_the_sweeps_vary_their_setting_with_the_safety_layer_off(out):
    by_v, by_alpha = table(out, "penalty_v"), table(out, "alpha")
    assert [row["window_slots"] for row in by_v] == ["1", "1", "12", "12"]
    assert int(by_v[1]["cars_short"]) == 100 > int(by_v[0]["cars_short"])
    assert float(by_alpha[1]["mean_delay_h"]) < float(by_alpha[0]["mean_delay_h"])
    assert [row["cars_short"] for row in table(out, "best_v")] == ["0", "0"]
    assert [row["cars"] for row in table(out, "cars")] == ["50", "200"]


def test_noise_moves_decisions_but_not_the_prices_paid(out):
    exact = {(row["day"], row["algorithm"]): row for row in table(out, "comparison")}
    noisy = [row for row in table(out, "noise") if row["algorithm"] == "MPC"]
    assert [row["day"] for row in noisy] == ["2030-01-07", "2030-01-07", "2030-01-08"]
    assert noisy[0]["mean_delay_h"] != noisy[1]["mean_delay_h"]
    for row in noisy:
        assert row["median_abs_price"] == exact[row["day"], "MPC"]["median_abs_price"]


def test_the_page_has_every_experiment(out):
    page = (out / "study.html").read_text()
    for heading in ("Cost and", "Delay against w", "Against V", "Against α", "Best V", "More cars"):
        assert f"<h2>{heading}" in page
    assert "<h2>With 5% price noise" in page


@pytest.mark.parametrize(
    ("flags", "error"),
    [
        (["--day", "2030-01-09"], "--day: 2030-01-09 lacks prices"),
        (["--day", "2030-01-07", "--days", 2], "--days: give --day or --days"),
        (["--timezone", "Mars/Olympus"], "--timezone: "),
        ([], "--out: cannot create"),
    ],
)
def test_bad_input_is_refused_before_any_run(prices, flags, error):
    result = run(prices, "--out", prices / "out", *flags)
    assert isinstance(result.exception, InputError)
    assert str(result.exception).startswith(error)
