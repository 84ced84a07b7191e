//! Runs one job of a repair: has each node play its role, and decides whom to blame if that fails.
//!
//! This is the coordinator. It tells nodes what to do and never sees a byte of what they send.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use super::plans::Plans;
use crate::code::Plan;
use crate::format::Stripe;
use crate::layout::{Column, ColumnSet, Layout};
use crate::log::Log;
use crate::membership::Member;
use crate::node::{Calls, Channel, Job, Lane, Link, LinkBytes, Port, Rebuilt, Unheard, Window};

/// A node that has read its part of a window.
pub(super) struct Participant {
    pub member: Arc<Member>,
    pub window: Arc<dyn Window>,
}

/// What one job did, counted as it happened.
pub(super) struct JobReport {
    pub plans: Arc<[Plan]>,
    /// What the strategy `cheapest` would have sent for each byte of `width`.
    pub cheapest_bits: usize,
    /// The nodes that played the roles.
    pub layout: Layout,
    pub links: BTreeMap<Link, LinkBytes>,
    pub rebuilt_bytes: u64,
    /// The payload that one column holds of the job's stripes.
    pub width: u64,
    /// Stripes whose result did not match its digest.
    pub rejected: Vec<Stripe>,
    /// A node failed part-way.
    pub interrupted: bool,
}

pub(super) fn helpers_of(plan: &Plan) -> ColumnSet {
    plan.helpers().iter().copied().map(Column::new).collect()
}

pub(super) struct JobRunner<'a> {
    log: &'a Log,
    plans: &'a Plans,
    layout: &'a Layout,
    participants: &'a BTreeMap<Column, Participant>,
    job: Arc<Job>,
    channel: Arc<Channel>,
}

impl<'a> JobRunner<'a> {
    pub fn new(
        log: &'a Log,
        plans: &'a Plans,
        layout: &'a Layout,
        participants: &'a BTreeMap<Column, Participant>,
        job: Arc<Job>,
    ) -> Self {
        Self {
            log,
            plans,
            layout,
            participants,
            job,
            channel: Arc::default(),
        }
    }

    pub fn run(self, cheapest_bits: usize) -> JobReport {
        let rebuilt = self.play_roles();
        let interrupted = rebuilt.is_none();
        let rebuilt = rebuilt.unwrap_or_default();
        let is_rejected = |stripe: &Stripe| rebuilt.iter().any(|it| it.rejected.contains(stripe));
        JobReport {
            plans: self.job.plans.clone(),
            cheapest_bits,
            layout: *self.layout,
            links: self.channel.passed(),
            rebuilt_bytes: rebuilt.iter().map(|rebuilt| rebuilt.bytes).sum(),
            width: if interrupted {
                0
            } else {
                self.job.width() as u64
            },
            rejected: self
                .job
                .stripes
                .iter()
                .copied()
                .filter(is_rejected)
                .collect(),
            interrupted,
        }
    }

    fn play_roles(&self) -> Option<Vec<Rebuilt>> {
        let lost = self.job.recipe.lost;
        let helpers = helpers_of(self.job.plan());
        self.act(helpers, |window, job, port| window.help(job, port))?;
        for round in 1..=self.job.plan().rounds() {
            self.act(lost, move |window, job, port| {
                window.exchange(job, round, port)
            })?;
        }
        self.act(lost, |window, job, port| window.rebuild(job, port))
    }

    /// Has each of `columns` take one step of its role. `None` unless all succeed.
    fn act<T: Send + 'static>(
        &self,
        columns: ColumnSet,
        step: impl Fn(&dyn Window, &Job, &Port) -> io::Result<T> + Copy + Send + 'static,
    ) -> Option<Vec<T>> {
        let mut calls = Calls::new();
        for column in columns.iter() {
            let Participant { member, window } = &self.participants[&column];
            let window = window.clone();
            let job = self.job.clone();
            let port = self.channel.port(column);
            calls.start(member.index, member.lanes(), Lane::Repair, move || {
                step(&*window, &job, &port)
            });
        }
        let mut results = Vec::new();
        let mut failures = Vec::new();
        for (node, answer) in calls.finish(columns.len()) {
            match answer {
                Ok(result) => results.push(result),
                Err(error) => {
                    let column = self.layout.column_on(node);
                    failures.extend(column.zip(Some(error)));
                }
            }
        }
        self.blame(&failures);
        failures.is_empty().then_some(results)
    }

    /// Sets aside, or goes around, whoever must be for the next try to fare better.
    fn blame(&self, failures: &[(Column, io::Error)]) {
        let lost = self.job.recipe.lost;
        let avoided = self.plans.avoided(self.log);
        let avoided = self.layout.columns_on(avoided);
        let mut set_aside = ColumnSet::EMPTY;
        for (column, error) in failures {
            let itself = ColumnSet::only(*column);
            let unheard = Unheard::within(error).map_or(ColumnSet::EMPTY, |it| it.columns);
            let error = &self.in_terms_of_nodes(error);
            if let Some(stripe) = self.job.stripes.first() {
                let unheard = &self.participants[column].member.unheard;
                unheard.keep_if_damaging(stripe.at.segment, error);
            }
            let is_helper = !lost.contains(*column);
            let blamed = match is_helper {
                true if error.kind() == io::ErrorKind::TimedOut => itself,
                true if self.go_around(itself, error, avoided) => continue,
                // It cannot be done without, so the repair must wait.
                true => lost,
                false if self.go_around(unheard, error, avoided) => continue,
                // Of two replacements that cannot reach each other, one can be healed alone.
                false if !unheard.is_empty() && set_aside.covers(unheard) => continue,
                false => itself,
            };
            for column in (blamed - set_aside).iter() {
                let member = &self.participants[&column].member;
                self.log.nodes().write_failed(member, error);
            }
            set_aside = set_aside | blamed;
        }
    }

    /// A server knows the others only by their columns, which mean nothing to a user.
    fn in_terms_of_nodes(&self, error: &io::Error) -> io::Error {
        let Some(Unheard { columns, reason }) = Unheard::within(error) else {
            return io::Error::new(error.kind(), error.to_string());
        };
        let layout = self.layout;
        let nodes = layout.nodes_of(*columns & layout.columns());
        io::Error::other(format!("its server gets nothing from {nodes}: {reason}"))
    }

    /// Has the window done again without the `helpers`, which could not be reached or would not
    /// help. False if that cannot work, or has not.
    fn go_around(&self, helpers: ColumnSet, error: &io::Error, avoided: ColumnSet) -> bool {
        let layout = self.layout;
        let lost = self.job.recipe.lost;
        let others = layout.columns_on(self.log.nodes().readable_set()) - lost - avoided - helpers;
        let is_news = !avoided.covers(helpers) && helpers_of(self.job.plan()).covers(helpers);
        if !is_news || others.len() < layout.data() {
            return false;
        }
        log::warn!(
            "the repair of {} goes around {}: {error}",
            layout.nodes_of(lost),
            layout.nodes_of(helpers)
        );
        for column in helpers.iter() {
            self.plans
                .avoid(self.log, &self.participants[&column].member);
        }
        true
    }
}
