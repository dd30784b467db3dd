"""Dashboards and alert rules, held to what a service really exports."""

import json
import re
from collections import defaultdict
from itertools import combinations

import promql_parser as promql
import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from tests.test_deployment import ROOT, call, tool

DASHBOARDS = [json.loads(p.read_text()) for p in ROOT.glob("docker/grafana/dashboards/*.json")]
RULES = [
    rule
    for path in ROOT.glob("docker/prometheus/*.rules.yml")
    for group in yaml.safe_load(path.read_text())["groups"]
    for rule in group["rules"]
]
RULE_TESTS = ROOT / "tests/docker/alerts.test.yml"
FROM_PROMETHEUS = {"job": "driftcharge", "instance": "api:8000"}


def scrape(api):
    """Each metric's series, with the labels that Prometheus adds."""
    series = defaultdict(list, up=[FROM_PROMETHEUS])
    for family in text_string_to_metric_families(api.get("/metrics")):
        for sample in family.samples:
            series[sample.name].append(sample.labels | FROM_PROMETHEUS)
    return dict(series)


def labels_of(node, series, guarded=False):
    """The labels of an expression's result. Fails on any name or value that is not exported."""
    match node:
        case promql.VectorSelector():
            assert node.name in series, f"no metric {node.name}"
            labels = {name for each in series[node.name] for name in each}
            assert guarded or "site" not in labels, f"{node.name} counts once for each process"
            for matcher in node.matchers.matchers:
                values = {each.get(matcher.name) for each in series[node.name]}
                assert set(matcher.value.split("|")) <= values, f"no series with {matcher}"
            return labels
        case promql.MatrixSelector():
            return labels_of(node.vector_selector, series, guarded)
        case promql.AggregateExpr():
            assert not node.modifier or node.modifier.type == promql.AggModifierType.By
            kept = set(node.modifier.labels if node.modifier else ())
            inner = labels_of(node.expr, series, str(node.op) == "max" and "instance" not in kept)
            assert kept <= inner, f"no label {kept - inner}"
            return kept
        case promql.Call():
            return set().union(*(labels_of(arg, series, guarded) for arg in node.args))
        case promql.BinaryExpr():
            left, right = (labels_of(side, series, guarded) for side in (node.lhs, node.rhs))
            assert left == right or not (left and right) or str(node.op) == "or", "never matches"
            return left | right
        case promql.ParenExpr():
            return labels_of(node.expr, series, guarded)
    assert isinstance(node, promql.NumberLiteral), node
    return set()


def check(query, series, shown=()):
    filled = query.replace("$site", "default").replace("$__rate_interval", "1m")
    assert set(shown) <= labels_of(promql.parse(filled), series), f"no label among {shown}"


def test_every_query_fits_a_real_scrape_and_counts_each_site_once(api):
    circuit = {"id": "main", "limit_kw": 30, "limit_a": 40, "voltage_v": 230}
    api.configure(limit_kw=40, circuits=[circuit])
    api.prices((0, 60, 50), (60, 240, 100))
    api.post("/feeds", {"kind": "energy-charts", "zone": "NL"}, status=201)
    api.arrive("a", charge_now=True)
    api.arrive("b")
    api.read(circuit="main", load_a=[5, 5, 5], includes_chargers=False)
    api.advance(2)
    series = scrape(api)

    for dashboard in DASHBOARDS:
        (variable,) = dashboard["templating"]["list"]
        metric, label = re.fullmatch(r"label_values\((\w+), (\w+)\)", variable["query"]).groups()
        assert variable["name"] == label in series[metric][0]
        for target in (target for panel in dashboard["panels"] for target in panel["targets"]):
            check(target["expr"], series, re.findall(r"{{(\w+)}}", target["legendFormat"]))
    for rule in RULES:
        check(rule["expr"], series, re.findall(r"\$labels\.(\w+)", str(rule["annotations"])))

    for query, fault in [
        ("max(driftcharge_cars)", "no metric"),
        ("max by (group) (driftcharge_queue_demand)", "no label"),
        ('max(driftcharge_degraded{reason="late"})', "no series"),
        ("max(sum by (site) (driftcharge_sessions))", "once for each process"),
    ]:
        with pytest.raises(AssertionError, match=fault):
            check(query, series)


def test_series_do_not_multiply_as_cars_and_groups_come_and_go(api):
    api.prices((0, 600, 50))
    groups, scrapes = set(), []
    for turn in range(5):
        api.arrive(f"car-{turn}", leaves=60 + 95 * turn, charger_id="bay", charge_now=turn == 0)
        api.advance()
        api.session(f"car-{turn}")
        api.get(f"/nowhere/{turn}", status=404)
        groups |= {queue["group"] for queue in api.get("/queues")["queues"]}
        scrapes.append(scrape(api))
    assert len(groups) > 2
    assert scrapes[1] == scrapes[-1]


def test_dashboards_use_the_provisioned_source_and_panels_do_not_overlap():
    provisioned = ROOT / "docker/grafana/provisioning/datasources/prometheus.yml"
    (source,) = yaml.safe_load(provisioned.read_text())["datasources"]
    assert len({dashboard["uid"] for dashboard in DASHBOARDS}) == 3
    for dashboard in DASHBOARDS:
        for panel in dashboard["panels"]:
            assert panel["datasource"]["uid"] == source["uid"]
            assert panel["gridPos"]["x"] + panel["gridPos"]["w"] <= 24
        for a, b in combinations((panel["gridPos"] for panel in dashboard["panels"]), 2):
            assert any(a[p] + a[s] <= b[p] or b[p] + b[s] <= a[p] for p, s in ("xw", "yh"))


def test_each_alert_fires_stays_quiet_and_is_documented():
    groups = yaml.safe_load(RULE_TESTS.read_text())["tests"]
    cases = {(c["alertname"], "exp_alerts" in c) for g in groups for c in g["alert_rule_test"]}
    names = {rule["alert"] for rule in RULES}
    assert cases == {(name, fires) for name in names for fires in (True, False)}
    assert set(re.findall(r"### (\w+)", (ROOT / "docs/alerts.md").read_text())) == names
    result = call(tool("promtool"), "test", "rules", RULE_TESTS)
    assert result.returncode == 0, result.stdout + result.stderr


def test_no_panel_passes_off_missing_data_as_a_fact():
    panels = [panel for dashboard in DASHBOARDS for panel in dashboard["panels"]]
    texts = {panel["fieldConfig"]["defaults"].get("noValue", "No data") for panel in panels}
    assert all(text.startswith(("No data", "Not known")) for text in texts)
