//! What the workers and the operator share: each worker's history, and the means to pause them all.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use parking_lot::{Mutex, RwLock, RwLockReadGuard, RwLockWriteGuard};

use crate::common::{PATIENCE, eventually};
use crate::history::History;

const WORKERS: usize = 4;

/// What belongs to one worker.
pub struct Desk {
    /// The name of its directory in the root of the mount, and of each snapshot.
    pub name: String,
    pub directory: PathBuf,
    /// Its lock is never held during a call to the mount, unless the workers are paused.
    pub history: Mutex<History>,
    /// How many operations have succeeded.
    pub done: AtomicUsize,
}

#[derive(Default)]
pub struct Crew {
    pub desks: Vec<Desk>,
    /// A worker holds this for reading during each operation.
    gate: RwLock<()>,
    is_outage: AtomicBool,
    is_dismissed: AtomicBool,
}

impl Crew {
    /// Makes the workers' directories.
    pub fn new(mount: &Path) -> Self {
        let desk = |number| {
            let name = format!("worker-{number}");
            let directory = mount.join(&name);
            fs::create_dir(&directory).unwrap();
            File::open(&directory).unwrap().sync_all().unwrap();
            Desk {
                name,
                directory,
                history: Mutex::default(),
                done: AtomicUsize::new(0),
            }
        };
        Self {
            desks: (0..WORKERS).map(desk).collect(),
            ..Self::default()
        }
    }

    /// Waits while the workers are paused. `None` once they are to end.
    pub fn take_turn(&self) -> Option<RwLockReadGuard<'_, ()>> {
        Some(self.gate.read()).filter(|_| !self.is_dismissed.load(SeqCst))
    }

    /// Returns once no worker is in an operation. None begins another until the result is dropped.
    pub fn pause(&self) -> RwLockWriteGuard<'_, ()> {
        (self.gate.try_write_for(PATIENCE)).expect("a worker's operation hangs")
    }

    /// Waits until each worker has done so many more `operations`, which shows that none is stuck.
    pub fn await_progress(&self, operations: usize) {
        let goals = Vec::from_iter(
            self.desks
                .iter()
                .map(|it| it.done.load(SeqCst) + operations),
        );
        eventually("every worker has got further", || {
            assert!(!self.is_dismissed.load(SeqCst), "a worker has failed");
            (self.desks.iter().zip(&goals)).all(|(desk, goal)| desk.done.load(SeqCst) >= *goal)
        });
    }

    /// Excuses failed operations from now on, because the mount is about to be killed.
    pub fn expect_outage(&self) {
        self.is_outage.store(true, SeqCst);
    }

    pub fn end_outage(&self) {
        self.is_outage.store(false, SeqCst);
    }

    pub fn is_outage(&self) -> bool {
        self.is_outage.load(SeqCst)
    }

    pub fn dismiss(&self) {
        self.is_dismissed.store(true, SeqCst);
    }
}
