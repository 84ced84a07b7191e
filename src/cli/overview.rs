//! What `status` says: whether the data is safe, what is going on, what to do, and each node.

use std::collections::BTreeSet;

use anstyle::Style;
use bytesize::ByteSize;

use super::advice::{advice, is_wide};
use super::diagram::ranges;
use super::output::{BAD, BOLD, GOOD, WARNING, count, paint, printable};
use super::progress;
use crate::daemon::Status;
use crate::heal::{Health, NodeHealth, NodeState, PoolState};

const LABEL_WIDTH: usize = 8;
const TEXT_WIDTH: usize = 70;

pub(super) fn render(status: &Status) -> String {
    let health = &status.health;
    let style = match health.state {
        PoolState::Healthy => GOOD,
        PoolState::Degraded | PoolState::Healing if health.can_lose > 0 => WARNING,
        _ => BAD,
    };
    let mounted = status
        .mount_point
        .as_ref()
        .map_or("not mounted".into(), |point| format!("mounted at {point}"));
    let encrypted = if health.encrypted { "encrypted, " } else { "" };
    let mut text = field(
        "pool",
        &format!(
            "{}, {}+{}, {encrypted}{mounted}",
            status.pool, health.data, health.parity
        ),
    );
    let state = health.state.to_string();
    text += &field("state", &format!("{state}. {}", safety(health))).replacen(
        &state,
        &paint(style.bold(), &state),
        1,
    );
    text.extend(spread(health).map(|spread| field("spread", &spread)));
    text.extend(
        health
            .problem
            .iter()
            .map(|problem| field("problem", problem)),
    );
    for (label, progress) in [
        ("heal", health.heal),
        ("replace", status.replace),
        ("move", health.moving),
        ("reshape", health.reshape),
        ("scrub", health.scrub),
    ] {
        text.extend(
            progress.map(|progress| field(label, progress::line("", &progress).trim_start())),
        );
    }
    for (label, progress, bytes) in [
        ("move", health.moving, health.bytes_to_move),
        ("reshape", health.reshape, health.bytes_to_reshape),
    ] {
        if progress.is_none() && bytes > 0 {
            text += &field(label, &format!("{} to go", ByteSize(bytes)));
        }
    }
    if health.scrub.is_none() {
        text += &field("scrub", &last_scrub(health));
    }
    text.extend(savings(status).map(|savings| field("zstd", &savings)));
    if !status.spares.is_empty() {
        text += &field("spares", &status.spares.join(", "));
    }
    text.extend(advice(status).iter().map(|advice| field("action", advice)));
    text.extend(
        shared_devices(health)
            .iter()
            .chain(&health.ledger_problem)
            .map(|warning| field("warning", warning)),
    );
    text + "\n" + &table(&health.nodes, &status.pool)
}

/// A label and its text, wrapped to fit 80 columns.
fn field(label: &str, text: &str) -> String {
    let mut lines: Vec<String> = Vec::new();
    for word in printable(text).split(' ') {
        match lines.last_mut() {
            Some(line) if line.chars().count() + word.chars().count() < TEXT_WIDTH => {
                *line += &format!(" {word}")
            }
            _ => lines.push(word.into()),
        }
    }
    let indent = format!("\n{}", " ".repeat(LABEL_WIDTH + 1));
    format!(
        "{} {}\n",
        paint(BOLD, format!("{:>LABEL_WIDTH$}", format!("{label}:"))),
        lines.join(&indent)
    )
}

fn safety(health: &Health) -> String {
    let margin = match health.can_lose {
        0 => "no more nodes can be lost".to_owned(),
        more if more == health.parity || health.state == PoolState::Healthy => {
            format!("any {} can be lost", count(more, "node", "nodes"))
        }
        more => format!("{} can be lost", count(more, "more node", "more nodes")),
    };
    match health.state {
        PoolState::Healthy => format!("Your data is safe, and {margin}."),
        PoolState::Failed if health.lost_stripes > 0 => {
            "Parts of some files cannot be read.".into()
        }
        PoolState::Failed => "Your data cannot be read as things are.".into(),
        PoolState::ReadOnly => format!("All data can be read, but nothing written; {margin}."),
        _ => format!(
            "All data can be read, and {margin}; {} to heal.",
            ByteSize(health.bytes_to_heal)
        ),
    }
}

