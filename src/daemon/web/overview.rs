//! What the status page asks for. It is the page's own, and may change with any release.

use serde::Serialize;

use crate::daemon::protocol::{ListedSnapshot, Status};
use crate::daemon::{Service, verdict};
use crate::fs::Fs;
use crate::heal::Repair;
use crate::pool::Pool;

const NEWEST_SNAPSHOTS: usize = 5;
const REPAIRS_AT_A_TIME: usize = 8;

/// Waits for no drive, so it is answered just when that matters most.
#[derive(Serialize)]
pub(super) struct Overview {
    status: Status,
    safety: String,
    spread: Option<String>,
    advice: Vec<String>,
    warnings: Vec<String>,
}

impl Overview {
    pub fn of(service: &Service) -> Self {
        let status = service.status();
        Self {
            safety: verdict::safety(&status.health),
            spread: verdict::spread(&status.health),
            advice: verdict::advice(&status),
            warnings: verdict::warnings(&status.health),
            status,
        }
    }
}

/// What takes the metadata, which may have to wait for a drive.
#[derive(Serialize)]
pub(super) struct Files {
    used_bytes: u64,
    available_bytes: u64,
    /// `None` if they cannot be read.
    snapshots: Option<usize>,
    newest_snapshots: Vec<ListedSnapshot>,
}

impl Files {
    pub fn of(fs: &Fs) -> Self {
        let snapshots = fs.snapshots().ok();
        Self {
            used_bytes: fs.content.used_bytes(),
            available_bytes: fs.content.available_bytes(),
            snapshots: snapshots.as_ref().map(Vec::len),
            newest_snapshots: (snapshots.into_iter().flatten().rev())
                .take(NEWEST_SNAPSHOTS)
                .map(|(_, snapshot)| snapshot.into())
                .collect(),
        }
    }
}

#[derive(Serialize)]
pub(super) struct Repairs {
    /// Newest first.
    repairs: Vec<Repair>,
    has_older: bool,
    /// An unfinished repair with a lower id was cut short.
    running_from: u64,
}

impl Repairs {
    /// The latest, or those just `before` an id.
    pub fn of(pool: &Pool, before: Option<u64>) -> Self {
        let ledger = &pool.healer.ledger;
        let running_from = ledger.next_unfinished();
        let mut repairs = ledger.repairs_before(before.unwrap_or(u64::MAX), REPAIRS_AT_A_TIME + 1);
        let has_older = repairs.len() > REPAIRS_AT_A_TIME;
        repairs.truncate(REPAIRS_AT_A_TIME);
        Self {
            repairs,
            has_older,
            running_from,
        }
    }
}
