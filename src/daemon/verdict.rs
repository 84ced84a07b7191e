//! Puts the verdict into the words that `status` and the status page show.

use std::collections::BTreeSet;

use bytesize::ByteSize;

use super::Status;
use crate::heal::{Advice, Health, NodeState, PoolState, Readable};
use crate::layout::NodeIndex;
use crate::words::{count, ranges};

pub(crate) fn safety(health: &Health) -> String {
    let margin = match health.can_lose {
        0 => "no more nodes can be lost".to_owned(),
        more if more == health.parity || health.state == PoolState::Healthy => {
            format!("any {} can be lost", count(more, "node", "nodes"))
        }
        more => format!("{} can be lost", count(more, "more node", "more nodes")),
    };
    let to_heal = ByteSize(health.bytes_to_heal);
    match (health.advice.first(), health.state, health.readable) {
        (Some(Advice::Unmount), ..) => {
            "Another mount has claimed the pool. All that was synced here is on the nodes.".into()
        }
        (Some(Advice::Remount { .. }), ..) => {
            "This mount cannot commit any more. Mounting again loses only what was not synced."
                .into()
        }
        (Some(Advice::RestoreFiles { .. }), ..) => "Parts of some files cannot be read.".into(),
        _ if health.advice.contains(&Advice::ReplaceIfGone) => {
            "Part of the pool cannot be read as things are.".into()
        }
        (_, PoolState::Failed, _) => "Your data cannot be read as things are.".into(),
        (_, PoolState::Healthy, _) => format!("Your data is safe, and {margin}."),
        (_, PoolState::ReadOnly, Some(Readable::Unknown)) => {
            "Nothing can be written, and some data may not be readable.".into()
        }
        (.., Some(Readable::Unknown)) => {
            format!("Some data may not be readable; {margin}; {to_heal} to heal.")
        }
        (_, PoolState::ReadOnly, _) => {
            format!("All data can be read, but nothing written; {margin}.")
        }
        _ => format!("All data can be read, and {margin}; {to_heal} to heal."),
    }
}

