//! Snapshots, and copies that share their bytes.

#[path = "../common/mod.rs"]
mod common;

mod copies;
mod kernel_cache;
mod rescue;
mod restoring;
mod schedule;
mod space;
mod viewing;

use common::{Lab, eventually};
use serde_json::Value;

const MIB: usize = 1 << 20;
/// Prints all that `find` and `getfattr` know of the tree in the current directory, and its bytes' sums.
const DESCRIBE: &str = "find . -printf '%p %y %m %U:%G %s %b %n %T@ %C@ %l\\n' | sort
    find . -type f | sort | xargs -r cksum; find . | sort | xargs getfattr -hdm-";
/// One of everything.
const POPULATE: &str = "cd mnt; mkdir -p dir/deep empty; seq 100000 >dir/file; ln dir/file link
    ln -s dir/file symlink; mkfifo fifo; truncate -s 9M holes; echo island | dd of=holes bs=1M seek=5 conv=notrunc
    fallocate -l 1M held; setfattr -n user.colour -v red dir/file; setfacl -m u:7:r dir/deep
    chown 12:34 dir/file; chmod 4751 dir/file; touch -d 2001-02-03 dir/file dir";
/// Changes each of those.
const VANDALISE: &str = "cd mnt; echo x | dd of=dir/file bs=1k seek=9 conv=notrunc; echo more >>link; rm link
    ln -sfn elsewhere symlink; rm fifo; echo fill | dd of=holes conv=notrunc; truncate -s 3M holes; echo in >held
    setfattr -n user.colour -v blue dir/file; setfattr -n user.new -v 1 dir; setfacl -b dir/deep
    chown 0:0 dir/file; mv dir/deep empty/; mv dir moved; mkdir dir; seq 9 >dir/file";

fn mounted(options: &str) -> Lab {
    let lab = Lab::with_pool(2, 1);
    lab.mount(&["-o", options]);
    lab
}

/// It holds about 30 MiB.
fn on_small_drive() -> Lab {
    let lab = Lab::empty();
    lab.tmpfs("pool", "size=48m");
    lab.ok(&["init", "pool", "--data", "2", "--parity", "1"]);
    lab.mount(&[]);
    lab
}

fn snapshot(lab: &Lab, action: &str, arguments: &[&str]) -> Value {
    let line = [&["snapshot", action, &lab.pool, "--json"], arguments].concat();
    serde_json::from_str(&lab.ok(&line)).unwrap()
}

fn list(lab: &Lab) -> Vec<Value> {
    let mut report = snapshot(lab, "list", &[]);
    std::mem::take(report["snapshots"].as_array_mut().unwrap())
}

fn names(lab: &Lab) -> Vec<String> {
    let name = |it: &Value| it["name"].as_str().unwrap().to_owned();
    list(lab).iter().map(name).collect()
}

fn describe(lab: &Lab, directory: &str) -> String {
    lab.shell(&format!("cd {directory}; {DESCRIBE}"))
}

/// What `df` shows as used, once all that has been written is in it.
fn used(lab: &Lab) -> usize {
    lab.shell("sync mnt");
    let figures = rustix::fs::statvfs(lab.path("mnt")).unwrap();
    ((figures.f_blocks - figures.f_bfree) * figures.f_frsize) as usize
}

fn await_used_below(lab: &Lab, bytes: usize) {
    eventually(&format!("less than {bytes} are used"), || used(lab) < bytes);
}

fn assert_consistent(lab: &Lab) {
    lab.unmount();
    assert_eq!(lab.json("check")["problems"], serde_json::json!([]));
}
