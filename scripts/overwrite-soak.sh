#!/usr/bin/env bash
# Overwrites a file at random ten times over, and checks that the pool then settles below 1.3 times
# the file's coded size; deletes it, and checks that the pool shrinks to a few MiB within a minute.
#
#     scripts/overwrite-soak.sh [FILE_MIB [WRITE_KIB]]        by default 1024 and 64
#
# It works in a scratch directory under TMPDIR. MENDFS names a binary to use instead of building one.
set -euo pipefail
source "$(dirname "$0")/common.sh"

file_mib=${1:-1024}
write_kib=${2:-64}
coded_kib=$((file_mib * 1024 * 14 / 10))

# Segments may be deleted while du walks, which it reports.
pool_kib() { { du -sk pool 2>/dev/null || true; } | cut -f1; }
pool_is_below() { (($(pool_kib) < $1)); }
report() {
  local kib
  kib=$(pool_kib)
  echo "[$SECONDS s] $1: the pool takes $((kib / 1024)) MiB, $((100 * kib / coded_kib))% of the file's coded size"
}

# Makes the same random writes to each of the files named, as many bytes as the files are long.
overwrite() {
  perl -e '
    my ($seed, $size, $block, @names) = @ARGV;
    srand $seed;
    open my $noise, "<", "/dev/urandom" or die "/dev/urandom: $!\n";
    my @files = map { open my $file, "+<", $_ or die "$_: $!\n"; $file } @names;
    for (1 .. $size / $block) {
      read $noise, my $bytes, $block;
      my $offset = 4096 * int rand(($size - $block) / 4096 + 1);
      sysseek $_, $offset, 0 and syswrite($_, $bytes) == $block or die "cannot write: $!\n" for @files;
    }' "$1" $((file_mib << 20)) $((write_kib << 10)) "${@:2}"
}

need_packages perl:perl-base
find_mendfs
enter_scratch
mount_pool

head -c "${file_mib}M" /dev/urandom | tee reference >mnt/file
for pass in {1..10}; do
  overwrite "$pass" reference mnt/file
  report "pass $pass"
done
sync mnt/file
within 600 pool_is_below $((coded_kib * 13 / 10)) || die "the pool still takes $(pool_kib) KiB"
report "below the limit"
remount_pool
cmp reference mnt/file
report "read back"

rm mnt/file
within 60 pool_is_below 8192 || die "a minute after the deletion, the pool still takes $(pool_kib) KiB"
report "deleted"
