//! What programs expect of a local disk, beyond what pjdfstest and fsx check.

#[path = "../common/mod.rs"]
mod common;
mod contents;
mod direct;
mod durability;
mod handles;
mod kernel_cache;
mod names;
mod options;
mod permissions;

/// The errno that a call failed with.
#[track_caller]
fn errno<T: std::fmt::Debug>(result: Result<T, impl Into<std::io::Error>>) -> i32 {
    result
        .map_err(Into::into)
        .unwrap_err()
        .raw_os_error()
        .unwrap()
}

/// Opens a file for reading and writing, creating it if need be.
fn open(path: impl AsRef<std::path::Path>) -> std::fs::File {
    let mut options = std::fs::File::options();
    options
        .read(true)
        .write(true)
        .create(true)
        .truncate(false)
        .open(path)
        .unwrap()
}
