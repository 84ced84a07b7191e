//! A new location for a node: checking that it is fit, and making a node of it.

use std::io;
use std::sync::Arc;

use bytesize::ByteSize;

use super::identify::{self, Holding};
use super::join::Preparation;
use super::member::Endpoint;
use super::table::NodeEntry;
use super::{Condition, Member, Membership, NodeTable, OpenError, WriteError};
use crate::format::{AnchorCopy, PoolId};
use crate::layout::NodeIndex;
use crate::node::{self, Contents, Lane, Location, Node, Scheduling, Site};

type Result<T> = std::result::Result<T, RelocateError>;

#[derive(Debug, thiserror::Error)]
pub(crate) enum RelocateError {
    #[error(transparent)]
    Overlap(#[from] OpenError),
    #[error(transparent)]
    Write(#[from] WriteError),
    #[error("node {0} is there already; give the place to move it to")]
    AlreadyThere(NodeIndex),
    #[error("{location} cannot take the node, because {why}; choose an empty directory")]
    Unfit { location: String, why: String },
    #[error("{location} cannot be written ({error}), so nothing was moved; choose another place")]
    Unwritable { location: String, error: io::Error },
    #[error(
        "too many nodes are gone to replace one; bring some back first, as `mendfs status` says"
    )]
    TooFewNodes,
    #[error(
        "node {0} stopped answering before it was all copied, so nothing was moved; run it again"
    )]
    SourceLost(NodeIndex),
    #[error("it was stopped before it had finished, so nothing was moved; run it again")]
    Stopped,
}

/// Where a node is to go.
pub(crate) struct Destination {
    pub location: Arc<dyn Location>,
    pub scheduling: Scheduling,
    pub if_missing: IfMissing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum IfMissing {
    Create,
    /// A missing directory may mean that its drive is not mounted.
    Refuse,
}

/// A location that has a node's records, and is not that node's yet.
pub(crate) struct NewLocation {
    pub member: Arc<Member>,
    /// The node keeps its path, and is rebuilt on whichever drive is there now.
    pub in_place: bool,
    endpoint: Arc<Endpoint>,
    site: Site,
}

impl NewLocation {
    /// Makes `to` a node without shards, unless it is anyone else's, overlaps another node, or has
    /// no room for `needed_bytes`.
    pub fn claim(
        membership: &Membership,
        index: NodeIndex,
        to: Destination,
        needed_bytes: u64,
    ) -> Result<Self> {
        membership.check_may_write()?;
        if !membership.quorum.can_read(membership.nodes.readable_set()) {
            return Err(RelocateError::TooFewNodes);
        }
        let endpoint = Endpoint::new(to.location, &to.scheduling);
        let name = endpoint.location.name();
        let unfit = |why: String| RelocateError::Unfit {
            location: name.into(),
            why,
        };
        let (site, contents) = endpoint
            .ask(index, |location| {
                Ok((location.site()?, location.inspect()?))
            })
            .map_err(|error| unfit(format!("it cannot be read ({error})")))?;
        let in_place = check_path(&membership.nodes, index, name, &site)?;

        let pool = membership.pool;
        let count = membership.all().len();
        let objection = move |contents: &Contents| objection(contents, pool, count, index);
        if contents.is_none() && to.if_missing == IfMissing::Refuse {
            return Err(unfit("it does not exist".into()));
        }
        if let Some(why) = contents.as_ref().and_then(objection) {
            return Err(unfit(why));
        }
        // What an earlier try left will be written over. It takes no more than is in use.
        let has_shards = contents.is_some_and(|contents| !contents.shard_tags.is_empty());
        let held_bytes = site.total_bytes.saturating_sub(site.free_bytes) * u64::from(has_shards);
        if site.free_bytes.saturating_add(held_bytes) < needed_bytes {
            let [free, needed] = [site.free_bytes, needed_bytes].map(ByteSize);
            let error = format!("it has {free} free, and the node takes {needed}");
            return Err(unwritable(&endpoint, io::Error::other(error)));
        }

        let terms = membership.terms(index);
        let prepare = Preparation::for_new_node().into_call(membership);
        let made = endpoint.ask(index, move |location| {
            location.create()?;
            let contents = location.inspect()?.ok_or_else(node::disturbed)?;
            if objection(&contents).is_some() {
                return Err(node::disturbed());
            }
            let node = location.attach(terms, contents.stamp)?;
            prepare(&*node).map(|()| node)
        });
        let node = made.map_err(|error| unwritable(&endpoint, error))?;
        Ok(Self {
            member: Member::new(index, endpoint.clone(), node),
            in_place,
            endpoint,
            site,
        })
    }

    pub fn write(
        &self,
        action: impl FnOnce(&dyn Node) -> io::Result<()> + Send + 'static,
    ) -> Result<()> {
        let written = self.member.ask(Lane::Write, move |node| action(&*node));
        written.map_err(|error| unwritable(&self.endpoint, error))
    }

    /// Brings its records up to date.
    pub fn refresh_records(&self, membership: &Membership) -> Result<()> {
        self.write(Preparation::for_new_node().into_call(membership))
    }

    pub(super) fn install(&self, nodes: &NodeTable) {
        let index = self.member.index;
        let mut new = NodeEntry::new(index, self.endpoint.clone());
        new.attach(self.member.clone(), Condition::Ready);
        new.site = Some(self.site.clone());
        nodes.update(index, |entry| {
            // The ledger's copies are merged by taking the highest count, so none may go down.
            new.errors = entry.errors;
            *entry = new;
        });
    }
}

fn unwritable(endpoint: &Endpoint, error: io::Error) -> RelocateError {
    RelocateError::Unwritable {
        location: endpoint.location.name().into(),
        error,
    }
}

/// Refuses a path that overlaps another node's. Says whether it is the one that the node has now.
fn check_path(nodes: &NodeTable, index: NodeIndex, name: &str, site: &Site) -> Result<bool> {
    let views = nodes.view();
    let own = &views[index.get()];
    let same_path = own.site.as_ref().is_some_and(|own| own.path == site.path);
    let in_place = own.location == name || same_path;
    if in_place && own.present {
        return Err(RelocateError::AlreadyThere(index));
    }
    for other in &views {
        let path = match &other.site {
            _ if in_place && other.index == index => continue,
            Some(site) => site.path.as_path(),
            None => other.location.as_ref(),
        };
        identify::check_disjoint(&[(name, &site.path), (&other.location, path)])?;
    }
    Ok(in_place)
}

/// Why a directory may not become node `index`. What an earlier try left there is no reason.
fn objection(contents: &Contents, pool: PoolId, nodes: usize, index: NodeIndex) -> Option<String> {
    // A location's anchor is its own from the moment that it joins the pool.
    let anchor = contents.record::<AnchorCopy>(pool);
    let never_joined = anchor.is_some_and(|(_, copy)| copy.second_hand);
    match identify::identify(contents, pool, nodes, index) {
        Holding::Nothing => None,
        Holding::Known(node) | Holding::Likely(node) if node == index || never_joined => None,
        Holding::Unsure(_) if contents.shard_tags.is_empty() => None,
        Holding::Known(node) | Holding::Likely(node) => Some(format!("it holds node {node}")),
        Holding::Unsure(_) => Some("it holds a damaged node of this pool".into()),
        Holding::Foreign(whose) => Some(whose),
    }
}
