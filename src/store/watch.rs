//! Notices what has happened to the nodes, and takes them into use when that is safe.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::Store;
use super::census::{self, Tenant};
use super::member::{Member, Members};
use super::records::{AnchorCopy, Identity, paper};
use super::roster::{Condition, ErrorCounts};
use super::survey::{self, Sighting, Surveyor};
use crate::codec;
use crate::node::{
    self, Calls, Epoch, GRACE, Lane, Node, NodeIndex, NodeSet, Position, RecordKind, SegmentId,
};

/// Changes that leave a directory's names alone are looked for this often, or less often if
/// looking takes more than a hundredth of the time.
const AUDIT_EVERY: Duration = Duration::from_secs(2);

const REJOIN_ROOM: u64 = 256 << 10;

pub(super) struct Watch {
    pub surveyor: Surveyor,
    audit_at: Duration,
    /// What each node needs before it is written.
    chores: BTreeMap<NodeIndex, Chores>,
    /// The nodes that were away at the last look.
    away: NodeSet,
}

#[derive(Clone, Default)]
struct Chores {
    /// Shards that may be another node's.
    unseal: Vec<SegmentId>,
    rewrite: Vec<RecordKind>,
    furnish: bool,
}

impl Watch {
    pub fn new(surveyor: Surveyor) -> Self {
        Self {
            surveyor,
            audit_at: Duration::ZERO,
            chores: BTreeMap::new(),
            away: NodeSet::EMPTY,
        }
    }

    /// Drops what was known of a node's old location.
    pub fn forget(&mut self, node: NodeIndex) {
        self.surveyor.forget(node);
        self.chores.remove(&node);
        self.away.remove(node);
    }
}

impl Store {
    /// Looks at every node now. Call it a few times a second.
    pub fn look(&self) {
        self.look_closely(false);
    }

    /// With `audit`, checks every record and every shard's length too, whether or not that is due.
    pub fn look_closely(&self, audit: bool) {
        let mut watch = self.watch.lock();
        let began = self.clock.uptime();
        let audit = audit || began >= watch.audit_at;
        let (synced, synced_bytes) = self
            .tail
            .lock()
            .as_ref()
            .map_or_else(Default::default, |tail| (tail.synced, tail.synced_bytes));
        let probes = survey::probe(&self.roster, audit);
        let now = self.clock.uptime();
        watch.surveyor.fenced = self.is_fenced();
        let sightings = watch.surveyor.apply(&self.roster, probes, now);
        self.fence_if_superseded(watch.surveyor.superseded);
        if audit {
            watch.audit_at = now + AUDIT_EVERY.max((now - began).min(GRACE) * 100);
        }
        for sighting in &sightings {
            self.take_stock(sighting, synced);
        }
        self.act_on(&mut watch, &sightings);
        self.measure_space(synced_bytes);
    }

    /// Whether whoever was changing the node directories has finished.
    pub fn is_settled(&self) -> bool {
        self.settled.load(Ordering::SeqCst)
    }

    /// Updates the inventory from a node's listing, made after the log had reached `synced`.
    pub(super) fn take_stock(&self, sighting: &Sighting, synced: Position) {
        let Sighting {
            member,
            contents,
            fresh,
            unsure,
        } = sighting;
        let mut files = contents.shards.clone();
        files.retain(|file| file.pool_tag == self.pool.tag() && !unsure);
        let truncated = self
            .inventory
            .lock()
            .truncated(member.index, &files, synced);
        for id in truncated {
            self.inventory
                .lock()
                .segments
                .entry(id)
                .and_modify(|segment| segment.holders.insert(member.index));
            self.report_damage(member, id, 1);
        }
        if *fresh {
            return self.inventory.lock().relist(member.index, &files);
        }
        let unlisted = self
            .inventory
            .lock()
            .first_unlisted(member.index, &files, synced);
        if let Some(id) = unlisted {
            // It may only have been renamed during the listing. If it is gone, this disturbs the node.
            member.post(Lane::Write, move |node| drop(node.sync(id)));
        }
    }

