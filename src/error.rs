//! What a command can fail with. Each message is one sentence: the cause, and then the fix.

use std::io;
use std::path::Path;

use crate::code::CodeError;
use crate::fs::{FsError, SnapshotError};
use crate::heal::{LedgerError, ScrubError};
use crate::log::{LogError, ShapeError};
use crate::membership::{OpenError, RelocateError};
use crate::meta::MetaError;

pub(crate) type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("{0}")]
    Message(String),
    #[error(transparent)]
    Code(#[from] CodeError),
    #[error(transparent)]
    Open(#[from] OpenError),
    #[error(transparent)]
    Log(#[from] LogError),
    #[error(transparent)]
    Relocate(#[from] RelocateError),
    #[error(transparent)]
    Shape(#[from] ShapeError),
    #[error(transparent)]
    Ledger(#[from] LedgerError),
    #[error(transparent)]
    Scrub(#[from] ScrubError),
    #[error(transparent)]
    Meta(#[from] MetaError),
    #[error(transparent)]
    Fs(#[from] FsError),
    #[error(transparent)]
    Snapshot(#[from] SnapshotError),
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl Error {
    /// For `map_err`: says what was being done to which path.
    pub fn on<'a>(doing: &'a str, path: &'a Path) -> impl Fn(io::Error) -> Self + 'a {
        move |error| Self::Message(format!("cannot {doing} {}: {error}", path.display()))
    }
}

/// Returns an [`Error::Message`], formatted.
macro_rules! fail {
    ($($message:tt)*) => {
        return Err($crate::error::Error::Message(format!($($message)*)))
    };
}
pub(crate) use fail;
