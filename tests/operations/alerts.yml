# For promtool: a pool that is well for an hour, and then has everything wrong with it.
rule_files: [../../packaging/examples/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="mendfs"}', values: 1x60 0x60 }
      - { series: 'mendfs_state{state="healthy"}', values: 1x60 0x60 }
      - { series: 'mendfs_state{state="failed"}', values: 0x60 1x60 }
      - { series: 'mendfs_state{state="read_only"}', values: 0x60 1x60 }
      - { series: mendfs_can_lose_nodes, values: 4x60 0x60 }
      - { series: mendfs_parity_nodes, values: 4x121 }
      - { series: 'mendfs_node_state{node="3",state="healthy"}', values: 1x60 0x60 }
      - { series: 'mendfs_node_state{node="3",state="hung"}', values: 0x60 1x60 }
      - { series: 'mendfs_node_errors_total{node="3",kind="read"}', values: 2x60 3+1x60 }
      - { series: mendfs_available_bytes, values: 50x60 1x60 }
      - { series: mendfs_stored_bytes, values: 50x121 }
    promql_expr_test:
      - { expr: ALERTS, eval_time: 60m, exp_samples: [] }
      - expr: count(count by (alertname) (ALERTS{alertstate="firing"}))
        eval_time: 120m
        exp_samples: [{ labels: "{}", value: 8 }]
