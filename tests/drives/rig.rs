//! A 4+2 pool with a drive for each node, of which some are mock drives and the rest tmpfs.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::ops::{Deref, Range};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use serde_json::Value;

use crate::common::{BINARY, Lab, noise, walk, within};
use crate::mock_drive::MockDrive;

pub const DATA: usize = 4;
pub const PARITY: usize = 2;
pub const NODES: usize = DATA + PARITY;
pub const POOL: &str = "pool.toml";
pub const FILE_BYTES: usize = 512 << 10;
/// Ample on a busy machine, and yet too short to sit out the default `drive_timeout`.
pub const SOON: Duration = Duration::from_secs(30);
/// Small, so that a few files make several segments.
const DRIVE_BYTES: u64 = 160 << 20;

pub struct Rig {
    // Dropped before the drives, since its mount uses them.
    lab: Lab,
    drives: BTreeMap<usize, MockDrive>,
    /// What [`Rig::start`] has started.
    children: RefCell<Vec<Child>>,
}

/// A command that the test does not have to wait for.
#[derive(Clone, Copy)]
pub struct Job(usize);

impl Deref for Rig {
    type Target = Lab;

    fn deref(&self) -> &Lab {
        &self.lab
    }
}

impl Rig {
    /// A new pool, not mounted, with the `mocked` nodes on mock drives.
    pub fn new(mocked: &[usize]) -> Self {
        let rig = Self::blank(mocked, DRIVE_BYTES);
        rig.ok(&["init", POOL]);
        rig
    }

    /// Like [`Rig::new`], and holding `files`.
    pub fn holding(files: Range<u64>, mocked: &[usize]) -> Self {
        let rig = Self::new(mocked);
        rig.mount(&[]);
        rig.put_files(files);
        rig.unmount();
        rig
    }

    /// Empty drives and a pool file, but no pool yet.
    pub fn blank(mocked: &[usize], drive_bytes: u64) -> Self {
        let mut lab = Lab::empty();
        lab.pool = POOL.into();
        let mut rig = Self {
            lab,
            drives: BTreeMap::new(),
            children: RefCell::default(),
        };
        for node in 0..NODES {
            if mocked.contains(&node) {
                let drive = MockDrive::new(&rig.path(disk(node)), drive_bytes);
                rig.drives.insert(node, drive);
            } else {
                rig.tmpfs(&disk(node), &format!("size={drive_bytes}"));
            }
        }
        rig.list_nodes(|node| format!("{}/node", disk(node)));
        rig
    }

    /// Writes the pool file afresh.
    pub fn list_nodes(&self, location: impl Fn(usize) -> String) {
        let nodes: Vec<_> = (0..NODES).map(location).collect();
        let text = format!("data = {DATA}\nparity = {PARITY}\nnodes = {nodes:?}\n");
        fs::write(self.path(POOL), text).unwrap();
    }

    /// Adds a setting to the pool file.
    pub fn set(&self, key: &str, value: &str) {
        let mut file = File::options().append(true).open(self.path(POOL)).unwrap();
        writeln!(file, "{key} = {value:?}").unwrap();
    }

    /// Has later mounts keep what [`Rig::events`] returns.
    pub fn record_events(&self) {
        self.set("on_event", "echo $MENDFS_MESSAGE >> events");
    }

    pub fn events(&self) -> String {
        fs::read_to_string(self.path("events")).unwrap_or_default()
    }

    pub fn drive(&self, node: usize) -> &MockDrive {
        &self.drives[&node]
    }

    pub fn drives(&self) -> impl Iterator<Item = &MockDrive> {
        self.drives.values()
    }

    pub fn node(&self, node: usize) -> PathBuf {
        self.path(disk(node)).join("node")
    }

    pub fn delete_nodes(&self, nodes: &[usize]) {
        for node in nodes {
            fs::remove_dir_all(self.node(*node)).unwrap();
        }
    }

    pub fn node_state(&self, node: usize) -> Value {
        self.status()["nodes"][node]["state"].clone()
    }

    pub fn put_files(&self, files: Range<u64>) {
        files.for_each(|number| self.put(&name(number), number, FILE_BYTES));
    }

    pub fn check_files(&self, files: Range<u64>) {
        files.for_each(|number| self.check(&name(number), number, FILE_BYTES));
    }

