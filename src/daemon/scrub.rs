//! Scrubs: the one that a command asks for, and those that the mount runs on a schedule.

use std::time::Duration;

use super::Service;
use super::events::Event;
use super::protocol::ScrubReport;
use crate::error::{Error, Result, fail};
use crate::heal::{Scrub, ScrubFindings, Start};
use crate::layout::NodeSet;
use crate::membership::Depth;
use crate::task::{Amount, Ending, Step, Task, TaskKind};

impl Service {
    /// Scrubs everything, and heals what that finds.
    pub(super) fn scrub(&self, proceed: &dyn Fn() -> bool) -> Result<ScrubReport> {
        let pool = &self.pool;
        // So that what was written a moment ago is on the drives, and is checked too.
        if let Err(error) = pool.sync() {
            log::warn!("{error}");
        }
        let began = pool.log.clock.uptime();
        let first_repair = pool.healer.ledger.next_unfinished();
        pool.audit(proceed);
        let mut scrub = Scrub::begin(&pool.healer, Start::AtTheBeginning);
        let ending = pool.run(&mut scrub, proceed);
        let mut findings = scrub.finish();
        if ending? == Ending::Stopped {
            fail!("the scrub could not finish");
        }
        pool.heal_all(self.spec.settings.heal_scheme, proceed);
        findings.took = pool.log.clock.uptime() - began;
        self.report_scrub(findings, first_repair)
    }

    fn report_scrub(&self, findings: ScrubFindings, first_repair: u64) -> Result<ScrubReport> {
        let pool = &self.pool;
        let damaged = pool.fs().ok().map(|fs| fs.files_in(&findings.lost));
        let damaged = damaged.transpose()?.unwrap_or_default();
        let highest = pool.log.membership.all().iter().last();
        let numbers = highest.map_or(0, |node| node.get() + 1);
        let bad_chunks_on = |node| findings.bad_chunks.get(&node).copied().unwrap_or(0);
        let report = ScrubReport {
            checked_bytes: findings.checked_bytes,
            bad_chunks: findings.bad_chunks.values().sum(),
            bad_chunks_by_node: NodeSet::first(numbers).iter().map(bad_chunks_on).collect(),
            lost_stripes: findings.lost.count(|id| pool.log.geometry(id).chunks),
            skipped_nodes: findings.skipped.iter().collect(),
            damaged_files: damaged
                .iter()
                .map(|path| path.display().to_string())
                .collect(),
            repairs: pool.healer.ledger.repairs_from(first_repair),
            seconds: findings.took.as_secs_f64(),
        };
        if report.bad_chunks > 0 || report.lost_stripes > 0 {
            self.announce(Event::Scrub(&report));
        }
        Ok(report)
    }
}

/// Begins a scrub whenever one is due. What it finds is left to the healer, at its own rate.
pub(super) struct ScheduledScrub<'a> {
    service: &'a Service,
    interval: Duration,
    /// With the id that the ledger's next entry had when it began.
    under_way: Option<(Scrub<'a>, u64)>,
    /// The nodes that could be read when the last pass ended incomplete, and when that was.
    incomplete: Option<(NodeSet, Duration)>,
}

impl<'a> ScheduledScrub<'a> {
    pub fn new(service: &'a Service, interval: Duration) -> Self {
        Self {
            service,
            interval,
            under_way: None,
            incomplete: None,
        }
    }

    fn begin_if_due(&self) -> Option<(Scrub<'a>, u64)> {
        let pool = &self.service.pool;
        // Going through it all again is no use until there is a node that the last pass lacked.
        let is_pointless = self.incomplete.is_some_and(|(readable, at)| {
            readable.covers(pool.log.nodes().readable_set())
                && pool.log.clock.uptime() < at + self.interval
        });
        let is_due = Scrub::is_due(&pool.healer, self.interval) && !is_pointless;
        (is_due && pool.log.is_writable()).then(|| {
            log::info!("scrub started");
            pool.log.poll_nodes(Depth::Audit);
            let first_repair = pool.healer.ledger.next_unfinished();
            (Scrub::begin(&pool.healer, Start::Resume), first_repair)
        })
    }

    fn finish(&mut self, scrub: Scrub<'_>, first_repair: u64) -> Result<()> {
        let log = &self.service.pool.log;
        let findings = scrub.finish();
        self.incomplete = None;
        if !findings.skipped.is_empty() {
            log::warn!(
                "the scrub could not read {}, so it does not count",
                findings.skipped
            );
            self.incomplete = Some((log.nodes().readable_set(), log.clock.uptime()));
        }
        let report = self.service.report_scrub(findings, first_repair)?;
        log::info!(
            "scrub finished: {} checked, {} bad chunks",
            bytesize::ByteSize(report.checked_bytes),
            report.bad_chunks
        );
        for path in &report.damaged_files {
            log::error!("part of {path} is beyond repair");
        }
        Ok(())
    }
}

impl Task for ScheduledScrub<'_> {
    const KIND: TaskKind = TaskKind::Scrub;
    type Error = Error;

    fn step(&mut self) -> Result<Step> {
        let under_way = self.under_way.take();
        let under_way = under_way.filter(|(scrub, _)| !scrub.is_overtaken());
        let Some((mut scrub, first_repair)) = under_way.or_else(|| self.begin_if_due()) else {
            return Ok(Step::Idle);
        };
        let step = scrub.step()?;
        match step {
            Step::Idle => self.finish(scrub, first_repair)?,
            Step::Worked(_) | Step::Waiting => self.under_way = Some((scrub, first_repair)),
        }
        Ok(step)
    }

    fn amount(&self) -> Option<Amount> {
        self.under_way.as_ref()?.0.amount()
    }
}
