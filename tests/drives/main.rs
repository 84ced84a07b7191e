//! Drives as they are in a real machine: slow, asleep, failing, stuck, or on odd filesystems.

#[path = "../common/mod.rs"]
mod common;

mod mock_drive;
mod mock_drive_checks;
mod rig;

mod bad_sectors;
mod clocks;
mod filesystems;
mod heal_reads;
mod idle;
mod metadata_sectors;
mod mount_points;
mod processes;
mod records;
mod size;
mod sleeping;
mod stuck;
mod two_hosts;
