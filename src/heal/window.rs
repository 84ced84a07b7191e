//! Repairs one window of one segment: finds out which chunks are missing, and groups them into jobs.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::job::{JobReport, JobRunner, Participant, helpers_of};
use super::plans::Plans;
use crate::code::Strategy;
use crate::format::{Geometry, Stripe};
use crate::layout::{Column, ColumnSet, Layout, NodeSet, Position, ShardOffset};
use crate::log::Log;
use crate::membership::{Member, Members};
use crate::node::{
    Job, Lane, Node, Planning, Reading, Recipe, Span, StripeMap, is_lagging, may_be_bad_sector,
};

/// What all nodes together read for one window.
const WINDOW_BYTES: usize = 8 << 20;
/// Links are idle for a few round trips between windows, so over a network windows are longer.
const REMOTE_WINDOW_FACTOR: usize = 4;
const MAX_REMOTE_WINDOW_LEN: usize = 4 << 20;

/// The length of a window: whole stripes, so that no byte is read twice.
pub(super) fn window_len(geometry: &Geometry) -> usize {
    (WINDOW_BYTES / geometry.width()).next_multiple_of(geometry.chunks.full_len())
}

fn repair_window_len(log: &Log, geometry: &Geometry) -> usize {
    let len = window_len(geometry);
    let nodes = log.nodes();
    if (nodes.readable_set() & nodes.remote()).is_empty() {
        len
    } else {
        len * (MAX_REMOTE_WINDOW_LEN / len).clamp(1, REMOTE_WINDOW_FACTOR)
    }
}

/// Where to go on after a window in which nothing was found. Its end may have cut a chunk.
pub(super) fn resume_after_gap(
    geometry: &Geometry,
    window_end: ShardOffset,
    end: ShardOffset,
) -> ShardOffset {
    if window_end < end {
        ShardOffset(window_end.0 - geometry.chunks.full_len() as u32)
    } else {
        end
    }
}

#[derive(Default)]
pub(super) struct WindowReport {
    pub next: ShardOffset,
    pub jobs: Vec<JobReport>,
    /// Stripes that too few nodes have, and gaps in which none has any.
    pub lost: Vec<Range<ShardOffset>>,
    /// A node failed part-way, so the window must be done again.
    pub interrupted: bool,
    /// Everything read, whether or not it led to a job.
    pub read_bytes: u64,
}

impl WindowReport {
    pub fn read_only(read_bytes: u64) -> Self {
        Self {
            read_bytes,
            ..Self::default()
        }
    }
}

/// Stripes by the columns that are to be rebuilt, and those that have their chunks.
type Groups = BTreeMap<(ColumnSet, ColumnSet), Vec<Stripe>>;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Wait {
    /// A node that is slow, or has a bad sector, is gone around.
    ForMost,
    ForAll,
}

/// It is read first, and rebuilt after that, so that the next can be read meanwhile.
pub(super) struct WindowRepair<'a> {
    log: &'a Log,
    geometry: Arc<Geometry>,
    layout: &'a Layout,
    plans: &'a Plans,
    strategy: Strategy,
    targets: &'a Members,
    span: Range<Position>,
    segment_end: ShardOffset,
    participants: BTreeMap<Column, Participant>,
    /// Nodes whose window has been asked for, with or without success.
    asked: NodeSet,
    /// Helpers that were gone around, and have not been asked again.
    gone_around: NodeSet,
    /// One of those that were asked did not answer, which says nothing about what it holds.
    met_silence: bool,
    /// What reading has shown to be lacking.
    groups: Groups,
    pub report: WindowReport,
}

