//! Runs the real binary on real mounts, and cleans up whatever a failing test leaves.

// Each test binary uses its own part of this.
#![allow(dead_code)]

pub mod mapping;

use std::cell::RefCell;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::time::{Duration, Instant};

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use serde_json::Value;
use tempfile::TempDir;

pub const BINARY: &str = env!("CARGO_BIN_EXE_mendfs");
/// Far longer than anything should take, even on a busy machine.
pub const PATIENCE: Duration = Duration::from_secs(120);
pub const PASSPHRASE: &str = "correct horse";
/// A mount is killed after this long, so that one that hangs fails its test instead of hanging it.
const MOUNT_SECONDS: &str = "600";

/// A scratch directory to run commands in. `mnt` in it is the mount point.
pub struct Lab {
    root: TempDir,
    /// What commands call the pool.
    pub pool: String,
    daemon: RefCell<Option<Child>>,
}

impl Lab {
    /// With no pool yet.
    pub fn empty() -> Self {
        let root = tempfile::Builder::new()
            .prefix("mendfs-")
            .tempdir()
            .unwrap();
        Self {
            root,
            pool: "pool".into(),
            daemon: RefCell::new(None),
        }
    }

    pub fn with_pool(data: usize, parity: usize) -> Self {
        let lab = Self::empty();
        lab.ok(&[
            "init",
            "pool",
            "--data",
            &data.to_string(),
            "--parity",
            &parity.to_string(),
        ]);
        lab
    }

    /// A 10+4 pool, mounted.
    pub fn mounted() -> Self {
        let lab = Self::with_pool(10, 4);
        lab.mount(&[]);
        lab
    }

    /// With no pool yet, but a pool file for one that is encrypted and compressed.
    pub fn for_both(data: usize, parity: usize) -> Self {
        let mut lab = Self::empty();
        let nodes = (0..data + parity).map(|node| format!("pool/node-{node:02}"));
        let nodes = Vec::from_iter(nodes);
        let settings = "key_file = 'key'\ncompression = 'zstd'";
        let text = format!("data = {data}\nparity = {parity}\nnodes = {nodes:?}\n{settings}\n");
        fs::write(lab.path("pool.toml"), text).unwrap();
        fs::write(lab.path("key"), format!("{PASSPHRASE}\n")).unwrap();
        fs::create_dir(lab.path("pool")).unwrap();
        lab.pool = "pool.toml".into();
        lab
    }

    /// A 10+4 pool that is encrypted and compressed.
    pub fn with_both() -> Self {
        let lab = Self::for_both(10, 4);
        lab.ok(&["init", "pool.toml"]);
        lab
    }

    pub fn path(&self, relative: impl AsRef<Path>) -> PathBuf {
        self.root.path().join(relative)
    }

    /// A path on the mount.
    pub fn file(&self, name: impl AsRef<Path>) -> PathBuf {
        self.path("mnt").join(name)
    }

    pub fn node(&self, index: usize) -> PathBuf {
        self.path(format!("pool/node-{index:02}"))
    }

    pub fn delete_nodes(&self, nodes: &[usize]) {
        nodes
            .iter()
            .for_each(|node| fs::remove_dir_all(self.node(*node)).unwrap());
    }

    /// A node's shard files, oldest first.
    pub fn shards(&self, index: usize) -> Vec<PathBuf> {
        let files = fs::read_dir(self.node(index))
            .unwrap()
            .map(|entry| entry.unwrap().path());
        let is_shard = |path: &PathBuf| {
            path.extension()
                .is_some_and(|end| end == "shard" || end == "open")
        };
        let mut shards: Vec<_> = files.filter(is_shard).collect();
        shards.sort();
        shards
    }

    /// `program`, to be run in the lab and killed if it outstays [`PATIENCE`].
    pub fn command(&self, program: &str) -> Command {
        let mut command = Command::new("timeout");
        command.args(["-s", "KILL", &PATIENCE.as_secs().to_string(), program]);
        command.current_dir(self.root.path()).stdin(Stdio::null());
        command
    }

    pub fn run(&self, arguments: &[&str]) -> Output {
        self.command(BINARY).args(arguments).output().unwrap()
    }

    /// Runs a mendfs command that must succeed, and returns what it printed.
    pub fn ok(&self, arguments: &[&str]) -> String {
        succeeded(&format!("{arguments:?}"), self.run(arguments))
    }

    /// Runs a mendfs command that must fail with one line on standard error, and returns that.
    pub fn refused(&self, arguments: &[&str]) -> String {
        let output = self.run(arguments);
        let said = String::from_utf8_lossy(&output.stderr).into_owned();
        assert_eq!(
            (output.status.code(), said.lines().count()),
            (Some(1), 1),
            "{arguments:?}: {said}"
        );
        said
    }