/// What the margin comes to, where nodes share filesystems or are on several hosts.
fn spread(health: &Health) -> Option<String> {
    let hosts: BTreeSet<_> = health.nodes.iter().filter_map(|node| node.host).collect();
    let filesystems = count(health.can_lose_filesystems, "filesystem", "filesystems");
    match hosts.len() {
        _ if health.state == PoolState::Failed => None,
        2.. => Some(format!(
            "{filesystems} or {} can be lost.",
            count(health.can_lose_hosts, "host", "hosts")
        )),
        _ => (!health.shared_devices.is_empty()).then(|| format!("{filesystems} can be lost.")),
    }
}

fn savings(status: &Status) -> Option<String> {
    let savings = status.compression.filter(|it| it.original_bytes > 0)?;
    Some(format!(
        "compression saves {}: {} of files take {}, before parity",
        ByteSize(savings.saved_bytes),
        ByteSize(savings.original_bytes),
        ByteSize(savings.stored_bytes)
    ))
}

fn last_scrub(health: &Health) -> String {
    let ago = |then| match super::output::unix_seconds_now().checked_sub(then) {
        Some(seconds) => format!("last finished {} ago", progress::roughly(seconds)),
        None => format!(
            "last finished at {}, which is in the future; a clock is or was wrong",
            super::output::date(then)
        ),
    };
    health
        .last_scrub_unix_seconds
        .map_or("none yet".into(), ago)
}

/// What it means that some nodes are on one device.
pub(super) fn shared_devices(health: &Health) -> Vec<String> {
    let warn = |group: &Vec<crate::layout::NodeIndex>| {
        let nodes: Vec<_> = group.iter().map(|node| node.get()).collect();
        let outcome = match health.parity.checked_sub(nodes.len()) {
            // A segment has only some of a wide pool's nodes, so the line on spread says what it costs.
            _ if is_wide(health) => "They would be lost together".to_owned(),
            None => "If it fails, all data is lost".to_owned(),
            Some(_) => format!(
                "If it fails, that uses up {} of the {} losses allowed",
                nodes.len(),
                health.parity
            ),
        };
        format!("Nodes {} share one device. {outcome}.", ranges(&nodes))
    };
    health.shared_devices.iter().map(warn).collect()
}

/// Nodes in the `pool`'s own directory go by their names.
fn table(nodes: &[NodeHealth], pool: &str) -> String {
    let heading = format!(
        "NODE {:<10} {:>10} {:>10} READ WRITE CKSUM  LOCATION",
        "STATE", "USED", "FREE"
    );
    let mut text = paint(BOLD, heading) + "\n";
    for node in nodes {
        let style = match node.state {
            NodeState::Healthy => GOOD,
            NodeState::Healing | NodeState::Incomplete | NodeState::ReadOnly | NodeState::Full => {
                WARNING
            }
            _ => BAD,
        };
        let errors = |count: u64, heading: &str| {
            let width = heading.len();
            paint(
                if count > 0 { WARNING } else { Style::new() },
                format!("{count:>width$}"),
            )
        };
        let location = node
            .location
            .strip_prefix(&format!("{pool}/"))
            .unwrap_or(&node.location);
        let link = node
            .resolved_location
            .as_ref()
            .map(|path| format!(" -> {path}"));
        let detail = node.detail.as_ref().map(|detail| format!(" ({detail})"));
        text += &format!(
            "{:>4} {} {:>10} {:>10} {} {} {}  {}\n",
            node.index,
            paint(style, format!("{:<10}", node.state)),
            ByteSize(node.used_bytes).to_string(),
            node.free_bytes
                .map_or("-".into(), |free| ByteSize(free).to_string()),
            errors(node.errors.read, "READ"),
            errors(node.errors.write, "WRITE"),
            errors(node.errors.checksum, "CKSUM"),
            printable(&format!(
                "{}{}{}{}",
                location,
                link.unwrap_or_default(),
                detail.unwrap_or_default(),
                if node.leaving { " (being removed)" } else { "" }
            )),
        );
    }
    text
}
