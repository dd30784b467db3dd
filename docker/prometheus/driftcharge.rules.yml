# What to do about each is in docs/alerts.md.
# Every API process exports the same series for a site, so each rule takes their max first.
groups:
  - name: sites
    rules:
      - alert: DriftchargeLimitExceeded
        # The allowance is for rounding: a site often runs exactly at its limit.
        expr: |
          sum by (site, circuit) (max by (site, circuit, source) (driftcharge_load_kw))
            > max by (site, circuit) (driftcharge_limit_kw) + 0.05
          or
          sum by (site, circuit, phase) (max by (site, circuit, phase, source) (driftcharge_load_amperes))
            > max by (site, circuit, phase) (driftcharge_limit_amperes) + 0.05
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: 'Site {{ $labels.site }} is over the limit of {{ or $labels.circuit "its connection" }}{{ with $labels.phase }} on {{ . }}{{ end }}.'

      - alert: DriftchargeTickLate
        expr: |
          scalar(max(driftcharge_clock_timestamp_seconds))
            - max by (site) (driftcharge_last_tick_timestamp_seconds) > 330
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Site {{ $labels.site }} last ticked {{ $value | humanizeDuration }} ago.

      - alert: DriftchargePromiseAtRisk
        expr: max by (site) (driftcharge_sessions_at_risk) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Site {{ $labels.site }} may miss its promise to {{ $value }} of its cars.

      - alert: DriftchargeStalePrices
        # A site without cars needs no prices, and the site `default` exists even if unused.
        expr: |
          max by (site) (driftcharge_degraded{reason=~"no_prices|stale_prices"}) > 0
          and max by (site) (driftcharge_sessions) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Site {{ $labels.site }} has cars but no true price.

      - alert: DriftchargeFeedRunningOut
        # Seven hours are left when the latest day-ahead publisher is due.
        expr: max by (site, feed) (driftcharge_feed_hours_left) < 4
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Site {{ $labels.site }} has under 4 hours of prices from {{ $labels.feed }}.

      - alert: DriftchargeFeedFailing
        expr: max by (site, feed) (driftcharge_feed_failing) > 0
        for: 2h
        labels: {severity: warning}
        annotations:
          summary: Feed {{ $labels.feed }} of site {{ $labels.site }} keeps failing.

      - alert: DriftchargeSilentCharger
        expr: max by (site) (driftcharge_silent_chargers) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Site {{ $labels.site }} no longer hears from {{ $value }} of its chargers.

      - alert: DriftchargeDisobedientCharger
        expr: max by (site) (driftcharge_disobedient_chargers) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: At site {{ $labels.site }}, {{ $value }} of the chargers draw more than they are told.

      - alert: DriftchargeStationOffline
        expr: max by (site) (driftcharge_stations{state="offline"}) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: At site {{ $labels.site }}, {{ $value }} of the stations are offline.

      - alert: DriftchargeStationFaulted
        expr: max by (site) (driftcharge_faulted_stations) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: At site {{ $labels.site }}, {{ $value }} of the stations report a fault.

      - alert: DriftchargeStaleMeter
        expr: max by (site, circuit) (driftcharge_meter_stale) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Site {{ $labels.site }} has no recent reading for {{ or $labels.circuit "its connection" }}.

      - alert: DriftchargeSolverFallback
        expr: |
          max by (site, reason) (
            increase(driftcharge_fallbacks_total{reason=~"solve_failed|solve_timeout"}[15m])
          ) > 0
        labels: {severity: warning}
        annotations:
          summary: Site {{ $labels.site }} decided without its solver ({{ $labels.reason }}).

  - name: service
    rules:
      - alert: DriftchargeServiceDown
        expr: up{job="driftcharge"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The process at {{ $labels.instance }} cannot be scraped.

      - alert: DriftchargeStoreDown
        expr: min by (store) (driftcharge_store_up) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: A process cannot reach {{ $labels.store }}.
