//! Repairs one window of one segment: finds what is missing, picks plans, and runs the roles.
//!
//! This is the coordinator. It tells nodes what to do and never sees a byte of what they send.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::plans::Plans;
use crate::code::{Plan, Strategy};
use crate::node::{
    Calls, Channel, Job, Lane, Link, LinkBytes, NodeIndex, NodeSet, Port, Position, Recipe,
    SegmentId, ShardOffset, Stripe, StripeMap, Unheard, Window, note_stripes,
};
use crate::store::{Geometry, Member, Members, Store};

/// What all nodes together read for one window.
const WINDOW_BYTES: usize = 8 << 20;
/// Links are idle for a few round trips between windows, so over a network windows are longer.
const REMOTE_WINDOW_FACTOR: usize = 4;
const MAX_REMOTE_WINDOW_LEN: usize = 4 << 20;

/// The length of a window: whole stripes, so that no byte is read twice.
pub(super) fn window_len(geometry: &Geometry) -> usize {
    (WINDOW_BYTES / geometry.nodes()).next_multiple_of(geometry.format.full_len())
}

fn repair_window_len(store: &Store) -> usize {
    let len = window_len(&store.geometry);
    if store
        .roster
        .readable()
        .iter()
        .any(|member| member.is_remote())
    {
        len * (MAX_REMOTE_WINDOW_LEN / len).clamp(1, REMOTE_WINDOW_FACTOR)
    } else {
        len
    }
}

/// Where to go on after a window in which no node has anything. Its end may have cut a chunk.
pub(super) fn resume_after_gap(
    geometry: &Geometry,
    window_end: ShardOffset,
    end: ShardOffset,
) -> ShardOffset {
    if window_end < end {
        ShardOffset(window_end.0 - geometry.format.full_len() as u32)
    } else {
        end
    }
}

/// What one job did, counted as it happened.
pub(super) struct Done {
    pub plan: Arc<Plan>,
    pub links: BTreeMap<Link, LinkBytes>,
    pub rebuilt_bytes: u64,
    /// The payload that one node holds of the job's stripes.
    pub width: u64,
    pub disk_read_bytes: u64,
}

#[derive(Default)]
pub(super) struct Outcome {
    pub next: ShardOffset,
    pub jobs: Vec<Done>,
    /// Stretches that too few nodes have.
    pub lost: Vec<Range<ShardOffset>>,
    /// A node failed part-way, so the window must be done again.
    pub interrupted: bool,
    /// Everything read, whether or not it led to a job.
    pub read_bytes: u64,
}

pub(super) struct Mender<'a> {
    store: &'a Store,
    plans: &'a mut Plans,
    strategy: Strategy,
    span: Range<Position>,
    windows: BTreeMap<NodeIndex, (Arc<Member>, Arc<dyn Window>)>,
    /// Nodes whose window has been asked for, with or without success.
    asked: NodeSet,
    /// One of them did not answer, which says nothing about what it holds.
    met_silence: bool,
    unbooked_read_bytes: u64,
    outcome: Outcome,
}

impl<'a> Mender<'a> {
    /// Mends the window at `from` on the `targets`, in a segment whose shards end at `end`.
    pub fn run(
        store: &'a Store,
        plans: &'a mut Plans,
        strategy: Strategy,
        targets: &Members,
        from: Position,
        end: ShardOffset,
    ) -> Outcome {
        let until = Position {
            offset: from.offset.plus(repair_window_len(store)).min(end),
            ..from
        };
        let mut mender = Self {
            store,
            plans,
            strategy,
            span: from..until,
            windows: BTreeMap::new(),
            asked: NodeSet::EMPTY,
            met_silence: false,
            unbooked_read_bytes: 0,
            outcome: Outcome::default(),
        };
        mender.mend(targets, end);
        mender.outcome.interrupted |= mender.met_silence && !mender.outcome.lost.is_empty();
        mender.outcome
    }

    fn segment(&self) -> SegmentId {
        self.span.start.segment
    }

