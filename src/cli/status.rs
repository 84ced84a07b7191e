//! `mendfs status`

use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use super::target::{Target, unexpected};
use super::{Exit, output, overview};
use crate::daemon::{Reply, Request, Status as Report};
use crate::error::Result;
use crate::heal::{Health, PoolState};

const WATCH_EVERY: Duration = Duration::from_secs(1);
const CLEAR_SCREEN: &str = "\x1b[2J";
const TO_TOP: &str = "\x1b[H";
const CLEAR_LINE: &str = "\x1b[K";
const CLEAR_BELOW: &str = "\x1b[J";

/// Look at the nodes now. Exits 0 only when the pool is healthy
#[derive(clap::Args)]
#[command(after_help = "Examples:
  mendfs status pool
  mendfs status /mnt/pool --watch
  mendfs status pool.toml --json | jq .can_lose")]
pub(super) struct Status {
    #[command(flatten)]
    target: Target,
    /// Look again every second, until Ctrl-C. With --json, print one line each time
    #[arg(long)]
    watch: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Status {
    pub fn run(self) -> Result<Exit> {
        // By the pool's own path, which still leads to it after an unmount.
        let target = self.target.resolved()?;
        let status = look(&target)?;
        match () {
            () if self.watch => return self.keep_watching(&target, status),
            () if self.json => output::print_json(&status)?,
            () => output::print(&overview::render(&status))?,
        }
        Ok(exit_for(&status.health))
    }

    /// Returns once nobody reads any more.
    fn keep_watching(&self, target: &Target, first: Report) -> Result<Exit> {
        let redraw = !self.json
            && io::stdout().is_terminal()
            && !std::env::var("TERM").is_ok_and(|name| name == "dumb");
        if redraw {
            output::write(CLEAR_SCREEN)?;
        }
        let mut latest = Ok(first);
        loop {
            let text = match &latest {
                Ok(status) if self.json => {
                    serde_json::to_string(status).map_err(io::Error::from)?
                }
                Ok(status) => output::adapted(&overview::render(status)),
                // A mount that is starting or ending will answer again in a moment.
                Err(error) if self.json => {
                    serde_json::json!({ "error": format!("{error}") }).to_string()
                }
                Err(error) => format!("mendfs: {error}\n"),
            };
            if !output::write(&if redraw { frame(&text) } else { text + "\n" })? {
                return Ok(Exit::Fine);
            }
            std::thread::sleep(WATCH_EVERY);
            latest = look(target);
        }
    }
}

fn look(target: &Target) -> Result<Report> {
    match target.ask(&Request::Status)? {
        Reply::Status(status) => Ok(status),
        _ => Err(unexpected()),
    }
}

/// Draws over the last frame, and leaves out the lines that would scroll the top away.
fn frame(text: &str) -> String {
    let (rows, columns) = console::Term::stdout().size();
    let mut frame = TO_TOP.to_owned();
    let mut room = usize::from(rows).saturating_sub(1);
    for line in text.lines() {
        let width = anstream::adapter::strip_str(line)
            .to_string()
            .chars()
            .count();
        let Some(left) = room.checked_sub(width / usize::from(columns).max(1) + 1) else {
            frame += "…";
            break;
        };
        frame += line;
        frame += CLEAR_LINE;
        frame += "\n";
        room = left;
    }
    frame + CLEAR_BELOW
}

pub(super) fn exit_for(health: &Health) -> Exit {
    match health.state {
        PoolState::Healthy => Exit::Fine,
        PoolState::Failed => Exit::Unreadable,
        _ => Exit::Unhealthy,
    }
}

/// Shows, on standard error, a pool that a command has left unwell.
pub(super) fn verdict(status: &Report) -> Exit {
    let exit = exit_for(&status.health);
    if exit != Exit::Fine {
        let _ = write!(anstream::stderr(), "\n{}", overview::render(status));
    }
    exit
}
