//! The mount is killed.

use std::fs::{self, File};
use std::io::Write;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use crate::common::{Lab, eventually, noise, write_synced};
use crate::{assert_files, fingerprint, small_pool, write_files};

const RECORD_BYTES: usize = 3000;

#[test]
fn every_acknowledged_byte_survives_a_kill_under_load_and_the_loss_of_four_nodes() {
    let lab = Lab::mounted();
    for (round, lost) in [[0, 1, 2, 3], [2, 6, 9, 13], [4, 5, 10, 12]]
        .iter()
        .enumerate()
    {
        let log = lab.file(format!("log-{round}"));
        let bulk = lab.file("bulk");
        let acknowledged = AtomicU64::new(0);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                let mut file = File::create(&log).unwrap();
                let next = || noise(acknowledged.load(Ordering::SeqCst), RECORD_BYTES);
                while file
                    .write_all(&next())
                    .and_then(|()| file.sync_data())
                    .is_ok()
                {
                    acknowledged.fetch_add(1, Ordering::SeqCst);
                }
            });
            scope.spawn(|| {
                let bytes = noise(0, 3 << 20);
                while fs::write(&bulk, &bytes).is_ok() {}
            });
            eventually("some records are acknowledged", || {
                acknowledged.load(Ordering::SeqCst) > 20 + 9 * round as u64
            });
            lab.stop_with("KILL");
        });
        lab.delete_nodes(lost);
        lab.mount(&[]);

        let found = fs::read(&log).unwrap();
        let records = (found.len() / RECORD_BYTES) as u64;
        assert!(records >= acknowledged.load(Ordering::SeqCst));
        let written: Vec<u8> = (0..=records)
            .flat_map(|record| noise(record, RECORD_BYTES))
            .collect();
        assert!(written.starts_with(&found));
        assert!(noise(0, 3 << 20).starts_with(&fs::read(&bulk).unwrap()));
        lab.await_state("healthy");
    }
    assert_eq!(lab.log().matches("clearing the dead mount").count(), 3);
}

#[test]
fn what_was_never_synced_is_committed_within_five_seconds() {
    let lab = small_pool();
    fs::write(lab.file("unsynced"), b"left to the timer").unwrap();
    std::thread::sleep(Duration::from_secs(5));
    lab.stop_with("KILL");
    lab.mount(&[]);
    assert_eq!(
        fs::read(lab.file("unsynced")).unwrap(),
        b"left to the timer"
    );
}

#[test]
fn going_back_to_an_older_state_takes_a_flag() {
    let lab = small_pool();
    write_files(&lab, 0..2);
    lab.remount();
    write_synced(lab.file("newest"), b"acknowledged");
    write_synced(lab.file("later still"), b"this proves it");
    lab.stop_with("KILL");
    for node in 3..8 {
        fs::remove_file(lab.shards(node).last().unwrap()).unwrap();
    }

    let before = fingerprint(&lab, "pool");
    let said = String::from_utf8(lab.run(&["mount", "pool", "mnt"]).stderr).unwrap();
    assert!(
        said.contains("without nodes 3, 4, 5, 6, 7;") && said.contains("--rollback"),
        "{said}"
    );
    assert_eq!(lab.status()["state"], "failed");
    assert_eq!(fingerprint(&lab, "pool"), before);

    lab.mount(&["--rollback"]);
    assert!(!lab.file("newest").exists());
    write_files(&lab, 2..3);
    lab.stop_with("KILL");
    lab.mount(&[]);
    assert_files(&lab, 0..3);
    lab.await_state("healthy");
}

#[test]
fn nodes_that_missed_the_newest_writes_do_not_pass_for_the_pool() {
    let lab = small_pool();
    write_files(&lab, 0..1);
    lab.unmount();
    lab.shell("cp -a pool old");
    lab.mount(&[]);
    write_files(&lab, 1..2);
    lab.unmount();
    lab.shell("for n in 00 01 02 03 04 05 06 07 08 09 10 11; do rm -r pool/node-$n; cp -a old/node-$n pool; done");
    assert!(
        lab.refused(&["mount", "pool", "mnt"])
            .contains("nodes 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11;")
    );
    assert_eq!(lab.status()["state"], "failed");
}
