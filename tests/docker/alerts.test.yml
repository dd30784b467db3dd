# For `promtool test rules`. `a` and `b` are two API processes.
rule_files: [../../docker/prometheus/driftcharge.rules.yml]

tests:
  - name: an overload alerts after a minute, and any other alarm after five, each counted once
    interval: 1m
    input_series:
      - {series: 'driftcharge_alarms{site="s",kind="overload",instance="a"}', values: 0x4 1x9}
      - {series: 'driftcharge_alarms{site="s",kind="overload",instance="b"}', values: 0x4 1x9}
      - {series: 'driftcharge_alarms{site="s",kind="charger_faulted",instance="a"}', values: 0x4 2x9}
      - {series: 'driftcharge_alarms{site="s",kind="charger_faulted",instance="b"}', values: 0x4 2x9}
    alert_rule_test:
      - {alertname: DriftchargeLimitExceeded, eval_time: 5m}
      - alertname: DriftchargeLimitExceeded
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, site: s}
            exp_annotations: {summary: Site s is over a limit.}
      - {alertname: DriftchargeAlarm, eval_time: 9m}
      - alertname: DriftchargeAlarm
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, site: s, kind: charger_faulted}
            exp_annotations: {summary: 'Site s has the alarm charger_faulted: 2 active.'}

  - name: a tick is late by the service's clock
    interval: 1m
    input_series:
      - {series: 'driftcharge_clock_timestamp_seconds{instance="a"}', values: 9000+60x15}
      - {series: 'driftcharge_clock_timestamp_seconds{instance="b"}', values: 9000+60x15}
      - {series: 'driftcharge_last_tick_timestamp_seconds{site="s"}', values: 9000x4 9300x10}
    alert_rule_test:
      - {alertname: DriftchargeTickLate, eval_time: 11m}
      - alertname: DriftchargeTickLate
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, site: s}
            exp_annotations: {summary: Site s last ticked 7m 0s ago.}

  - name: prices are stale only where there are cars
    interval: 1m
    input_series:
      - {series: 'driftcharge_degraded{site="s",reason="no_prices"}', values: 1x9 0x30}
      - {series: 'driftcharge_degraded{site="s",reason="stale_prices"}', values: 0x9 1x30}
      - {series: 'driftcharge_sessions{site="s"}', values: 3x40}
      - {series: 'driftcharge_degraded{site="unused",reason="no_prices"}', values: 1x40}
      - {series: 'driftcharge_sessions{site="unused"}', values: 0x40}
      - {series: 'driftcharge_degraded{site="priced",reason="stale_meter"}', values: 1x40}
      - {series: 'driftcharge_sessions{site="priced"}', values: 3x40}
    alert_rule_test:
      - {alertname: DriftchargeStalePrices, eval_time: 29m}
      - alertname: DriftchargeStalePrices
        eval_time: 31m
        exp_alerts:
          - exp_labels: {severity: warning, site: s}
            exp_annotations: {summary: Site s has cars but no true price.}

  - name: only a recent fallback of the solver alerts
    interval: 1m
    input_series:
      - {series: 'driftcharge_fallbacks_total{site="s",reason="solve_timeout"}', values: 7x9 8x30}
      - {series: 'driftcharge_fallbacks_total{site="s",reason="no_prices"}', values: 0+1x40}
    alert_rule_test:
      - {alertname: DriftchargeSolverFallback, eval_time: 9m}
      - alertname: DriftchargeSolverFallback
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, site: s, reason: solve_timeout}
            exp_annotations: {summary: Site s decided without its solver (solve_timeout).}
      - {alertname: DriftchargeSolverFallback, eval_time: 26m}

  - name: one process or store that is down is enough, and a restart is not
    interval: 1m
    input_series:
      - {series: 'up{job="driftcharge",instance="a"}', values: 1 0 1 1 0 0}
      - {series: 'up{job="other",instance="z"}', values: 0x5}
      - {series: 'driftcharge_store_up{store="redis",instance="a"}', values: 1x5}
      - {series: 'driftcharge_store_up{store="redis",instance="b"}', values: 1 0 1 1 0 0}
    alert_rule_test:
      - {alertname: DriftchargeServiceDown, eval_time: 1m}
      - {alertname: DriftchargeStoreDown, eval_time: 1m}
      - alertname: DriftchargeServiceDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, job: driftcharge, instance: a}
            exp_annotations: {summary: The process at a cannot be scraped.}
      - alertname: DriftchargeStoreDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, store: redis}
            exp_annotations: {summary: A process cannot reach redis.}
