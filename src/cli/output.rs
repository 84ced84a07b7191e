//! Writing to standard output.

use std::io::{self, Write};

use serde::Serialize;

use crate::error::Result;

/// Prints `text`. A reader that has gone away, as `head` does, is not an error.
pub(super) fn print(text: &str) -> Result<()> {
    let mut out = io::stdout().lock();
    match out.write_all(text.as_bytes()).and_then(|()| out.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        other => Ok(other?),
    }
}

pub(super) fn print_json(value: &impl Serialize) -> Result<()> {
    print(&(serde_json::to_string_pretty(value).map_err(io::Error::from)? + "\n"))
}
