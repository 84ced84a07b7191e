//! Measures a pool on 14 full, slow drives. `scripts/bench.sh shelf` runs it, and says how.

use std::path::Path;
use std::process::Command;

const PHASES: [&str; 6] = ["fill", "status", "work", "crash", "recover", "heal"];

fn main() {
    let arguments: Vec<String> = std::env::args().collect();
    match &arguments[1..] {
        [percent, shard_mib, flag] if flag == "--bench" => {
            let scratch = tempfile::tempdir_in("/dev/shm").unwrap();
            for phase in PHASES {
                let mut command = Command::new(&arguments[0]);
                command
                    .args([phase, percent, shard_mib])
                    .arg(scratch.path());
                assert!(command.status().unwrap().success(), "{phase} failed");
            }
        }
        [phase, percent, shard_mib, directory] => {
            let percent = percent.parse().unwrap();
            let shard_mib = shard_mib.parse().unwrap();
            mendfs::measure_shelf(phase, Path::new(directory), percent, shard_mib);
        }
        // `cargo test --all-targets` runs benchmarks too, without arguments.
        _ => {}
    }
}
