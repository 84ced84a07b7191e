//! What `status` says: whether the data is safe, what is going on, what to do, and each node.

use anstyle::Style;
use bytesize::ByteSize;

use super::output::{BAD, BOLD, GOOD, WARNING, paint, printable};
use super::progress;
use crate::daemon::Status;
use crate::daemon::verdict::{advice, safety, spread, warnings};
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
    text.extend(status.page.iter().map(|page| field("page", page)));
    text.extend(advice(status).iter().map(|advice| field("action", advice)));
    text.extend(warnings(health).iter().map(|it| field("warning", it)));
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
