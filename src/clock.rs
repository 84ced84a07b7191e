//! Time, behind a trait so that a simulation can own it.

use std::time::{Duration, Instant, SystemTime};

pub(crate) trait Clock: Send + Sync {
    /// Time since an arbitrary start. Never goes back.
    fn uptime(&self) -> Duration;

    /// Time since 1970. May jump.
    fn since_1970(&self) -> Duration;

    fn sleep(&self, duration: Duration);
}

pub(crate) struct SystemClock {
    started: Instant,
}

impl SystemClock {
    pub fn new() -> Self {
        Self {
            started: Instant::now(),
        }
    }
}

impl Clock for SystemClock {
    fn uptime(&self) -> Duration {
        self.started.elapsed()
    }

    fn since_1970(&self) -> Duration {
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
    }

    fn sleep(&self, duration: Duration) {
        std::thread::sleep(duration);
    }
}
