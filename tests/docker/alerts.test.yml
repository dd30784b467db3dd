# For `promtool test rules`. `a` and `b` are two API processes.
rule_files: [../../docker/prometheus/driftcharge.rules.yml]

tests:
  - name: a limit in kW is exceeded by the sum of cars and building, counted once
    interval: 1m
    input_series:
      - {series: 'driftcharge_limit_kw{site="s",instance="a"}', values: 50x9}
      - {series: 'driftcharge_limit_kw{site="s",instance="b"}', values: 50x9}
      - {series: 'driftcharge_load_kw{site="s",source="cars",instance="a"}', values: 30.001x9}
      - {series: 'driftcharge_load_kw{site="s",source="cars",instance="b"}', values: 30.001x9}
      - {series: 'driftcharge_load_kw{site="s",source="building",instance="a"}', values: 20x4 25x4}
    alert_rule_test:
      - {alertname: DriftchargeLimitExceeded, eval_time: 4m}
      - {alertname: DriftchargeLimitExceeded, eval_time: 5m}
      - alertname: DriftchargeLimitExceeded
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, site: s}
            exp_annotations: {summary: Site s is over the limit of its connection.}

  - name: each phase is held to its own limit
    interval: 1m
    input_series:
      - {series: 'driftcharge_limit_amperes{site="s",circuit="c",phase="L1"}', values: 32x5}
      - {series: 'driftcharge_limit_amperes{site="s",circuit="c",phase="L2"}', values: 32x5}
      - {series: 'driftcharge_load_amperes{site="s",circuit="c",phase="L1",source="cars"}', values: 32x5}
      - {series: 'driftcharge_load_amperes{site="s",circuit="c",phase="L2",source="cars"}', values: 33x5}
    alert_rule_test:
      - alertname: DriftchargeLimitExceeded
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, site: s, circuit: c, phase: L2}
            exp_annotations: {summary: Site s is over the limit of c on L2.}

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

  - name: a feed alerts when it runs low or keeps failing
    interval: 1m
    input_series:
      - {series: 'driftcharge_feed_hours_left{site="s",feed="f"}', values: 9x9 3x130}
      - {series: 'driftcharge_feed_failing{site="s",feed="f"}', values: 1x140}
    alert_rule_test:
      - {alertname: DriftchargeFeedRunningOut, eval_time: 39m}
      - alertname: DriftchargeFeedRunningOut
        eval_time: 41m
        exp_alerts:
          - exp_labels: {severity: warning, site: s, feed: f}
            exp_annotations: {summary: Site s has under 4 hours of prices from f.}
      - {alertname: DriftchargeFeedFailing, eval_time: 119m}
      - alertname: DriftchargeFeedFailing
        eval_time: 121m
        exp_alerts:
          - exp_labels: {severity: warning, site: s, feed: f}
            exp_annotations: {summary: Feed f of site s keeps failing.}

  - name: promises, chargers and meters alert after five minutes
    interval: 1m
    input_series:
      - {series: 'driftcharge_sessions_at_risk{site="s",instance="a"}', values: 0x9 2x9}
      - {series: 'driftcharge_sessions_at_risk{site="s",instance="b"}', values: 0x9 2x9}
      - {series: 'driftcharge_silent_chargers{site="s",instance="a"}', values: 0x9 1x9}
      - {series: 'driftcharge_silent_chargers{site="s",instance="b"}', values: 0x9 1x9}
      - {series: 'driftcharge_disobedient_chargers{site="s"}', values: 0x9 2x9}
      - {series: 'driftcharge_meter_stale{site="s",circuit="c"}', values: 0x9 1x9}
    alert_rule_test:
      - {alertname: DriftchargePromiseAtRisk, eval_time: 14m}
      - {alertname: DriftchargeSilentCharger, eval_time: 14m}
      - {alertname: DriftchargeStaleMeter, eval_time: 14m}
      - alertname: DriftchargePromiseAtRisk
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, site: s}
            exp_annotations: {summary: Site s may miss its promise to 2 of its cars.}
      - alertname: DriftchargeSilentCharger
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, site: s}
            exp_annotations: {summary: Site s no longer hears from 1 of its chargers.}
      - {alertname: DriftchargeDisobedientCharger, eval_time: 14m}
      - alertname: DriftchargeDisobedientCharger
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, site: s}
            exp_annotations: {summary: 'At site s, 2 of the chargers draw more than they are told.'}
      - alertname: DriftchargeStaleMeter
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, site: s, circuit: c}
            exp_annotations: {summary: Site s has no recent reading for c.}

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

  - name: a station is offline or faulted for long enough
    interval: 1m
    input_series:
      - {series: 'driftcharge_stations{site="s",state="online"}', values: 5x12}
      - {series: 'driftcharge_stations{site="s",state="offline"}', values: 0 2x11}
      - {series: 'driftcharge_faulted_stations{site="s"}', values: 0 1x11}
    alert_rule_test:
      - {alertname: DriftchargeStationOffline, eval_time: 10m}
      - alertname: DriftchargeStationOffline
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, site: s}
            exp_annotations: {summary: "At site s, 2 of the stations are offline."}
      - {alertname: DriftchargeStationFaulted, eval_time: 5m}
      - alertname: DriftchargeStationFaulted
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, site: s}
            exp_annotations: {summary: "At site s, 1 of the stations report a fault."}
