//! Nodes are deleted under a real mount, and come back.

#[path = "../common/mod.rs"]
mod common;
mod ledger;
mod losses;
mod stopping;

use common::{BINARY, Lab};

#[test]
fn the_run_script_creates_a_pool_mounts_it_and_puts_mendfs_on_the_path() {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/run.sh");
    let said = Lab::empty().shell(&format!(
        "export CARGO_HOME=$PWD/cargo PATH=$PWD/cargo/bin:/usr/bin:/bin MENDFS='{BINARY}'
         for run in first second; do
           '{script}' & running=$!
           until mountpoint -q mnt; do kill -0 $running; sleep 0.1; done
           echo $run >> mnt/file; mendfs status pool > /dev/null; cat mnt/file
           kill $running; wait $running
         done; ls mnt"
    ));
    assert_eq!(said, "first\nfirst\nsecond\n");
}

#[test]
fn a_file_streams_through_less_memory_than_its_size() {
    let lab = Lab::mounted();
    lab.shell(
        "head -c 384M /dev/zero | tr '\\0' x > mnt/file; dd if=mnt/file iflag=nocache count=0",
    );
    lab.delete_nodes(&[3, 7, 12]);
    assert_eq!(
        lab.shell("tr -d x < mnt/file | wc -c; stat -c %s mnt/file"),
        format!("0\n{}\n", 384 << 20)
    );
    lab.await_state("healthy");
    let peak = lab.shell(&format!(
        "grep VmHWM /proc/{}/status",
        lab.daemon_pid().unwrap()
    ));
    let peak_kib: u64 = peak.split_whitespace().nth(1).unwrap().parse().unwrap();
    println!("{peak}");
    assert!(peak_kib < 256 << 10, "{peak}");
}

#[test]
fn the_demo_script_passes_on_a_real_tree() {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/demo.sh");
    let said = Lab::empty().shell(&format!(
        "TMPDIR=$PWD MENDFS='{BINARY}' '{script}' 16 /usr/include/linux"
    ));
    assert!(said.contains("The demo passed"), "{said}");
}
