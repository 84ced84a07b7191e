//! Asks every location what it holds. Changes nothing.

use std::io;
use std::sync::Arc;

use super::{Depth, NodeTable, OpenError, identify};
use crate::node::{self, Calls, Contents, GRACE, Lane, Location, Node, Site};

pub(super) struct Probe {
    pub site: Site,
    /// The node's member is still good.
    pub undisturbed: bool,
    /// `None` if there is no directory, or it was not listed.
    pub contents: Option<Contents>,
}

/// Indexed by node.
pub(super) type Probes = Vec<io::Result<Probe>>;

/// A location with a good member is inspected only for an audit. `needed` says, given what has been
/// found so far, how many of the locations cannot be done without.
pub(super) fn probe(
    nodes: &NodeTable,
    depth: Depth,
    needed: impl Fn(&[&Probe]) -> usize,
) -> Probes {
    let targets = nodes.map(|entry| {
        let node = entry.member().map(|member| member.node().clone());
        (entry.index, entry.endpoint.clone(), node)
    });
    let mut probes = Probes::new();
    let mut calls = Calls::new();
    for (index, endpoint, node) in targets {
        let stalled_for = endpoint.lanes.stalled_for(Lane::Probe);
        let is_hung = stalled_for >= endpoint.lanes.drive_timeout();
        probes.push(Err(if is_hung {
            node::hung()
        } else {
            node::lagging()
        }));
        if stalled_for < GRACE / 2 {
            endpoint.call(&mut calls, index, move |location| {
                // A drive that has failed must be free to be unmounted.
                probe_one(location, node, depth).inspect_err(|_| location.release())
            });
        }
    }
    for (index, answer) in calls.finish_with(needed) {
        probes[index.get()] = answer;
    }
    probes
}

fn probe_one(
    location: &dyn Location,
    node: Option<Arc<dyn Node>>,
    depth: Depth,
) -> io::Result<Probe> {
    let site = location.site()?;
    let undisturbed = node.is_some_and(|node| node.check().is_ok());
    let contents = if depth == Depth::Audit || !undisturbed {
        location.inspect()?
    } else {
        None
    };
    Ok(Probe {
        site,
        undisturbed,
        contents,
    })
}

pub(super) fn check_disjoint(nodes: &NodeTable, probes: &Probes) -> Result<(), OpenError> {
    let names = nodes.map(|entry| entry.endpoint.location.name().to_owned());
    let sites = names.iter().zip(probes).filter_map(|(name, probe)| {
        let site = &probe.as_ref().ok()?.site;
        Some((name.as_str(), site.path.as_path()))
    });
    identify::check_disjoint(&sites.collect::<Vec<_>>())
}
