rule_files:
  - ../../otel/alerts.yaml
evaluation_interval: 1m

tests:
  - name: one refused create fires, and the alert ends once refusals stop
    interval: 1m
    input_series:
      - {series: controller_no_capacity_total, values: 0x4 1x20}
    alert_rule_test:
      - {alertname: TraforettoNoCapacity, eval_time: 4m}
      - alertname: TraforettoNoCapacity
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Creates are being refused for want of room.
              fix: Add a worker, or delete sandboxes.
      - {alertname: TraforettoNoCapacity, eval_time: 12m}

  - name: a lasting deficit fires, and a pool that refills does not
    interval: 1m
    input_series:
      - {series: 'worker_sandboxes_warm_deficit{worker_id="stuck"}', values: 2x20}
      - {series: 'worker_sandboxes_warm_deficit{worker_id="refills"}', values: 2x5 0 2x5 0x10}
    alert_rule_test:
      - {alertname: TraforettoWarmDeficit, eval_time: 9m}
      - alertname: TraforettoWarmDeficit
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, worker_id: stuck}
            exp_annotations:
              summary: Worker stuck has been short of warm guests for 10 minutes.
              fix: Read last_error in GET /workers. If there is none, raise concurrent_boots.

  - name: a first warmup failure fires, and old ones or a restart do not
    interval: 1m
    input_series:
      - {series: 'worker_warmup_failures_total{worker_id="new"}', values: 0x30}
      - {series: 'worker_warmup_failures_total{worker_id="new",reason="warmup_failed"}', values: _x5 1x25}
      - {series: 'worker_warmup_failures_total{worker_id="old"}', values: 0x30}
      - {series: 'worker_warmup_failures_total{worker_id="old",reason="warmup_failed"}', values: 7x4 stale}
    alert_rule_test:
      - {alertname: TraforettoWarmupFailures, eval_time: 4m}
      - alertname: TraforettoWarmupFailures
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, worker_id: new}
            exp_annotations:
              summary: Guests on worker new are not becoming ready.
              fix: Read the guest_not_ready lines of its log.
      - {alertname: TraforettoWarmupFailures, eval_time: 20m}

  - name: a lost worker fires even after the controller has forgotten it, and a quick restart does not
    interval: 1m
    input_series:
      - {series: 'up{job="traforetto-controller"}', values: 1x90}
      - {series: 'controller_worker_up{worker_id="lost"}', values: 1x4 0x4 stale}
      - {series: 'controller_worker_up{worker_id="restarted"}', values: 1x4 0 1x85}
    alert_rule_test:
      - {alertname: TraforettoWorkerLost, eval_time: 5m}
      - alertname: TraforettoWorkerLost
        eval_time: 6m
        exp_alerts: &lost
          - exp_labels: {severity: critical, worker_id: lost}
            exp_annotations:
              summary: Worker lost has stopped reporting.
              fix: Start it again with the same hostname and state folder.
      - {alertname: TraforettoWorkerLost, eval_time: 40m, exp_alerts: *lost}
      - {alertname: TraforettoWorkerLost, eval_time: 80m}

  - name: a dead controller is one alert, not one for each worker
    interval: 1m
    input_series:
      - {series: 'up{job="traforetto-controller",instance="fleet:8080"}', values: 1x4 0x10}
      - {series: 'up{job="other",instance="other:80"}', values: 0x15}
      - {series: 'controller_worker_up{worker_id="fine"}', values: 1x4 stale}
    alert_rule_test:
      - {alertname: TraforettoServiceDown, eval_time: 4m}
      - {alertname: TraforettoWorkerLost, eval_time: 10m}
      - alertname: TraforettoServiceDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, job: traforetto-controller, instance: "fleet:8080"}
            exp_annotations:
              summary: Prometheus cannot scrape fleet:8080.
              fix: Check that the service runs, and read its log.

  - name: only a service in development mode fires
    interval: 1m
    input_series:
      - {series: 'service_auth_mode{instance="open:8080"}', values: 0x5}
      - {series: 'service_auth_mode{instance="closed:8080"}', values: 1x5}
    alert_rule_test:
      - alertname: TraforettoAuthOff
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: critical, instance: "open:8080"}
            exp_annotations:
              summary: open:8080 is in development mode and checks no tokens.
              fix: Give every service the same jwt_secret.