impl<'a> WindowRepair<'a> {
    /// Finds out what the `targets`, which `layout` has among its nodes, lack of the first window of
    /// `rest`, which reaches to the end of a segment.
    pub fn read(
        log: &'a Log,
        plans: &'a Plans,
        strategy: Strategy,
        layout: &'a Layout,
        targets: &'a Members,
        rest: Range<Position>,
    ) -> Self {
        let geometry = log.geometry(rest.start.segment);
        let until = rest.start.plus(repair_window_len(log, &geometry));
        let mut repair = Self {
            log,
            geometry,
            layout,
            plans,
            strategy,
            targets,
            span: rest.start..until.min(rest.end),
            segment_end: rest.end.offset,
            participants: BTreeMap::new(),
            asked: NodeSet::EMPTY,
            gone_around: NodeSet::EMPTY,
            met_silence: false,
            groups: Groups::new(),
            report: WindowReport::default(),
        };
        repair.find_what_is_lacking();
        repair
    }

    fn find_what_is_lacking(&mut self) {
        // What the targets already have, from before they left or from an earlier try, is kept.
        self.open(self.targets, Wait::ForAll);
        let targets = self.participants.keys();
        let kept = targets.map(|target| self.unbroken_until(self.stripes_of(*target)));
        if let Some(kept) = kept.min().filter(|kept| *kept > self.span.start.offset) {
            self.report.next = kept;
            return;
        }

        let segment = self.log.catalog.get(self.span.start.segment);
        let holders = segment.map_or(NodeSet::EMPTY, |segment| segment.holders);
        let found = match self.read_prompt_helpers(holders) {
            Some(found) => found,
            // A drive may take minutes over a bad sector, in which many other segments can be made safe.
            None if !self.gone_around.is_empty() && segment.is_some_and(|it| !it.postponed) => {
                self.log.catalog.postpone(self.span.start.segment);
                self.report.interrupted = true;
                return;
            }
            None => {
                // Nothing is called lost before every node has had its time.
                self.open(&self.log.nodes().worth_waiting_for(), Wait::ForAll);
                self.stripes()
            }
        };
        self.groups = self.group(found, self.layout.columns_on(holders));
    }

    pub fn rebuild(mut self) -> WindowReport {
        for ((lost, have), stripes) in std::mem::take(&mut self.groups) {
            let have = self.reachable(have);
            // Decoding uses other chunks than a trace repair does, so it may succeed where that failed.
            let rejected = self.repair(lost, have, self.strategy, stripes);
            for stripe in self.repair(lost, have, Strategy::Decode, rejected) {
                let had_enough = have.len() >= self.layout.data();
                if had_enough && self.log.expose_forgery(self.layout, &stripe) {
                    self.report.interrupted = true;
                } else {
                    let end = self.geometry.chunks.end_of(&stripe);
                    self.report.lost.push(stripe.at.offset..end);
                }
            }
        }
        self.report.interrupted |= self.met_silence && !self.report.lost.is_empty();
        self.report
    }

    /// Reads the helpers that the best plan needs, and if they lack anything, every other node that
    /// answers promptly. `None` if that is not enough.
    fn read_prompt_helpers(&mut self, holders: NodeSet) -> Option<StripeMap> {
        let layout = self.layout;
        let readable = self.log.nodes().readable();
        let lost = layout.columns_on(self.targets.set());
        let sources = self.reachable(layout.columns_on(holders & readable.set()) - lost);
        let plan = self
            .plans
            .get(&self.geometry.coding.code, lost, sources, self.strategy);
        let helpers = plan.map(|plans| helpers_of(&plans[0]));
        let planned = readable.among(layout.nodes_of(helpers.unwrap_or_default()));
        self.open(&planned, Wait::ForMost);
        if let Some(found) = self.stripes_if(|have| helpers.is_some_and(|it| have.covers(it))) {
            return Some(found);
        }
        let prompt = readable.set() - self.plans.avoided(self.log) - self.gone_around;
        self.open(&readable.among(prompt), Wait::ForMost);
        self.stripes_if(|have| have.len() >= layout.data())
    }

    /// The stripes, if they run from the start of the window without a gap, and each has `enough`.
    fn stripes_if(&self, enough: impl Fn(ColumnSet) -> bool) -> Option<StripeMap> {
        let found = self.stripes();
        let unbroken = self.unbroken_until(found.values().map(|(stripe, _)| stripe));
        let has_no_gap = found.keys().last().is_some_and(|at| at.offset < unbroken);
        (has_no_gap && found.values().all(|(_, have)| enough(*have))).then_some(found)
    }

