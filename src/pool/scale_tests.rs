//! The metadata's upkeep does not go through the whole pool. These tests count the work.

use std::collections::BTreeSet;
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use tempfile::TempDir;

use super::{Dimensions, OpenOptions, Pool, PoolSpec};
use crate::clock::{Clock, SystemClock};
use crate::content::Urgency;
use crate::format::{Ino, Kind};
use crate::fs::{Changes, Credentials, NewNode, Reclaim, SetId};
use crate::log::{IfUnreadable, OpeningLog};
use crate::node::Access;
use crate::task::{Step, Task};

const SMALL_SEGMENT: u64 = 16 << 10;
const FILE_BYTES: usize = 4096;
const CHECKPOINTS_TO_SETTLE: usize = 12;
const TRIALS: usize = 4;
const MAX_STEPS: usize = 2000;

/// A time takes more bytes or fewer, which decides where pages end, and so every count after that.
struct FixedDate(SystemClock);

impl Clock for FixedDate {
    fn uptime(&self) -> Duration {
        self.0.uptime()
    }

    fn since_1970(&self) -> Duration {
        Duration::new(1_800_000_000, 500_000_000)
    }

    fn sleep(&self, duration: Duration) {
        self.0.sleep(duration);
    }
}

/// A pool whose calls to nodes are all made by this thread, so that its reads can be counted.
struct Bench {
    scratch: TempDir,
    segment_size: u64,
}

impl Bench {
    fn empty(segment_size: u64) -> Self {
        let scratch = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir());
        Self {
            scratch: scratch.unwrap(),
            segment_size,
        }
    }

    fn new(segment_size: u64) -> Self {
        let bench = Self::empty(segment_size);
        std::fs::create_dir(bench.scratch.path().join("pool")).unwrap();
        let shape = Dimensions {
            data: Some(2),
            parity: Some(1),
            nodes: None,
        };
        drop(Pool::init(&bench.spec(), shape).unwrap());
        bench
    }

    fn spec(&self) -> PoolSpec {
        PoolSpec::load(&self.scratch.path().join("pool")).unwrap()
    }

    /// Also returns what the layers above the log read to open.
    fn open(&self) -> (Pool, u64) {
        let spec = self.spec();
        let mut environment = spec.environment(&spec.nodes().unwrap()).unwrap();
        environment.scheduling.simulated = Some(Arc::new(|| Duration::ZERO));
        environment.clock = Arc::new(FixedDate(SystemClock::new()));
        environment.segment_size = Some(self.segment_size);
        let opening = OpeningLog::find(&environment, Access::Own, None).unwrap();
        let replay = opening.recover(IfUnreadable::Fail).unwrap();
        let before = bytes_read();
        let pool = Pool::assemble(opening, replay, OpenOptions::new(Access::Own)).unwrap();
        (pool, bytes_read() - before)
    }
}

fn bytes_read() -> u64 {
    let text = std::fs::read_to_string("/proc/thread-self/io").unwrap();
    text.split_whitespace().nth(1).unwrap().parse().unwrap()
}

/// The bytes that `work` reads and appends.
fn cost(pool: &Pool, work: impl FnOnce()) -> u64 {
    let before = bytes_read() + pool.log.appended_bytes();
    work();
    bytes_read() + pool.log.appended_bytes() - before
}

fn create(pool: &Pool, number: usize) -> Ino {
    let new = NewNode {
        kind: Kind::File,
        mode: 0o600,
        umask: 0,
        owner: Credentials::default(),
        device: 0,
        link_target: &[],
    };
    let name = format!("{number:0100}");
    pool.unlocked()
        .create(Ino::ROOT, Some(name.as_bytes()), &new)
        .unwrap()
        .ino
}

fn write(pool: &Pool, ino: Ino, offset: usize, len: usize) {
    pool.unlocked()
        .write(ino, offset as u64, &vec![7; len], SetId::Keep)
        .unwrap();
}

