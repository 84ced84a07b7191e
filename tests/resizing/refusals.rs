use crate::common::fingerprint;
use crate::*;

/// Each request, and part of the reason that it is given.
const BAD: [(&str, &str); 13] = [
    ("add d1/node", "is node 1 already"),
    ("add d1/../d1/node", "is node 1 already"),
    ("add new d2/node", "is node 2 already"),
    ("add new new", "new"),
    ("add d1/node/inside", "inside"),
    ("add photos", "cannot take the node"),
    ("add other/node-00", "another pool"),
    ("remove 9", "no node 9"),
    ("remove 0 1", "only 2 would be left"),
    ("remove 0", "the other nodes can hold"),
    ("reshape --data 4", "5 nodes"),
    ("reshape --data 1 --parity 3", "as 1+3 the nodes can hold"),
    ("reshape --parity 0", "parity"),
];

#[test]
fn a_bad_request_gets_its_reason_and_changes_nothing() {
    let lab = on_drives((2, 1), &[16; 4], "");
    lab.ok(&["init", "other", "--data", "1", "--parity", "1"]);
    lab.shell("mkdir photos; touch photos/cat.jpg");
    lab.mount(&[]);
    put_files(&lab, 0..34);
    let state = || {
        let status = lab.status();
        let nodes = status["nodes"].as_array().unwrap().iter();
        let nodes = nodes.map(|node| ["location", "state", "leaving"].map(|key| node[key].clone()));
        (
            nodes.collect::<Vec<_>>(),
            ["data", "parity", "moved_bytes"].map(|key| status[key].clone()),
            fs::read_to_string(lab.path("pool.toml")).unwrap(),
            ["photos", "other", "new"].map(|place| fingerprint(&lab.path(place))),
            lab.path("new").exists(),
        )
    };
    let before = state();
    let refuse_all = || {
        for (request, reason) in BAD {
            let mut words: Vec<_> = request.split(' ').collect();
            words.insert(1, "pool.toml");
            let said = lab.refused(&words);
            assert!(said.contains(reason), "{request}: {said}");
            assert_eq!(state(), before, "{request}");
        }
    };
    refuse_all();
    let said = lab.refused(&["add", "pool.toml", "mnt/node"]);
    assert!(said.contains("mount"), "{said}");
    lab.unmount();
    refuse_all();
    check_after_losing(&lab, &[3], 34);
}

#[test]
fn a_pool_cannot_begin_with_fewer_nodes_than_columns_or_with_too_many() {
    let lab = Lab::empty();
    for nodes in ["13", "0", "257"] {
        let output = lab.run(&["init", "pool", "--nodes", nodes]);
        assert!(!output.status.success() && !lab.path("pool").exists());
    }
}

#[test]
fn a_node_is_not_removed_from_under_the_name_of_another() {
    let lab = in_directory((2, 1), 5);
    put_files(&lab, 0..4);
    lab.unmount();
    let swap = "cd pool; mv node-00 x; mv node-03 node-00; mv x node-03";
    lab.shell(swap);
    let said = lab.refused(&["remove", "pool", "0"]);
    assert!(said.contains("swap those two names"), "{said}");
    lab.shell(swap);
    report(&lab, "remove", &["0"]);
    assert_eq!(lab.status()["state"], "healthy");
}

#[test]
fn a_pool_too_wide_for_the_limit_on_open_files_is_refused() {
    let lab = Lab::empty();
    let init = format!("{} init pool --nodes 100", common::BINARY);
    let said = lab.shell(&format!("ulimit -n 1024; ! {init} 2>&1"));
    assert!(said.contains("raise `ulimit -Hn`"), "{said}");
    assert!(!lab.node(0).exists());
    lab.shell(&format!("ulimit -n 1200; {init}"));
}
