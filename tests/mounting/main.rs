//! What administrators expect of any filesystem, through the real mount(8) and umount(8).

#[path = "../common/mod.rs"]
mod common;
mod neighbours;
mod options;
mod processes;
mod unmounting;
mod views;

use common::{BINARY, Lab};

/// Installs the helpers where only this namespace sees them, and defines what the tests say.
const PRELUDE: &str = r#"
    # Copies of other tests' mounts would keep those from ending.
    findmnt -rnt fuse.mendfs -o TARGET | tac | xargs -rn 1 umount -cil || true
    mount -t tmpfs tmpfs /run
    mkdir /run/{sbin,work} mnt other
    ln -s "$PWD/bin/mendfs" /run/sbin/mount.mendfs
    ln -s "$PWD/bin/mendfs" /run/sbin/mount.fuse.mendfs
    ln -s "$PWD/bin/mendfs" /run/sbin/umount.fuse.mendfs
    sbin=$(realpath /sbin)
    mount -t overlay -o "lowerdir=$sbin,upperdir=/run/sbin,workdir=/run/work" overlay "$sbin"
    PATH=$PWD/bin:$PATH

    is() { [[ $1 == "$2" ]] || { echo "line ${BASH_LINENO[0]}: '$1' is not '$2'" >&2; exit 1; }; }
    refused() {
        local said
        if said=$("${@:2}" 2>&1); then is "${*:2} worked" "refused"; fi
        [[ $said == *"$1"* ]] || is "$said" "*$1*"
    }
    soon() { until "$@"; do sleep 0.02; done; }
    types() { awk -v at="$PWD/$1" '$2 == at { print $3 }' /proc/self/mounts | xargs; }
    flags() { findmnt -no OPTIONS "$PWD/$1" | sed 's/,user_id.*//'; }
    unmounted() { [[ -z $(types "$1") ]]; }
    mount_pool() { mount -t mendfs -o "log=$PWD/log,${1:-}" "$PWD/pool" mnt; }
    # This PID namespace holds only the test's own processes, and the oldest is the mount's.
    daemon() { pgrep -ox mendfs -r R,S,D; }
    ended() { ! daemon > /dev/null; }
    stop_with() { kill "-$1" "$(daemon)"; soon ended; }
    as_nobody() { setpriv --reuid nobody --regid nogroup --clear-groups "$@"; }
    give_pool_to_nobody() {
        mknod -m 666 /run/fuse c 10 229; mount --bind /run/fuse /dev/fuse
        mendfs mount pool mnt --daemon; chown nobody mnt; mendfs unmount mnt; soon ended
        chmod 755 .; chown -R nobody pool mnt other
    }
"#;

/// Runs `script` beside a new `pool`, in namespaces whose mounts and processes end with it.
fn on_own_host(script: &str) {
    let lab = Lab::with_pool(2, 1);
    std::fs::write(lab.path("prelude"), PRELUDE).unwrap();
    std::fs::write(lab.path("script"), format!("source prelude; {script}")).unwrap();
    lab.shell(&format!(
        "mkdir bin; ln '{BINARY}' bin/mendfs || cp '{BINARY}' bin/mendfs
         exec unshare --mount --net --pid --fork --kill-child --mount-proc bash -euxo pipefail script"
    ));
}