    /// Runs a shell script that must succeed, and returns what it printed.
    pub fn shell(&self, script: &str) -> String {
        succeeded(
            script,
            self.command("bash")
                .args(["-euo", "pipefail", "-c", script])
                .output()
                .unwrap(),
        )
    }

    /// What `mendfs COMMAND POOL --json` prints, however it exits.
    pub fn json(&self, command: &str) -> Value {
        let output = self.run(&[command, &self.pool, "--json"]);
        serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{command}: {output:?}"))
    }

    pub fn status(&self) -> Value {
        self.json("status")
    }

    pub fn repairs(&self) -> Vec<Value> {
        self.json("repairs").as_array().unwrap().clone()
    }

    pub fn await_state(&self, state: &str) {
        eventually(&format!("the pool is {state}"), || {
            self.status()["state"] == state
        });
    }

    /// Mounts in the foreground of a child process, which logs to [`Lab::log`].
    pub fn mount(&self, arguments: &[&str]) {
        let log = File::options()
            .create(true)
            .append(true)
            .open(self.path("log"))
            .unwrap();
        let mut command = Command::new("timeout");
        command
            .args([
                "-s",
                "KILL",
                MOUNT_SECONDS,
                BINARY,
                "mount",
                &self.pool,
                "mnt",
            ])
            .args(arguments);
        let mut child = command
            .current_dir(self.root.path())
            .stdin(Stdio::null())
            .stderr(log)
            .spawn()
            .unwrap();
        let mounts_before = self.log().matches(" mounted ").count();
        eventually("it has mounted or failed", || {
            child.try_wait().unwrap().is_some()
                || self.log().matches(" mounted ").count() > mounts_before
        });
        assert_eq!(child.try_wait().unwrap(), None, "cannot mount");
        assert!(self.daemon.replace(Some(child)).is_none(), "mounted twice");
    }

    pub fn unmount(&self) {
        // A process that another test is starting holds copies of our descriptors for a moment.
        eventually("the mount is not in use", || {
            let output = self.run(&["unmount", "mnt"]);
            let busy = String::from_utf8_lossy(&output.stderr).contains("is in use");
            if !busy {
                succeeded("unmount", output);
            }
            !busy
        });
        assert!(self.daemon.take().unwrap().wait().unwrap().success());
    }

    pub fn remount(&self) {
        self.remount_with(&[]);
    }

    pub fn remount_with(&self, arguments: &[&str]) {
        self.unmount();
        self.mount(arguments);
    }

    /// The process that serves the mount.
    pub fn daemon_pid(&self) -> Option<u32> {
        let watchdog = self.daemon.borrow().as_ref()?.id();
        fs::read_to_string(format!("/proc/{watchdog}/task/{watchdog}/children"))
            .ok()?
            .trim()
            .parse()
            .ok()
    }

    /// Sends the mount a signal, such as `KILL`, and says whether it then exited with success.
    pub fn stop_with(&self, signal: &str) -> bool {
        if let Some(pid) = self.daemon_pid() {
            Command::new("bash")
                .args(["-c", &format!("kill -{signal} {pid}")])
                .status()
                .unwrap();
        }
        self.daemon
            .take()
            .is_some_and(|mut watchdog| watchdog.wait().unwrap().success())
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap_or_default()
    }

    /// Mounts a tmpfs with `options` such as `size=8m`, until the lab is dropped.
    pub fn tmpfs(&self, relative: &str, options: &str) {
        self.shell(&format!(
            "mkdir -p {relative}; mount -t tmpfs -o {options} tmpfs {relative}"
        ));
    }

    /// The mount points within the lab, in the order of their mounting.
    pub fn mounts(&self) -> Vec<PathBuf> {
        let table = fs::read_to_string("/proc/self/mounts").unwrap();
        let points = table
            .lines()
            .filter_map(|line| line.split(' ').nth(1))
            .map(PathBuf::from);
        points
            .filter(|point| point.starts_with(self.root.path()))
            .collect()
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- the mount's log ---\n{}", self.log());
        }
        self.stop_with("KILL");
        for point in self.mounts().iter().rev() {
            let _ = Command::new("umount").arg("-l").arg(point).status();
        }
    }
}

fn succeeded(what: &str, output: Output) -> String {
    let [out, err] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(
        output.status.success(),
        "{what}: {}\n{out}\n{err}",
        output.status
    );
    out.into_owned()
}

/// Waits for `condition`, and fails the test if it does not come to hold.
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(50));
    }
}

/// Bytes that depend only on `seed`, and do not repeat.
pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    SmallRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

