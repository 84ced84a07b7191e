//! Why a filesystem call failed, and the errno that says so.

use crate::log::LogError;
use crate::membership::WriteError;
use crate::meta::MetaError;

pub(crate) type Result<T> = std::result::Result<T, FsError>;

#[derive(Debug, thiserror::Error)]
pub(crate) enum FsError {
    /// The call was wrong, in a way that POSIX has an errno for. Not worth a log line.
    #[error("{}", std::io::Error::from_raw_os_error(*.0))]
    Refused(i32),
    #[error(transparent)]
    Meta(#[from] MetaError),
}

impl From<LogError> for FsError {
    fn from(error: LogError) -> Self {
        Self::Meta(error.into())
    }
}

impl FsError {
    pub fn errno(&self) -> i32 {
        match self {
            Self::Refused(errno) => *errno,
            Self::Meta(MetaError::Log(LogError::Write(error))) => match error {
                WriteError::NoSpace => libc::ENOSPC,
                WriteError::ReadOnly | WriteError::Fenced | WriteError::Closed => libc::EROFS,
                WriteError::NoQuorum { .. } => libc::EIO,
            },
            Self::Meta(MetaError::OutOfInodes) => libc::ENOSPC,
            Self::Meta(_) => libc::EIO,
        }
    }
}

/// Refuses the call with `errno` if `condition` holds.
pub(super) fn refuse_if(condition: bool, errno: i32) -> Result<()> {
    if condition {
        Err(FsError::Refused(errno))
    } else {
        Ok(())
    }
}
