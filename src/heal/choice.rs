//! Decides which shards to rebuild next and on which nodes, and which to move.
//!
//! There is no list of work. Each choice is made from what the catalog says *now*, so it follows
//! further losses, and after a restart goes on from what is on the nodes.

use std::cmp::Reverse;

use crate::layout::{Layout, NodeIndex, NodeSet, Room, Rooms, SegmentId};
use crate::log::{Group, Log, Segment, Shortfall};
use crate::membership::Condition;

/// A segment whose shards are to be rebuilt.
pub(super) struct Rebuild {
    pub id: SegmentId,
    /// The nodes that get their own shards again.
    pub in_place: NodeSet,
    /// The shards that are rebuilt on other nodes.
    pub elsewhere: Vec<Move>,
}

#[derive(Clone, Copy)]
pub(super) struct Move {
    pub id: SegmentId,
    pub from: NodeIndex,
    pub to: NodeIndex,
}

/// How soon a segment is repaired. The least comes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Priority {
    /// An `fsync` waits for a segment that is below its write quorum.
    can_wait: bool,
    /// How many more of its shards can be lost.
    margin: isize,
    /// Breaks ties: a postponed segment goes last, and later still for each shard that may be slow to read.
    slowness: usize,
}

/// The pool at one moment.
pub(super) struct Situation<'a> {
    log: &'a Log,
    groups: Vec<Group>,
    readable: NodeSet,
    sources: NodeSet,
    /// The nodes whose shards are to go elsewhere.
    unwanted: NodeSet,
    /// The nodes that cannot be written, and those of them that are full.
    unwritable: NodeSet,
    full: NodeSet,
    /// The nodes that may be given shards, their own or those of others.
    eligible: NodeSet,
    rooms: Rooms,
    /// Only the writer can change a layout.
    may_move: bool,
}

impl<'a> Situation<'a> {
    pub fn new(log: &'a Log, given_up: NodeSet) -> Self {
        let leaving = log.membership.leaving();
        let writable = log.nodes().writable_set();
        let counted = log.nodes_to_heal();
        let mut groups = log.catalog.groups();
        groups.retain(|group| !group.state.retired);
        Self {
            log,
            groups,
            readable: log.nodes().readable_set(),
            sources: log.nodes().worth_waiting_for().set(),
            unwanted: (leaving | (given_up - writable)) - (writable - counted),
            unwritable: log.membership.all() - writable,
            full: log.nodes().having(&[Condition::Full]) - log.uncounted_nodes(),
            eligible: counted - leaving,
            rooms: log.rooms(),
            may_move: log.is_writable(),
        }
    }

    /// The nodes of a segment whose shards are to be rebuilt on others. Those are the unwanted nodes that
    /// cannot supply theirs, and the nodes that are known to lack theirs and cannot be given them.
    fn homeless(&self, segment: &Segment) -> NodeSet {
        if !self.may_move || segment.layout.nodes().covers(self.eligible) {
            return NodeSet::EMPTY;
        }
        let left_out = match segment.shortfall {
            Shortfall::None => self.full,
            Shortfall::Parity | Shortfall::Quorum => self.unwritable,
        };
        let unwanted = (segment.layout.nodes() & self.unwanted) - self.can_supply(segment);
        unwanted | (segment.lacking() & left_out)
    }

    fn to_rebuild(&self, segment: &Segment) -> NodeSet {
        (segment.lacking() & self.eligible) | self.homeless(segment)
    }

    pub fn bytes_to_rebuild(&self) -> u64 {
        let bytes = |it: &Group| it.shard_bytes * self.to_rebuild(&it.state).len() as u64;
        self.groups.iter().map(bytes).sum()
    }

    /// The groups that a repair could help, in the order in which they are to be repaired.
    pub fn exposed(&self) -> Vec<(Priority, &Group)> {
        let exposed = self.groups.iter().filter(|Group { state, .. }| {
            !self.to_rebuild(state).is_empty()
                && !state.stuck
                && state.layout.is_readable_on(self.sources)
        });
        let mut exposed: Vec<_> = exposed.map(|it| (self.priority(&it.state), it)).collect();
        exposed.sort_by_key(|(priority, group)| (*priority, group.oldest));
        exposed
    }

    fn priority(&self, segment: &Segment) -> Priority {
        // A shard with a bad sector still protects nearly all of its segment.
        let slow = match segment.postponed {
            true => (segment.damaged & self.readable).len(),
            false => 0,
        };
        Priority {
            can_wait: segment.shortfall != Shortfall::Quorum,
            margin: (self.can_supply(segment).len() + slow) as isize
                - segment.layout.data() as isize,
            slowness: usize::from(segment.postponed) + slow,
        }
    }

    /// What to do for a segment. `None` if there is nowhere to rebuild anything. Of nodes that would do
    /// equally well, it takes one that is not `busy`.
    pub fn rebuild(&self, id: SegmentId, busy: NodeSet) -> Option<Rebuild> {
        let segment = self.log.catalog.get(id).filter(Segment::is_movable)?;
        let mut layout = segment.layout;
        let mut elsewhere = Vec::new();
        for from in self.homeless(&segment).iter() {
            let room = match self.unwanted.contains(from) {
                true => segment.len.bytes(),
                false => self.log.room_to_take_over(&segment),
            };
            if let Some(to) = self.destination(&layout, from, room, busy) {
                layout = layout.moving(from, to)?;
                elsewhere.push(Move { id, from, to });
            }
        }
        let in_place = segment.lacking() & self.eligible;
        (!in_place.is_empty() || !elsewhere.is_empty()).then_some(Rebuild {
            id,
            in_place,
            elsewhere,
        })
    }