fn step(pool: &Pool, urgency: Urgency) -> Option<u64> {
    let step = pool
        .unlocked()
        .content
        .reclaim(urgency, &BTreeSet::new())
        .unwrap();
    step.map(|step| step.freed_bytes)
}

fn settle(pool: &Pool) {
    pool.unlocked().sync().unwrap();
    assert!((0..MAX_STEPS).any(|_| step(pool, Urgency::Idle).is_none()));
}

fn costs_with(files: usize) -> [(&'static str, u64); 4] {
    let bench = Bench::new(SMALL_SEGMENT);
    let (pool, _) = bench.open();
    let junk = create(&pool, files);
    for number in 0..files {
        write(&pool, create(&pool, number), 0, FILE_BYTES);
    }
    (1..=256).for_each(|block| write(&pool, junk, block * FILE_BYTES, FILE_BYTES));
    // A big checkpoint leaves work for the next ones, which is not what is to be measured.
    for _ in 0..CHECKPOINTS_TO_SETTLE {
        settle(&pool);
        pool.unlocked().meta.checkpoint_over(0).unwrap();
    }
    pool.close().unwrap();
    drop(pool);

    // A trial may meet a round that happens to be due. Work on the whole pool would show in each.
    let mut least = trial(&bench, junk);
    for _ in 1..TRIALS {
        for ((_, least), (_, bytes)) in least.iter_mut().zip(trial(&bench, junk)) {
            *least = bytes.min(*least);
        }
    }
    least
}

/// Opens the pool with nothing cached, and makes waste by overwriting `junk`.
fn trial(bench: &Bench, junk: Ino) -> [(&'static str, u64); 4] {
    // The last checkpoint has left segments to rank. A commit, unlike a checkpoint, leaves none.
    let (pool, _) = bench.open();
    settle(&pool);
    write(&pool, junk, 0, 1);
    pool.unlocked().sync().unwrap();
    drop(pool);

    let (pool, opening) = bench.open();
    let nothing_to_do = cost(&pool, || settle(&pool));
    write(&pool, junk, 0, 1);
    let checkpoint = cost(&pool, || pool.unlocked().meta.checkpoint_over(0).unwrap());
    (1..=256).for_each(|block| write(&pool, junk, block * FILE_BYTES, FILE_BYTES));
    pool.unlocked().sync().unwrap();
    let mut freed = 0;
    let mut dearest_step = 0;
    for _ in 0..MAX_STEPS {
        let one = cost(&pool, || freed += step(&pool, Urgency::Idle).unwrap());
        dearest_step = dearest_step.max(one);
        if freed > 0 {
            break;
        }
    }
    assert!(freed > 0);
    settle(&pool);
    assert_eq!(pool.unlocked().content.check(), []);
    pool.close().unwrap();
    [
        ("opening", opening),
        ("that, and finding nothing to do", opening + nothing_to_do),
        ("a checkpoint", checkpoint),
        ("a step of reclaiming", dearest_step),
    ]
}

/// The tree and its map get deeper, the more so with the small nodes and cache that tests use.
#[test]
fn twenty_times_the_files_and_segments_cost_less_than_five_times_the_work() {
    for ((what, small), (_, big)) in costs_with(1500).into_iter().zip(costs_with(30_000)) {
        println!("{what}: {small} and {big} bytes");
        assert!(big < 5 * small, "{what}: {small} and {big} bytes");
    }
}

#[test]
fn a_pool_that_is_opened_and_left_alone_writes_nothing_and_soon_reads_nothing() {
    let bench = Bench::new(SMALL_SEGMENT);
    let (pool, _) = bench.open();
    (0..10).for_each(|number| write(&pool, create(&pool, number), 0, FILE_BYTES));
    pool.close().unwrap();
    drop(pool);

    let (pool, _) = bench.open();
    settle(&pool);
    let for_counting = cost(&pool, || ());
    assert!(cost(&pool, || (0..10).for_each(|_| settle(&pool))) < 2 * for_counting);
    pool.close().unwrap();
    assert_eq!(pool.log.appended_bytes(), 0);
}

/// With the few pages that tests move at a time, a round in a tree this big makes as much waste as
/// it frees, and changes more segments than are ranked at once.
#[test]
fn reclaiming_ends_once_its_rounds_gain_nothing() {
    let bench = Bench::new(16 * SMALL_SEGMENT);
    let (pool, _) = bench.open();
    let files: Vec<_> = (0..20_000).map(|number| create(&pool, number)).collect();
    settle(&pool);
    let overwrites = pool.log.stored_bytes() / 8 / FILE_BYTES as u64;
    (0..overwrites).for_each(|_| write(&pool, files[0], 0, FILE_BYTES));
    let changes = Changes {
        mode: Some(0o644),
        ..Changes::default()
    };
    for ino in files.into_iter().step_by(25) {
        (pool.unlocked().set_attributes(ino, &changes, |_| true)).unwrap();
    }
    settle(&pool);
    let tree = pool.unlocked().meta.tree_bytes();
    assert!(
        pool.log.stored_bytes() > tree * 11 / 10,
        "its rounds gained"
    );
}

#[test]
fn a_big_segment_is_emptied_in_small_steps_that_show_progress() {
    const MIB: usize = 1 << 20;
    let bench = Bench::new(64 * MIB as u64);
    let (pool, _) = bench.open();
    let file = create(&pool, 0);
    (0..4).for_each(|part| write(&pool, file, part * MIB, MIB));
    pool.unlocked().sync().unwrap();
    let id = pool.log.mark().unwrap().position.segment;

    let mut task = Reclaim::new(pool.unlocked(), || BTreeSet::from([id]));
    let mut done = 0;
    while pool.log.catalog.get(id).is_some() {
        let mut step = Step::Idle;
        let bytes = cost(&pool, || step = task.step().unwrap());
        assert!(bytes < MIB as u64 / 2, "{bytes}");
        if pool.log.catalog.get(id).is_some() {
            assert!(matches!(step, Step::Worked(1..)));
            let amount = task.amount().unwrap();
            assert!(amount.done_bytes > done && amount.left_bytes > 0);
            done = amount.done_bytes;
        }
    }
    assert!(done > 3 * MIB as u64);
    assert_eq!(pool.unlocked().content.check(), []);
}

#[test]
fn a_pool_of_format_1_is_counted_before_any_of_its_segments_goes() {
    let bench = Bench::empty(SMALL_SEGMENT);
    let fixture = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/fixtures/format-1.tar.gz"
    );
    let mut tar = Command::new("tar");
    tar.args(["--no-same-owner", "-xf", fixture])
        .current_dir(bench.scratch.path());
    assert!(tar.status().unwrap().success());
    let reader = Pool::open_to_read(&bench.spec(), IfUnreadable::Fail).unwrap();
    assert_eq!(reader.unlocked().content.check(), []);
    drop(reader);

    let (pool, _) = bench.open();
    let listed = pool.log.catalog.list_after(None, usize::MAX);
    let old: Vec<_> = listed.iter().map(|(id, _)| *id).collect();
    pool.unlocked().meta.vacate(&BTreeSet::new(), &old).unwrap();
    assert!(pool.unlocked().meta.has_uncounted_pages());
    assert!(old.iter().all(|id| pool.log.catalog.get(*id).is_some()));
    assert_eq!(pool.unlocked().content.check(), []);

    let old = BTreeSet::from_iter(old);
    let is_gone = (0..MAX_STEPS).any(|_| {
        pool.unlocked()
            .content
            .reclaim(Urgency::Idle, &old)
            .unwrap();
        assert_eq!(pool.unlocked().content.check(), []);
        old.iter().all(|id| pool.log.catalog.get(*id).is_none())
    });
    assert!(is_gone && !pool.unlocked().meta.has_uncounted_pages());
    pool.close().unwrap();
    drop(pool);
    assert_eq!(bench.open().0.unlocked().content.check(), []);
}
