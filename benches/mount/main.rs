//! Measures mendfs and its peers in turn, round after round, and prints medians and ratios.
//! `scripts/bench.sh` runs it, as root, and says how.

mod compare;
mod drive;
mod healing;
#[path = "../../tests/drives/mock_drive.rs"]
mod mock_drive;
mod report;
mod scale;
mod seeking;
mod shards;
mod snapshots;
mod stored;
mod work;

use std::path::PathBuf;

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().expect("a whole number"))
}

fn main() {
    // `cargo test --all-targets` runs benchmarks too, without this flag.
    let mut arguments: Vec<String> = std::env::args().skip(1).collect();
    if arguments.pop_if(|last| last == "--bench").is_none() {
        return;
    }
    let scratch =
        PathBuf::from(std::env::var_os("SCRATCH").expect("SCRATCH names an empty directory"));
    let rounds = setting("ROUNDS", 3);
    let bytes = setting("MIB", 1024) << 20;
    for part in &arguments {
        match part.as_str() {
            "mount" => compare::run(&scratch, rounds, bytes / 2),
            "heal" => healing::run(&scratch, rounds, bytes),
            "stored" => stored::run(&scratch, rounds, bytes),
            "small" => healing::small_pools(&scratch, rounds, bytes / 16),
            "drives" => seeking::run(&scratch, 8 * bytes),
            "scale" => scale::run(&scratch, setting("FILES", 1_000_000), setting("GIB", 20)),
            "shards" => shards::run(&scratch, setting("SHARDS", 40_000)),
            "snapshots" => snapshots::cost_to_the_live_tree(&scratch, rounds, bytes / 2),
            "instant" => {
                snapshots::at_scale(&scratch, setting("FILES", 1_000_000), setting("GIB", 10))
            }
            other => panic!("there is no benchmark {other:?}"),
        }
    }
}
