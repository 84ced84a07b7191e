//! Asks every location what it holds. Changes nothing.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::{Depth, Member, NodeTable, OpenError, identify};
use crate::layout::NodeIndex;
use crate::node::{self, Calls, Contents, GRACE, Lane, Location, Node, Site};

pub(super) struct Probe {
    pub site: Site,
    /// The node's member is still good.
    pub undisturbed: bool,
    /// `None` if there is no directory, or it was not listed.
    pub contents: Option<Contents>,
    /// It was asked for by an earlier poll. So the location is slow, and not hung.
    pub came_late: bool,
}

/// An answer that came too late for its poll, and the member that the node had then. The next poll
/// uses it. Otherwise a record with a bad sector, which is always slow, would never be found.
#[derive(Clone, Default)]
pub(super) struct LateProbe(Arc<Mutex<Option<Answer>>>);

type Answer = (Weak<Member>, Probe);

impl LateProbe {
    fn keep(&self, member: Weak<Member>, probe: io::Result<Probe>) {
        let listed = probe.ok().filter(|probe| probe.contents.is_some());
        *self.0.lock() = listed.map(|probe| (member, probe));
    }

    fn take(&self, member: &Weak<Member>) -> Option<Probe> {
        let (then, probe) = self.0.lock().take()?;
        then.ptr_eq(member).then_some(probe)
    }
}

pub(super) type Probes = BTreeMap<NodeIndex, io::Result<Probe>>;

/// What the directories that answered hold.
pub(super) fn directories(probes: &Probes) -> impl Iterator<Item = &Contents> + Clone {
    (probes.values().flatten()).filter_map(|probe| probe.contents.as_ref())
}

/// A location with a good member is inspected only for an audit. `needed` says, given what has been
/// found so far, how many of the locations cannot be done without.
pub(super) fn probe(
    nodes: &NodeTable,
    depth: Depth,
    needed: impl Fn(&[&Probe]) -> usize,
) -> Probes {
    let targets = nodes.map(|entry| {
        let node = entry.member().map(|member| member.node().clone());
        let member = entry.member().map(Arc::downgrade).unwrap_or_default();
        (entry.index, entry.endpoint.clone(), member, node)
    });
    let mut probes = Probes::new();
    let mut calls = Calls::new();
    for (index, endpoint, member, node) in targets {
        let stalled_for = endpoint.lanes.stalled_for(Lane::Probe);
        let is_hung = stalled_for >= endpoint.lanes.drive_timeout();
        probes.insert(
            index,
            Err(if is_hung {
                node::hung()
            } else {
                node::lagging()
            }),
        );
        if stalled_for < GRACE / 2 {
            let location = endpoint.location.clone();
            let late = endpoint.late_probe.clone();
            let kept = late.take(&member);
            let ask = move || match kept {
                Some(probe) => Ok(Probe {
                    came_late: true,
                    ..probe
                }),
                // A drive that has failed must be free to be unmounted.
                None => probe_one(&*location, node, depth).inspect_err(|_| location.release()),
            };
            let keep = Box::new(move |probe| late.keep(member, probe));
            calls.start_or_report(index, &endpoint.lanes, Lane::Probe, Some(keep), ask);
        }
    }
    probes.extend(calls.finish_with(needed));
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
        came_late: false,
    })
}

pub(super) fn check_disjoint(nodes: &NodeTable, probes: &Probes) -> Result<(), OpenError> {
    let names = nodes.map(|entry| entry.endpoint.location.name().to_owned());
    let sites = names
        .iter()
        .zip(probes.values())
        .filter_map(|(name, probe)| {
            let site = &probe.as_ref().ok()?.site;
            Some((name.as_str(), site.path.as_path()))
        });
    identify::check_disjoint(&sites.collect::<Vec<_>>())
}
