//! What `status` and the status page say in words: whether the data is safe, and what to do.

use std::collections::BTreeSet;

use bytesize::ByteSize;

use super::Status;
use crate::heal::{Health, NodeState, PoolState};
use crate::words::{count, ranges};

pub(crate) fn safety(health: &Health) -> String {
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

/// "node 3" or "nodes 0-2, 5".
fn named(nodes: &[usize]) -> String {
    format!(
        "{} {}",
        if nodes.len() == 1 { "node" } else { "nodes" },
        ranges(nodes)
    )
}

fn nodes_in(health: &Health, states: &[NodeState]) -> Vec<usize> {
    let nodes = health.nodes.iter().filter(|it| states.contains(&it.state));
    nodes.map(|node| node.index.get()).collect()
}

fn is_wide(health: &Health) -> bool {
    health.nodes.len() > health.data + health.parity
}

fn bring_back(health: &Health, gone: &[usize]) -> String {
    match is_wide(health) {
        true => format!(
            "Bring back as many as you can of {}. Do not delete or re-create anything. Only if one is gone for good, `mendfs replace` it.",
            named(gone)
        ),
        false => format!(
            "Bring back at least {} of {}. Until then mendfs changes nothing; do not delete or re-create anything.",
            gone.len() - health.parity,
            named(gone)
        ),
    }
}

pub(crate) fn advice(status: &Status) -> Vec<String> {
    use NodeState::{
        Failing, Foreign, Full, Healing, Hung, Incomplete, Missing, Offline, ReadOnly, Unreachable,
    };
    let health = &status.health;
    let pool = &status.pool;
    let in_state = |states: &[NodeState]| nodes_in(health, states);
    let gone = in_state(&[Missing, Offline, Foreign, Failing, Hung, Unreachable]);
    if health.state == PoolState::Failed && gone.len() > health.parity {
        return vec![bring_back(health, &gone)];
    }
    let mut advice = Vec::new();
    if health.lost_stripes > 0 {
        advice.push(format!(
            "Run `mendfs scrub {pool}` to name the damaged files, and restore or delete them."
        ));
    } else if health.state == PoolState::Failed {
        return vec![format!(
            "Bring back any nodes you can. `mendfs extract --rollback {pool} DIR` saves what is left, and changes nothing."
        )];
    }
    for (states, fix) in [
        (&[Offline][..], "Mount the drive of"),
        (&[Foreign], "Move the other files away from"),
        (&[ReadOnly], "Remount for writing the drive of"),
        (&[Full], "Free some space on the drive of"),
        (&[Failing, Hung], "Check the drive and cable of"),
        (&[Unreachable], "Check the server and network of"),
    ] {
        let nodes = in_state(states);
        let which = if let [node] = nodes[..] {
            node.to_string()
        } else {
            "NODE".into()
        };
        let or_remove = match is_wide(health) {
            true => format!(" or `mendfs remove {pool} {which}`"),
            false => String::new(),
        };
        if !nodes.is_empty() {
            advice.push(format!(
                "{fix} {}, or run `mendfs replace {pool} {which} LOCATION`{or_remove}.",
                named(&nodes)
            ));
        }
    }
    let healable = in_state(&[Missing, Incomplete, Healing]);
    match &status.mount_point {
        _ if healable.is_empty() => {}
        Some(_) => advice.push(format!(
            "None for {}: the mount heals by itself.",
            named(&healable)
        )),
        None => advice.push(format!(
            "Run `mendfs heal {pool}`, or mount the pool, to rebuild {}.",
            named(&healable)
        )),
    }
    advice.extend(unfinished_changes(status));
    advice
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
