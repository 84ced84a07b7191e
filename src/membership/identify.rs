//! Decides, from what directories hold, whose they are and which node each one is.

use std::collections::BTreeMap;
use std::path::Path;

use twox_hash::XxHash3_64;

use super::OpenError;
use crate::format::{Anchor, AnchorCopy, DecodeError, Identity, PoolId, Shape};
use crate::layout::NodeIndex;
use crate::node::Contents;

/// Shards count for this many records, in deciding whose a directory is.
const WEIGHT_OF_SHARDS: usize = 2;

/// What a location holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Holding {
    Nothing,
    /// All three of its records agree on which node it is.
    Known(NodeIndex),
    /// Two of them do.
    Likely(NodeIndex),
    /// It is this pool's, but which node is a guess, so its shards must be verified.
    Unsure(Option<NodeIndex>),
    /// A node that has been removed, or that was never added.
    Former(NodeIndex),
    /// Never to be written. The text says whose it is.
    Foreign(String),
}

/// The pool that most records name.
pub(super) fn elect_pool<'a>(
    directories: impl Iterator<Item = &'a Contents> + Clone,
) -> Result<(PoolId, Identity), OpenError> {
    let records = directories.clone().flat_map(|contents| &contents.records);
    let newer: Vec<_> = records.clone().filter_map(from_newer_release).collect();
    let sound: Vec<_> = records.flatten().collect();
    if let Some(&error) = newer.first().filter(|_| newer.len() >= sound.len()) {
        return Err(error.clone().into());
    }
    let (pool, _) = match leader(sound.iter().map(|record| record.owner.pool)) {
        Some(leader) => leader,
        None if sound.is_empty() => return Err(OpenError::NoPool),
        None => return Err(OpenError::MixedPools),
    };
    let mut identities = directories.filter_map(|contents| contents.record(pool));
    let (_, identity) = identities
        .next()
        .ok_or(DecodeError::Damaged("identity of every node"))?;
    Ok((pool, identity))
}

/// The newest anchor that any of the directories has, or that of a new pool.
pub(super) fn newest_anchor<'a>(
    directories: impl Iterator<Item = &'a Contents>,
    pool: PoolId,
    identity: &Identity,
) -> Anchor {
    let records = directories.flat_map(|contents| contents.records.iter().flatten());
    let newest = AnchorCopy::newest(records.filter(|record| record.owner.pool == pool));
    let mut anchor = newest.map(|copy| copy.anchor).unwrap_or_default();
    anchor.shape.complete(&identity.code);
    anchor
}

pub(super) fn hash_of_name(location: &str) -> u64 {
    XxHash3_64::oneshot(location.as_bytes())
}

fn is_in(shape: &Shape, node: NodeIndex) -> bool {
    let was_voter = shape
        .former_voters
        .is_some_and(|it| it.nodes.contains(node));
    shape.nodes.contains_key(&node) || was_voter
}

/// Whether a directory whose records name `node` is that node, and no earlier one of its number.
fn is_current(contents: &Contents, pool: PoolId, shape: &Shape, node: NodeIndex) -> bool {
    let added_after = shape.nodes.get(&node).map(|stored| stored.added_after);
    let copy = contents.record::<AnchorCopy>(pool);
    let copy = copy.filter(|(owner, _)| owner.node == node);
    is_in(shape, node) && copy.is_none_or(|(_, copy)| Some(copy.anchor.rank()) >= added_after)
}

fn from_newer_release<T>(record: &Result<T, DecodeError>) -> Option<&DecodeError> {
    let error = record.as_ref().err();
    error.filter(|error| error.is_from_newer_release())
}

/// The value with more votes than any other, and its votes.
pub(super) fn leader<T: Ord + Copy>(votes: impl Iterator<Item = T>) -> Option<(T, usize)> {
    let mut tally = BTreeMap::new();
    votes.for_each(|vote| *tally.entry(vote).or_insert(0) += 1);
    let most = *tally.values().max()?;
    let mut leaders = tally.into_iter().filter(|(_, votes)| *votes == most);
    leaders.next().filter(|_| leaders.next().is_none())
}

/// Weighs all the evidence, so that one damaged or misplaced file does not decide. `listed_as`
/// is the node that the location has been taken for so far.
pub(super) fn identify(
    contents: &Contents,
    pool: PoolId,
    shape: &Shape,
    listed_as: NodeIndex,
) -> Holding {
    if let Some(error) = contents.records.iter().find_map(from_newer_release) {
        return Holding::Foreign(error.to_string());
    }
    let owners = contents.records.iter().flatten().map(|record| record.owner);
    let (ours, theirs): (Vec<_>, Vec<_>) = owners.partition(|owner| owner.pool == pool);
    let has_our_shards = contents.shard_tags.contains(&pool.tag());
    let has_other_shards = contents.shard_tags.iter().any(|tag| *tag != pool.tag());
    let for_us = ours.len() + WEIGHT_OF_SHARDS * usize::from(has_our_shards);
    let for_others = theirs.len() + WEIGHT_OF_SHARDS * usize::from(has_other_shards);

    if for_us > for_others {
        let claims = ours.iter().map(|owner| owner.node);
        match leader(claims.clone().filter(|node| is_in(shape, *node)))
            .or(leader(claims).filter(|(_, votes)| *votes >= 3))
        {
            Some((node, 2..)) if !is_current(contents, pool, shape, node) => Holding::Former(node),
            Some((node, 3..)) => Holding::Known(node),
            // With its place on the side of the third record, that is two against two.
            Some((node, 2)) if node != listed_as && ours.iter().any(|it| it.node == listed_as) => {
                Holding::Unsure(Some(listed_as))
            }
            Some((node, 2)) => Holding::Likely(node),
            // With no shards to gain by a guess, it must not displace a location that has some.
            guess => Holding::Unsure(guess.filter(|_| has_our_shards).map(|(node, _)| node)),
        }
    } else if for_others > 0 {
        Holding::Foreign("it holds a node of another pool".into())
    } else if let Some(name) = &contents.foreign_file {
        Holding::Foreign(format!(
            "it holds files that are not the pool's, such as {name:?}"
        ))
    } else {
        Holding::Nothing
    }
}

