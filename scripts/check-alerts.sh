#!/usr/bin/env bash
# Has promtool check the alert rules, and the metrics of a real mount. MENDFS names a binary to use.
set -euo pipefail
source "$(dirname "$0")/common.sh"

need_packages promtool:prometheus curl:curl jq:jq
promtool check rules "$repository/packaging/examples/alerts.yml"
promtool test rules "$repository/tests/operations/alerts.yml"
find_mendfs
enter_scratch
mount_options=(-o metrics_listen=127.0.0.1:0)
mount_pool
touch mnt/file
curl -fsS --noproxy '*' "$("$mendfs" status mnt --json | jq -r .page)metrics" | promtool check metrics