    fn destination(
        &self,
        layout: &Layout,
        from: NodeIndex,
        bytes: u64,
        busy: NodeSet,
    ) -> Option<NodeIndex> {
        let others = layout.nodes() - NodeSet::only(from);
        (self.rooms).destination(others, bytes, self.eligible - layout.nodes(), busy)
    }

    /// Whether any repair can be begun now.
    pub fn has_repairs(&self) -> bool {
        let can_begin =
            |(_, group): &(_, &Group)| self.rebuild(group.oldest, NodeSet::EMPTY).is_some();
        self.exposed().iter().any(can_begin)
    }

    /// The next shard to copy. Emptying nodes comes before evening out the others.
    pub fn next_move(&self) -> Option<Move> {
        let mut blocked = None;
        for (id, segment) in self.oldest_of_each_group() {
            for from in (segment.layout.nodes() & self.unwanted).iter() {
                let bytes = segment.len.bytes();
                match self.destination(&segment.layout, from, bytes, NodeSet::EMPTY) {
                    Some(to) if self.can_supply(&segment).contains(from) => {
                        return Some(Move { id, from, to });
                    }
                    Some(_) => {}
                    None => blocked = blocked.or(Some(segment)),
                }
            }
        }
        match blocked {
            Some(segment) => self.make_room_for(&segment),
            None => self.even_out(),
        }
    }

    fn oldest_of_each_group(&self) -> impl Iterator<Item = (SegmentId, Segment)> {
        let movable = self.groups.iter().filter(|it| it.state.is_movable());
        movable.filter_map(|it| Some((it.oldest, self.log.catalog.get(it.oldest)?)))
    }

    fn can_supply(&self, segment: &Segment) -> NodeSet {
        segment.holders & self.readable
    }

    /// Every node that could take a shard of `blocked` is full, so one of them gives up some other shard.
    fn make_room_for(&self, blocked: &Segment) -> Option<Move> {
        let full = self.eligible - blocked.layout.nodes();
        self.oldest_of_each_group().find_map(|(id, segment)| {
            let from = (self.can_supply(&segment) & full).iter().next()?;
            let others = segment.layout.nodes() - NodeSet::only(from);
            let eligible = self.eligible - full - segment.layout.nodes();
            // The node that takes it must not become one of the full ones.
            let bytes = segment.len.bytes() + blocked.len.bytes();
            let to = (self.rooms).destination(others, bytes, eligible, NodeSet::EMPTY)?;
            Some(Move { id, from, to })
        })
    }

    /// What each column could take at best, and the nodes with more room than that, the roomiest first.
    /// There are none while any node is out of use, since the figures would change when it is back.
    fn with_idle_room(&self) -> (u64, Vec<&Room>) {
        let level = self.rooms.level(self.log.newest_geometry().width());
        let holding = self
            .groups
            .iter()
            .flat_map(|it| it.state.layout.nodes().iter());
        let is_steady = (self.eligible & self.rooms.nodes()).covers(holding.collect());
        let mut roomy: Vec<_> = self.rooms.iter().collect();
        roomy.retain(|it| is_steady && it.free > level && self.eligible.contains(it.node));
        roomy.sort_by_key(|room| Reverse(room.free));
        (level, roomy)
    }

    /// Moves a shard into room that new segments could never use, from the fullest node that has one.
    fn even_out(&self) -> Option<Move> {
        let (level, roomy) = self.with_idle_room();
        roomy.into_iter().find_map(|to| {
            let segments = self.oldest_of_each_group();
            let fitting = segments
                .filter(|(_, it)| !it.layout.has(to.node) && to.free - level >= it.len.bytes());
            let moves = fitting.flat_map(|(id, segment)| {
                let sources = self
                    .can_supply(&segment)
                    .iter()
                    .filter_map(|it| self.rooms.get(it));
                let sources = sources.filter(move |from| {
                    from.filesystem != to.filesystem && from.free + segment.len.bytes() / 2 < level
                });
                sources.map(move |from| {
                    let others = segment.layout.nodes() - NodeSet::only(from.node);
                    let crowds = self.rooms.sharing(to, others) > self.rooms.sharing(from, others);
                    (
                        (crowds, from.free),
                        Move {
                            id,
                            from: from.node,
                            to: to.node,
                        },
                    )
                })
            });
            moves.min_by_key(|(cost, _)| *cost).map(|(_, best)| best)
        })
    }

    /// Roughly, since shards move whole.
    pub fn bytes_to_move(&self) -> u64 {
        let bytes_where = |count: &dyn Fn(&Segment) -> usize| -> u64 {
            let bytes = |it: &Group| it.shard_bytes * count(&it.state) as u64;
            self.groups.iter().map(bytes).sum()
        };
        let to_empty = bytes_where(&|it| (self.can_supply(it) & self.unwanted).len());
        if self.even_out().is_none() {
            return to_empty;
        }
        let (level, roomy) = self.with_idle_room();
        let to_fill = |room: &Room| {
            let could_take = bytes_where(&|it| usize::from(!it.layout.has(room.node)));
            could_take.min(room.free - level)
        };
        to_empty + roomy.into_iter().map(to_fill).sum::<u64>()
    }
}