/// What the margin comes to, where nodes share filesystems or are on several hosts.
pub(crate) fn spread(health: &Health) -> Option<String> {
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

pub(crate) fn warnings(health: &Health) -> Vec<String> {
    let mut warnings = shared_devices(health);
    warnings.extend(health.ledger_problem.clone());
    warnings
}

/// What it means that some nodes are on one device.
pub(crate) fn shared_devices(health: &Health) -> Vec<String> {
    let warn = |group: &Vec<NodeIndex>| {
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

/// "node 3" or "nodes 0-2, 5".
fn named(nodes: &[NodeIndex]) -> String {
    let numbers = Vec::from_iter(nodes.iter().map(|node| node.get()));
    let noun = if nodes.len() == 1 { "node" } else { "nodes" };
    format!("{noun} {}", ranges(&numbers))
}

fn is_wide(health: &Health) -> bool {
    health.nodes.len() > health.data + health.parity
}

pub(crate) fn advice(status: &Status) -> Vec<String> {
    let health = &status.health;
    let mut lines = Vec::from_iter(health.advice.iter().filter_map(|it| in_words(status, it)));
    match health.state {
        PoolState::Healthy => {}
        _ if health.readable.is_none() => lines.push(
            "Read the table below. This mount is of an earlier release; mount again for advice."
                .into(),
        ),
        PoolState::Failed => return lines,
        _ => {}
    }
    lines.extend(unfinished_changes(status));
    lines
}

fn in_words(status: &Status, advice: &Advice) -> Option<String> {
    let pool = &status.pool;
    let is_mounted = status.mount_point.is_some();
    let point = status.mount_point.as_deref().unwrap_or("DIR");
    let unmount = format!("`mendfs unmount --force {point}`");
    Some(match advice {
        Advice::Unmount | Advice::Remount { .. } if !is_mounted => {
            "Leave the nodes as they are, and run this again once no other host is using the pool."
                .into()
        }
        Advice::Unmount => {
            format!(
                "Run {unmount}, and leave the nodes as they are. If no other host has the pool mounted, you can mount it here again."
            )
        }
        Advice::Remount { nodes } if nodes.is_empty() => {
            format!("Run {unmount} and mount again, which goes on from the last commit.")
        }
        Advice::Remount { nodes } => format!(
            "The latest writes need {} back in use. Failing that, run {unmount} and mount again, which goes on from the last commit.",
            named(nodes)
        ),
        Advice::BringBack { nodes, at_least } => {
            let how_many = match nodes.len() {
                1 => String::new(),
                _ if is_wide(&status.health) => "as many as you can of ".into(),
                _ => format!("at least {at_least} of "),
            };
            let nodes = named(nodes);
            format!("Bring back {how_many}{nodes}. Do not delete or re-create anything.")
        }
        Advice::BringBackIfPossible { nodes } => format!(
            "If you can, first bring back {}, which healing may turn out to need.",
            named(nodes)
        ),
        Advice::ReplaceIfGone => format!(
            "Only if a node is gone for good, run `mendfs replace {pool} NODE LOCATION`. That gives up what only it could have saved."
        ),
        Advice::Extract => format!(
            "If no node can be brought back, `mendfs extract --rollback {pool} DIR` saves what is left, and changes nothing."
        ),
        Advice::RestoreFiles { nodes } => format!(
            "An earlier drive or copy of {} may have the missing parts. To try one, unmount, move that node's present directory aside and keep it, put the copy in its place, and run `mendfs heal {pool}`. Otherwise run `mendfs scrub {pool}` to name the damaged files, and restore or delete them.",
            named(nodes)
        ),
        Advice::FixNodes { nodes, state } => fix_nodes(status, nodes, *state),
        Advice::Heal { nodes } if is_mounted => {
            format!(
                "Nothing to do for {}: the mount heals by itself.",
                named(nodes)
            )
        }
        Advice::Heal { nodes } if status.health.readable == Some(Readable::Unknown) => format!(
            "Run `mendfs scrub {pool}`. It rebuilds what it can of {}, and names any files that are beyond repair.",
            named(nodes)
        ),
        Advice::Heal { nodes } => format!(
            "Run `mendfs heal {pool}`, or mount the pool, to rebuild {}.",
            named(nodes)
        ),
        Advice::Unknown => return None,
    })
}

fn fix_nodes(status: &Status, nodes: &[NodeIndex], state: NodeState) -> String {
    let pool = &status.pool;
    let fix = match state {
        NodeState::Offline => "Mount the drive of",
        NodeState::Foreign => "Move the other files away from",
        NodeState::ReadOnly => "Remount for writing the drive of",
        NodeState::Full => "Free some space on the drive of",
        NodeState::Unreachable => "Check the server and network of",
        _ => "Check the drive and cable of",
    };
    let which = match nodes {
        [node] => node.to_string(),
        _ => "NODE".into(),
    };
    let or_remove = match is_wide(&status.health) {
        true => format!(" or `mendfs remove {pool} {which}`"),
        false => String::new(),
    };
    format!(
        "{fix} {}, or run `mendfs replace {pool} {which} LOCATION`{or_remove}.",
        named(nodes)
    )
}

/// What it takes to finish adding, removing or reshaping.
fn unfinished_changes(status: &Status) -> Vec<String> {
    let Status { health, pool, .. } = status;
    let add = |at| {
        format!(
            "{at} is listed, but is no node. Run `mendfs add {pool} {at}`, or delete it from the list."
        )
    };
    let mut advice: Vec<_> = health.unused_locations.iter().map(add).collect();
    let is_leaving = health.nodes.iter().any(|node| node.leaving);
    if status.mount_point.is_none() && (is_leaving || health.bytes_to_reshape > 0) {
        let command = if is_leaving { "remove" } else { "reshape" };
        advice.push(format!(
            "Run `mendfs {command}` again, or mount the pool, to finish it."
        ));
    }
    advice
}
