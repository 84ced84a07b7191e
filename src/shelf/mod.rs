//! A benchmark: a 10+4 pool on a shelf of 14 full, slow drives. `scripts/bench.sh shelf` runs it.
//!
//! It is in the library because it must enter 280 TB into the catalog and the metadata without
//! writing them. All else is the real code. Each phase is a process, so that its memory is its own.

mod drive;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::clock::SystemClock;
use crate::code::{Code, Strategy};
use crate::content::{Need, Piece, Urgency};
use crate::format::{Extent, Ino, Kind, PoolId, Source};
use crate::fs::{Changes, Credentials, NewNode, SetId};
use crate::heal::PoolState;
use crate::layout::{Epoch, Layout, NodeSet, Position, SegmentId, ShardOffset};
use crate::log::OpeningLog;
use crate::membership::Environment;
use crate::meta::MetaError;
use crate::node::{Access, LocalLocation, Location, Scheduling};
use crate::pool::{OpenOptions, Pool};
use crate::task::{Step, Task};
use drive::{DRIVE_BYTES, Phantoms, Slow, Speed};

const DATA: usize = 10;
const PARITY: usize = 4;
const MIB: usize = 1 << 20;
const REAL_MIB: usize = 256;
/// Just short of what makes a checkpoint due, on drives of this size.
const MIB_BEFORE_CRASH: usize = 2400;
const SEGMENTS_PER_FILE: u32 = 8;
const SAMPLES: u32 = 15;

/// Runs one phase on the pool in `directory`. It fills `percent` of each drive with shards of
/// `shard_mib`.
pub fn measure_shelf(phase: &str, directory: &Path, percent: u64, shard_mib: u32) {
    let shard_bytes = shard_mib << 20;
    let shelf = Shelf {
        directory: directory.to_owned(),
        shard_bytes,
        segments: (DRIVE_BYTES / 100 * percent / u64::from(shard_bytes)) as u32,
        // Filling ranks every segment, which reads tens of thousands of pages one after another.
        speed: match phase {
            "fill" => Speed::Instant,
            _ => Speed::HardDrive,
        },
    };
    match phase {
        "fill" => shelf.fill(),
        "status" => shelf.status(),
        "work" => shelf.work(),
        "crash" => shelf.crash(),
        "recover" => shelf.mount("mount after a crash").close().unwrap(),
        "heal" => shelf.heal(),
        other => panic!("there is no phase {other:?}"),
    }
    if !["fill", "crash"].contains(&phase) {
        println!(
            "{:<34} {:>8} MiB",
            format!("peak memory, {phase}"),
            peak_mib()
        );
    }
}

struct Shelf {
    directory: PathBuf,
    shard_bytes: u32,
    segments: u32,
    speed: Speed,
}

impl Shelf {
    fn node(&self, node: usize) -> PathBuf {
        self.directory.join(format!("node-{node}"))
    }

    fn phantoms(&self) -> Option<Phantoms> {
        let text = std::fs::read_to_string(self.directory.join("phantom-epoch")).ok()?;
        Some(Phantoms {
            epoch: Epoch(text.parse().unwrap()),
            shard_bytes: self.shard_bytes,
        })
    }

    fn environment(&self) -> Environment {
        let location = |node| {
            let path = self.node(node);
            let phantoms = self.phantoms().filter(|_| path.exists());
            let disk = Box::new(Slow::new(path, node as u64, phantoms, self.speed));
            Arc::new(LocalLocation::new(
                format!("drive {node}"),
                disk,
                Arc::new(SystemClock::new()),
            )) as Arc<dyn Location>
        };
        Environment {
            locations: (0..DATA + PARITY).map(location).collect(),
            clock: Arc::new(SystemClock::new()),
            scheduling: Scheduling::threads(Duration::from_secs(60)),
            // Leaves an epoch free between any two mounts.
            random: 1,
            segment_size: None,
        }
    }

    fn open(&self, access: Access) -> Pool {
        let opening = OpeningLog::find(&self.environment(), access, None).unwrap();
        Pool::start(opening, OpenOptions::new(access)).unwrap()
    }

    fn mount(&self, name: &str) -> Pool {
        let began = Instant::now();
        let pool = self.open(Access::Own);
        report(name, began.elapsed());
        assert!(pool.log.is_writer() && pool.health().state == PoolState::Healthy);
        pool
    }

    /// The real file comes first in the log, so that healing begins with what can be read.
    fn fill(&self) {
        let code = Code::new(DATA, PARITY).unwrap();
        drop(Pool::create(&self.environment(), PoolId([1; 16]), code, None).unwrap());
        let pool = self.open(Access::Own);
        write_file(&pool, "real", REAL_MIB);
        let epoch = Epoch(pool.log.mark().unwrap().position.segment.epoch.0 + 1);
        pool.close().unwrap();
        drop(pool);
        std::fs::write(self.directory.join("phantom-epoch"), epoch.0.to_string()).unwrap();

        let pool = self.open(Access::Own);
        write_file(&pool, "small", 1);
        pool.unlocked().meta.checkpoint_over(0).unwrap();
        for file in 0..self.segments / SEGMENTS_PER_FILE {
            self.add_phantom_file(&pool, epoch, file);
            if file % 2048 == 0 {
                pool.unlocked().meta.checkpoint_over(0).unwrap();
            }
        }
        for _ in 0..3 {
            while reclaim(&pool).is_some() {}
            pool.unlocked().meta.checkpoint_over(0).unwrap();
        }
        pool.close().unwrap();
        let terabytes = pool.log.catalog.bytes_on(NodeSet::first(1)) as f64 / 1e12;
        println!(
            "{} segments, {terabytes:.1} TB on each drive:",
            self.segments
        );
    }

