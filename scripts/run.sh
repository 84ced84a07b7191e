#!/usr/bin/env bash
# Builds mendfs, creates ./pool (10+4) if there is none, and mounts it at ./mnt until Ctrl-C.
# Arguments go to `mendfs mount`. MENDFS names a binary to use instead of building one.
set -euo pipefail
source "$(dirname "$0")/common.sh"

# Lets another shell type plain `mendfs`, without replacing one that is installed.
offer_command() {
  if ! have mendfs && mkdir -p "$cargo_bin" && ln -sf "$mendfs" "$cargo_bin/mendfs"; then
    say "linked $cargo_bin/mendfs to $mendfs"
  fi
  [[ $(command -v mendfs) -ef $mendfs ]] || say "plain \`mendfs\` is not this build, which is $mendfs"
}

find_mendfs
offer_command
say "mounting ./pool at ./mnt; use it from another shell, and press Ctrl-C here to unmount"
# With port 0 the kernel picks one that is free, and the mount prints the link to its status page.
exec "$mendfs" mount pool mnt --init -o metrics_listen=127.0.0.1:0 "$@"
