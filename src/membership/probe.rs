//! Asks every location what it holds. Changes nothing.

use std::io;

use super::{Depth, NodeTable, OpenError, identify};
use crate::node::{self, Calls, Contents, GRACE, Lane, Site, majority};

pub(super) struct Probe {
    pub site: Site,
    /// The node's member is still good.
    pub undisturbed: bool,
    /// `None` if there is no directory, or it was not listed.
    pub contents: Option<Contents>,
}

/// Indexed by node.
pub(super) type Probes = Vec<io::Result<Probe>>;

/// A location with a good member is listed only for an audit.
pub(super) fn probe(nodes: &NodeTable, depth: Depth) -> Probes {
    let targets = nodes.map(|entry| {
        let node = entry.member().map(|member| member.node().clone());
        (entry.index, entry.endpoint.clone(), node)
    });
    let mut probes: Probes = targets.iter().map(|_| Err(node::hung())).collect();
    let mut calls = Calls::new();
    for (index, endpoint, node) in targets {
        if endpoint.lanes.stalled_for(Lane::Probe) >= GRACE / 2 {
            continue;
        }
        endpoint.call(&mut calls, index, move |location| {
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
        });
    }
    let enough = majority(calls.waiting().len());
    for (index, answer) in calls.finish(enough) {
        probes[index.get()] = answer;
    }
    probes
}

pub(super) fn check_disjoint(nodes: &NodeTable, probes: &Probes) -> Result<(), OpenError> {
    let names = nodes.map(|entry| entry.endpoint.location.name().to_owned());
    let sites = names.iter().zip(probes).filter_map(|(name, probe)| {
        let site = &probe.as_ref().ok()?.site;
        Some((name.as_str(), site.path.as_path()))
    });
    identify::check_disjoint(&sites.collect::<Vec<_>>())
}
