//! A signal flushes and unmounts.

use std::fs::{self, File};
use std::io::Write;

use crate::common::{Lab, noise};

#[test]
fn ctrl_c_and_sigterm_save_unsynced_writes_and_unmount() {
    let lab = Lab::mounted();
    for (seed, signal) in [(1, "INT"), (2, "TERM")] {
        fs::write(lab.file(signal), noise(seed, 300_000)).unwrap();
        assert!(lab.stop_with(signal));
        assert!(lab.mounts().is_empty());
        lab.ok(&["status", "pool"]);
        lab.mount(&[]);
        lab.check(signal, seed, 300_000);
    }
}

#[test]
fn a_signal_saves_a_file_that_is_still_open_and_refuses_later_writes() {
    let lab = Lab::mounted();
    for (seed, signal) in [(1, "INT"), (2, "TERM")] {
        let mut file = File::create(lab.file(signal)).unwrap();
        file.write_all(&noise(seed, 300_000)).unwrap();
        assert!(lab.stop_with(signal));
        assert!(lab.mounts().is_empty());
        assert!(file.write_all(b"too late").is_err());
        lab.mount(&[]);
        lab.check(signal, seed, 300_000);
    }
}
