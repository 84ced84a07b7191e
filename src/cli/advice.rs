//! What `status` tells the user to do.

use super::diagram::ranges;
use crate::daemon::Status;
use crate::heal::{Health, NodeState, PoolState};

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

pub(super) fn is_wide(health: &Health) -> bool {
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

pub(super) fn advice(status: &Status) -> Vec<String> {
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
