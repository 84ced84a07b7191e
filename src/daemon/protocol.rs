//! What a command and a running mount say to each other: one line of JSON at a time.

use std::io::{self, BufRead, Read, Write};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::code::Strategy;
use crate::format::{FrameTotals, StoredKey};
use crate::heal::{Health, Repair};
use crate::layout::NodeIndex;
use crate::pool::{NodeSpec, PoolSpec, Reach};
use crate::task::Progress;

pub(super) const MAX_REQUEST_BYTES: u64 = 64 << 10;
pub(super) const MAX_REPLY_BYTES: u64 = 256 << 20;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Request {
    Status,
    Repairs,
    Heal {
        scheme: Option<Strategy>,
    },
    Scrub,
    Replace {
        node: usize,
        location: NodeSpec,
    },
    Add(Vec<NodeSpec>),
    Remove(Vec<usize>),
    /// What is left out stays as it is.
    Reshape {
        data: Option<usize>,
        parity: Option<usize>,
    },
    Snapshot(SnapshotRequest),
    AddKey(StoredKey),
    RemoveKey(StoredKey),
    Sync,
    /// Answered when the mount has ended and all is durable.
    AwaitEnd,
}

impl Request {
    pub fn reach(&self) -> Reach {
        match self {
            Self::Reshape { .. } | Self::Snapshot(_) => Reach::Files,
            _ => Reach::Nodes,
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum SnapshotRequest {
    List,
    Create(Option<String>),
    Delete(String),
    Restore(String),
}

/// Any number of `Working`, and then one of the others.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Reply {
    Working(Option<Activity>),
    Status(Status),
    Repairs(Vec<Repair>),
    Healed {
        repairs: Vec<Repair>,
        status: Status,
    },
    Scrubbed {
        report: ScrubReport,
        status: Status,
    },
    Replaced {
        report: ReplaceReport,
        status: Status,
    },
    Resized {
        report: ResizeReport,
        status: Status,
    },
    Snapshots(SnapshotReport),
    Done,
    Failed(String),
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Activity {
    Healing(Progress),
    Scrubbing(Progress),
    Moving(Progress),
    Reshaping(Progress),
    Closing,
}

/// How a pool is, and what its mount knows besides.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Status {
    #[serde(flatten)]
    pub health: Health,
    pub pool: String,
    /// `None` if it is not mounted.
    pub mount_point: Option<String>,
    /// The address of the mount's status page.
    pub page: Option<String>,
    /// The copying of a node to a new location.
    pub replace: Option<Progress>,
    pub spares: Vec<String>,
    /// `None` if the metadata cannot be read, as without an encrypted pool's key.
    pub compression: Option<Savings>,
}

/// Of the parts of files that are compressed, with shared ones counted once, and without parity.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Savings {
    pub original_bytes: u64,
    pub stored_bytes: u64,
    pub saved_bytes: u64,
}

impl From<FrameTotals> for Savings {
    fn from(FrameTotals { unpacked, stored }: FrameTotals) -> Self {
        Self {
            original_bytes: unpacked,
            stored_bytes: stored,
            saved_bytes: unpacked.saturating_sub(stored),
        }
    }
}

impl Status {
    pub fn at_rest(spec: &PoolSpec, health: Health, frames: Option<FrameTotals>) -> Self {
        Self {
            compression: frames.map(Savings::from),
            health,
            pool: spec.path.display().to_string(),
            mount_point: None,
            page: None,
            replace: None,
            spares: spec.spares.iter().map(NodeSpec::to_string).collect(),
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Moved {
    pub node: NodeIndex,
    pub from: String,
    pub to: String,
    /// Taken from the old location.
    pub copied_bytes: u64,
    /// The old directory, which the pool no longer uses, if it could be read.
    pub left_behind: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ReplaceReport {
    #[serde(flatten)]
    pub moved: Moved,
    /// What had to be rebuilt rather than copied.
    pub repairs: Vec<Repair>,
}

/// What adding, removing or reshaping came to.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ResizeReport {
    /// The nodes that were added or removed.
    pub nodes: Vec<Placed>,
    pub data: usize,
    pub parity: usize,
    /// What was copied between nodes meanwhile, and what the mount has yet to copy.
    pub moved_bytes: u64,
    pub bytes_to_move: u64,
    /// What had to be rebuilt rather than copied.
    pub repairs: Vec<Repair>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Placed {
    pub node: NodeIndex,
    pub location: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct SnapshotReport {
    /// The name in the pool's root that leads to them.
    pub directory: String,
    /// All of them, oldest first, or the one that was made or deleted.
    pub snapshots: Vec<ListedSnapshot>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ListedSnapshot {
    pub name: String,
    pub created_unix_seconds: u64,
    pub origin: SnapshotOrigin,
    /// The bytes of files that deleting it would free. Only a list has that.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unique_bytes: Option<u64>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum SnapshotOrigin {
    Command,
    Schedule,
    Restore,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ScrubReport {
    pub checked_bytes: u64,
    pub bad_chunks: u64,
    /// Indexed by node.
    pub bad_chunks_by_node: Vec<u64>,
    pub lost_stripes: usize,
    /// Nodes that could not be read throughout. If there are any, the scrub does not count.
    #[serde(default)]
    pub skipped_nodes: Vec<NodeIndex>,
    /// The files that have bytes in those stripes, by their paths from the root of the pool.
    /// Without an encrypted pool's key, none can be named.
    pub damaged_files: Vec<String>,
    pub repairs: Vec<Repair>,
    pub seconds: f64,
}

pub(super) fn send(stream: &mut impl Write, message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    stream.write_all(&line)
}

pub(super) fn receive<T: DeserializeOwned>(stream: &mut impl BufRead, limit: u64) -> io::Result<T> {
    let mut line = Vec::new();
    stream.take(limit).read_until(b'\n', &mut line)?;
    Ok(serde_json::from_slice(&line)?)
}
