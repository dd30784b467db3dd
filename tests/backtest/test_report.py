import json
import re
import shutil
import subprocess
from datetime import UTC, datetime

import numpy as np
import pytest
from msgspec import structs

from app.backtest import report
from app.backtest.charts import Page
from app.backtest.compare import Comparison, run_policy
from app.model.site.settings import Site
from app.simulation.by_slot.generated import workplace

MARKUP = '</script><img src="x" id="live"><a href="x.html">link</a>'


@pytest.fixture(scope="module")
def comparison():
    case = workplace(datetime(2026, 5, 4, tzinfo=UTC).timestamp(), 3)
    site = Site(timezone="Asia/Kolkata", limit_kw=15, demand_charge_per_kw=2)
    names = ("lyapunov-paper", "greedy", "offline")
    return Comparison.of(case, site, {n: run_policy(case, site, n, trace=True) for n in names})


def charts(page):
    pattern = r'<figcaption>(.*?)</figcaption>.*\n<script type="application/json">(.*?)</script>'
    return {title: json.loads(figure) for title, figure in re.findall(pattern, page)}


def test_the_charts_are_in_site_time_and_agree_with_the_table(comparison):
    page = report.report(comparison)
    found = charts(page)
    first = datetime.fromtimestamp(comparison.case.stays[0].arrival_s + 5.5 * 3600, UTC)
    assert found["Price paid"]["x"][0] == f"{first:%Y-%m-%d %H:%M}"
    totals = {trace["name"]: trace["y"][-1] for trace in found["Cumulative cost"]["traces"]}
    costs = {name: run.figures.cost for name, run in comparison.results.items()}
    assert totals == pytest.approx(costs, abs=0.01)
    assert max(found["Queues of lyapunov-paper, over all groups"]["traces"][0]["y"]) > 0
    assert comparison.headline() in page
    assert "Demand queue Q" in page


def test_downsampling_a_long_run_keeps_its_peak(comparison, monkeypatch):
    monkeypatch.setattr(report, "MAX_POINTS", 20)
    load = charts(report.report(comparison))["Load"]
    assert len(load["x"]) <= 20
    assert max(load["traces"][1]["y"]) == 15


@pytest.mark.slow
def test_a_browser_draws_the_page_from_the_file_alone_and_text_stays_text(tmp_path):
    browser = shutil.which("chromium") or shutil.which("google-chrome")
    if not browser:
        pytest.skip("needs Chromium")
    page = Page(MARKUP)
    page.heading(MARKUP)
    page.paragraph(MARKUP)
    page.table([MARKUP], [[MARKUP]])
    page.lines(MARKUP, [1, 2], {MARKUP: [1, 2], "gap": [None, float("nan")]}, y_title=MARKUP)
    page.bars("bars", [MARKUP], {"one": [1]})
    path = tmp_path / "page.html"
    path.write_text(page.html(), encoding="utf-8")

    flags = ["--headless", "--no-sandbox", "--disable-background-networking", "--dump-dom"]
    command = [browser, *flags, f"--user-data-dir={tmp_path}/profile", path.as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, check=True, timeout=90).stdout
    main = re.sub(r'="[^"]*"', "", dom[dom.index("<main>") : dom.index("</main>")])
    assert dom.count('class="chart js-plotly-plot"') == 2
    assert not re.search(r"<(img|a)\b", main)
    assert main.count("link&lt;/a&gt;</text>") == 3


def test_the_headline_counts_the_cars_and_mentions_a_higher_peak():
    case = workplace(datetime(2026, 5, 4, tzinfo=UTC).timestamp(), 12)
    results = {name: run_policy(case, Site(), name) for name in ("offline", "greedy")}
    headline = Comparison.of(case, Site(), results).headline()
    assert "All 12 cars" in headline
    assert f"to {results['offline'].figures.peak_kw:.1f} kW" in headline


def test_the_report_splits_the_saving_and_shares_it_over_the_whole_bill():
    case = workplace(datetime(2026, 5, 4, tzinfo=UTC).timestamp(), 12)
    site, slots = Site(currency="EUR", demand_charge_per_kw=1), case.end_slot - case.first_slot
    case = structs.replace(case, building_kw=np.full(slots, 50.0))
    results = {name: run_policy(case, site, name) for name in ("offline", "greedy")}
    comparison, (own, greedy) = (
        Comparison.of(case, site, results),
        (r.figures for r in results.values()),
    )
    bill = greedy.cost + case.true_per_mwh.sum() * 50 / 12_000
    saved, peak = greedy.cost - own.cost, greedy.demand_cost - own.demand_cost
    assert (
        f"{saved:.2f} EUR, which is {saved / bill:.1%} of the {bill:.2f} EUR bill"
        in comparison.headline()
    )
    assert (
        f"{saved - peak:.2f} EUR on energy and {peak:.2f} EUR on the peak" in comparison.headline()
    )
    assert "The bill, for the same energy" in report.report(comparison)
