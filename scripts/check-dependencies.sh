#!/usr/bin/env bash
# Checks the licences of all dependencies, and that none comes in two versions, as deny.toml says.
set -euo pipefail
source "$(dirname "$0")/common.sh"
cd "$repository"

version=0.19.0
tools=$repository/target/cargo-deny-$version
PATH=$PATH:$tools/bin

need_rust
if ! have cargo-deny; then
  if have micromamba; then
    # conda-forge has it ready built, which spares CI compiling it.
    micromamba create --quiet --yes --prefix "$tools" --override-channels --channel conda-forge "cargo-deny=$version"
  else
    # Unoptimised, it builds far sooner.
    cargo install --locked --debug --config profile.dev.debug=false --root "$tools" "cargo-deny@$version"
  fi
fi
exec cargo-deny --locked check licenses bans
