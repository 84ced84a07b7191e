//! How far a heal or a scrub has got.

use std::time::Duration;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Progress {
    pub done_bytes: u64,
    pub total_bytes: u64,
    pub bytes_per_second: u64,
    /// Unknown until something has been done.
    pub seconds_left: Option<u64>,
}

#[derive(Clone, Copy)]
pub(super) struct Meter {
    began: Duration,
    pub done_bytes: u64,
    /// The part of those that is in a shard which is not whole yet.
    pub in_hand_bytes: u64,
}

impl Meter {
    pub fn new(began: Duration) -> Self {
        Self {
            began,
            done_bytes: 0,
            in_hand_bytes: 0,
        }
    }

    pub fn read(&self, left_bytes: u64, now: Duration) -> Progress {
        Progress::after(
            now.saturating_sub(self.began),
            self.done_bytes,
            left_bytes.saturating_sub(self.in_hand_bytes),
        )
    }
}

impl Progress {
    pub fn after(elapsed: Duration, done_bytes: u64, left_bytes: u64) -> Self {
        let bytes_per_second = (done_bytes as f64 / elapsed.as_secs_f64().max(1e-3)) as u64;
        Self {
            done_bytes,
            total_bytes: done_bytes + left_bytes,
            bytes_per_second,
            seconds_left: left_bytes.checked_div(bytes_per_second),
        }
    }
}
