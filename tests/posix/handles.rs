//! File handles, by which an NFS server remembers files. They last as long as the file does.

// The standard library and rustix lack both calls.
#![allow(unsafe_code)]

use std::ffi::CString;
use std::fs::{self, File};
use std::io;
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;

use crate::common::{Lab, eventually};
use crate::errno;

/// The kernel's `struct file_handle`, with room for the longest.
#[repr(C)]
struct Handle {
    len: u32,
    kind: i32,
    bytes: [u8; 128],
}

impl Handle {
    fn of(lab: &Lab, name: &str) -> Self {
        let path = CString::new(lab.file(name).as_os_str().as_bytes()).unwrap();
        let mut handle = Self {
            len: 128,
            kind: 0,
            bytes: [0; 128],
        };
        let call = libc::SYS_name_to_handle_at;
        // SAFETY: the path ends in NUL, and the handle has the room that it says it has.
        let result = unsafe {
            libc::syscall(
                call,
                libc::AT_FDCWD,
                path.as_ptr(),
                &mut handle,
                &mut 0i32,
                0,
            )
        };
        assert_eq!(result, 0);
        handle
    }

    fn open(&self, lab: &Lab) -> io::Result<File> {
        let mount = File::open(lab.path("mnt"))?;
        let flags = libc::O_RDONLY | libc::O_CLOEXEC;
        // SAFETY: the handle is one that the kernel filled in, and the new descriptor is ours alone.
        unsafe {
            match libc::syscall(libc::SYS_open_by_handle_at, mount.as_raw_fd(), self, flags) {
                ..0 => Err(io::Error::last_os_error()),
                descriptor => Ok(File::from_raw_fd(descriptor as i32)),
            }
        }
    }
}

#[test]
fn a_handle_outlasts_renames_and_remounts() {
    let lab = Lab::mounted();
    lab.shell("mkdir -p mnt/a/b/c; echo bytes > mnt/a/file");
    let [root, directory, file] = ["", "a/b/c", "a/file"].map(|name| Handle::of(&lab, name));
    lab.shell("mv mnt/a/file mnt/a/b; mv mnt/a/b mnt/moved");
    lab.remount();

    assert_eq!(
        io::read_to_string(file.open(&lab).unwrap()).unwrap(),
        "bytes\n"
    );
    assert_eq!(root.open(&lab).unwrap().metadata().unwrap().ino(), 1);
    // The kernel finds a directory's path by asking for each parent in turn.
    let directory = directory.open(&lab).unwrap();
    let path = fs::read_link(format!("/proc/self/fd/{}", directory.as_raw_fd()));
    assert_eq!(path.unwrap(), lab.file("moved/c"));
}

#[test]
fn a_handle_goes_stale_when_its_file_is_removed() {
    let lab = Lab::mounted();
    lab.shell("mkdir mnt/directory; touch mnt/file");
    let handles = ["directory", "file"].map(|name| Handle::of(&lab, name));
    lab.shell("rm -r mnt/*; mkdir mnt/directory; touch mnt/file");
    for _ in 0..2 {
        for handle in &handles {
            assert_eq!(errno(handle.open(&lab)), libc::ESTALE);
        }
        lab.remount();
    }
}

#[test]
fn the_handle_of_a_file_that_a_crash_took_back_never_opens_another() {
    let lab = Lab::mounted();
    let mut lost = None;
    eventually("a crash comes before the commit", || {
        lab.shell("rm -f mnt/lost; sync mnt");
        let number = File::create(lab.file("lost"))
            .unwrap()
            .metadata()
            .unwrap()
            .ino();
        lost = Some((number, Handle::of(&lab, "lost")));
        lab.stop_with("KILL");
        lab.mount(&[]);
        !lab.file("lost").exists()
    });
    let (number, handle) = lost.unwrap();
    lab.put("other", 1, 10);
    assert_eq!(lab.file("other").metadata().unwrap().ino(), number);
    lab.remount();
    assert_eq!(errno(handle.open(&lab)), libc::ESTALE);
    lab.check("other", 1, 10);
    assert_eq!(errno(handle.open(&lab)), libc::ESTALE);
}