    pub(super) fn act_on(&self, watch: &mut Watch, sightings: &[Sighting]) {
        let now = self.clock.uptime();
        for sighting in sightings {
            self.check_papers(watch, sighting);
        }
        self.mark_absent_drives();
        let settled = watch.surveyor.is_settled(now);
        if settled {
            self.report_absences(watch);
        }
        // With too few nodes left, the missing ones are the only hope. Their places stay as they are.
        let may_act =
            |nodes: NodeSet| self.check_may_write().is_ok() && nodes.len() >= self.geometry.data();
        if settled && may_act(self.roster.readable_set()) {
            self.recreate_vacant(watch, now);
        }
        // Hung nodes count here, for this is where they are tried again.
        if may_act(self.roster.nodes(|seat| seat.member.is_some())) {
            self.take_into_use(watch, now, settled);
        }
        if may_act(self.roster.readable_set()) {
            self.sweep(sightings);
        }
        self.settled.store(settled, Ordering::SeqCst);
    }

    fn report_absences(&self, watch: &mut Watch) {
        let away = self.geometry.all() - self.roster.readable_set();
        if away.len() > self.geometry.parity() && away != watch.away {
            let needed = away.len() - self.geometry.parity();
            log::error!(
                "{away} are gone, which is more than the pool can spare; nothing will be changed until {needed} of them come back"
            );
        } else if !watch.away.covers(away) {
            log::warn!("lost {}", away - watch.away);
        }
        watch.away = away;
    }

    fn check_papers(&self, watch: &mut Watch, sighting: &Sighting) {
        let Sighting {
            member,
            contents,
            fresh,
            unsure,
        } = sighting;
        let (pool, index) = (self.pool, member.index);
        if let Some((_, copy)) = paper::<AnchorCopy>(contents, pool, RecordKind::Anchor)
            && copy.anchor.epoch.0 > self.highest_epoch.load(Ordering::SeqCst)
        {
            self.fence(&format!("node {index} has been written by a newer mount"));
        }
        let is_sound = |kind: &RecordKind| match kind {
            RecordKind::Identity => paper::<Identity>(contents, pool, *kind)
                .is_some_and(|(owner, identity)| owner.node == index && identity == self.identity),
            RecordKind::Anchor => paper::<AnchorCopy>(contents, pool, *kind)
                .is_some_and(|(owner, _)| owner.node == index),
            _ => {
                paper::<Epoch>(contents, pool, *kind).is_some_and(|(owner, _)| owner.node == index)
            }
        };
        let rewrite: Vec<_> = RecordKind::PAPERS
            .into_iter()
            .filter(|kind| !is_sound(kind))
            .collect();
        let missing = RecordKind::PAPERS.len() - contents.papers.len();
        let known = watch
            .chores
            .get(&index)
            .map_or(0, |chores| chores.rewrite.len());
        let damaged = rewrite.len().saturating_sub(missing.max(known));
        self.roster.charge(
            index,
            ErrorCounts {
                checksum: damaged as u64,
                ..ErrorCounts::default()
            },
        );

        let site = self.roster.seats.read()[index.get()]
            .site
            .clone()
            .unwrap_or_default();
        let roomy =
            site.free_bytes >= 64 << 20 && site.free_inodes.is_none_or(|inodes| inodes >= 256);
        let furnish = !contents.has_reserve && roomy;
        let chores = watch.chores.entry(index).or_default();
        if *fresh {
            let doubted = contents
                .shards
                .iter()
                .filter(|file| *unsure && file.sealed && file.pool_tag == pool.tag());
            chores.unseal = doubted.map(|file| file.segment).collect();
        }
        self.roster.seats.write()[index.get()].has_records = rewrite.is_empty();
        (chores.rewrite, chores.furnish) = (rewrite, furnish);
    }

    pub(super) fn mark_absent_drives(&self) {
        let drives = self.anchor.lock().drives.clone();
        let drives = drives
            .iter()
            .filter(|drive| !drive.is_empty())
            .map(|drive| Path::new(OsStr::from_bytes(drive)));
        for seat in self
            .roster
            .seats
            .write()
            .iter_mut()
            .filter(|seat| seat.condition == Condition::Vacant)
        {
            if let Some(drive) = seat
                .site
                .as_ref()
                .and_then(|site| census::absent_drive(site, drives.clone()))
            {
                seat.condition = Condition::DriveGone(drive.to_owned());
            }
        }
    }

