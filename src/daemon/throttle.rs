//! Keeps work to a number of bytes per second, however many threads share it.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// Time spent idle earns this much credit at most.
const MAX_CREDIT: Duration = Duration::from_secs(1);

/// It holds the time by which the work so far is paid for.
pub(super) struct Throttle(Mutex<Instant>);

impl Throttle {
    pub fn new() -> Self {
        Self(Mutex::new(Instant::now()))
    }

    /// How long to rest after `bytes` more.
    pub fn rest_after(&self, bytes: u64, rate: Option<u64>) -> Duration {
        let Some(rate) = rate else {
            return Duration::ZERO;
        };
        let now = Instant::now();
        let earliest = now.checked_sub(MAX_CREDIT).unwrap_or(now);
        let mut free_at = self.0.lock();
        *free_at = earliest.max(*free_at) + Duration::from_secs_f64(bytes as f64 / rate as f64);
        free_at.saturating_duration_since(now)
    }
}
