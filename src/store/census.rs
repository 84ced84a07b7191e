//! Decides, from what directories hold, whose they are and which node each one is.

use std::collections::BTreeMap;
use std::path::Path;

use super::records::{Identity, paper};
use super::{Result, StoreError};
use crate::codec::DecodeError;
use crate::node::{Contents, NodeIndex, PoolId, RecordKind, Site};

/// Who lives at a location.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Tenant {
    Nobody,
    /// At least two of its records agree on which node it is.
    Known(NodeIndex),
    /// It is this pool's, but which node is a guess, so its shards must be verified.
    Unsure(Option<NodeIndex>),
    /// Never to be written. The text says whose it is.
    Other(String),
}

/// The pool that most records name.
pub(super) fn elect_pool<'a>(
    directories: impl Iterator<Item = &'a Contents> + Clone,
) -> Result<(PoolId, Identity)> {
    let papers = directories.clone().flat_map(|contents| &contents.papers);
    let (newer, sound) = (
        papers.clone().filter_map(from_newer_mendfs),
        papers.flatten(),
    );
    if let Some(error) = newer
        .clone()
        .next()
        .filter(|_| newer.count() >= sound.clone().count())
    {
        return Err(error.clone().into());
    }
    let (pool, _) = match leader(sound.clone().map(|record| record.owner.pool)) {
        Some(leader) => leader,
        None if sound.count() == 0 => return Err(StoreError::NoPool),
        None => return Err(StoreError::MixedPools),
    };
    let mut identities = directories.filter_map(|found| paper(found, pool, RecordKind::Identity));
    let (_, identity) = identities
        .next()
        .ok_or(DecodeError::Damaged("identity of every node"))?;
    Ok((pool, identity))
}

fn from_newer_mendfs<T>(paper: &std::result::Result<T, DecodeError>) -> Option<&DecodeError> {
    paper
        .as_ref()
        .err()
        .filter(|error| !matches!(error, DecodeError::Damaged(_)))
}

/// The value with more votes than any other, and its votes.
fn leader<T: Ord + Copy>(votes: impl Iterator<Item = T>) -> Option<(T, usize)> {
    let mut tally = BTreeMap::new();
    votes.for_each(|vote| *tally.entry(vote).or_insert(0) += 1);
    let most = *tally.values().max()?;
    let mut leaders = tally.into_iter().filter(|(_, votes)| *votes == most);
    leaders.next().filter(|_| leaders.next().is_none())
}

/// Weighs all the evidence, so that one damaged or misplaced file does not decide.
pub(super) fn identify(contents: &Contents, pool: PoolId, nodes: usize) -> Tenant {
    if let Some(error) = contents.papers.iter().find_map(from_newer_mendfs) {
        return Tenant::Other(error.to_string());
    }
    let owners = contents.papers.iter().flatten().map(|record| record.owner);
    let has_shards = |ours: bool| {
        let mut shards = contents.shards.iter();
        shards.any(|file| (file.pool_tag == pool.tag()) == ours)
    };
    let weight = |ours: bool| {
        owners
            .clone()
            .filter(|owner| (owner.pool == pool) == ours)
            .count()
            + 2 * usize::from(has_shards(ours))
    };
    if weight(true) > weight(false) {
        let claims = owners.filter(|owner| owner.pool == pool && owner.node.get() < nodes);
        match leader(claims.map(|owner| owner.node)) {
            Some((node, 2..)) => Tenant::Known(node),
            // With no shards to gain by a guess, it must not take the seat of one that has some.
            guess => Tenant::Unsure(guess.filter(|_| has_shards(true)).map(|(node, _)| node)),
        }
    } else if weight(false) > 0 {
        Tenant::Other("it holds a node of another pool".into())
    } else if let Some(name) = &contents.stranger {
        Tenant::Other(format!(
            "it holds files that are not the pool's, such as {name:?}"
        ))
    } else {
        Tenant::Nobody
    }
}

