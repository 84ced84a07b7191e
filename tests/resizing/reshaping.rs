use crate::common::{BINARY, meanwhile, write_synced};
use crate::*;

#[test]
fn a_mirror_becomes_ten_plus_four_without_unmounting() {
    let lab = in_directory((1, 1), 2);
    let mnt = lab.path("mnt");
    let write = |count: u64| {
        write_synced(mnt.join(format!("w{count}")), &noise(count, 9000));
        std::thread::sleep(std::time::Duration::from_millis(20));
    };
    let mut files = 0;
    let written = meanwhile(write, || {
        for (data, parity) in [(2, 1), (4, 2), (10, 4)] {
            put_files(&lab, files..files + 4);
            files += 4;
            for node in used(&lab).len()..data + parity {
                report(&lab, "add", &[&format!("pool/node-{node:02}")]);
            }
            let [data, parity] = [data, parity].map(|count| count.to_string());
            report(&lab, "reshape", &["--data", &data, "--parity", &parity]);
            let status = lab.status();
            assert_eq!(status["can_lose"].to_string(), parity, "{status}");
            assert_eq!(status["bytes_to_reshape"], 0);
            check_files(&lab, 0..files);
        }
    });
    lab.stop_with("KILL");
    lab.check_without(&[0, 1, 2, 13], |copy| {
        check_files(copy, 0..files);
        (0..written).for_each(|count| copy.check(&format!("w{count}"), count, 9000));
    });
}

#[test]
fn the_weakest_segment_sets_the_margin_until_a_mount_has_finished() {
    let lab = on_drives((2, 1), &[64; 5], "");
    lab.mount(&["-o", "heal_rate=1MiB"]);
    put_files(&lab, 0..40);
    let mut reshape = lab.command(BINARY);
    let reshape = reshape.args(["reshape", "mnt", "--data", "3", "--parity", "2"]);
    let mut reshape = reshape.spawn().unwrap();
    eventually("it is under way", || !lab.status()["reshape"].is_null());
    put_files(&lab, 40..42);
    lab.stop_with("KILL");
    assert!(!reshape.wait().unwrap().success());
    let status = lab.status();
    assert_eq!([&status["parity"], &status["can_lose"]], [2, 1]);
    assert!(number(&status["bytes_to_reshape"]) > 0);

    lab.mount(&[]);
    await_zero(&lab, "bytes_to_reshape");
    assert_eq!(lab.status()["can_lose"], 2);
    check_after_losing(&lab, &[1, 3], 42);
}

#[test]
fn a_full_pool_can_be_reshaped_to_a_code_that_takes_less_room() {
    let lab = on_drives((2, 2), &[32; 4], "");
    lab.mount(&[]);
    let before = fill(&lab, 0);
    lab.unmount();
    report(&lab, "reshape", &["--data", "3", "--parity", "1"]);
    lab.mount(&[]);
    let after = fill(&lab, before);
    assert!(after >= before * 14 / 10, "{before}, then {after}");
    check_after_losing(&lab, &[2], after);
}

#[test]
fn a_pool_from_format_1_grows_shrinks_and_changes_its_code() {
    let fixtures = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");
    let expected = fs::read_to_string(format!("{fixtures}/format-1.txt")).unwrap();
    let check = |lab: &Lab| assert_eq!(lab.shell(&format!("{fixtures}/describe.sh mnt")), expected);
    let lab = Lab::empty();
    lab.shell(&format!(
        "tar -xf {fixtures}/format-1.tar.gz --no-same-owner"
    ));
    report(&lab, "add", &["pool/node-14", "pool/node-15"]);
    assert!(number(&report(&lab, "remove", &["3"])["moved_bytes"]) > 0);
    lab.check_without(&[0, 1, 2, 4], check);
    lab.mount(&[]);
    report(&lab, "reshape", &["--data", "3", "--parity", "2"]);
    report(
        &lab,
        "remove",
        &["0", "1", "2", "4", "5", "6", "7", "8", "9"],
    );
    check(&lab);
    lab.unmount();
    lab.check_without(&[10, 15], check);
}
