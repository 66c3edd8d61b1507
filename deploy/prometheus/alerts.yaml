groups:
  - name: waterbear
    rules:
      - alert: WaterbearGoalViolated
        expr: waterbear_goal_violated == 1
        for: 10s
        labels: { severity: critical }
        annotations:
          summary: "Goal {{ $labels.goal }} of {{ $labels.plant }} is violated"
      - alert: WaterbearDeviceDown
        expr: waterbear_device_up == 0
        for: 10s
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.device }} of {{ $labels.plant }} does not run"
      - alert: WaterbearEventsLost
        expr: increase(waterbear_events_lost_total[5m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.device }} of {{ $labels.plant }} has lost events"
      - alert: WaterbearIncidentWithoutFix
        expr: waterbear_incidents{state="unresolved"} > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.plant }} has an incident for which no strategy was accepted"
      - alert: WaterbearNoLeader
        expr: max by (plant) (waterbear_node_leader) == 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "The repository of {{ $labels.plant }} has no leader, so the plant cannot adapt"
      - alert: WaterbearNoManager
        expr: max by (plant) (waterbear_node_leader) == 1 unless on (plant) waterbear_plans_awaiting_approval
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "No manager of {{ $labels.plant }} is in office, so the plant cannot adapt"
      - alert: WaterbearDiskTrouble
        expr: waterbear_node_disk_trouble == 1
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.node }} of {{ $labels.plant }} cannot use its disk"
      - alert: WaterbearQualityLow
        expr: sum by (plant) (rate(waterbear_resilience_loss_seconds_total[5m])) > 0.1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.plant }} has been losing more than a tenth of its production"
      - alert: WaterbearApprovalOverdue
        expr: waterbear_plans_awaiting_approval > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "A plan for {{ $labels.plant }} waits for a person"
      - alert: WaterbearDeadlinesMissed
        expr: increase(waterbear_task_deadline_misses_total[5m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "Task {{ $labels.task }} of {{ $labels.plant }} has missed a deadline"
      - alert: WaterbearProcessDown
        expr: up{job="waterbear"} == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped"