    /// Sorts the stripes that lack chunks by which those are, and notes the gaps between them.
    fn group(&mut self, found: StripeMap, holders: ColumnSet) -> Groups {
        let log = self.log;
        let opened: ColumnSet = self.participants.keys().copied().collect();
        // A target that is set aside for a moment must fail, not be skipped and then sealed.
        let writable = log.nodes().writable_set() | self.targets.set();
        let writable = self.layout.columns_on(writable);
        let start = self.span.start;
        let mut groups = Groups::new();
        let mut at = start.offset;
        for &(stripe, have) in found.in_order(self.geometry.chunks) {
            if stripe.at.offset > at {
                self.report.lost.push(at..stripe.at.offset);
            }
            at = self.geometry.chunks.end_of(&stripe);
            // A helper's bad chunk is one more erasure, in this stripe alone.
            for column in ((opened & holders) - have).iter() {
                log.report_damage(&self.participants[&column].member, start.segment, 1);
            }
            let lost = (opened & writable) - have;
            if !lost.is_empty() {
                groups.entry((lost, have)).or_default().push(stripe);
            }
        }
        if at == start.offset {
            at = resume_after_gap(&self.geometry, self.span.end.offset, self.segment_end);
            self.report.lost.push(start.offset..at);
        }
        self.report.next = at;
        groups
    }

    /// `columns` without those that replacements cannot reach, if that leaves enough.
    fn reachable(&self, columns: ColumnSet) -> ColumnSet {
        let reachable = columns - self.layout.columns_on(self.plans.avoided(self.log));
        if reachable.len() >= self.layout.data() {
            reachable
        } else {
            columns
        }
    }

    /// Has each of `members` read and verify its part, unless it has done so already.
    fn open(&mut self, members: &Members, wait: Wait) {
        let log = self.log;
        let members = members.among(self.layout.nodes() - self.asked);
        self.asked = self.asked | members.set();
        let from = self.span.start;
        let len = self.span.end.offset.since(from.offset);
        let needed = match wait {
            Wait::ForMost => members.majority(),
            Wait::ForAll => members.len(),
        };
        let format = self.geometry.chunks;
        let open = move |shard, node: Arc<dyn Node>, len, reading| {
            let start = from.offset;
            node.open_window(Span { shard, start, len }, format, reading)
        };
        let shards = members.shards_of(from.segment, self.layout);
        let answers = shards.read_each(needed, move |shard, node| {
            open(shard, node, len, Reading::Whole)
        });
        for (member, shard, answer) in answers {
            let is_target = self.targets.has(&member);
            let open_again = |error: io::Error, len, reading| match may_be_bad_sector(&error) {
                true => member.ask(Lane::Repair, move |node| open(shard, node, len, reading)),
                false => Err(error),
            };
            if let Err(error) = &answer {
                self.report_read_error(&member, error);
                let may_be_slow =
                    is_lagging(error) || wait == Wait::ForMost && may_be_bad_sector(error);
                if may_be_slow && !is_target {
                    self.go_around(&member, error);
                    continue;
                }
            }
            let answer = answer
                .or_else(|error| open_again(error, len, Reading::Salvage))
                // What a target cannot read at all, it gets again.
                .or_else(|error| match is_target {
                    true => open_again(error, 0, Reading::Whole),
                    false => Err(error),
                });
            match answer {
                Ok(window) => {
                    self.report.read_bytes += window.disk_read_bytes();
                    (self.participants).insert(shard.column, Participant { member, window });
                }
                Err(error) if is_target => {
                    log.nodes().write_failed(&member, &error);
                    self.report.interrupted = true;
                }
                Err(error) => self.met_silence |= error.kind() == io::ErrorKind::TimedOut,
            }
        }
    }

