# Prometheus alert rules, for a scrape job named "allocator". The counts of visitors and outcomes
# suit a site where at least 1 visitor in 500 converts; raise them for rarer outcomes.
groups:
  - name: allocator
    rules:
      - alert: AllocatorDown
        expr: >-
          up{job="allocator"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: >-
            Prometheus cannot scrape {{ $labels.instance }}. It is down, or the scraper's key is wrong.

      - alert: AllocatorNotReady
        expr: >-
          allocator_ready == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: >-
            {{ $labels.instance }} cannot write to its database. Its log says why.

      - alert: AllocatorInternalErrors
        expr: >-
          sum by (method) (increase(allocator_calls_total{status="INTERNAL"}[10m])) > 0
        labels: { severity: warning }
        annotations:
          summary: >-
            {{ $labels.method }} met a bug. The log has the traceback.

      - alert: AllocatorUnavailable
        expr: >-
          sum by (method) (rate(allocator_calls_total{status="UNAVAILABLE", method!="http_ready"}[2m])) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: >-
            {{ $labels.method }} keeps failing. A program may be locked, or need a newer release.

      - alert: AllocatorOverloaded
        expr: >-
          sum by (instance) (rate(allocator_calls_total{status="RESOURCE_EXHAUSTED"}[2m])) > 0
          or on (instance) allocator_waiting_items > 5000
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: >-
            {{ $labels.instance }} is overloaded, its disk is slow, or a key is over its share or rate.

      - alert: AllocatorNoOutcomes
        expr: >-
          sum by (program) (increase(allocator_assignments_total{reason=~"candidate|control"}[6h])) > 5000
          and sum by (program) (increase(allocator_outcomes_total{result="recorded"}[6h])) == 0
        labels: { severity: critical }
        annotations:
          summary: >-
            {{ $labels.program }} has visitors but no outcomes. Reporting may be broken.

      - alert: AllocatorLateOutcomes
        expr: >-
          sum by (program) (increase(allocator_outcomes_total{result="late"}[6h]))
          / (sum by (program) (increase(allocator_outcomes_total[6h])) > 200) > 0.05
        labels: { severity: warning }
        annotations:
          summary: >-
            Outcomes of {{ $labels.program }} come after their window, which may be too short.

      - alert: AllocatorConflictingOutcomes
        expr: >-
          sum by (program) (increase(allocator_outcomes_total{result=~"conflict|invalid_value"}[1h]))
          / (sum by (program) (increase(allocator_outcomes_total[1h])) > 200) > 0.05
        labels: { severity: warning }
        annotations:
          summary: >-
            Routers of {{ $labels.program }} report invalid values, or several for one visitor.

      - alert: AllocatorQueueEmpty
        expr: >-
          sum by (program) (rate(allocator_assignments_total{reason="queue_empty"}[30m])) > 0
        for: 1h
        labels: { severity: info }
        annotations:
          summary: >-
            {{ $labels.program }} has run out of candidates.

      - alert: AllocatorWebhookFailing
        expr: max(allocator_failing_webhooks) > 0
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: >-
            A webhook's notices are piling up. The log names it, and says why its receiver failed.
