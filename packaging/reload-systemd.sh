#!/bin/sh
# Running mounts are left alone: restarting one would cut off every program that uses it.
set -e
if [ -d /run/systemd/system ]; then
    systemctl daemon-reload || true
fi