    /// Deletes `nodes` of the unmounted pool, and returns the `files` that the rest cannot give.
    pub fn files_lost_without(&self, nodes: &[usize], files: Range<u64>) -> Vec<u64> {
        self.delete_nodes(nodes);
        let output = self.run(&["extract", POOL, "extracted"]);
        eprintln!("extract: {}", String::from_utf8_lossy(&output.stderr));
        let is_lost = |number: &u64| {
            let extracted = fs::read(self.path("extracted").join(name(*number)));
            !extracted.is_ok_and(|bytes| bytes == noise(*number, FILE_BYTES))
        };
        files.filter(is_lost).collect()
    }

    pub fn await_healthy(&self) {
        let mut last_states = Vec::new();
        within(SOON, "the pool is healthy", || {
            let status = self.status();
            let nodes = status["nodes"].as_array().unwrap().iter();
            let states: Vec<_> = nodes.map(|node| node["state"].to_string()).collect();
            if states != last_states {
                eprintln!("the nodes are {}", states.join(", "));
                last_states = states;
            }
            status["state"] == "healthy"
        });
    }

    /// No node has been charged with an error.
    #[track_caller]
    pub fn assert_no_errors(&self) {
        let status = self.status();
        for node in status["nodes"].as_array().unwrap() {
            let mut counts = node["errors"].as_object().unwrap().values();
            assert!(counts.all(|count| count == 0), "{node}");
        }
    }

    /// The mendfs command with `arguments`, to be given to [`Rig::start`].
    pub fn mendfs(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(BINARY);
        command.args(arguments).current_dir(self.path(""));
        command
    }

    /// Starts a command that may never end. Not even `timeout` ends one that is stuck on a drive.
    pub fn start(&self, mut command: Command) -> Job {
        let mut children = self.children.borrow_mut();
        let job = Job(children.len());
        let output = File::create(self.output_path(job)).unwrap();
        command.stdin(Stdio::null());
        command.stdout(output.try_clone().unwrap()).stderr(output);
        children.push(command.spawn().unwrap());
        job
    }

    pub fn pid(&self, job: Job) -> u32 {
        self.children.borrow()[job.0].id()
    }

    /// What the job has printed so far, on either stream.
    pub fn output(&self, job: Job) -> String {
        fs::read_to_string(self.output_path(job)).unwrap()
    }

    /// The exit status of a job, which must end [`SOON`].
    pub fn finish(&self, job: Job, what: &str) -> Option<i32> {
        let ended = || self.children.borrow_mut()[job.0].try_wait().unwrap();
        within(SOON, &format!("{what} ends"), || ended().is_some());
        ended()?.code()
    }

    /// Waits for a job to print `words`.
    pub fn await_output(&self, job: Job, words: &str) {
        within(SOON, &format!("it says {words:?}"), || {
            let ended = self.children.borrow_mut()[job.0].try_wait().unwrap();
            let has_said = self.output(job).contains(words);
            assert!(has_said || ended.is_none(), "it ended without {words:?}");
            has_said
        });
    }

    fn output_path(&self, job: Job) -> PathBuf {
        self.path(format!("job-{}", job.0))
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        let mut children = self.children.take();
        // Killed first, or a mount that was stuck would go on to mount once it is released.
        children.iter_mut().for_each(|child| drop(child.kill()));
        self.drives().for_each(MockDrive::end_faults);
        children.iter_mut().for_each(|child| drop(child.wait()));
        if std::thread::panicking() {
            for job in (0..children.len()).map(Job) {
                eprintln!("--- job {} ---\n{}", job.0, self.output(job));
            }
        }
    }
}

/// Where a node's drive is mounted, within the lab.
pub fn disk(node: usize) -> String {
    format!("disk{node}")
}

pub fn name(file: u64) -> String {
    format!("file-{file}")
}

/// The shard files beneath a directory, oldest first.
pub fn shards(directory: &Path) -> Vec<PathBuf> {
    let is_shard = |path: &PathBuf| {
        path.extension()
            .is_some_and(|end| end == "shard" || end == "open")
    };
    let paths = walk(directory).into_iter().map(|(path, _)| path);
    let mut shards: Vec<_> = paths.filter(is_shard).collect();
    shards.sort_by(|one, other| one.file_name().cmp(&other.file_name()));
    shards
}

/// The oldest shard that is mostly the contents of files, and its length.
pub fn first_big_shard(directory: &Path) -> (PathBuf, u64) {
    let with_len = |path: PathBuf| {
        let len = path.metadata().unwrap().len();
        (path, len)
    };
    let mut shards = shards(directory).into_iter().map(with_len);
    shards.find(|(_, len)| *len > FILE_BYTES as u64).unwrap()
}

/// The sum of one figure over entries of the ledger.
pub fn total(repairs: &[Value], key: &str) -> u64 {
    let figures = repairs.iter().map(|repair| repair[key].as_u64().unwrap());
    figures.sum()
}
