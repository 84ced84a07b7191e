//! A location for a new node, or a new location for an old one: checking that it is fit, and making a node of it.

use std::io;
use std::sync::Arc;

use bytesize::ByteSize;

use super::identify::{self, Holding};
use super::join::Preparation;
use super::member::Endpoint;
use super::table::NodeEntry;
use super::{Condition, Member, Membership, NodeTable, OpenError, WriteError, drives};
use crate::format::{AnchorCopy, AnchorRank, PoolId, Shape, StoredNode};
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
    #[error("{location} cannot be written ({error}), so nothing was changed; choose another place")]
    Unwritable { location: String, error: io::Error },
    #[error(
        "too many nodes are gone to add or replace one; bring some back first, as `mendfs status` says"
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
    /// It came with shards of this node, from an earlier try.
    pub is_resumed: bool,
    endpoint: Arc<Endpoint>,
    site: Site,
}

/// A location that is fit to become a node's.
pub(crate) struct PlannedLocation {
    index: NodeIndex,
    in_place: bool,
    endpoint: Arc<Endpoint>,
    site: Site,
    is_resumed: bool,
}

impl PlannedLocation {
    /// Looks at `to`, and refuses it if it is anyone else's, overlaps another node or one of those
    /// that are `planned` too, or has no room for `needed_bytes`. Changes nothing.
    pub fn new(
        membership: &Membership,
        index: NodeIndex,
        to: Destination,
        needed_bytes: u64,
        planned: &[Self],
    ) -> Result<Self> {
        membership.check_may_write()?;
        if !membership
            .quorum()
            .can_read(membership.nodes.readable_set())
        {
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
        for other in planned {
            let other = (other.endpoint.location.name(), &*other.site.path);
            identify::check_disjoint(&[(name, &site.path), other])?;
        }

        let objection = objector(membership, index);
        if contents.is_none() && to.if_missing == IfMissing::Refuse {
            return Err(unfit("it does not exist".into()));
        }
        if let Some(why) = contents.as_ref().and_then(objection) {
            return Err(unfit(why));
        }
        // What an earlier try left will be written over. It takes no more than is in use.
        let with_shards = contents.filter(|contents| !contents.shard_tags.is_empty());
        let held_bytes =
            site.total_bytes.saturating_sub(site.free_bytes) * u64::from(with_shards.is_some());
        if site.free_bytes.saturating_add(held_bytes) < needed_bytes {
            let [free, needed] = [site.free_bytes, needed_bytes].map(ByteSize);
            let error = format!("it has {free} free, and the node takes {needed}");
            return Err(unwritable(&endpoint, io::Error::other(error)));
        }

        let holding = with_shards.map(|contents| membership.identify(&contents, index));
        Ok(Self {
            index,
            in_place,
            endpoint,
            site,
            is_resumed: holding == Some(Holding::Known(index)),
        })
    }

    /// Gives it the node's records.
    pub fn claim(self, membership: &Membership) -> Result<NewLocation> {
        let Self {
            index, endpoint, ..
        } = self;
        let terms = membership.terms(index);
        let objection = objector(membership, index);
        let prepare = match self.is_resumed {
            true => Preparation::for_new_node(),
            false => Preparation::for_new_node().doubting_shards(),
        };
        let prepare = prepare.into_call(membership);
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
        Ok(NewLocation {
            member: Member::new(index, endpoint.clone(), node),
            in_place: self.in_place,
            is_resumed: self.is_resumed,
            endpoint,
            site: self.site,
        })
    }
}

impl NewLocation {
    pub fn write(
        &self,
        action: impl FnOnce(&dyn Node) -> io::Result<()> + Send + 'static,
    ) -> Result<()> {
        let written = self.member.ask(Lane::Write, move |node| action(&*node));
        written.map_err(|error| self.unwritable(error))
    }

    pub fn unwritable(&self, error: io::Error) -> RelocateError {
        unwritable(&self.endpoint, error)
    }

    /// Brings its records up to date.
    pub fn refresh_records(&self, membership: &Membership) -> Result<()> {
        self.write(Preparation::for_new_node().into_call(membership))
    }

    /// What the anchor says of it as a new node.
    pub fn to_stored(&self, added_after: AnchorRank) -> StoredNode {
        let mut stored = StoredNode {
            added_after,
            ..StoredNode::default()
        };
        drives::note_place(&mut stored, self.endpoint.location.name(), &self.site);
        stored
    }

    pub(super) fn install(&self, nodes: &NodeTable) {
        let index = self.member.index;
        let mut new = NodeEntry::new(index, self.endpoint.clone());
        new.attach(self.member.clone(), Condition::Ready);
        new.site = Some(self.site.clone());
        nodes.install(new);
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
    let own = views.iter().find(|own| {
        let same_path = own.site.as_ref().is_some_and(|own| own.path == site.path);
        own.index == index && (own.location == name || same_path)
    });
    if own.is_some_and(|own| own.present) {
        return Err(RelocateError::AlreadyThere(index));
    }
    let in_place = own.is_some();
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

fn objector(
    membership: &Membership,
    index: NodeIndex,
) -> impl Fn(&Contents) -> Option<String> + Send + use<> {
    let pool = membership.pool;
    let shape = membership.anchor.shape(Shape::clone);
    move |contents| objection(contents, pool, &shape, index)
}

/// Why a directory may not become node `index`. What an earlier try left there is no reason.
fn objection(contents: &Contents, pool: PoolId, shape: &Shape, index: NodeIndex) -> Option<String> {
    // A location's anchor is its own from the moment that it joins the pool.
    let anchor = contents.record::<AnchorCopy>(pool);
    let never_joined = anchor.as_ref().is_some_and(|(_, copy)| copy.second_hand);
    let is_move = shape.nodes.contains_key(&index);
    match identify::identify(contents, pool, shape, index) {
        Holding::Nothing => None,
        Holding::Known(node) | Holding::Likely(node) if node == index => None,
        Holding::Known(_) | Holding::Likely(_) if never_joined && is_move => None,
        Holding::Likely(_) if anchor.is_none() && contents.shard_tags.is_empty() => None,
        Holding::Former(_) if contents.shard_tags.is_empty() => None,
        Holding::Former(node) => Some(format!("it holds shards of a former node {node}")),
        Holding::Unsure(_) if contents.shard_tags.is_empty() => None,
        Holding::Known(node) | Holding::Likely(node) => Some(format!("it holds node {node}")),
        Holding::Unsure(_) => Some("it holds a damaged node of this pool".into()),
        Holding::Foreign(whose) => Some(whose),
    }
}
