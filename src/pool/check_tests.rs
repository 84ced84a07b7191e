//! What `check` finds in metadata that has been damaged on purpose.

use super::{Dimensions, OpenOptions, Pool, PoolSpec, Reach};
use crate::content::{Need, Txn};
use crate::format::keys::{Key, Part, SegmentPart, Space};
use crate::format::{Generation, Ino, Inode, Kind, Origin, Rank, RankingTotals, Timestamp};
use crate::fs::{Credentials, NewNode, SetId};
use crate::layout::SegmentId;
use crate::meta::MetaError;
use crate::node::Access;

const DIRECTORY: Ino = Ino(2);
const FILE: Ino = Ino(3);

/// The problems of a pool that holds `/d/f`, after `damage`.
fn problems_after(damage: impl FnOnce(&mut Txn<'_>)) -> Vec<String> {
    let scratch = tempfile::tempdir().unwrap();
    let spec = PoolSpec::load(scratch.path()).unwrap();
    drop(
        Pool::init(
            &spec,
            Dimensions {
                data: Some(1),
                parity: Some(1),
                nodes: None,
            },
        )
        .unwrap(),
    );
    let pool = Pool::open(&spec, Reach::Files, OpenOptions::new(Access::Own)).unwrap();
    for (parent, name, kind) in [
        (Ino::ROOT, b"d", Kind::Directory),
        (DIRECTORY, b"f", Kind::File),
    ] {
        let new = NewNode {
            kind,
            mode: 0o700,
            umask: 0,
            owner: Credentials::default(),
            device: 0,
            link_target: &[],
        };
        pool.unlocked().create(parent, Some(name), &new).unwrap();
    }
    pool.unlocked()
        .write(FILE, 0, &[7; 5000], SetId::Keep)
        .unwrap();
    let content = &pool.unlocked().content;
    assert_eq!(content.check(), []);
    content
        .update(Need::Nothing, |txn| {
            damage(txn);
            Ok::<_, MetaError>(())
        })
        .unwrap();
    content
        .check()
        .into_iter()
        .map(|problem| problem.message)
        .collect()
}

fn segment_of_file(txn: &Txn<'_>) -> SegmentId {
    txn.extents().pieces(FILE, 0..1).unwrap()[0]
        .source
        .extent
        .segment()
}

fn alter(txn: &mut Txn<'_>, ino: Ino, change: impl FnOnce(&mut Txn<'_>, &mut Inode)) {
    let mut inode = txn.view().inode(ino).unwrap().unwrap();
    change(txn, &mut inode);
    txn.put_inode(ino, &inode);
}

#[test]
fn a_wrong_link_count_and_an_extent_past_the_end_are_found() {
    let problems = problems_after(|txn| {
        alter(txn, FILE, |_, file| {
            file.links = 2;
            file.size = 10;
        })
    });
    assert_eq!(
        problems,
        [
            "its extent at 0 lies beyond the end of the file",
            "names: 2 recorded, but 1 found"
        ]
    );
}

#[test]
fn a_name_without_an_inode_is_found() {
    let problems = problems_after(|txn| txn.delete(Key::part(FILE, Part::Attributes)));
    assert_eq!(problems[0], "its entry \"f\" leads to no inode");
}

#[test]
fn a_segment_that_would_be_reclaimed_with_bytes_in_it_is_found() {
    let problems = problems_after(|txn| {
        let id = segment_of_file(txn);
        txn.delete(Key::usage(id));
    });
    assert!(
        matches!(&problems[..], [only] if only.ends_with("0 recorded, but 5000 found")),
        "{problems:?}"
    );
}

#[test]
fn a_directory_moved_into_itself_is_found() {
    let problems = problems_after(|txn| {
        let entry = txn.view().entry(Ino::ROOT, b"d").unwrap().unwrap();
        alter(txn, Ino::ROOT, |txn, root| {
            txn.remove_entry(Ino::ROOT, root, b"d", entry);
            root.links -= 1;
        });
        alter(txn, DIRECTORY, |txn, inode| {
            txn.add_entry(DIRECTORY, inode, b"d", DIRECTORY, Kind::Directory);
            inode.links = 3;
            inode.parent = DIRECTORY;
        });
    });
    assert_eq!(problems, ["it cannot be reached from the root"]);
}

#[test]
fn a_wrong_count_of_the_trees_bytes_is_found() {
    let problems = problems_after(|txn| {
        let id = segment_of_file(txn);
        txn.put(Key::segment_part(id, SegmentPart::TreeBytes), &7u64);
        txn.put(
            Key::segment_part(id, SegmentPart::MapNode)
                .number(0)
                .number(0),
            &7u64,
        );
    });
    assert_eq!(problems.len(), 2, "{problems:?}");
    assert!(
        problems
            .iter()
            .all(|it| it.ends_with("7 recorded, but 0 found"))
    );
}

#[test]
fn a_rank_that_is_wrong_unlisted_and_not_in_the_totals_is_found() {
    let problems = problems_after(|txn| {
        let key = Key::segment_part(segment_of_file(txn), SegmentPart::Rank);
        txn.put(key, &Rank { live: 0, waste: 9 });
    });
    for expected in [
        "0 recorded, but 5000 found",
        "is not listed under its rank",
        "waste: 0 recorded, but 9 found",
        "waste in empty segments: 0 recorded, but 9 found",
        "ranked segments: 0 recorded, but 1 found",
    ] {
        assert!(
            problems.iter().any(|it| it.ends_with(expected)),
            "{expected}: {problems:?}"
        );
    }
}

#[test]
fn a_wasteful_segment_that_would_never_be_reclaimed_is_found() {
    let problems = problems_after(|txn| {
        let changed = Key::new(Space::Changed);
        for (key, _) in txn
            .view()
            .scan(&changed, &changed.end(), usize::MAX)
            .unwrap()
        {
            txn.delete(Key::from(&key[..]));
        }
        let totals = RankingTotals {
            through: Some(segment_of_file(txn)),
            ..Default::default()
        };
        txn.put(Key::new(Space::Ranking), &totals);
    });
    assert!(
        problems[0].ends_with("would never be reclaimed"),
        "{problems:?}"
    );
}

/// Takes a snapshot, and then cuts the file short, so that the snapshot alone has its end.
fn problems_with_a_snapshot(damage: impl FnOnce(&mut Txn<'_>)) -> Vec<String> {
    problems_after(|txn| {
        txn.add_snapshot("s", Timestamp::default(), Origin::Command)
            .unwrap();
        txn.unmap(FILE, 1000..5000, 1).unwrap();
        alter(txn, FILE, |_, file| {
            file.size = 1000;
            file.allocated = 1000;
        });
        damage(txn);
    })
}

#[test]
fn bytes_that_a_snapshot_has_lost_are_found() {
    assert_eq!(problems_with_a_snapshot(|_| ()), [""; 0]);
    let saved = Key::saved(FILE, Generation(1)).bytes(&Key::of(Part::Extent));
    assert_eq!(
        problems_with_a_snapshot(|txn| txn.delete(saved.number(1000))),
        [
            "bytes in extents: 5000 recorded, but 1000 found",
            "the shared bytes 1000..5000 have fewer owners than recorded"
        ]
    );
}

#[test]
fn shared_bytes_that_are_missing_are_found() {
    let shared = Key::part(Ino::SHARED, Part::Extent).number(1000);
    let problems = problems_with_a_snapshot(|txn| txn.delete(shared));
    assert_eq!(
        problems[0],
        "the shared bytes 1000..5000 have more owners than recorded"
    );
}