    fn mend(&mut self, targets: &Members, end: ShardOffset) {
        // What the targets already have, from before they left or from an earlier try, is kept.
        self.open(targets, targets);
        let kept = self
            .windows
            .values()
            .map(|(_, window)| self.unbroken_until(window.stripes().iter()))
            .min();
        if let Some(kept) = kept.filter(|kept| *kept > self.span.start.offset) {
            self.outcome.next = kept;
            return;
        }

        let readable = self.store.roster.readable();
        let holders = self
            .store
            .segment(self.segment())
            .map_or(NodeSet::EMPTY, |segment| segment.holders);
        let sources = (holders & readable.set()) - targets.set();
        let sources = self.reachable(sources);
        let helpers = self
            .plan(targets.set(), sources, self.strategy)
            .map(|plan| helpers_of(&plan));
        self.open(&readable.among(helpers.unwrap_or_default()), targets);
        let mut found = self.stripes();
        let unbroken = self.unbroken_until(found.values().map(|(stripe, _)| stripe));
        let all_well = helpers
            .is_some_and(|helpers| found.values().all(|(_, have)| have.covers(helpers)))
            && found
                .last_key_value()
                .is_some_and(|(at, _)| at.offset < unbroken);
        if !all_well {
            self.open(&readable, targets);
            found = self.stripes();
        }

        let mut groups: BTreeMap<(NodeSet, NodeSet), Vec<Stripe>> = BTreeMap::new();
        let (opened, writable): (NodeSet, _) = (
            self.windows.keys().copied().collect(),
            // A target that is set aside for a moment must fail, not be skipped and then sealed.
            self.store.roster.writable_set() | targets.set(),
        );
        let mut at = self.span.start.offset;
        for (stripe, have) in found.into_values() {
            if stripe.at.offset > at {
                self.outcome.lost.push(at..stripe.at.offset);
            }
            at = self.store.geometry.format.end_of(&stripe);
            // A helper's bad chunk is one more erasure, in this stripe alone.
            for node in ((opened & holders) - have).iter() {
                self.store
                    .report_damage(&self.windows[&node].0, self.segment(), 1);
            }
            groups
                .entry(((opened & writable) - have, have))
                .or_default()
                .push(stripe);
        }
        if at == self.span.start.offset {
            at = resume_after_gap(&self.store.geometry, self.span.end.offset, end);
            self.outcome.lost.push(self.span.start.offset..at);
        }
        self.outcome.next = at;

        for ((lost, have), stripes) in groups.into_iter().filter(|((lost, _), _)| !lost.is_empty())
        {
            let have = self.reachable(have);
            // Decoding uses other chunks than a trace repair does, so it may succeed where that failed.
            let rejected = self.repair(lost, have, self.strategy, stripes);
            for stripe in self.repair(lost, have, Strategy::Decode, rejected) {
                self.outcome
                    .lost
                    .push(stripe.at.offset..self.store.geometry.format.end_of(&stripe));
            }
        }
    }

    fn plan(&mut self, lost: NodeSet, available: NodeSet, strategy: Strategy) -> Option<Arc<Plan>> {
        self.plans
            .get(&self.store.geometry, lost, available, strategy)
    }

    /// `nodes` without those that replacements cannot reach, if that leaves enough.
    fn reachable(&mut self, nodes: NodeSet) -> NodeSet {
        let reachable = nodes - self.plans.avoided(self.store);
        if reachable.len() >= self.store.geometry.data() {
            reachable
        } else {
            nodes
        }
    }

    /// Has each of `members` read and verify its part, unless it has been asked already.
    fn open(&mut self, members: &Members, targets: &Members) {
        let members = members.among(members.set() - self.asked);
        self.asked = self.asked | members.set();
        let (from, len) = (
            self.span.start,
            self.span.end.offset.since(self.span.start.offset),
        );
        let answers = members.call_each(Lane::Repair, members.majority(), move |_, node| {
            node.open_window(from, len)
        });
        for (member, answer) in answers {
            let answer = answer.or_else(|error| {
                self.store.report_read_error(&member, from.segment, &error);
                // What a target cannot read, it gets again.
                if targets.has(&member) && error.kind() != io::ErrorKind::TimedOut {
                    empty_window(&member, from)
                } else {
                    Err(error)
                }
            });
            match answer {
                Ok(window) => {
                    self.unbooked_read_bytes += window.disk_read_bytes();
                    self.outcome.read_bytes += window.disk_read_bytes();
                    self.windows.insert(member.index, (member, window));
                }
                Err(error) if targets.has(&member) => self.fail(&member, &error),
                Err(error) => self.met_silence |= error.kind() == io::ErrorKind::TimedOut,
            }
        }
    }

    fn fail(&mut self, member: &Arc<Member>, error: &io::Error) {
        self.store.roster.write_failed(member, error);
        self.outcome.interrupted = true;
    }

    /// Every stripe that some opened window has, and the nodes that have it.
    fn stripes(&self) -> StripeMap {
        let mut found = StripeMap::new();
        for (node, (_, window)) in &self.windows {
            note_stripes(&mut found, *node, window.stripes().iter().copied());
        }
        found
    }

