//! Remembers where each node was last seen. That says which node an empty path stands for.
//!
//! It also tells a node that was deleted from one whose drive is not mounted. Both look like an empty
//! path, but healing the second would fill the disk beneath, and hide the node when it came back.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::{Condition, Members, NodeTable, NodeView, identify};
use crate::format::{Shape, StoredNode};
use crate::layout::{NodeIndex, NodeSet};
use crate::node::Site;

/// Records in `shape` where each of `members` is.
pub(super) fn note_drives(shape: &mut Shape, nodes: &NodeTable, members: &Members) {
    for member in members.iter() {
        nodes.get(member.index, |entry| {
            // A node that has lost its member may be looking at the disk beneath the drive.
            let site = entry.site.as_ref().filter(|_| entry.holds(member));
            if let Some((site, stored)) = site.zip(shape.nodes.get_mut(&member.index)) {
                note_place(stored, entry.endpoint.location.name(), site);
            }
        });
    }
}

pub(super) fn note_place(stored: &mut StoredNode, location: &str, site: &Site) {
    stored.drive = site.mount_point.as_os_str().as_bytes().to_vec().into();
    stored.location = identify::hash_of_name(location);
}

/// What is known of a location without reading it.
pub(super) struct Whereabouts {
    name: u64,
    path: PathBuf,
}

impl Whereabouts {
    /// `resolved` is where the location's `name` leads, if it has answered.
    pub fn new(name: &str, resolved: Option<PathBuf>) -> Self {
        Self {
            name: identify::hash_of_name(name),
            path: resolved.unwrap_or_else(|| name.into()),
        }
    }
}

/// Gives each of `nodes` one of as many `locations`: the one where it was last seen, or failing that one on
/// the drive that it was last seen on. The rest are paired in order.
pub(super) fn pair_with_last_places<L: Copy>(
    shape: &Shape,
    nodes: NodeSet,
    mut locations: Vec<(L, Whereabouts)>,
) -> BTreeMap<NodeIndex, L> {
    let drive_of = |node: &StoredNode| PathBuf::from(OsStr::from_bytes(&node.drive));
    let drives = Vec::from_iter(shape.nodes.values().map(drive_of));
    let innermost_drive = |path: &Path| {
        let around = drives.iter().filter(|it| path.starts_with(it));
        around.max_by_key(|it| it.components().count()).cloned()
    };
    type Fits<'a> = &'a dyn Fn(Option<&StoredNode>, &Whereabouts) -> bool;
    let rules: [Fits<'_>; 3] = [
        &|node, place| node.is_some_and(|it| it.location == place.name),
        &|node, place| {
            node.is_some_and(|it| {
                !it.drive.is_empty() && Some(drive_of(it)) == innermost_drive(&place.path)
            })
        },
        &|_, _| true,
    ];
    let mut pairs = BTreeMap::new();
    for fits in rules {
        for node in nodes.iter() {
            let is_its_place = |(_, place): &(L, _)| fits(shape.nodes.get(&node), place);
            if !pairs.contains_key(&node)
                && let Some(at) = locations.iter().position(is_its_place)
            {
                pairs.insert(node, locations.remove(at).0);
            }
        }
    }
    pairs
}

/// Marks the vacant nodes whose drive is not mounted, so that they are not made again. `noted` gives
/// what [`note_drives`] recorded.
pub(super) fn mark_absent_drives(noted: impl FnOnce() -> Shape, nodes: &NodeTable) {
    let vacant = nodes.having(&[Condition::Vacant]);
    if vacant.is_empty() {
        return;
    }
    let noted = noted().nodes;
    let place = |view: NodeView| {
        let drive = noted.get(&view.index).map_or(&[][..], |node| &node.drive);
        let place = Place {
            was_on: OsStr::from_bytes(drive).into(),
            is_remote: view.is_remote,
            is_there: view.present,
            site: view.site.unwrap_or_default(),
        };
        (view.index, place)
    };
    let (indexes, places): (Vec<_>, Vec<_>) = nodes.view().into_iter().map(place).unzip();
    for (node, place) in indexes.into_iter().zip(&places) {
        if let Some(why) = why_absent(place, &places).filter(|_| vacant.contains(node)) {
            nodes.update(node, |entry| entry.condition = Condition::DriveGone(why));
        }
    }
}

