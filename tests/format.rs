//! Pools written in earlier formats must mount, read and heal for ever. Never remake a fixture:
//! a new format gets a new one.

mod common;

use common::Lab;

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");

fn assert_contents(lab: &Lab, fixture: &str) {
    let listed = lab.shell(&format!("{FIXTURES}/describe.sh mnt"));
    assert_eq!(
        listed,
        std::fs::read_to_string(format!("{FIXTURES}/{fixture}.txt")).unwrap()
    );
}

/// It was killed, so it has a checkpoint, a journal to replay, an unsealed segment and a ledger.
#[test]
fn a_pool_of_format_1_mounts_reads_and_heals() {
    let lab = Lab::empty();
    lab.shell(&format!(
        "tar -xf {FIXTURES}/format-1.tar.gz --no-same-owner"
    ));
    assert_eq!(lab.status()["state"], "healthy");
    assert_eq!(lab.repairs()[0]["nodes"], serde_json::json!([3, 7, 12]));

    for lost in [&[0, 5, 9][..], &[1, 2, 3, 4], &[6]] {
        lab.delete_nodes(lost);
        lab.mount(&[]);
        assert_contents(&lab, "format-1");
        lab.await_state("healthy");
        assert_eq!(lab.json("scrub")["bad_chunks"], 0);
        lab.shell("touch mnt/scratch; rm mnt/scratch");
        lab.unmount();
    }
}