    fn report_read_error(&self, member: &Arc<Member>, error: &io::Error) {
        let id = self.span.start.segment;
        if self.targets.has(member) {
            // This repair writes what it could not read, so that is no reason to verify the shard again.
            self.log.nodes().read_failed(member, error);
            self.log.catalog.doubt_start(member.index, Some(id));
        } else {
            self.log.report_read_error(member, id, error);
        }
    }

    /// Leaves a helper to be asked again only if the others turn out not to be enough.
    fn go_around(&mut self, helper: &Arc<Member>, error: &io::Error) {
        self.asked.remove(helper.index);
        self.gone_around.insert(helper.index);
        if is_lagging(error) {
            self.plans.avoid(self.log, helper);
        }
    }

    /// Every stripe that some opened window has, and the columns that have it.
    fn stripes(&self) -> StripeMap {
        let mut found = StripeMap::default();
        for column in self.participants.keys() {
            found.note(*column, self.stripes_of(*column).copied());
        }
        found.forget_doubtful_end(&self.geometry.chunks, self.span.end, self.segment_end);
        found
    }

    /// Those that an opened window has, and that are not known to be forged.
    fn stripes_of(&self, column: Column) -> impl Iterator<Item = &Stripe> {
        let shard = self.span.start.segment.shard(column);
        let stripes = self.participants[&column].window.stripes().iter();
        stripes.filter(move |stripe| !self.log.forged.contains(shard, stripe.at.offset))
    }

    /// How far `stripes` run from the start of the window without a gap.
    fn unbroken_until<'s>(&self, stripes: impl Iterator<Item = &'s Stripe>) -> ShardOffset {
        stripes.fold(self.span.start.offset, |at, stripe| {
            if stripe.at.offset == at {
                self.geometry.chunks.end_of(stripe)
            } else {
                at
            }
        })
    }

    /// What `cheapest` would send. It could also have read the columns that this repair did not ask.
    fn cheapest_bits(&self, lost: ColumnSet, have: ColumnSet) -> usize {
        let segment = self.log.catalog.get(self.span.start.segment);
        let holders = segment.map_or(NodeSet::EMPTY, |segment| segment.holders);
        let unasked = (holders & self.log.nodes().readable_set()) - self.asked;
        let available = self.reachable(have | self.layout.columns_on(unasked));
        let code = &self.geometry.coding.code;
        let plans = self.plans.get(code, lost, available, Strategy::Cheapest);
        plans.map_or(0, |plans| plans[0].bits())
    }

    /// Runs one job, and returns the stripes that it could not rebuild.
    fn repair(
        &mut self,
        lost: ColumnSet,
        have: ColumnSet,
        strategy: Strategy,
        stripes: Vec<Stripe>,
    ) -> Vec<Stripe> {
        if stripes.is_empty() {
            return stripes;
        }
        let Some(plans) = self
            .plans
            .get(&self.geometry.coding.code, lost, have, strategy)
        else {
            return stripes;
        };
        let mailboxes = self.participants.iter();
        let mailboxes = mailboxes.filter_map(|(column, it)| Some((*column, it.window.mailbox()?)));
        let job = Arc::new(Job {
            number: self.report.jobs.len() as u32,
            recipe: Recipe {
                code: self.geometry.coding.code.spec().clone(),
                lost,
                available: have,
                planning: Planning::InTurns(strategy),
            },
            plans,
            stripes,
            mailboxes: mailboxes.collect(),
        });
        let mut report = JobRunner::new(
            self.log,
            self.plans,
            self.layout,
            &self.participants,
            job.clone(),
        )
        .run(self.cheapest_bits(lost, have));
        self.report.interrupted |= report.interrupted;
        let rejected = std::mem::take(&mut report.rejected);
        if !report.interrupted {
            let written = job.stripes.iter().filter(|it| !rejected.contains(it));
            written.for_each(|stripe| self.log.note_rewritten(stripe, lost));
        }
        self.report.jobs.push(report);
        rejected
    }
}