    /// Makes a node, as yet without shards, of each directory that is missing or empty.
    fn recreate_vacant(&self, watch: &mut Watch, now: Duration) {
        let vacant = self
            .roster
            .nodes(|seat| seat.condition == Condition::Vacant);
        let mut calls = Calls::new();
        for index in vacant
            .iter()
            .filter(|index| watch.surveyor.is_quiet(*index, now))
        {
            let (place, seen) = {
                let seat = &self.roster.seats.read()[index.get()];
                (
                    seat.place.clone(),
                    seat.site.clone().unwrap_or_default().mount_point,
                )
            };
            let (terms, nodes) = (watch.surveyor.terms(index), self.geometry.nodes());
            let chores = self.paper_writer();
            place.call(&mut calls, index, move |location| {
                // The drive may have been unmounted, or the directory filled, since the last look.
                if location.site()?.mount_point != seen {
                    return Err(node::disturbed());
                }
                location.create()?;
                let contents = location.inspect()?.ok_or_else(node::disturbed)?;
                if census::identify(&contents, terms.owner.pool, nodes) != Tenant::Nobody {
                    return Err(node::disturbed());
                }
                let node = location.attach(terms, contents.stamp)?;
                chores(&*node).map(|()| node)
            });
        }
        for (index, made) in calls.finish(0) {
            // Before the node is seated, so that it never seems to hold what its forerunner did.
            self.inventory.lock().relist(index, &[]);
            let seat = &mut self.roster.seats.write()[index.get()];
            match made {
                Ok(node) => {
                    seat.member = Some(Member::new(index, seat.place.clone(), node));
                    (seat.condition, seat.has_records) = (Condition::Ready, true);
                    watch.chores.remove(&index);
                    watch.away.remove(index);
                    self.anchor_due.store(true, Ordering::SeqCst);
                    self.flush_wanted.raise();
                }
                Err(error) => seat.set_aside(index, &error, now),
            }
        }
    }

    /// Does the chores of nodes that are quiet, and tries again those that were set aside.
    fn take_into_use(&self, watch: &mut Watch, now: Duration, settled: bool) {
        let mut calls = Calls::new();
        let members = self.roster.members(|_| true);
        let has_quorum = self.roster.writable_set().len() >= self.geometry.quorum();
        for member in members
            .iter()
            .filter(|member| watch.surveyor.is_quiet(member.index, now))
        {
            let mut chores = watch.chores.get(&member.index).cloned().unwrap_or_default();
            let mut seats = self.roster.seats.write();
            let seat = &mut seats[member.index.get()];
            let stalled = [Lane::Read, Lane::Write, Lane::Watch]
                .iter()
                .any(|lane| member.lanes().stalled_for(*lane) >= GRACE / 2);
            if seat.site.as_ref().is_some_and(|site| site.read_only)
                && seat.condition != Condition::Hung
            {
                seat.condition = Condition::ReadOnly;
                continue;
            }
            match seat.condition {
                Condition::Ready if chores.rewrite.is_empty() && !chores.furnish => continue,
                // Nodes that come back together join together, and so are healed together.
                Condition::Settling if !settled => continue,
                Condition::Ready | Condition::Settling => {}
                _ if now < seat.retry_at || stalled => continue,
                // Unless it is needed, a full node waits for room, rather than fail again and again.
                Condition::Full
                    if has_quorum
                        && seat
                            .site
                            .as_ref()
                            .is_some_and(|site| site.free_bytes < REJOIN_ROOM) =>
                {
                    continue;
                }
                // Rewriting its epoch shows whether it can be written again.
                _ => chores.rewrite.push(RecordKind::Epoch),
            }
            drop(seats);
            let run = self.chore_runner(chores);
            member.call(&mut calls, Lane::Write, move |node| run(&*node));
        }
        // A few may be hung, and must not hold up the look. If most are slow, that is load.
        let busy = calls.waiting().len();
        let enough = busy.saturating_sub(self.geometry.parity());
        for (index, done) in calls.finish(enough) {
            let Some(member) = members.get(index) else {
                continue;
            };
            match done {
                Ok(()) => {
                    let chores = watch.chores.remove(&index).unwrap_or_default();
                    self.anchor_due.fetch_or(
                        chores.rewrite.contains(&RecordKind::Anchor),
                        Ordering::SeqCst,
                    );
                    let seat = &mut self.roster.seats.write()[index.get()];
                    (seat.condition, seat.has_records) = (Condition::Ready, true);
                    self.flush_wanted.raise();
                }
                Err(error) => self.roster.write_failed(member, &error),
            }
        }
    }