/// For each node, which of the locations is its own. `tenants` is in the current order, and those
/// marked `in_use` stay as they are. A second claimant of a node becomes [`Tenant::Other`].
pub(super) fn seat(tenants: &mut [Tenant], in_use: &[bool]) -> Vec<usize> {
    let count = tenants.len();
    let mut seats: Vec<Option<usize>> = (0..count).map(|at| in_use[at].then_some(at)).collect();
    let mut standing: Vec<usize> = (0..count).filter(|&at| !in_use[at]).collect();
    let mut offer = |wish: &dyn Fn(usize, &Tenant) -> Option<usize>| {
        standing.retain(|&at| match wish(at, &tenants[at]) {
            Some(seat) if seats[seat].is_none() => seats[seat].replace(at).is_some(),
            _ => true,
        });
    };
    offer(&|at, tenant| (*tenant == Tenant::Known(NodeIndex::new(at))).then_some(at));
    offer(&|_, tenant| {
        if let Tenant::Known(node) = tenant {
            Some(node.get())
        } else {
            None
        }
    });
    offer(&|at, tenant| (*tenant == Tenant::Unsure(Some(NodeIndex::new(at)))).then_some(at));
    offer(&|_, tenant| {
        if let Tenant::Unsure(guess) = tenant {
            guess.map(NodeIndex::get)
        } else {
            None
        }
    });
    offer(&|at, _| Some(at));

    let mut standing = standing.into_iter();
    let order: Vec<usize> = seats
        .iter()
        .filter_map(|seat| seat.or_else(|| standing.next()))
        .collect();
    for (seat, &at) in order.iter().enumerate() {
        if let Tenant::Known(node) = tenants[at]
            && node.get() != seat
        {
            tenants[at] = Tenant::Other(format!("it holds a second copy of node {node}"));
        }
    }
    order
}

/// The drive that `site` should be on, if nothing is mounted there now. Healing such a site would
/// fill the disk beneath, and hide the node when its drive came back.
pub(super) fn absent_drive<'a>(
    site: &Site,
    drives: impl Iterator<Item = &'a Path>,
) -> Option<&'a Path> {
    drives
        .filter(|drive| site.path.starts_with(drive))
        .find(|drive| *drive != site.mount_point && drive.starts_with(&site.mount_point))
}

/// Refuses two nodes that are one directory, or one inside the other.
pub(super) fn check_disjoint(sites: &[(&str, &Path)]) -> Result<()> {
    for (at, (inner, inner_path)) in sites.iter().enumerate() {
        for (_, (outer, outer_path)) in sites.iter().enumerate().filter(|(other, _)| *other != at) {
            if inner_path.starts_with(outer_path) {
                let relation = if inner_path == outer_path {
                    "the same directory as"
                } else {
                    "inside"
                };
                return Err(StoreError::Overlap {
                    inner: (*inner).into(),
                    relation,
                    outer: (*outer).into(),
                });
            }
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn known(node: usize) -> Tenant {
        Tenant::Known(NodeIndex::new(node))
    }

    #[test]
    fn reordered_nodes_find_their_seats_and_an_empty_place_gets_the_one_left() {
        let mut tenants = [known(2), Tenant::Nobody, known(1), known(3)];
        assert_eq!(seat(&mut tenants, &[false; 4]), [1, 2, 0, 3]);
    }

    #[test]
    fn of_two_guesses_at_one_node_the_one_in_its_place_wins() {
        let guess = Tenant::Unsure(Some(NodeIndex::new(1)));
        assert_eq!(seat(&mut [guess.clone(), guess], &[false; 2]), [0, 1]);
    }

    #[test]
    fn a_second_copy_of_a_node_is_left_alone() {
        let mut tenants = [known(1), known(1), known(2)];
        assert_eq!(seat(&mut tenants, &[false; 3]), [0, 1, 2]);
        assert_eq!(
            tenants[0],
            Tenant::Other("it holds a second copy of node 1".into())
        );
    }

    #[test]
    fn a_drive_is_absent_only_when_the_path_has_fallen_through_to_the_disk_beneath() {
        let absent = |path: &str, mount_point: &str| {
            let site = Site {
                path: path.into(),
                mount_point: mount_point.into(),
                ..Site::default()
            };
            absent_drive(&site, ["/", "/mnt/a"].into_iter().map(Path::new))
        };
        assert_eq!(absent("/mnt/a/node", "/"), Some(Path::new("/mnt/a")));
        assert_eq!(absent("/mnt/a/node", "/mnt/a"), None);
        assert_eq!(absent("/mnt/a/node", "/mnt/a/node"), None);
        assert_eq!(absent("/mnt/ab/node", "/"), None);
    }
}
