//! `mendfs status`

use std::fmt::Write;

use bytesize::ByteSize;

use super::target::{Target, unexpected};
use super::{Exit, output};
use crate::daemon::{Reply, Request};
use crate::error::Result;
use crate::heal::{Health, PoolState};

/// Look at the nodes now. Exits 0 only when the pool is healthy
#[derive(clap::Args)]
pub(super) struct Status {
    #[command(flatten)]
    target: Target,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Status {
    pub fn run(self) -> Result<Exit> {
        let Reply::Status(health) = self.target.ask(&Request::Status, drop)? else {
            return Err(unexpected());
        };
        if self.json {
            output::print_json(&health)
        } else {
            output::print(&render(&health))
        }?;
        Ok(exit_for(&health))
    }
}

pub(super) fn exit_for(health: &Health) -> Exit {
    match health.state {
        PoolState::Healthy => Exit::Fine,
        PoolState::Failed => Exit::Unreadable,
        _ => Exit::Unhealthy,
    }
}

/// A state as the JSON spells it.
fn word(state: impl serde::Serialize) -> String {
    serde_json::to_value(state)
        .ok()
        .and_then(|word| word.as_str().map(str::to_owned))
        .unwrap_or_default()
}

pub(super) fn render(health: &Health) -> String {
    let Health {
        data,
        parity,
        can_lose,
        ..
    } = health;
    let mut text = format!(
        "{}: {data}+{parity}, can lose {can_lose} more, {} to heal\n",
        word(health.state),
        ByteSize(health.bytes_to_heal)
    );
    if let Some(problem) = &health.problem {
        let _ = writeln!(text, "{problem}");
    }
    for node in &health.nodes {
        let detail = node
            .detail
            .as_ref()
            .map(|detail| format!(" ({detail})"))
            .unwrap_or_default();
        let _ = writeln!(
            text,
            "{:>3}  {:<10} {}{detail}",
            node.index,
            word(node.state),
            node.location
        );
    }
    text
}
