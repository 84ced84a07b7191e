//! Writing to standard output. Colour is written always, and stripped here unless it is wanted.

use std::fmt::Display;
use std::io::{self, Write};
use std::time::{Duration, SystemTime};

use anstyle::{AnsiColor, Style};
use serde::Serialize;

use crate::error::Result;

pub(super) const GOOD: Style = AnsiColor::Green.on_default();
pub(super) const WARNING: Style = AnsiColor::Yellow.on_default();
pub(super) const BAD: Style = AnsiColor::Red.on_default();
pub(super) const BOLD: Style = Style::new().bold();
pub(super) const DIM: Style = Style::new().dimmed();

/// The end of the year 9999. RFC 3339 can write nothing later.
const LATEST_UNIX_SECONDS: u64 = 253_402_300_799;

pub(super) fn paint(style: Style, text: impl Display) -> String {
    format!("{style}{text}{style:#}")
}

/// Keeps a name from moving the cursor, or from starting a line of its own.
pub(super) fn printable(text: &str) -> String {
    let escape = |c: char| {
        if c.is_control() {
            c.escape_default().to_string()
        } else {
            c.into()
        }
    };
    text.chars().map(escape).collect()
}

/// Such as "2025-01-31T12:00:00Z".
pub(super) fn date(unix_seconds: u64) -> impl Display {
    let since_1970 = Duration::from_secs(unix_seconds.min(LATEST_UNIX_SECONDS));
    humantime::format_rfc3339_seconds(SystemTime::UNIX_EPOCH + since_1970)
}

/// What the wall clock says, or 0 if that is before 1970.
pub(super) fn unix_seconds_now() -> u64 {
    let since_1970 = SystemTime::UNIX_EPOCH.elapsed();
    since_1970.unwrap_or_default().as_secs()
}

/// `text` as standard output should get it: without colour, unless it is a terminal that wants it.
pub(super) fn adapted(text: &str) -> String {
    match anstream::AutoStream::choice(&io::stdout()) {
        anstream::ColorChoice::Never => anstream::adapter::strip_str(text).to_string(),
        _ => text.to_owned(),
    }
}

/// Writes `text` as it is. False if the reader has gone away, as `head` does.
pub(super) fn write(text: &str) -> Result<bool> {
    let mut out = io::stdout().lock();
    match out.write_all(text.as_bytes()).and_then(|()| out.flush()) {
        Ok(()) => Ok(true),
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
        Err(error) => Err(crate::error::Error::Message(format!(
            "cannot write the output: {error}"
        ))),
    }
}

/// Prints `text`. A reader that has gone away is not an error.
pub(super) fn print(text: &str) -> Result<()> {
    write(&adapted(text)).map(drop)
}

pub(super) fn print_json(value: &impl Serialize) -> Result<()> {
    write(&(serde_json::to_string_pretty(value).map_err(io::Error::from)? + "\n")).map(drop)
}
