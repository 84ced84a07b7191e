# Shared by the scripts beside it, which source it.
# shellcheck shell=bash

repository=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
cargo_bin=${CARGO_HOME:-$HOME/.cargo}/bin
PATH=$PATH:$cargo_bin

say() { printf '%s\n' "$*" >&2; }
die() { say "${0##*/}: $*"; exit 1; }
have() { command -v "$1" >/dev/null; }

as_root() {
  if ((EUID == 0)); then "$@"
  elif have sudo; then sudo "$@"
  else die "run this as root, or install sudo: $*"
  fi
}

# Takes COMMAND:PACKAGE pairs, and installs the packages whose command is missing.
need_packages() {
  local pair missing=()
  for pair; do have "${pair%%:*}" || missing+=("${pair#*:}"); done
  ((${#missing[@]})) || return 0
  have apt-get || die "install these with your package manager, then run this again: ${missing[*]}"
  say "installing ${missing[*]}"
  # One unreachable source need not matter. If it does, the install says so.
  as_root apt-get update -qq >&2 || true
  as_root env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "${missing[@]}" >&2
}

need_rust() {
  have cargo || die "cargo is missing; install Rust from https://rustup.rs, then run this again"
  have cc || need_packages cc:build-essential
}

# Takes NAME@VERSION of programs that are written in Rust. Unoptimised, they build far sooner.
need_crates() {
  local crate missing=()
  for crate; do have "${crate%@*}" || missing+=("$crate"); done
  ((${#missing[@]})) || return 0
  need_rust
  cargo install --locked --debug --config profile.dev.debug=false \
    --target-dir "$repository/target/suites" "${missing[@]}"
}

# Sets `mendfs` to the binary that $MENDFS names, or else to a fresh release build.
find_mendfs() {
  need_packages fusermount3:fuse3
  if [[ -n ${MENDFS:-} ]]; then
    mendfs=$(command -v "$MENDFS") || die "MENDFS is $MENDFS, which is not a program"
    mendfs=$(realpath "$mendfs")
  else
    need_rust
    cargo build --release --locked --manifest-path "$repository/Cargo.toml" --target-dir "$repository/target"
    mendfs=$repository/target/release/mendfs
  fi
}

# Moves to a new directory under $TMPDIR. It is removed on exit, with whatever is mounted at `mnt`.
enter_scratch() {
  scratch=$(mktemp -d -t mendfs-XXXXXX)
  trap leave_scratch EXIT
  cd "$scratch" || exit
}

leave_scratch() {
  local status=$?
  cd /
  if ((status != 0)) && [[ -s $scratch/log ]]; then tail -n 20 "$scratch/log" >&2; fi
  timeout 60 "$mendfs" unmount "$scratch/mnt" 2>/dev/null || fusermount3 -uqz "$scratch/mnt" 2>/dev/null || true
  rm -rf --one-file-system "$scratch"
}

mount_options=()
mount_pool() { "$mendfs" mount pool mnt --init --daemon --log log "${mount_options[@]}"; }
remount_pool() { "$mendfs" unmount mnt && mount_pool; }

# within SECONDS COMMAND...: tries the command until it succeeds, and fails if time runs out.
within() {
  local deadline=$((SECONDS + $1))
  shift
  until "$@"; do
    ((SECONDS < deadline)) || return 1
    sleep 0.2
  done
}
