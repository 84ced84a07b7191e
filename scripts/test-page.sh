#!/usr/bin/env bash
# Tests the status page in headless Chromium. SCREENSHOTS names a directory in which to save pictures of it.
set -euo pipefail
source "$(dirname "$0")/common.sh"

need_packages chromium:chromium chromedriver:chromium-driver
exec "$repository/scripts/test.sh" --test operations -- --ignored page::