/// For each of `nodes`, which of the locations is its own. `holdings` is in the same order, and those
/// marked `in_use` stay as they are. A second claimant of a node is left alone if it is sure
/// to be a copy, and is otherwise verified and healed.
pub(super) fn match_locations(
    nodes: &[NodeIndex],
    holdings: &mut [Holding],
    in_use: &[bool],
) -> Vec<usize> {
    let place_of = |node: NodeIndex| nodes.binary_search(&node).ok();
    let count = holdings.len();
    let mut matched: Vec<Option<usize>> = (0..count).map(|at| in_use[at].then_some(at)).collect();
    let mut unmatched: Vec<usize> = (0..count).filter(|&at| !in_use[at]).collect();
    let known = |at: usize| match holdings[at] {
        Holding::Known(node) => place_of(node),
        _ => None,
    };
    let likely = |at: usize| match holdings[at] {
        Holding::Likely(node) => place_of(node),
        _ => None,
    };
    let guessed = |at: usize| match holdings[at] {
        Holding::Unsure(guess) => guess.and_then(place_of),
        _ => None,
    };
    // The strongest claims come first, and of equal ones, that of a location already in its place.
    let claims: [&dyn Fn(usize) -> Option<usize>; 7] = [
        &|at| known(at).filter(|node| *node == at),
        &|at| likely(at).filter(|node| *node == at),
        &known,
        &likely,
        &|at| guessed(at).filter(|node| *node == at),
        &guessed,
        &Some,
    ];
    for claim in claims {
        unmatched.retain(|&at| {
            let granted = claim(at).filter(|node| matched[*node].is_none());
            granted.inspect(|node| matched[*node] = Some(at)).is_none()
        });
    }

    let mut unmatched = unmatched.into_iter();
    let order: Vec<usize> = matched
        .iter()
        .filter_map(|location| location.or_else(|| unmatched.next()))
        .collect();
    for (node, &at) in order.iter().enumerate() {
        match holdings[at] {
            Holding::Known(claimed) if claimed != nodes[node] => {
                holdings[at] =
                    Holding::Foreign(format!("it holds a second copy of node {claimed}"));
            }
            Holding::Likely(claimed) if claimed != nodes[node] => {
                holdings[at] = Holding::Unsure(None)
            }
            _ => {}
        }
    }
    order
}

/// Refuses two nodes that are one directory, or one inside the other.
pub(crate) fn check_disjoint(sites: &[(&str, &Path)]) -> Result<(), OpenError> {
    for (at, (inner, inner_path)) in sites.iter().enumerate() {
        for (_, (outer, outer_path)) in sites.iter().enumerate().filter(|(other, _)| *other != at) {
            if inner_path.starts_with(outer_path) {
                let relation = if inner_path == outer_path {
                    "the same directory as"
                } else {
                    "inside"
                };
                return Err(OpenError::Overlap {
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

    fn known(node: usize) -> Holding {
        Holding::Known(NodeIndex::new(node))
    }

    fn order(holdings: &mut [Holding]) -> Vec<usize> {
        let nodes: Vec<_> = (0..holdings.len()).map(NodeIndex::new).collect();
        match_locations(&nodes, holdings, &vec![false; nodes.len()])
    }

    #[test]
    fn reordered_nodes_are_recognised_and_an_empty_place_gets_the_one_left() {
        let mut holdings = [known(2), Holding::Nothing, known(1), known(3)];
        assert_eq!(order(&mut holdings), [1, 2, 0, 3]);
    }

    #[test]
    fn of_two_guesses_at_one_node_the_one_in_its_place_wins() {
        let guess = Holding::Unsure(Some(NodeIndex::new(1)));
        assert_eq!(order(&mut [guess.clone(), guess]), [0, 1]);
    }

    #[test]
    fn a_second_copy_of_a_node_is_left_alone() {
        let mut holdings = [known(1), known(1), known(2)];
        assert_eq!(order(&mut holdings), [0, 1, 2]);
        assert_eq!(
            holdings[0],
            Holding::Foreign("it holds a second copy of node 1".into())
        );
    }

    #[test]
    fn a_second_claim_that_is_not_unanimous_is_taken_for_damage() {
        let mut holdings = [Holding::Likely(NodeIndex::new(1)), known(2), known(1)];
        assert_eq!(order(&mut holdings), [0, 2, 1]);
        assert_eq!(holdings[0], Holding::Unsure(None));
    }
}