struct Place {
    /// The mount point that the node was last seen under. Empty if it has never been seen.
    was_on: PathBuf,
    is_remote: bool,
    is_there: bool,
    site: Site,
}

fn why_absent(vacant: &Place, all: &[Place]) -> Option<String> {
    let Site {
        path, mount_point, ..
    } = &vacant.site;
    let is_beneath = |drive: &Path| drive != mount_point && drive.starts_with(mount_point);
    let mut known_drives = all.iter().map(|place| &*place.was_on);
    if let Some(drive) = known_drives.find(|drive| path.starts_with(drive) && is_beneath(drive)) {
        return Some(format!("nothing is mounted at {}", drive.display()));
    }
    if vacant.was_on.as_os_str().is_empty() || vacant.was_on == *mount_point {
        return None;
    }

    // The pool has moved to other paths, so where its drive belongs now is anybody's guess.
    let there: Vec<_> = all.iter().filter(|place| place.is_there).collect();
    let mut neighbours = there
        .iter()
        .filter(|it| it.site.mount_point == *mount_point);
    let has_moved_with_others = 2 * neighbours.clone().count() > there.len()
        || neighbours.any(|neighbour| neighbour.was_on == vacant.was_on);
    // A server's paths begin with its address.
    let is_root = mount_point.components().count() == 1;
    let is_system_disk = is_root || there.iter().any(|it| is_beneath(&it.site.mount_point));
    (is_system_disk && !has_moved_with_others).then(|| {
        let host = if vacant.is_remote {
            "its server's"
        } else {
            "the"
        };
        format!(
            "it was on a drive at {}, and its path now leads to {host} disk at {}",
            vacant.was_on.display(),
            mount_point.display()
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn place(was_on: &str, mount_point: &str, path: &str) -> Place {
        Place {
            was_on: was_on.into(),
            is_remote: false,
            is_there: true,
            site: Site {
                path: path.into(),
                mount_point: mount_point.into(),
                ..Site::default()
            },
        }
    }

    /// Whether the first of three nodes is absent. The others were on `/mnt/b` and `/mnt/c`.
    fn is_absent(mut first: Place, others_now_on: [&str; 2]) -> bool {
        first.is_there = false;
        let [b, c] = others_now_on;
        let all = [first, place("/mnt/b", b, b), place("/mnt/c", c, c)];
        why_absent(&all[0], &all).is_some()
    }

    #[test]
    fn a_drive_is_absent_only_when_the_path_has_fallen_through_to_the_disk_beneath() {
        let unmoved = ["/mnt/b", "/mnt/c"];
        assert!(is_absent(place("/mnt/a", "/", "/mnt/a/node"), unmoved));
        assert!(!is_absent(
            place("/mnt/a", "/mnt/a", "/mnt/a/node"),
            unmoved
        ));
        assert!(!is_absent(
            place("/mnt/a", "/mnt/a/node", "/mnt/a/node"),
            unmoved
        ));
        assert!(!is_absent(place("/", "/", "/mnt/bc/node"), unmoved));
    }

    #[test]
    fn after_a_move_a_node_is_made_again_only_on_a_drive_or_beside_the_others() {
        let moved = ["/srv/b", "/srv/c"];
        assert!(is_absent(place("/mnt/a", "/", "/srv/a/node"), moved));
        assert!(is_absent(place("/mnt/a", "/srv", "/srv/a/node"), moved));
        assert!(!is_absent(place("/mnt/a", "/srv/a", "/srv/a/node"), moved));
        assert!(!is_absent(place("/mnt/a", "/", "/copy/a"), ["/", "/"]));
        assert!(!is_absent(place("/mnt/b", "/", "/copy/a"), ["/", "/srv/c"]));
    }
}
