# For `promtool test rules`.
rule_files: [../deploy/prometheus/alerts.yaml]
evaluation_interval: 10s
tests:
  - interval: 10s
    input_series:
      - { series: 'waterbear_goal_violated{plant="a", goal="g"}', values: 0 1 0 1 1 1 }
      - { series: 'waterbear_node_leader{plant="a", node="1"}', values: 1+0x20 }
      - { series: 'waterbear_node_leader{plant="a", node="2"}', values: 0+0x20 }
      - { series: 'waterbear_plans_awaiting_approval{plant="a"}', values: 0+0x20 }
      - { series: 'waterbear_node_leader{plant="b", node="1"}', values: 0+0x20 }
      - { series: 'waterbear_node_leader{plant="c", node="1"}', values: 1+0x20 }
    alert_rule_test:
      - { eval_time: 20s, alertname: WaterbearGoalViolated, exp_alerts: [] }
      - eval_time: 50s
        alertname: WaterbearGoalViolated
        exp_alerts:
          - exp_labels: { severity: critical, plant: a, goal: g }
            exp_annotations: { summary: Goal g of a is violated }
      - eval_time: 2m
        alertname: WaterbearNoLeader
        exp_alerts:
          - exp_labels: { severity: critical, plant: b }
            exp_annotations: { summary: "The repository of b has no leader, so the plant cannot adapt" }
      - eval_time: 2m
        alertname: WaterbearNoManager
        exp_alerts:
          - exp_labels: { severity: critical, plant: c }
            exp_annotations: { summary: "No manager of c is in office, so the plant cannot adapt" }
