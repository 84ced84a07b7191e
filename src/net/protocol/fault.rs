//! An error as it travels. The mount acts on the kind of an error, so the kinds that matter survive.

use std::io::{self, ErrorKind};

use serde::{Deserialize, Serialize};

use crate::node::{self, Unheard};

const MAX_TEXT_CHARS: usize = 400;

/// A kind travels as its position here. A release that does not know one takes it for `Other`.
const KINDS: [ErrorKind; 11] = [
    ErrorKind::Other,
    ErrorKind::NotFound,
    ErrorKind::StorageFull,
    ErrorKind::QuotaExceeded,
    ErrorKind::ReadOnlyFilesystem,
    ErrorKind::ResourceBusy,
    ErrorKind::TimedOut,
    ErrorKind::PermissionDenied,
    ErrorKind::InvalidInput,
    ErrorKind::InvalidData,
    ErrorKind::Unsupported,
];

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Fault {
    Io { kind: u8, text: String },
    Superseded,
    Unheard(Unheard),
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        if node::is_superseded(&error) {
            return Self::Superseded;
        }
        if let Some(unheard) = Unheard::within(&error) {
            return Self::Unheard(unheard.clone());
        }
        let kind = KINDS.iter().position(|kind| *kind == error.kind());
        Self::Io {
            kind: kind.unwrap_or(0) as u8,
            text: error.to_string(),
        }
    }
}

impl From<Fault> for io::Error {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Io { kind, text } => {
                let kind = KINDS.get(usize::from(kind)).unwrap_or(&ErrorKind::Other);
                Self::new(*kind, printable(&text))
            }
            Fault::Superseded => node::superseded(),
            Fault::Unheard(Unheard { columns, reason }) => Self::other(Unheard {
                columns,
                reason: printable(&reason),
            }),
        }
    }
}

/// Another host's words end up in logs and on terminals.
fn printable(text: &str) -> String {
    text.chars()
        .filter(|c| !c.is_control())
        .take(MAX_TEXT_CHARS)
        .collect()
}

/// The error for a message that no sound peer would send.
pub(crate) fn invalid(what: &str) -> io::Error {
    io::Error::new(ErrorKind::InvalidInput, format!("refused {what}"))
}
