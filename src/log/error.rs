//! What can go wrong in the log, in words that name the cause and the fix.

use crate::format::DecodeError;
use crate::layout::{NodeSet, SegmentId};
use crate::membership::WriteError;

pub(crate) type Result<T> = std::result::Result<T, LogError>;

#[derive(Debug, thiserror::Error)]
pub(crate) enum LogError {
    #[error("only {present} nodes are there and {needed} are needed; bring back {} of: {missing}", needed.saturating_sub(*present))]
    TooFewNodes {
        present: usize,
        needed: usize,
        missing: String,
    },

    #[error(
        "the newest committed state cannot be read without {bring_back}; restore what they held, or give up the newest changes with `mendfs mount --rollback`"
    )]
    NewestUnreadable { bring_back: NodeSet },

    #[error("the pool's metadata cannot be read without {bring_back}; restore what they held")]
    RootUnreadable { bring_back: NodeSet },

    #[error("a stripe of segment {segment} cannot be read: it is missing or damaged on {lacking}")]
    Unreadable {
        segment: SegmentId,
        lacking: NodeSet,
    },

    #[error(
        "the nodes disagree about the pool's metadata, or have altered it; disconnect any node that you do not trust, and try again"
    )]
    Forged,

    #[error(
        "commits are missing that the pool is known to have had; disconnect any node that you do not trust, or accept an older state with `mendfs mount --rollback`"
    )]
    BrokenChain,

    #[error("the pool is encrypted, and this needs its key; give one with --key-file")]
    Locked,

    #[error("segment {0} is not part of the pool")]
    NoSuchSegment(SegmentId),

    #[error(transparent)]
    Write(#[from] WriteError),

    #[error(transparent)]
    Format(#[from] DecodeError),
}

impl LogError {
    /// What this means if it was met while the checkpoint was being loaded.
    pub fn while_opening(self) -> Self {
        match self {
            Self::Unreadable { lacking, .. } => Self::RootUnreadable {
                bring_back: lacking,
            },
            other => other,
        }
    }
}
