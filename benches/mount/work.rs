//! The workloads. Each returns what it measured.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Instant;

pub const MIB: u64 = 1 << 20;
const BLOCK: usize = 4096;

pub fn seconds(action: impl FnOnce()) -> f64 {
    let began = Instant::now();
    action();
    began.elapsed().as_secs_f64()
}

/// The same scattered numbers every time.
fn scattered(seed: u64) -> impl Iterator<Item = u64> {
    let step = |state: &u64| {
        Some(
            state
                .wrapping_mul(6_364_136_223_846_793_005)
                .wrapping_add(1),
        )
    };
    std::iter::successors(Some(seed), step)
        .skip(1)
        .map(|state| state >> 24)
}

fn filler(len: usize) -> Vec<u8> {
    scattered(1).map(|number| number as u8).take(len).collect()
}

/// MiB/s, the final sync included.
pub fn write_file(path: &Path, bytes: u64) -> f64 {
    write_repeatedly(path, &filler(MIB as usize), bytes)
}

/// Likewise, with `source` over and over, a MiB at a time.
pub fn write_repeatedly(path: &Path, source: &[u8], bytes: u64) -> f64 {
    let blocks = source.chunks_exact(MIB as usize).cycle();
    let taken = seconds(|| {
        let mut file = File::create(path).unwrap();
        (blocks.take(bytes.div_ceil(MIB) as usize)).for_each(|it| file.write_all(it).unwrap());
        file.sync_all().unwrap();
    });
    (bytes / MIB) as f64 / taken
}

/// MiB/s.
pub fn read_file(path: &Path) -> f64 {
    let mut file = File::open(path).unwrap();
    let mut block = vec![0; MIB as usize];
    let mut bytes = 0;
    let taken = seconds(|| {
        while let read @ 1.. = file.read(&mut block).unwrap() {
            bytes += read as u64;
        }
    });
    bytes as f64 / MIB as f64 / taken
}

fn random_offsets(file: &File, seed: u64, count: usize) -> Vec<u64> {
    let blocks = file.metadata().unwrap().len() / BLOCK as u64;
    scattered(seed)
        .map(|number| number % blocks * BLOCK as u64)
        .take(count)
        .collect()
}

/// The seconds that some threads take, each of which is given its number.
fn in_parallel(threads: usize, work: impl Fn(usize) + Sync) -> f64 {
    let work = &work;
    seconds(|| {
        std::thread::scope(|scope| (0..threads).for_each(|it| drop(scope.spawn(move || work(it)))))
    })
}

/// Reads per second, of all `readers` together.
pub fn read_at_random(path: &Path, count: usize, readers: usize) -> f64 {
    let offsets = random_offsets(&File::open(path).unwrap(), 2, count);
    let read = |reader| {
        let file = File::open(path).unwrap();
        let mut block = [0; BLOCK];
        let its = offsets.iter().skip(reader).step_by(readers);
        its.for_each(|at| file.read_exact_at(&mut block, *at).unwrap());
    };
    count as f64 / in_parallel(readers, read)
}

/// Writes per second, the final sync included.
pub fn write_at_random(path: &Path, count: usize) -> f64 {
    let file = File::options().write(true).open(path).unwrap();
    let block = filler(BLOCK);
    let offsets = random_offsets(&file, 3, count);
    let taken = seconds(|| {
        offsets
            .iter()
            .for_each(|at| file.write_all_at(&block, *at).unwrap());
        file.sync_all().unwrap();
    });
    count as f64 / taken
}

/// Appends of 4 KiB per second, each synced, by all `writers` together. Each has a file in `directory`.
pub fn append_and_sync(directory: &Path, count: usize, writers: usize) -> f64 {
    (count * writers) as f64 / time_appends(directory, count, writers, || ())
}

/// Likewise, but they wait for each other after each sync, and together count as one.
pub fn append_and_sync_in_step(directory: &Path, count: usize, writers: usize) -> f64 {
    let in_step = std::sync::Barrier::new(writers);
    count as f64 / time_appends(directory, count, writers, || _ = in_step.wait())
}

fn time_appends(directory: &Path, count: usize, writers: usize, then: impl Fn() + Sync) -> f64 {
    let block = filler(BLOCK);
    in_parallel(writers, |writer| {
        let mut file = File::create(directory.join(format!("log-{writers}-{writer}"))).unwrap();
        for _ in 0..count {
            file.write_all(&block).unwrap();
            file.sync_data().unwrap();
            then();
        }
    })
}

/// The number of files beneath `directory`, and their bytes, from a `stat` of each.
pub fn stat_all(directory: &Path) -> (u64, u64) {
    fs::read_dir(directory)
        .unwrap()
        .map(Result::unwrap)
        .fold((0, 0), |(files, bytes), entry| {
            let metadata = entry.metadata().unwrap();
            let (more, their_bytes) = if metadata.is_dir() {
                stat_all(&entry.path())
            } else {
                (1, metadata.len())
            };
            (files + more, bytes + their_bytes)
        })
}
