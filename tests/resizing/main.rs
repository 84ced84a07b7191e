//! Pools that grow, shrink and change their code, on drives of any sizes.

#[path = "../common/mod.rs"]
mod common;

mod absence;
mod adding;
mod capacity;
mod refusals;
mod removing;
mod reshaping;

use std::fs::{self, File};
use std::io::{self, Write};

use common::{Lab, eventually, noise};
use serde_json::Value;

const MIB: u64 = 1 << 20;
const FILE_BYTES: usize = 1 << 20;

/// Mounts a tmpfs as the drive `d{number}`, and returns the place of a node on it.
fn plug_in(lab: &Lab, number: usize, mib: u64) -> String {
    lab.tmpfs(&format!("d{number}"), &format!("size={mib}m"));
    format!("d{number}/node")
}

/// A pool with a drive of each size in MiB, listed in a file that also has these `settings`.
fn on_drives((data, parity): (usize, usize), sizes: &[u64], settings: &str) -> Lab {
    let mut lab = Lab::empty();
    let entry = |(number, mib): (usize, &u64)| format!("  '{}',\n", plug_in(&lab, number, *mib));
    let nodes: String = sizes.iter().enumerate().map(entry).collect();
    let text = format!("data = {data}\nparity = {parity}\nnodes = [\n{nodes}]\n{settings}\n");
    fs::write(lab.path("pool.toml"), text).unwrap();
    lab.pool = "pool.toml".into();
    lab.ok(&["init", "pool.toml"]);
    lab
}

/// A pool of `nodes` directories in `pool`, mounted with small segments.
fn in_directory((data, parity): (usize, usize), nodes: usize) -> Lab {
    let lab = Lab::empty();
    let [data, parity, nodes] = [data, parity, nodes].map(|count| count.to_string());
    lab.ok(&[
        "init", "pool", "--data", &data, "--parity", &parity, "--nodes", &nodes,
    ]);
    lab.mount(&["-o", "segment_size=1MiB"]);
    lab
}

/// Runs a command that must succeed, and returns its report.
fn report(lab: &Lab, command: &str, arguments: &[&str]) -> Value {
    let line = [&[command, &lab.pool, "--json"], arguments].concat();
    serde_json::from_str(&lab.ok(&line)).unwrap()
}

fn number(value: &Value) -> u64 {
    value.as_u64().unwrap_or_else(|| panic!("{value}"))
}

/// The bytes of whole shards on each node.
fn used(lab: &Lab) -> Vec<u64> {
    let status = lab.status();
    let nodes = status["nodes"].as_array().unwrap().iter();
    nodes.map(|node| number(&node["used_bytes"])).collect()
}

/// What `df` shows as available.
fn available(lab: &Lab) -> u64 {
    let figures = rustix::fs::statvfs(lab.path("mnt")).unwrap();
    figures.f_bavail * figures.f_frsize
}

fn try_put(lab: &Lab, number: u64) -> io::Result<()> {
    let mut file = File::create(lab.file(number.to_string()))?;
    file.write_all(&noise(number, FILE_BYTES))?;
    file.sync_all()
}

fn put_files(lab: &Lab, numbers: impl IntoIterator<Item = u64>) {
    (numbers.into_iter()).for_each(|number| try_put(lab, number).unwrap());
}

/// Writes files, numbered from `first`, until one gets ENOSPC. Returns that one's number.
fn fill(lab: &Lab, first: u64) -> u64 {
    let failure = (first..first + 5000).find_map(|it| Some((it, try_put(lab, it).err()?)));
    let (number, error) = failure.expect("the pool never fills");
    assert_eq!(error.raw_os_error(), Some(libc::ENOSPC), "{error}");
    number
}

fn check_files(lab: &Lab, numbers: impl IntoIterator<Item = u64>) {
    for number in numbers {
        lab.check(&number.to_string(), number, FILE_BYTES);
    }
}

/// Kills the mount and wipes some drives. The files must all be there in a new one.
fn check_after_losing(lab: &Lab, drives: &[usize], files: u64) {
    lab.stop_with("KILL");
    for drive in drives {
        fs::remove_dir_all(lab.path(format!("d{drive}/node"))).unwrap();
    }
    lab.mount(&["-o", "ro"]);
    check_files(lab, 0..files);
}

fn await_zero(lab: &Lab, key: &str) {
    eventually(&format!("{key} is 0"), || lab.status()[key] == 0);
}
