# For `promtool test rules`. Each alert fires for "bad", and not for "good".
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="j",instance="bad"}', values: "1 0x30" }
      - { series: 'respack_workers{job="j",instance="bad"}', values: "2" }
      - { series: 'up{job="other",instance="x"}', values: "0x30" }
      - { series: 'up{job="j",instance="good"}', values: "1x30" }
      - { series: 'respack_workers{job="j",instance="good"}', values: "2x30" }
    alert_rule_test:
      - alertname: RespackDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, job: j, instance: bad }
            exp_annotations: { summary: "bad cannot be scraped." }

  - interval: 1m
    input_series:
      - { series: 'respack_workers{job="j",instance="bad"}', values: "0x30" }
      - { series: 'respack_workers{job="j",instance="good"}', values: "2 2 2 2 0 0" }
    alert_rule_test:
      - alertname: RespackNoWorkers
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, job: j, instance: bad }
            exp_annotations: { summary: "bad has no worker that serves." }

  - interval: 1m
    input_series:
      - { series: 'respack_calls_total{job="j",command="bad",outcome="ok"}', values: "0+90x30" }
      - { series: 'respack_calls_total{job="j",command="bad",outcome="unexpected_error"}', values: "0+10x30" }
      - { series: 'respack_calls_total{job="j",command="good",outcome="validation_error"}', values: "0+99x30" }
      - { series: 'respack_calls_total{job="j",command="good",outcome="unexpected_error"}', values: "0+1x30" }
      - { series: 'respack_command_faults_total{job="j",command="bad"}', values: "0+10x30" }
      - { series: 'respack_command_faults_total{job="j",command="good"}', values: "0+1x30" }
    alert_rule_test:
      - alertname: RespackFailingCalls
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: critical, job: j, command: bad }
            exp_annotations: { summary: "More than 5% of bad calls fail." }

  - interval: 1m
    input_series:
      - { series: 'respack_refusals_total{job="j",instance="bad",reason="overloaded"}', values: "0+60x30" }
      - { series: 'respack_refusals_total{job="j",instance="good",reason="failed_login"}', values: "0+60x30" }
    alert_rule_test:
      - alertname: RespackOverloaded
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, job: j, instance: bad }
            exp_annotations: { summary: "bad is refusing work." }

  - interval: 1m
    input_series:
      - { series: 'respack_calls_shed_total{job="j",instance="bad",reason="overloaded"}', values: "0+300x30" }
      - { series: 'respack_calls_total{job="j",instance="bad",command="a",outcome="ok"}', values: "0+6000x30" }
      - { series: 'respack_calls_shed_total{job="j",instance="good",reason="expired"}', values: "0+6x30" }
      - { series: 'respack_calls_total{job="j",instance="good",command="a",outcome="ok"}', values: "0+6000x30" }
    alert_rule_test:
      - alertname: RespackSheddingCalls
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: critical, job: j, instance: bad }
            exp_annotations: { summary: "bad sheds more than 1% of its calls. Add workers or servers." }

  - interval: 1m
    input_series:
      - { series: 'respack_call_duration_seconds_bucket{job="j",command="bad",le="1"}', values: "0+50x30" }
      - { series: 'respack_call_duration_seconds_bucket{job="j",command="bad",le="4"}', values: "0+100x30" }
      - { series: 'respack_call_duration_seconds_bucket{job="j",command="bad",le="+Inf"}', values: "0+100x30" }
      - { series: 'respack_call_duration_seconds_bucket{job="j",command="good",le="1"}', values: "0+100x30" }
      - { series: 'respack_call_duration_seconds_bucket{job="j",command="good",le="4"}', values: "0+100x30" }
      - { series: 'respack_call_duration_seconds_bucket{job="j",command="good",le="+Inf"}', values: "0+100x30" }
    alert_rule_test:
      - alertname: RespackSlowCalls
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, job: j, command: bad }
            exp_annotations: { summary: "The p99 of bad is above 2 s." }

  - interval: 1m
    input_series:
      - { series: 'respack_event_loop_lag_seconds{job="j",instance="bad",worker="1"}', values: "0.5x30" }
      - { series: 'respack_event_loop_lag_seconds{job="j",instance="good",worker="1"}', values: "0x8 3 0x20" }
    alert_rule_test:
      - alertname: RespackEventLoopLag
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: warning, job: j, instance: bad }
            exp_annotations: { summary: "A worker of bad is held up. Offload what blocks it." }

  - interval: 1m
    input_series:
      - { series: 'respack_worker_restarts_total{job="j",instance="bad",reason="crash"}', values: "0+1x30" }
      - { series: 'respack_worker_restarts_total{job="j",instance="good",reason="reload"}', values: "0+6x30" }
    alert_rule_test:
      - alertname: RespackWorkersCrashing
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, job: j, instance: bad }
            exp_annotations: { summary: "Workers of bad keep dying." }

  - interval: 1m
    input_series:
      - { series: 'respack_offload_queued{job="j",instance="bad"}', values: "50x30" }
      - { series: 'respack_offload_running{job="j",instance="bad"}', values: "2x30" }
      - { series: 'respack_offload_queued{job="j",instance="good"}', values: "1x30" }
      - { series: 'respack_offload_running{job="j",instance="good"}', values: "2x30" }
    alert_rule_test:
      - alertname: RespackOffloadBacklog
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, job: j, instance: bad }
            exp_annotations: { summary: "Offloaded calls queue up on bad." }
