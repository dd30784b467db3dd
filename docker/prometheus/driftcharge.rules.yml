# What to do about each is in docs/alerts.md.
# A site's alarms come from the service's own list. The other rules cover what that cannot know.
# Every API process exports the same series for a site, so each rule takes their max first.
groups:
  - name: sites
    rules:
      - alert: DriftchargeLimitExceeded
        expr: max by (site) (driftcharge_alarms{kind="overload"}) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Site {{ $labels.site }} is over a limit.

      - alert: DriftchargeAlarm
        expr: |
          max by (site, kind) (driftcharge_alarms{kind!="overload"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: 'Site {{ $labels.site }} has the alarm {{ $labels.kind }}: {{ $value }} active.'

      - alert: DriftchargeTickLate
        expr: |
          scalar(max(driftcharge_clock_timestamp_seconds))
            - max by (site) (driftcharge_last_tick_timestamp_seconds) > 330
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Site {{ $labels.site }} last ticked {{ $value | humanizeDuration }} ago.

      - alert: DriftchargeStalePrices
        # A site without cars needs no prices, and the site `default` exists even if unused.
        expr: |
          max by (site) (driftcharge_degraded{reason=~"no_prices|stale_prices"}) > 0
          and max by (site) (driftcharge_sessions) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Site {{ $labels.site }} has cars but no true price.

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