    /// Gives a new node all its records.
    pub(super) fn paper_writer(&self) -> impl FnOnce(&dyn Node) -> io::Result<()> + Send + use<> {
        self.chore_runner(Chores {
            unseal: Vec::new(),
            rewrite: RecordKind::PAPERS.into(),
            furnish: true,
        })
    }

    fn chore_runner(
        &self,
        chores: Chores,
    ) -> impl FnOnce(&dyn Node) -> io::Result<()> + Send + use<> {
        let (anchor, identity) = (self.anchor.clone(), codec::encode(&self.identity));
        let epoch = self.highest_epoch.clone();
        move |node| {
            node.check()?;
            chores.unseal.iter().try_for_each(|id| node.unseal(*id))?;
            for kind in chores.rewrite {
                // Read as late as this, so as never to replace a newer record by an older one.
                let body = match kind {
                    RecordKind::Anchor => codec::encode(&AnchorCopy {
                        anchor: anchor.lock().clone(),
                        second_hand: true,
                    }),
                    RecordKind::Epoch => codec::encode(&Epoch(epoch.load(Ordering::SeqCst))),
                    _ => identity.clone(),
                };
                node.write_record(kind, &body)?;
            }
            if chores.furnish {
                node.furnish()
            } else {
                Ok(())
            }
        }
    }

    /// Deletes shards of segments that were dropped while their node was away, or never committed.
    fn sweep(&self, sightings: &[Sighting]) {
        // Until this epoch's anchor is on a quorum, another recovery might keep more than we did.
        let Some(synced) = self.tail.lock().as_ref().map(|tail| tail.synced) else {
            return;
        };
        let deletable = self
            .roster
            .members(|condition| matches!(condition, Condition::Ready | Condition::Full));
        for Sighting {
            member, contents, ..
        } in sightings.iter().filter(|seen| deletable.has(&seen.member))
        {
            let ours = contents
                .shards
                .iter()
                .filter(|file| file.pool_tag == self.pool.tag());
            let strays = ours
                .map(|file| file.segment)
                .filter(|id| *id < synced.segment && self.segment(*id).is_none());
            let strays: Vec<_> = strays.collect();
            if !strays.is_empty() {
                member.post(Lane::Repair, move |node| drop(remove_all(node, &strays)));
            }
        }
    }

    /// Deletes the shards of segments that the pool does without. Any left over are swept later.
    pub(super) fn discard(&self, members: &Members, segments: Vec<SegmentId>) {
        if segments.is_empty() {
            return;
        }
        let segments = Arc::new(segments);
        for member in members.iter() {
            let (segments, deleting) = (segments.clone(), self.deleting.clone());
            member.post(Lane::Repair, move |node| {
                drop((remove_all(node, &segments), deleting))
            });
        }
    }

    /// Waits a bounded time for the space of dropped segments to be free, and measures it.
    pub fn await_deletions(&self) {
        let deadline = self.clock.uptime() + GRACE;
        while Arc::strong_count(&self.deleting) > 1 && self.clock.uptime() < deadline {
            self.clock.sleep(Duration::from_millis(2));
        }
        self.look();
    }
}

fn remove_all(node: &dyn Node, segments: &[SegmentId]) -> io::Result<()> {
    segments.iter().try_for_each(|id| node.remove(*id))
}
