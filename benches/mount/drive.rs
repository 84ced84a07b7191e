//! The filesystems under test.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

pub fn run(command: &mut Command) -> String {
    let output = command.stderr(Stdio::inherit()).output().unwrap();
    assert!(output.status.success(), "{command:?} failed");
    String::from_utf8(output.stdout).unwrap()
}

pub fn mendfs() -> Command {
    Command::new(std::env::var_os("MENDFS").unwrap_or(env!("CARGO_BIN_EXE_mendfs").into()))
}

/// Writes everything back, and empties the kernel's caches.
pub fn chill() {
    run(&mut Command::new("sync"));
    fs::write("/proc/sys/vm/drop_caches", "3").unwrap();
}

pub fn disk_bytes(directory: &Path) -> f64 {
    let said = run(Command::new("du").arg("-sB1").arg(directory));
    said.split_whitespace().next().unwrap().parse().unwrap()
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Mendfs,
    Bindfs,
    Gocryptfs,
    /// Mounted by `scripts/peers-lib.sh`, under this name.
    Peer(&'static str),
}

pub struct Drive {
    pub kind: Kind,
    pub mount: PathBuf,
    /// Where it keeps what it stores.
    pub backing: PathBuf,
    /// Those that every mount of it has.
    options: String,
    daemon: Option<Child>,
}

impl Drive {
    /// Empty, and mounted.
    pub fn new(kind: Kind, scratch: &Path) -> Self {
        Self::with_options(kind, scratch, "defaults")
    }

    /// For gocryptfs, `options` is the file that has its password.
    pub fn with_options(kind: Kind, scratch: &Path, options: &str) -> Self {
        let (mount, backing) = match kind {
            Kind::Mendfs => (scratch.join("mendfs"), scratch.join("pool")),
            Kind::Bindfs => (scratch.join("bindfs"), scratch.join("plain")),
            Kind::Gocryptfs => (scratch.join("gocryptfs"), scratch.join("ciphertext")),
            Kind::Peer(name) => (
                scratch.join(name).join("mnt/bench"),
                scratch.join(name).join("store"),
            ),
        };
        [&mount, &backing]
            .iter()
            .for_each(|path| fs::create_dir_all(path).unwrap());
        if kind == Kind::Gocryptfs {
            run(Command::new("gocryptfs")
                .args(["-init", "-q", "-passfile", options])
                .arg(&backing));
        }
        let mut drive = Self {
            options: options.into(),
            kind,
            mount,
            backing,
            daemon: None,
        };
        drive.mount("defaults");
        drive
    }

    /// Returns the seconds until it answers.
    pub fn mount(&mut self, options: &str) -> f64 {
        let mut command = match self.kind {
            Kind::Mendfs => mendfs(),
            Kind::Bindfs => Command::new("bindfs"),
            Kind::Gocryptfs => Command::new("gocryptfs"),
            Kind::Peer(_) => return 0.0,
        };
        match self.kind {
            Kind::Mendfs => command
                .args(["mount", "--init", "-o", &self.options, "-o", options])
                .env("RUST_LOG", "error"),
            Kind::Gocryptfs => command.args(["-fg", "-q", "-passfile", &self.options]),
            _ => command.args(["-f", "--multithreaded", "-o", "big_writes"]),
        };
        let began = Instant::now();
        self.daemon = Some(command.arg(&self.backing).arg(&self.mount).spawn().unwrap());
        let entry = format!(" {} fuse", self.mount.display());
        while !fs::read_to_string("/proc/self/mounts")
            .unwrap()
            .contains(&entry)
        {
            assert!(began.elapsed() < Duration::from_secs(60), "cannot mount");
            std::thread::sleep(Duration::from_millis(1));
        }
        fs::metadata(&self.mount).unwrap();
        began.elapsed().as_secs_f64()
    }

    pub fn unmount(&mut self) {
        if let Some(mut daemon) = self.daemon.take() {
            run(Command::new("umount").arg("-l").arg(&self.mount));
            daemon.wait().unwrap();
        }
    }

    /// A peer's is not made afresh for each round.
    pub fn has_own_store(&self) -> bool {
        !matches!(self.kind, Kind::Peer(_))
    }

    pub fn kill(&mut self) {
        self.daemon.as_mut().unwrap().kill().unwrap();
        self.unmount();
    }

    /// Leaves nothing in any cache, the daemon's own included.
    pub fn chill(&mut self) {
        self.unmount();
        self.mount("defaults");
        chill();
    }

    /// Makes everything durable, by the cheapest means that the filesystem has.
    pub fn sync_all(&self) {
        match self.kind {
            Kind::Mendfs => File::open(&self.mount).unwrap().sync_all().unwrap(),
            _ => drop(run(Command::new("sync")
                .arg("-f")
                .args([&self.mount, &self.backing]))),
        }
    }

    pub fn delete_nodes(&self, nodes: &[usize]) {
        nodes
            .iter()
            .for_each(|node| fs::remove_dir_all(self.node(*node)).unwrap());
    }

    pub fn node(&self, index: usize) -> PathBuf {
        self.backing.join(format!("node-{index:02}"))
    }

    /// The most memory that the daemon has held, in MiB.
    pub fn peak_memory(&self) -> f64 {
        let status = fs::read_to_string(format!(
            "/proc/{}/status",
            self.daemon.as_ref().unwrap().id()
        ))
        .unwrap();
        let peak = status
            .lines()
            .find_map(|line| line.strip_prefix("VmHWM:"))
            .unwrap();
        peak.trim_end_matches("kB").trim().parse::<f64>().unwrap() / 1024.0
    }
}

impl Drop for Drive {
    fn drop(&mut self) {
        self.unmount();
        let _ = fs::remove_dir_all(if self.has_own_store() {
            &self.backing
        } else {
            &self.mount
        });
    }
}
