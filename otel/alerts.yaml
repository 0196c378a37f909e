groups:
  - name: traforetto
    rules:
      - alert: TraforettoNoCapacity
        expr: sum(increase(controller_no_capacity_total[5m])) > 0
        labels:
          severity: warning
        annotations:
          summary: Creates are being refused for want of room.
          fix: Add a worker, or delete sandboxes.

      - alert: TraforettoWarmDeficit
        expr: sum by (worker_id) (worker_sandboxes_warm_deficit) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: Worker {{ $labels.worker_id }} has been short of warm guests for 10 minutes.
          fix: Read last_error in GET /workers. If there is none, raise concurrent_boots.

      # A series first appears at 1, which increase() cannot see. A worker's sum starts at 0.
      - alert: TraforettoWarmupFailures
        expr: increase(sum by (worker_id) (worker_warmup_failures_total)[10m:]) > 0
        labels:
          severity: warning
        annotations:
          summary: Guests on worker {{ $labels.worker_id }} are not becoming ready.
          fix: Read the guest_not_ready lines of its log.

      # It looks back an hour, since the controller forgets a silent worker after 5 minutes.
      - alert: TraforettoWorkerLost
        expr: |
          max by (worker_id) (max_over_time(controller_worker_up[1h]))
            unless on (worker_id) controller_worker_up == 1
            and on () up{job="traforetto-controller"} == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: Worker {{ $labels.worker_id }} has stopped reporting.
          fix: Start it again with the same hostname and state folder.

      - alert: TraforettoServiceDown
        expr: up{job=~"traforetto-.+"} == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: Prometheus cannot scrape {{ $labels.instance }}.
          fix: Check that the service runs, and read its log.

      - alert: TraforettoAuthOff
        expr: service_auth_mode == 0
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} is in development mode and checks no tokens."
          fix: Give every service the same jwt_secret.