    /// How far `stripes` run from the start of the window without a gap.
    fn unbroken_until<'s>(&self, stripes: impl Iterator<Item = &'s Stripe>) -> ShardOffset {
        let format = &self.store.geometry.format;
        stripes.fold(self.span.start.offset, |at, stripe| {
            if stripe.at.offset == at {
                format.end_of(stripe)
            } else {
                at
            }
        })
    }

    /// Runs one job, and returns the stripes that it could not rebuild.
    fn repair(
        &mut self,
        lost: NodeSet,
        have: NodeSet,
        strategy: Strategy,
        stripes: Vec<Stripe>,
    ) -> Vec<Stripe> {
        let plan = if stripes.is_empty() {
            None
        } else {
            self.plan(lost, have, strategy)
        };
        let Some(plan) = plan else { return stripes };
        let code = self.store.geometry.code.spec().clone();
        let mailboxes = self
            .windows
            .iter()
            .filter_map(|(node, (_, window))| Some((*node, window.mailbox()?)));
        let job = Arc::new(Job {
            number: self.outcome.jobs.len() as u32,
            recipe: Recipe {
                code,
                lost,
                available: have,
                strategy,
            },
            plan: plan.clone(),
            stripes,
            mailboxes: mailboxes.collect(),
        });
        let channel = Arc::new(Channel::default());

        let mut ready = self
            .act(helpers_of(&plan), &job, &channel, |window, job, port| {
                window.help(job, port)
            })
            .is_some();
        for round in 1..=plan.rounds() {
            ready = ready
                && self
                    .act(lost, &job, &channel, move |window, job, port| {
                        window.exchange(job, round, port)
                    })
                    .is_some();
        }
        let rebuilt = ready.then(|| {
            self.act(lost, &job, &channel, |window, job, port| {
                window.rebuild(job, port)
            })
        });
        let rebuilt = rebuilt.flatten().unwrap_or_default();

        self.outcome.jobs.push(Done {
            plan,
            links: channel.passed(),
            rebuilt_bytes: rebuilt.iter().map(|rebuilt| rebuilt.bytes).sum(),
            width: if rebuilt.is_empty() {
                0
            } else {
                job.width() as u64
            },
            disk_read_bytes: std::mem::take(&mut self.unbooked_read_bytes),
        });
        let rejected = |stripe: &&Stripe| {
            rebuilt
                .iter()
                .any(|rebuilt| rebuilt.rejected.contains(stripe))
        };
        job.stripes.iter().filter(rejected).copied().collect()
    }

    /// Has each of `nodes` take one step of its role. `None` unless all succeed.
    fn act<T: Send + 'static>(
        &mut self,
        nodes: NodeSet,
        job: &Arc<Job>,
        channel: &Arc<Channel>,
        step: impl Fn(&dyn Window, &Job, &Port) -> io::Result<T> + Copy + Send + 'static,
    ) -> Option<Vec<T>> {
        let mut calls = Calls::new();
        for node in nodes.iter() {
            let (member, window) = &self.windows[&node];
            let (window, job, port) = (window.clone(), job.clone(), channel.port(node));
            calls.start(node, member.lanes(), Lane::Repair, move || {
                step(&*window, &job, &port)
            });
        }
        // Over a network some have far more to fetch than others, so one that lags is not hung.
        // The wire notices a server that is.
        let enough = if job.mailboxes.is_empty() {
            nodes.len() / 2 + 1
        } else {
            nodes.len()
        };
        let (mut results, avoided) = (Vec::new(), self.plans.avoided(self.store));
        let mut set_aside = NodeSet::EMPTY;
        for (node, answer) in calls.finish(enough) {
            let Err(error) = answer.map(|result| results.push(result)) else {
                continue;
            };
            let is_helper = !job.recipe.lost.contains(node);
            let unheard = Unheard::within(&error).map_or(NodeSet::EMPTY, |unheard| unheard.nodes);
            let blamed = match (is_helper, error.kind()) {
                (true, io::ErrorKind::TimedOut) => NodeSet::only(node),
                (true, _) if self.go_around(job, NodeSet::only(node), &error, avoided) => continue,
                // It cannot be done without, so the repair must wait.
                (true, _) => job.recipe.lost,
                (false, _) if self.go_around(job, unheard, &error, avoided) => continue,
                // Of two replacements that cannot reach each other, one can be healed alone.
                (false, _) if !unheard.is_empty() && set_aside.covers(unheard) => continue,
                (false, _) => NodeSet::only(node),
            };
            for node in (blamed - set_aside).iter() {
                self.fail(&self.windows[&node].0.clone(), &error);
            }
            set_aside = set_aside | blamed;
        }
        (results.len() == nodes.len()).then_some(results)
    }

    /// Has the window done again without the helpers `nodes`, which could not be reached or would
    /// not help. False if that cannot work, or has not.
    fn go_around(
        &mut self,
        job: &Job,
        nodes: NodeSet,
        error: &io::Error,
        avoided: NodeSet,
    ) -> bool {
        let others = self.store.roster.readable_set() - job.recipe.lost - avoided - nodes;
        let is_news = !avoided.covers(nodes) && helpers_of(&job.plan).covers(nodes);
        if !is_news || others.len() < self.store.geometry.data() {
            return false;
        }
        log::warn!(
            "the repair of {} goes around {nodes}: {error}",
            job.recipe.lost
        );
        for node in nodes.iter() {
            self.plans.avoid(self.store, &self.windows[&node].0);
        }
        self.outcome.interrupted = true;
        true
    }
}

pub(super) fn helpers_of(plan: &Plan) -> NodeSet {
    plan.helpers().iter().copied().map(NodeIndex::new).collect()
}

fn empty_window(member: &Member, from: Position) -> io::Result<Arc<dyn Window>> {
    let mut calls = Calls::new();
    member.call(&mut calls, Lane::Repair, move |node| {
        node.open_window(from, 0)
    });
    calls.finish(0).remove(0).1
}
