//! The command line and the pool file, as a user meets them.

mod common;

use std::fs;

use common::{Lab, fingerprint};
use serde_json::json;

const THREE_NODES: &str = "data = 2\nparity = 1\nnodes = [\"a\", \"b\", \"c\"]\n";

/// Checks that a pool file is refused with `phrase`, and that nothing is created.
#[track_caller]
fn check_refused(pool_file: &str, phrase: &str) {
    let lab = Lab::empty();
    fs::write(lab.path("pool.toml"), pool_file).unwrap();
    for command in [
        &["init", "pool.toml"][..],
        &["mount", "pool.toml", "mnt", "--init"],
    ] {
        let said = lab.refused(command);
        assert!(said.contains(phrase), "{said}");
        assert_eq!(lab.shell("ls"), "pool.toml\n");
    }
}

#[test]
fn a_mistyped_key_is_refused() {
    check_refused(&THREE_NODES.replace("parity", "partiy"), "partiy");
}

#[test]
fn an_impossible_geometry_is_refused() {
    check_refused(&THREE_NODES.replace("parity = 1", "parity = 0"), "2+0");
    check_refused(&THREE_NODES.replace("data = 2", "data = 5"), "5+1");
    let lab = Lab::empty();
    for (data, parity) in [("0", "4"), ("10", "0"), ("200", "100")] {
        let said = lab.refused(&["init", "pool", "--data", data, "--parity", parity]);
        assert!(said.contains(&format!("{data}+{parity}")), "{said}");
    }
    assert_eq!(lab.shell("ls"), "");
}

#[test]
fn a_node_listed_twice_is_refused() {
    check_refused(
        &THREE_NODES.replace("\"c\"", "\"a\""),
        "directory of its own",
    );
    check_refused(
        &THREE_NODES.replace("\"c\"", "\"./a/\""),
        "directory of its own",
    );
}

#[test]
fn a_node_inside_another_is_refused() {
    check_refused(&THREE_NODES.replace("\"c\"", "\"a/c\""), "inside");
}

#[test]
fn a_node_inside_the_mount_point_is_refused_and_the_reverse() {
    let lab = Lab::with_pool(2, 1);
    for mount_point in [".", "pool", "pool/node-01", "pool/node-01/mnt"] {
        let said = lab.refused(&["mount", "pool", mount_point]);
        assert!(said.contains("inside"), "{said}");
    }
}

#[test]
fn a_second_mount_at_the_same_place_is_refused_and_the_first_goes_on() {
    let lab = Lab::mounted();
    lab.shell("ln -s pool alias");
    for pool in ["pool", "alias"] {
        let said = lab.refused(&["mount", pool, "mnt"]);
        assert!(said.contains("already mounted"), "{said}");
    }
    lab.put("file", 1, 1000);
    lab.check("file", 1, 1000);
}

#[test]
fn only_init_creates_a_pool_and_never_over_existing_data() {
    let lab = Lab::with_pool(2, 1);
    lab.shell("mkdir photos; echo precious > photos/cat");
    let before = fingerprint(&lab.path(""));
    assert!(lab.refused(&["mount", "typo", "mnt"]).contains("no pool"));
    lab.refused(&["init", "pool"]);
    lab.refused(&["init", "photos"]);
    lab.refused(&["mount", "photos", "mnt", "--init"]);
    assert!(
        lab.refused(&["mount", "pool", "mnt", "-o", "noatmie"])
            .contains("noatmie")
    );
    assert_eq!(fingerprint(&lab.path("")), before);
}

#[test]
fn a_pool_file_from_windows_works_and_its_paths_start_from_its_directory() {
    let mut lab = Lab::empty();
    lab.pool = "etc/pool.toml".into();
    fs::create_dir(lab.path("etc")).unwrap();
    fs::write(
        lab.path(&lab.pool),
        format!("\u{feff}{}", THREE_NODES.replace('\n', "\r\n")),
    )
    .unwrap();
    lab.mount(&["--init"]);
    lab.put("file", 1, 100_000);
    assert_eq!(lab.shell("echo etc/*"), "etc/a etc/b etc/c etc/pool.toml\n");
    lab.shell("rm -r etc/b");
    lab.await_state("healthy");
    lab.check("file", 1, 100_000);
}

#[test]
fn the_example_pool_file_works_as_it_is() {
    let mut lab = Lab::empty();
    lab.pool = "pool.toml".into();
    fs::write(
        lab.path("pool.toml"),
        include_str!("../config.example.toml"),
    )
    .unwrap();
    lab.ok(&["init", "pool.toml"]);
    assert_eq!(lab.status()["can_lose"], 4);
}

#[test]
fn every_command_takes_the_mount_point_for_the_pool() {
    let mut lab = Lab::mounted();
    lab.put("file", 1, 100_000);
    lab.pool = "mnt".into();
    lab.delete_nodes(&[4]);
    lab.ok(&["heal", "mnt"]);
    assert_eq!(lab.repairs()[0]["nodes"], json!([4]));
    assert_eq!(lab.status()["state"], "healthy");
    lab.ok(&["scrub", "mnt/"]);
}

#[test]
fn status_exits_with_success_only_when_healthy() {
    let lab = Lab::with_pool(4, 2);
    let figures = || ["state", "data", "parity", "can_lose"].map(|key| lab.status()[key].clone());
    lab.ok(&["status", "pool"]);
    assert_eq!(figures(), [json!("healthy"), json!(4), json!(2), json!(2)]);
    assert_eq!(lab.status()["bytes_to_heal"], 0);

    lab.delete_nodes(&[3]);
    assert!(!lab.run(&["status", "pool"]).status.success());
    assert_eq!(figures(), [json!("degraded"), json!(4), json!(2), json!(1)]);
    let node = &lab.status()["nodes"][3];
    assert_eq!(
        (&node["index"], &node["state"]),
        (&json!(3), &json!("missing"))
    );
    assert_eq!(node["location"], json!(lab.node(3)));
    assert!(!lab.node(3).exists());
}

#[test]
fn heal_uses_the_scheme_that_it_is_given() {
    let lab = Lab::with_pool(10, 4);
    for (asked, used, node_sizes) in [
        ("trace", "trace", 19.5),
        ("decode", "decode", 12.0),
        ("cheapest", "trace", 11.75),
    ] {
        lab.delete_nodes(&[3, 7, 12]);
        let made = lab.ok(&["heal", "pool", "--scheme", asked, "--json"]);
        let repair = &serde_json::from_str::<serde_json::Value>(&made).unwrap()[0];
        let bytes = |key: &str| repair[format!("{key}_bytes")].as_f64().unwrap();
        assert_eq!(repair["scheme"], used);
        let node_size = bytes("rebuilt") / 3.0;
        assert_eq!(bytes("helper") + bytes("exchange"), node_sizes * node_size);
        assert_eq!(bytes("cheapest"), 11.75 * node_size);
        lab.ok(&["status", "pool"]);
    }
    assert_eq!(lab.json("heal"), json!([]));
}
