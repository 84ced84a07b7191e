# Alert rules for Prometheus. List this file under rule_files, and scrape the mount in a job named mendfs.
groups:
  - name: mendfs
    rules:
      - alert: MendfsDown
        expr: up{job="mendfs"} == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "The mount at {{ $labels.instance }} does not answer, so its pool's state is unknown."
      - alert: MendfsDataUnreadable
        expr: mendfs_state{state="failed"} == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Some data at {{ $labels.instance }} cannot be read. mendfs status says what to do."
      - alert: MendfsReadOnly
        expr: mendfs_state{state="read_only"} == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Too few nodes at {{ $labels.instance }} can be written."
      - alert: MendfsNoRedundancy
        expr: mendfs_can_lose_nodes == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The pool at {{ $labels.instance }} cannot lose another node."
      - alert: MendfsDegraded
        expr: mendfs_can_lose_nodes < mendfs_parity_nodes
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The pool at {{ $labels.instance }} can lose only {{ $value }} more."
      - alert: MendfsNodeNeedsAttention
        expr: mendfs_node_state{state!~"healthy|healing"} == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Node {{ $labels.node }} at {{ $labels.instance }} is {{ $labels.state }}."
      - alert: MendfsNodeErrors
        expr: increase(mendfs_node_errors_total[1h]) > 0
        labels: { severity: warning }
        annotations:
          summary: "Node {{ $labels.node }} at {{ $labels.instance }} has new {{ $labels.kind }} errors."
      - alert: MendfsAlmostFull
        expr: mendfs_available_bytes < 0.05 * (mendfs_available_bytes + mendfs_stored_bytes)
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The pool at {{ $labels.instance }} is more than 95% full."
      # The default scrub_interval is 30 days, and a scrub may take half of that.
      - alert: MendfsScrubOverdue
        expr: time() - (mendfs_last_scrub_timestamp_seconds > 0) > 50 * 86400
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "No scrub has finished at {{ $labels.instance }} for 50 days."
