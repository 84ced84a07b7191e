use crate::*;

#[test]
fn a_drive_added_to_six_full_ones_gives_two_thirds_of_its_size() {
    let lab = on_drives((4, 2), &[96; 6], "");
    lab.mount(&[]);
    let before = fill(&lab, 0);
    let added = report(&lab, "add", &[&plug_in(&lab, 6, 96)]);
    assert_eq!(added["nodes"][0]["node"], 6);
    await_zero(&lab, "bytes_to_move");
    eventually("the moving has ended", || lab.status()["move"].is_null());

    // With room spread evenly over seven drives, the new one is six sevenths full.
    let moved = number(&lab.status()["moved_bytes"]);
    assert!(moved <= 96 * MIB * 6 / 7, "{moved}");
    assert_eq!(lab.repairs().len(), 0, "moves are not repairs");
    let after = fill(&lab, before);
    let gained = (after - before) * FILE_BYTES as u64;
    assert!(gained >= 96 * MIB * 2 / 3 * 95 / 100, "{gained}");
    assert_eq!(lab.status()["can_lose"], 2);
    check_after_losing(&lab, &[1, 4], after);
}

#[test]
fn nothing_is_moved_while_new_writes_can_use_the_room() {
    let lab = on_drives((2, 1), &[64; 3], "");
    lab.mount(&[]);
    put_files(&lab, 0..20);
    let added = report(&lab, "add", &[&plug_in(&lab, 3, 32)]);
    assert_eq!(added["bytes_to_move"], 0);
    let files = fill(&lab, 20);
    assert!(used(&lab)[3] >= 32 * MIB * 9 / 10);
    assert_eq!(lab.status()["moved_bytes"], 0);
    check_after_losing(&lab, &[0], files);
}

#[test]
fn the_pool_file_keeps_its_comments_through_every_change() {
    let lab = on_drives((1, 1), &[32; 2], "# the end");
    lab.shell("sed -i \"s|'d1/node',|& # the loud one|; s|data = 1|& # for now|\" pool.toml");
    report(&lab, "add", &[&plug_in(&lab, 2, 32), &plug_in(&lab, 3, 32)]);
    report(&lab, "reshape", &["--data", "2"]);
    report(&lab, "remove", &["0"]);
    assert_eq!(
        fs::read_to_string(lab.path("pool.toml")).unwrap(),
        "data = 2 # for now\nparity = 1\nnodes = [\n  'd1/node', # the loud one\n  \"d2/node\",\n  \"d3/node\",\n]\n# the end\n"
    );
    assert_eq!(lab.status()["state"], "healthy");
}

#[test]
fn a_pools_directory_gets_a_link_to_a_node_elsewhere() {
    let lab = in_directory((2, 1), 3);
    put_files(&lab, 0..3);
    report(&lab, "add", &["elsewhere", "pool/node-04"]);
    assert_eq!(fs::read_link(lab.node(3)).unwrap(), lab.path("elsewhere"));
    assert!(lab.node(4).symlink_metadata().unwrap().is_dir());
    put_files(&lab, 3..6);
    assert!(used(&lab)[3..].iter().all(|bytes| *bytes > 0));
    lab.remount();
    assert_eq!(used(&lab).len(), 5);
    check_files(&lab, 0..6);
}

#[test]
fn moves_obey_the_heal_rate_and_go_on_after_a_kill() {
    let lab = on_drives((2, 1), &[24; 3], "");
    lab.mount(&[]);
    let files = fill(&lab, 0);
    lab.unmount();
    let added = report(&lab, "add", &[&plug_in(&lab, 3, 24)]);
    assert!(number(&added["bytes_to_move"]) > 12 * MIB, "{added}");

    let began = std::time::Instant::now();
    lab.mount(&["-o", "heal_rate=1MiB"]);
    eventually("some has moved", || {
        let status = lab.status();
        let moved = number(&status["moved_bytes"]);
        assert!(moved <= (began.elapsed().as_secs() + 3) * MIB, "{moved}");
        moved > 3 * MIB && status["move"]["seconds_left"].is_u64()
    });
    assert!(lab.ok(&["status", "pool.toml"]).contains("move:"));
    lab.stop_with("KILL");
    assert_eq!(lab.status()["can_lose"], 1);
    lab.mount(&[]);
    await_zero(&lab, "bytes_to_move");
    assert!(used(&lab)[3] > 12 * MIB);
    check_after_losing(&lab, &[2], files);
}
