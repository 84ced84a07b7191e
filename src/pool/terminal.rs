//! Asks the person at the terminal for a passphrase.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsFd;

use rustix::termios::{LocalModes, OptionalActions, SpecialCodeIndex, tcgetattr, tcsetattr};
use zeroize::Zeroizing;

/// A terminal takes no longer line.
const MAX_LINE_BYTES: usize = 4096;
const CTRL_C: u8 = 3;

/// Returns the line that is typed on standard input, with its ending.
pub(super) fn ask_without_echo(prompt: &str) -> io::Result<Zeroizing<Vec<u8>>> {
    let mut terminal = File::from(io::stdin().as_fd().try_clone_to_owned()?);
    let usual = tcgetattr(&terminal)?;
    let mut quiet = usual.clone();
    // Ctrl-C only ends the line, so that the echo is turned on again before the command stops.
    quiet.local_modes -= LocalModes::ECHO | LocalModes::ISIG;
    quiet.local_modes |= LocalModes::ICANON;
    quiet.special_codes[SpecialCodeIndex::VEOL] = CTRL_C;
    tcsetattr(&terminal, OptionalActions::Drain, &quiet)?;

    let say = |mut terminal: &File, text: &str| {
        let said = terminal.write_all(text.as_bytes());
        said.or_else(|_| io::stderr().write_all(text.as_bytes()))
    };
    let mut line = Zeroizing::new(vec![0; MAX_LINE_BYTES]);
    let len = say(&terminal, prompt).and_then(|()| terminal.read(&mut line));
    tcsetattr(&terminal, OptionalActions::Drain, &usual)?;
    say(&terminal, "\n")?;
    line.truncate(len?);
    match line.last() {
        Some(&CTRL_C) | None => Err(io::Error::other("no passphrase was given")),
        _ => Ok(line),
    }
}