    fn add_phantom_file(&self, pool: &Pool, epoch: Epoch, file: u32) {
        let ino = create(pool, &format!("phantom {file}"));
        let len = pool.log.newest_geometry().data_in(self.shard_bytes.into());
        let size = Some(len * u64::from(SEGMENTS_PER_FILE));
        resize(pool, ino, size);
        for part in 0..SEGMENTS_PER_FILE {
            let number = file * SEGMENTS_PER_FILE + part;
            let id = SegmentId { epoch, number };
            pool.log.catalog.pretend(
                id,
                Layout::in_order(DATA, pool.log.membership.all()),
                ShardOffset(self.shard_bytes),
            );
            let piece = Piece {
                offset: len * u64::from(part),
                source: Source::plain(Extent {
                    stripe: Position::start_of(id),
                    skip: 0,
                    len: len as u32,
                }),
            };
            let adopt = |txn: &mut crate::content::Txn<'_>| txn.pretend(ino, &piece);
            pool.unlocked()
                .content
                .update::<_, MetaError>(Need::Little, adopt)
                .unwrap();
        }
    }

    fn status(&self) {
        let began = Instant::now();
        let (health, _) =
            Pool::health_in(OpeningLog::find(&self.environment(), Access::Read, None).unwrap());
        report("status, unmounted", began.elapsed());
        assert_eq!(health.state, PoolState::Healthy);
    }

    fn work(&self) {
        let pool = self.mount("mount");
        let fs = pool.unlocked();
        let real = find(&pool, "real");
        let small = find(&pool, "small");
        let touch = |_| fs.write(small, 0, &[1; 4096], SetId::Keep).unwrap();
        median("status, mounted", |_| {
            pool.log.poll_nodes(crate::membership::Depth::Quick);
            assert_eq!(pool.health().state, PoolState::Healthy);
        });
        median("read 4 KiB", |sample| {
            let offset = (sample * 7 % SAMPLES) as usize * REAL_MIB / SAMPLES as usize * MIB;
            assert_eq!(fs.read(real, offset as u64, 4096).unwrap(), [7; 4096]);
        });
        median("write 4 KiB and commit", |sample| {
            touch(sample);
            fs.sync().unwrap();
        });
        median("write 4 KiB and checkpoint", |sample| {
            touch(sample);
            fs.meta.checkpoint_over(0).unwrap();
        });
        let files = self.segments / SEGMENTS_PER_FILE;
        let epoch = self.phantoms().unwrap().epoch;
        median("empty a file and reclaim it", |sample| {
            let file = files / SAMPLES * sample;
            resize(&pool, find(&pool, &format!("phantom {file}")), Some(0));
            let number = file * SEGMENTS_PER_FILE;
            while pool.log.catalog.get(SegmentId { epoch, number }).is_some() {
                reclaim(&pool).unwrap();
            }
        });
        pool.close().unwrap();
    }

    fn crash(&self) {
        let pool = self.open(Access::Own);
        write_file(&pool, "before the crash", MIB_BEFORE_CRASH);
        std::process::exit(0);
    }

    fn heal(&self) {
        std::fs::remove_dir_all(self.node(0)).unwrap();
        let pool = self.open(Access::Own);
        let mut heal = pool.healer.task(Strategy::Trace, crate::heal::Speed::Paced);
        // The first steps choose a segment, and small ones come before that of the real file.
        let mut step = || while !matches!(heal.step(), Ok(Step::Worked(5_000_000..))) {};
        step();
        median("heal one window", |_| step());
    }
}

fn create(pool: &Pool, name: &str) -> Ino {
    let new = NewNode {
        kind: Kind::File,
        mode: 0o600,
        umask: 0,
        owner: Credentials::default(),
        device: 0,
        link_target: &[],
    };
    let created = pool
        .unlocked()
        .create(Ino::ROOT, Some(name.as_bytes()), &new);
    created.unwrap().ino
}

fn find(pool: &Pool, name: &str) -> Ino {
    let found = pool.unlocked().lookup(Ino::ROOT, name.as_bytes());
    found.unwrap().unwrap().ino
}

fn resize(pool: &Pool, ino: Ino, size: Option<u64>) {
    let changes = Changes {
        size,
        ..Changes::default()
    };
    pool.unlocked()
        .set_attributes(ino, &changes, |_| true)
        .unwrap();
}

fn write_file(pool: &Pool, name: &str, mib: usize) {
    let ino = create(pool, name);
    let bytes = vec![7; MIB];
    for offset in (0..mib * MIB).step_by(MIB) {
        pool.unlocked()
            .write(ino, offset as u64, &bytes, SetId::Keep)
            .unwrap();
    }
    pool.unlocked().sync().unwrap();
}

fn reclaim(pool: &Pool) -> Option<()> {
    let step = pool
        .unlocked()
        .content
        .reclaim(Urgency::Idle, &BTreeSet::new());
    step.unwrap().map(drop)
}

fn median(name: &str, mut action: impl FnMut(u32)) {
    let time = |sample| {
        let began = Instant::now();
        action(sample);
        began.elapsed()
    };
    let mut times: Vec<_> = (0..SAMPLES).map(time).collect();
    times.sort();
    report(name, times[times.len() / 2]);
}

fn report(name: &str, time: Duration) {
    println!("{name:<34} {:>8.1} ms", time.as_secs_f64() * 1e3);
}

fn peak_mib() -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find(|line| line.starts_with("VmHWM"));
    let kib = line.and_then(|line| line.split_whitespace().nth(1)?.parse::<u64>().ok());
    kib.unwrap() >> 10
}
