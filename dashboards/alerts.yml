groups:
  - name: respack
    rules:
      # Any job that has been a respack server within the last day, whatever it is called.
      - alert: RespackDown
        expr: up == 0 and on (job, instance) max_over_time(respack_workers[1d])
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} cannot be scraped." }

      - alert: RespackNoWorkers
        expr: respack_workers == 0
        for: 3m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} has no worker that serves." }

      - alert: RespackFailingCalls
        expr: |
          sum by (job, command) (rate(respack_command_faults_total[5m]))
            / sum by (job, command) (rate(respack_calls_total[5m])) > 0.05
        for: 5m
        labels: { severity: critical }
        annotations: { summary: "More than 5% of {{ $labels.command }} calls fail." }

      - alert: RespackOverloaded
        expr: sum by (job, instance) (rate(respack_refusals_total{reason=~"overloaded|max_connections|memory"}[5m])) > 0.1
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} is refusing work." }

      - alert: RespackSheddingCalls
        expr: sum by (job, instance) (rate(respack_calls_shed_total[5m])) / sum by (job, instance) (rate(respack_calls_total[5m])) > 0.01
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} sheds more than 1% of its calls. Add workers or servers." }

      - alert: RespackSlowCalls
        expr: histogram_quantile(0.99, sum by (job, command, le) (rate(respack_call_duration_seconds_bucket[5m]))) > 2
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "The p99 of {{ $labels.command }} is above 2 s." }

      - alert: RespackEventLoopLag
        expr: max by (job, instance) (respack_event_loop_lag_seconds) > 0.25
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "A worker of {{ $labels.instance }} is held up. Offload what blocks it." }

      - alert: RespackWorkersCrashing
        expr: sum by (job, instance) (increase(respack_worker_restarts_total{reason!="reload"}[15m])) > 2
        labels: { severity: warning }
        annotations: { summary: "Workers of {{ $labels.instance }} keep dying." }

      - alert: RespackOffloadBacklog
        expr: respack_offload_queued > 2 * respack_offload_running
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "Offloaded calls queue up on {{ $labels.instance }}." }
