//! The mock drive does what the other tests rely on.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use crate::common::{Lab, noise, within, write_synced};
use crate::mock_drive::{MockDrive, Operation, Request, SECTOR_BYTES};
use crate::rig::SOON;

const DRIVE_BYTES: u64 = 32 << 20;
const FILE_BYTES: usize = 64 << 10;
const DELAY: Duration = Duration::from_millis(100);

fn drive_with_a_file(lab: &Lab) -> (MockDrive, PathBuf) {
    let drive = MockDrive::new(&lab.path("drive"), DRIVE_BYTES);
    let file = drive.path().join("file");
    write_synced(&file, &noise(0, FILE_BYTES));
    (drive, file)
}

fn time(action: impl FnOnce()) -> Duration {
    let began = Instant::now();
    action();
    began.elapsed()
}

#[test]
fn the_log_has_every_request_and_after_caches_are_dropped_even_a_stat_is_one() {
    let lab = Lab::empty();
    let (drive, file) = drive_with_a_file(&lab);
    let bytes = |log: &[Request], operation| -> u64 {
        let requests = log.iter().filter(|request| request.operation == operation);
        requests.map(|request| request.len).sum()
    };
    let log = drive.take_log();
    assert!(bytes(&log, Operation::Write) >= FILE_BYTES as u64);
    assert!(log.iter().any(|entry| entry.operation == Operation::Flush));

    drive.drop_caches();
    assert_eq!(drive.take_log().len(), 0);
    file.metadata().unwrap();
    assert!(bytes(&drive.take_log(), Operation::Read) > 0);
    assert!(fs::read(&file).unwrap() == noise(0, FILE_BYTES));
    assert!(bytes(&drive.take_log(), Operation::Read) >= FILE_BYTES as u64);
}

#[test]
fn waking_and_seeking_take_their_time() {
    let lab = Lab::empty();
    let (drive, file) = drive_with_a_file(&lab);
    drive.drop_caches();
    drive.sleep(DELAY);
    assert!(time(|| drop(fs::read(&file).unwrap())) >= DELAY);

    drive.drop_caches();
    drive.set_seek_time(DELAY);
    let taken = time(|| drop(fs::read(&file).unwrap()));
    let seeks = drive.take_log().iter().filter(|entry| entry.seeks).count();
    assert!(seeks > 0 && taken >= DELAY * seeks as u32);
}

#[test]
fn a_bad_sector_fails_slowly_until_it_is_written() {
    let lab = Lab::empty();
    let (drive, file) = drive_with_a_file(&lab);
    drive.spoil(&file, 0..1, DELAY);
    drive.drop_caches();
    assert!(time(|| drop(fs::read(&file).unwrap_err())) >= DELAY);

    drive.drop_caches();
    let contents = noise(0, FILE_BYTES);
    let opened = File::options().write(true).open(&file).unwrap();
    let sector = &contents[..SECTOR_BYTES as usize];
    opened.write_all_at(sector, 0).unwrap();
    drive.drop_caches();
    assert!(fs::read(&file).unwrap() == contents);
}

#[test]
fn a_hung_drive_answers_once_it_is_released_and_a_dead_one_fails() {
    let lab = Lab::empty();
    let (drive, file) = drive_with_a_file(&lab);
    drive.drop_caches();
    drive.hang();
    let path = file.clone();
    let reader = std::thread::spawn(move || fs::read(path));
    within(SOON, "a request is stuck", || drive.is_stuck());
    assert!(!reader.is_finished());
    drive.release();
    assert!(reader.join().unwrap().unwrap() == noise(0, FILE_BYTES));

    drive.drop_caches();
    drive.die();
    assert!(fs::read(&file).is_err());
}

#[test]
fn a_test_that_fails_with_a_drive_hung_leaves_no_mount_and_no_loop_device() {
    let lab = Lab::empty();
    let mut attachment = None;
    let failed = catch_unwind(AssertUnwindSafe(|| {
        let (drive, file) = drive_with_a_file(&lab);
        let device = lab.shell("findmnt --noheadings --output MAJ:MIN drive");
        let device = Path::new("/sys/dev/block").join(device.trim());
        let path = device.join("loop/backing_file");
        attachment = Some((fs::read(&path).unwrap(), path));
        fs::write(file, b"not yet written back").unwrap();
        drive.hang();
        std::panic::resume_unwind(Box::new("the test fails"));
    }));
    assert!(failed.is_err());
    assert_eq!(lab.mounts().len(), 0);
    // Another test may have taken the device since.
    let (backing_file, path) = attachment.unwrap();
    assert_ne!(fs::read(path).ok(), Some(backing_file));
}
