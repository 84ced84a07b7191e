//! Pools written in earlier formats must mount, read and heal for ever. Never remake a fixture:
//! a new format gets a new one.

mod common;

use common::Lab;

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");

fn unpack(fixture: &str) -> Lab {
    let lab = Lab::empty();
    lab.shell(&format!(
        "tar -xf {FIXTURES}/{fixture}.tar.gz --no-same-owner"
    ));
    lab
}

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
    let lab = unpack("format-1");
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

/// `make.sh` says what is in it. It was killed halfway from 10+4 to 7+3, which a mount then finishes.
fn check_format_2(fixture: &str, key: &str) -> Lab {
    let mut lab = unpack(fixture);
    lab.pool = "pool.toml".into();
    std::fs::write(lab.path("first"), key).unwrap();
    let status = lab.status();
    assert_eq!(status["state"], "healthy");
    for figure in ["/bytes_to_reshape", "/moved_bytes"] {
        assert!(
            status.pointer(figure).unwrap().as_u64().unwrap() > 0,
            "{figure}"
        );
    }
    assert!(lab.repairs()[0]["cheapest_bytes"].as_u64().unwrap() > 0);
    lab.ok(&["check", "pool.toml"]);

    for lost in [&[0, 9, 15][..], &[1, 2], &[6]] {
        lab.delete_nodes(lost);
        lab.mount(&[]);
        assert_contents(&lab, fixture);
        lab.await_state("healthy");
        lab.ok(&["reshape", "mnt", "--data", "7"]);
        assert!(lab.status()["compression"]["saved_bytes"].as_u64().unwrap() > 0);
        assert_eq!(lab.json("scrub")["bad_chunks"], 0);
        lab.unmount();
    }
    lab.ok(&["check", "pool.toml"]);
    lab
}

#[test]
fn a_pool_of_format_2_mounts_reads_and_heals() {
    check_format_2("format-2", "");
}

#[test]
fn an_encrypted_pool_of_format_2_opens_with_each_key_that_it_has() {
    let lab = check_format_2("format-2-encrypted", "first");
    lab.shell("echo second >first");
    lab.ok(&["check", "pool.toml"]);
    lab.shell("echo gone >first");
    assert!(lab.refused(&["check", "pool.toml"]).contains("key"));
}