/// Like [`noise`], but it compresses to about a third.
pub fn text(seed: u64, len: usize) -> Vec<u8> {
    let letter = |byte: u8| b"mend"[usize::from(byte % 4)];
    noise(seed, len).into_iter().map(letter).collect()
}

/// Writes a file and syncs it.
pub fn write_synced(path: impl AsRef<Path>, bytes: &[u8]) {
    fs::write(&path, bytes).unwrap();
    File::open(path).unwrap().sync_all().unwrap();
}

/// Writes `bytes` at the start of the file through a shared mapping, and calls `then` while it lasts.
#[allow(unsafe_code)]
pub fn write_mapped(file: &File, bytes: &[u8], then: impl FnOnce()) {
    let len = bytes.len();
    let access = libc::PROT_READ | libc::PROT_WRITE;
    file.set_len(file.metadata().unwrap().len().max(len as u64))
        .unwrap();
    // SAFETY: the mapping is new, is as long as `bytes`, lies within the file, and is not used after `munmap`.
    unsafe {
        let map = libc::mmap(
            std::ptr::null_mut(),
            len,
            access,
            libc::MAP_SHARED,
            std::os::fd::AsRawFd::as_raw_fd(file),
            0,
        );
        assert_ne!(map, libc::MAP_FAILED);
        map.cast::<u8>().copy_from(bytes.as_ptr(), len);
        then();
        assert_eq!(libc::munmap(map, len), 0);
    }
}

/// Reads a file from the mount itself, not from what the kernel has cached of it.
pub fn read_fresh(path: impl AsRef<Path>) -> std::io::Result<Vec<u8>> {
    rustix::fs::fadvise(File::open(&path)?, 0, None, rustix::fs::Advice::DontNeed)?;
    fs::read(path)
}

/// Fails the test unless `condition` comes to hold within a `limit` that mendfs promises.
pub fn within(limit: Duration, what: &str, mut condition: impl FnMut() -> bool) {
    let began = Instant::now();
    loop {
        // Taken first, so that a slow check does not count against the mount.
        let waited = began.elapsed();
        if condition() {
            return;
        }
        assert!(waited < limit, "not within {limit:?}: {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// Everything beneath a directory, bar what vanishes while it is listed.
pub fn walk(directory: &Path) -> Vec<(PathBuf, fs::Metadata)> {
    let mut found = Vec::new();
    for entry in fs::read_dir(directory).into_iter().flatten().flatten() {
        let Ok(metadata) = entry.metadata() else {
            continue;
        };
        if metadata.is_dir() {
            found.extend(walk(&entry.path()));
        }
        found.push((entry.path(), metadata));
    }
    found.sort_by(|a, b| a.0.cmp(&b.0));
    found
}

/// Differs from an earlier one if anything beneath the directory has been written since.
pub fn fingerprint(directory: &Path) -> Vec<(PathBuf, u64, std::time::SystemTime)> {
    let entries = walk(directory).into_iter();
    entries
        .map(|(path, metadata)| (path, metadata.len(), metadata.modified().unwrap()))
        .collect()
}

/// Runs `background` over and over, with a count of its runs, for as long as `foreground` takes.
/// Returns how often it ran, which is at least once.
pub fn meanwhile(mut background: impl FnMut(u64) + Send, foreground: impl FnOnce()) -> u64 {
    std::thread::scope(|scope| {
        // Dropped by a panic too, so that a failing test still ends.
        let (running, ended) = std::sync::mpsc::channel::<()>();
        let thread = scope.spawn(move || {
            let mut runs = 0;
            while runs == 0 || ended.try_recv() == Err(std::sync::mpsc::TryRecvError::Empty) {
                background(runs);
                runs += 1;
            }
            runs
        });
        foreground();
        drop(running);
        thread.join().unwrap()
    })
}

impl Lab {
    /// Writes a file of [`noise`] on the mount, and syncs it.
    pub fn put(&self, name: &str, seed: u64, len: usize) {
        write_synced(self.file(name), &noise(seed, len));
    }

    /// Checks that the nodes give back what [`Lab::put`] wrote.
    #[track_caller]
    pub fn check(&self, name: &str, seed: u64, len: usize) {
        assert!(
            read_fresh(self.file(name)).unwrap() == noise(seed, len),
            "{name} differs"
        );
    }

    /// Checks that the unmounted pool can do without `nodes`, by running `check` on a read-only
    /// mount of a copy that lacks them.
    pub fn check_without(&self, nodes: &[usize], check: impl FnOnce(&Lab)) {
        let copy = Lab::empty();
        copy.shell(&format!("cp -a {} pool", self.path("pool").display()));
        copy.delete_nodes(nodes);
        copy.mount(&["-o", "ro"]);
        check(&copy);
    }
}
