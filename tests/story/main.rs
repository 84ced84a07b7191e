//! Nodes are deleted under a real mount, and come back.

#[path = "../common/mod.rs"]
mod common;
mod ledger;
mod losses;
mod stopping;

use common::{BINARY, Lab};

#[test]
fn the_demo_script_passes_on_a_real_tree() {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/demo.sh");
    let said = Lab::empty().shell(&format!(
        "TMPDIR=$PWD MENDFS='{BINARY}' '{script}' 16 /usr/include/linux"
    ));
    assert!(said.contains("The demo passed"), "{said}");
}
