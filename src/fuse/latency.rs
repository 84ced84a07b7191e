//! How long the kernel's requests take to answer.

use std::sync::Once;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// The upper ends of the buckets, in microseconds. One more bucket takes the rest.
pub(crate) const LATENCY_BOUNDS_MICROS: [u64; 12] = [
    10, 50, 100, 500, 1000, 5000, 10_000, 50_000, 100_000, 500_000, 1_000_000, 10_000_000,
];
const BUCKETS: usize = LATENCY_BOUNDS_MICROS.len() + 1;

static IN_USE: Mutex<Vec<&'static Histogram>> = Mutex::new(Vec::new());

/// Times the rest of the enclosing block as `$operation`.
macro_rules! timed {
    ($operation:literal) => {
        let _timer = {
            static HISTOGRAM: $crate::fuse::latency::Histogram =
                $crate::fuse::latency::Histogram::new($operation);
            HISTOGRAM.start()
        };
    };
}
pub(super) use timed;

pub(super) struct Histogram {
    operation: &'static str,
    listed: Once,
    counts: [AtomicU64; BUCKETS],
    total_nanos: AtomicU64,
}

pub(super) struct Timer(&'static Histogram, Instant);

impl Histogram {
    pub const fn new(operation: &'static str) -> Self {
        Self {
            operation,
            listed: Once::new(),
            counts: [const { AtomicU64::new(0) }; BUCKETS],
            total_nanos: AtomicU64::new(0),
        }
    }

    pub fn start(&'static self) -> Timer {
        self.listed.call_once(|| IN_USE.lock().push(self));
        Timer(self, Instant::now())
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        let nanos = self.1.elapsed().as_nanos() as u64;
        let bucket = LATENCY_BOUNDS_MICROS.partition_point(|bound| bound * 1000 < nanos);
        self.0.counts[bucket].fetch_add(1, Relaxed);
        self.0.total_nanos.fetch_add(nanos, Relaxed);
    }
}

#[derive(Default)]
pub(crate) struct Latencies {
    /// The requests in each bucket alone.
    pub counts: [u64; BUCKETS],
    pub total: Duration,
}

/// By operation, for those that this process has served.
pub(crate) fn latencies() -> std::collections::BTreeMap<&'static str, Latencies> {
    let mut all = std::collections::BTreeMap::<_, Latencies>::new();
    for histogram in IN_USE.lock().iter() {
        let sum = all.entry(histogram.operation).or_default();
        sum.total += Duration::from_nanos(histogram.total_nanos.load(Relaxed));
        for (sum, count) in sum.counts.iter_mut().zip(&histogram.counts) {
            *sum += count.load(Relaxed);
        }
    }
    all
}
